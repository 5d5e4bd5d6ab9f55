"""The default for DCP models: one conic solve, refined, then proximal steps if need be."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import chain, islice

import cvxpy as cp
import numpy as np

from ..._kkt.quadratic import Quadratic, only_rows
from ..._conic.scaled import answers
from ..._conic.solver import Outcome
from ..._errors import Halt, Interrupted, ModelError
from ..._linalg.sparse import Array, largest
from ..._model import blame
from ..._model.infinite import ABSENT
from ..._model.model import Recipe
from ..._model.program import Point
from ..._model.units import generic_point
from ..._reading.reader import INFINITY
from ..._verdict.certificates import is_bounded, proves_infeasible, proves_unbounded
from ..._verdict.endings import infeasible, stalled, unbounded, undecided
from ..._verdict.measures import objective_unit, value_scale
from ..._verdict.residuals import Iterate
from ..._verdict.tolerances import DIVERGED, INACCURATE, UNCANCELLED
from ..interior.engine import suits_interior_steps
from ..nonconvex.engine import begin
from ..shared.feasibility import check_feasible, sparser
from ..shared.session import Session
from ..shared.start import Start
from ..sqp.descent import WARM, Descent
from .refinement import (
    ROUNDS,
    by_interior_steps,
    iteratively_refined,
    polished,
    proximal_steps,
    rank,
    rescaled,
)

_REFINEMENTS = _RESCALINGS = 3
_BUDGET = 12  # conic solves, after which a point that is nearly a solution has to do
_SMOOTH_STEPS, _WARM_STEPS = 100, 10
_ORDINARY = 1e-3  # the least value, and the inverse of the largest coordinate, that need no check


def convex(session: Session, start: Start, thorough: bool = True) -> Iterator[Iterate]:
    """Yields the best point so far after each remedy, until one is accurate.

    A `thorough` run looks for a feasible point before it believes a certificate that rests on the
    cones of smooth atoms: to a conic solver, exp(x) at x >= 30 is as good as infinite. It also
    works out which constraints are to blame, which a test of a level set has no use for.
    """
    if resumed := _resumed(session, start):
        yield resumed
        return
    best, spent = None, session.conic.solves
    for iterate in _remedies(session, start, thorough):
        if best is None or rank(session, iterate) < rank(session, best):
            best = iterate
        if best.error <= session.tol:
            break
        if session.conic.solves - spent >= _BUDGET and best.within(INACCURATE):
            break
        best.provisional = True
        yield best
    if best is None:
        raise cp.SolverError(f"{' and '.join(session.conic.names)} failed, and found no point.")
    if not best.within(session.tol):
        raise stalled(best)
    best = _optimal_start(session, start, best) or _confirmed(session, best)
    best.provisional = False
    yield best


def _is_solved(session: Session, iterate: Iterate) -> bool:
    """In the smooth model, small residuals are not enough: Newton's step has to be short too."""
    return iterate.error <= session.tol and iterate.within(session.tol)


def _resumed(session: Session, start: Start) -> Iterate | None:
    """The solution, if a few Newton steps lead to it from the last one, in the same model."""
    if start.y is not None:
        iterate = polished(session, Iterate(session.program.at(start.z), start.y), rounds=4)
        if iterate.error <= session.tol:
            session.conic.subproblems += 1
            return _confirmed(session, iterate)
    elif memory := start.elsewhere:
        smooth = session.recompiled(Recipe())
        if smooth.model is memory.model:
            with undecided():
                steps = Descent(smooth, WARM, warm=True).run(begin(smooth, memory.z, memory.y))
                return next((i for i in islice(steps, _WARM_STEPS) if _is_solved(session, i)), None)
    return None


def _confirmed(session: Session, best: Iterate) -> Iterate:
    """The solution in the smooth atoms' own scale, where their cones' is far from it.

    An epigraph has slope 1, so a whole function that is as small as 1 / x at x = 1e8 would pass.
    """
    point = best.point
    is_ordinary = abs(point.value) >= _ORDINARY and largest(abs(point.z)) * _ORDINARY <= 1
    if is_ordinary or not len(point.model.lifted):
        return best
    smooth = _by_smooth_model(session, best)
    if not (smooth and _is_solved(session, smooth)):
        return best
    if abs(smooth.point.value - point.value) > INACCURATE * value_scale(point):
        return best  # duality has bounded that difference, and derivatives at a pole prove nothing
    own = slice(point.model.variables)
    return best if (smooth.z[own] == best.z[own]).all() else smooth  # which warm starts prefer


def _remedies(session: Session, start: Start, thorough: bool) -> Iterator[Iterate]:
    """Each solver's answer in turn, and what can be made of it."""
    model = session.model
    origin = session.program.at(np.zeros(model.n))
    qp = only_rows(Quadratic.at(origin, np.zeros(model.m)))
    units, accuracy = origin.units, min(max(session.tol / 10, 1e-12), 1e-8)
    doubt, found = None, False
    for outcome, (d, y, _) in answers(session.conic, qp, units, accuracy):
        iterate = Iterate(session.program.at(model.box.clip(start.z)), np.zeros(model.m))
        if outcome is Outcome.INFEASIBLE:
            proved = proves_infeasible(qp, y, units, strictly=thorough)
            if proved and thorough:
                y = sparser(session, qp, y, units)
                plain = y.copy()
                plain[model.lifted] = 0.0
                rests_on_cones = not proves_infeasible(qp, plain, units)
                smooth = _by_smooth_model(session, iterate) if rests_on_cones else None
                if smooth and smooth.residuals.primal <= session.tol:
                    yield smooth
                    return
            doubt = infeasible(origin, qp.jacobian, y, proved)
        elif outcome is Outcome.UNBOUNDED and not is_bounded(origin):
            feasible = check_feasible(session, origin)
            proved = feasible and proves_unbounded(qp, d, units)
            if proved:
                _check_distant_bounds(origin, d)
            doubt = unbounded(model, d / units, proved)
        if doubt and doubt.status in (cp.INFEASIBLE, cp.UNBOUNDED):
            raise doubt
        if outcome in (Outcome.SOLVED, Outcome.FAILED) and np.isfinite(d.sum() + y.sum()):
            answer = Iterate(session.program.at(model.box.clip(origin.z + d)), y)
            _calibrate(answer.point)
            yield (iterate := polished(session, answer))
        for iterate in _fallbacks(session, iterate):  # noqa: B020
            yield iterate
        found |= iterate.within(INACCURATE)
        if iterate.within(session.tol):
            yield iterate
            return
    if doubt and not found:
        raise doubt


def _check_distant_bounds(origin: Point, ray: Array) -> None:
    """Halts if the ray meets a bound that was taken for infinite, since that may be meant."""
    model, slopes = origin.model, origin.jacobian
    rises = slopes.times(ray) > UNCANCELLED * slopes.absolute().times(abs(ray))
    distant = (-origin.h > ABSENT / 10) & (-origin.h < INFINITY / 10)
    if (met := model.rows.inequality & rises & distant).any():
        raise Halt(
            cp.UNBOUNDED_INACCURATE,
            f"The objective improves along {blame.variables(model, ray / origin.units)} as far as "
            f"{blame.rows(model, met + 0.0)}, and a bound of {ABSENT:g} or more counts as "
            "infinite. If it is meant, state it in a larger unit.",
        )


def _calibrate(point: Point) -> None:
    """Takes the unit of the objective's epigraphs from its values, if it may be far too large.

    A cone such as t x >= 1 says nothing of t's size, and a value far below its unit passes for 0.
    """
    model, units = point.model, point.units
    if not len(model.lifted) or abs(point.value) >= _ORDINARY * objective_unit(point):
        return
    own, auxiliary = slice(model.variables), slice(model.variables, None)
    stretch = 1 + 0.5 / (largest((abs(point.z) / point.lengths)[own]) or 1.0)
    change = abs(model.objective_at(stretch * point.z) - model.objective_at(point.z))
    if 0 < change < _ORDINARY * objective_unit(point):
        units[auxiliary] = np.minimum(units, change / abs(point.gradient))[auxiliary]
        point.program.sizes.objective = 0.0


def _fallbacks(session: Session, iterate: Iterate) -> Iterator[Iterate]:
    if session.model.rows.cones:
        smooth = _by_smooth_model(session, iterate)
        if smooth and smooth.within(INACCURATE):
            yield smooth
    for _ in range(_RESCALINGS):
        if iterate.within(session.tol) or not (trial := rescaled(session, iterate)):
            break
        if not (session.model.rows.cones or rank(session, trial) < rank(session, iterate)):
            break
        yield (iterate := trial)
    for _ in range(_REFINEMENTS):
        if not session.tol < rank(session, iterate)[0] <= INACCURATE:
            break
        trial = iteratively_refined(session, iterate)
        if not rank(session, trial) < rank(session, iterate):
            break
        yield (iterate := trial)
    if suits_interior_steps(session) and iterate.y.any() and not iterate.within(session.tol):
        yield (iterate := by_interior_steps(session, iterate))
    if not iterate.within(session.tol):
        yield from proximal_steps(session, iterate)


def _by_smooth_model(session: Session, iterate: Iterate) -> Iterate | None:
    """Goes on with Newton's model of the smooth atoms, whose cones may be what the solver minds.

    Returns the solution, or else the best feasible point if there was one.
    """
    conic, smooth = session.model, session.recompiled(Recipe())
    model = smooth.model
    if model.rows.curved.sum() == conic.rows.curved.sum():
        return None
    smooth.program.sizes.objective = 0.0  # an epigraph's slope says nothing about the function's
    z, y = smooth.transfer(iterate)
    own = slice(model.variables)
    if largest(abs(z[own]) / iterate.point.units[own]) > DIVERGED:  # along a ray, or astray
        z, y = generic_point(model), 0 * y
    best = None
    try:
        first = begin(smooth, z, y)
        steps = Descent(smooth, min(iterate.error, 1e-2), warm=False).run(first)
        for step in chain([first], islice(steps, _SMOOTH_STEPS)):
            if step.residuals.primal <= session.tol and not step.noisy:
                if _is_solved(session, step):
                    return step
                best = step if best is None or step.error < best.error else best
    except Halt as halt:
        # Unboundedness without a ray, as of -log(x), is all the evidence that there can be.
        diverged = halt.status == cp.UNBOUNDED_INACCURATE and not iterate.is_near
        if diverged or isinstance(halt, Interrupted):
            raise
    except (ModelError, cp.SolverError):
        pass
    return best


def _optimal_start(session: Session, start: Start, best: Iterate) -> Iterate | None:
    """The start with the multipliers that were found, if it is a solution too."""
    model = session.model
    own = slice(model.variables)
    moves = abs(start.z[own] - best.z[own]) / best.point.lengths[own]
    if not start.given or largest(moves) <= session.tol:
        return None
    z, y = start.z, best.y
    if best.point.model is not model:
        return None
    if model.loose:
        # Only a solve can tell CVXPY's auxiliary variables, so first see whether it is worth one.
        value = model.objective_at(z)
        if not abs(value - best.point.value) <= INACCURATE * value_scale(best.point):
            return None
        qp = Quadratic.at(best.point, y)
        pull = model.multiplicity * objective_unit(best.point)
        qp = qp._replace(
            hessian=qp.hessian.shifted(pull), gradient=qp.gradient + pull * (best.z - z)
        )
        outcome, step = session.conic.solve(qp, 1e-11)
        if outcome is not Outcome.SOLVED:
            return None
        step = session.newton.refine(qp, step, ROUNDS, check=False) or step
        z = np.where(model.multiplicity, z, best.z + step.d)
    kept = Iterate(session.program.at(z), y)
    return kept if kept.within(session.tol) else None
