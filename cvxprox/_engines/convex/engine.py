"""The default for DCP models: one conic solve, refined, then proximal steps if need be."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import chain, islice

import cvxpy as cp
import numpy as np

from ..._conic.scaled import answers
from ..._conic.solver import Outcome
from ..._errors import Halt, Interrupted, ModelError
from ..._kkt.quadratic import Quadratic, only_rows
from ..._linalg.sparse import Array, largest
from ..._model import blame
from ..._model.infinite import ABSENT
from ..._model.model import Model, Recipe
from ..._model.offsets import offsets
from ..._model.program import Point, Sizes
from ..._model.units import generic_point
from ..._reading.reader import INFINITY
from ..._verdict.certificates import is_bounded, proves_infeasible, proves_unbounded
from ..._verdict.endings import infeasible, stalled, unbounded
from ..._verdict.measures import objective_unit, value_scale
from ..._verdict.residuals import Iterate
from ..._verdict.tolerances import DIVERGED, INACCURATE, UNCANCELLED
from ..nonconvex.engine import begin
from ..shared.feasibility import check_feasible, sparser
from ..shared.resume import resumed
from ..shared.session import Session
from ..shared.start import Start
from ..sqp.descent import Descent
from .refinement import (
    ROUNDS,
    by_interior_steps,
    iteratively_refined,
    polished,
    proximal_steps,
    purified,
    rank,
    rescaled,
)

_DEAR, _DEAR_IF_CURVED = 50_000, 2000  # coordinates and rows
_BUDGET = 12  # conic solves, after which a point that is nearly a solution has to do
_SMOOTH_STEPS = 100


def convex(session: Session, start: Start, thorough: bool = True) -> Iterator[Iterate]:
    """Yields the best point so far after each remedy, until one is accurate.

    A `thorough` run looks for a feasible point before it believes a certificate that rests on the
    cones of smooth atoms: to a conic solver, exp(x) at x >= 30 is as good as infinite. It also
    works out which constraints are to blame, which a test of a level set has no use for.
    """
    if solution := _resumed(session, start):
        yield solution
        return
    best, spent = None, session.conic.solves
    for iterate in _remedies(session, start, thorough):
        if iterate.seems_within(max(session.tol, INACCURATE)) and (solution := iterate.proved):
            break
        if best is None or _merit(session, iterate) < _merit(session, best):
            best = iterate
        if session.conic.solves - spent >= _BUDGET and best.is_near:
            break
        yield best
    if solution is None:
        if best is None:
            raise cp.SolverError(f"{' and '.join(session.conic.names)} failed, and found no point.")
        if thorough and not best.is_near:
            check_feasible(session, session.program.at(np.zeros(session.model.n)))
        raise stalled(best)
    yield _optimal_start(session, start, solution) or solution


def _merit(session: Session, iterate: Iterate) -> tuple[bool, tuple[float, float]]:
    return not iterate.is_near, rank(session, iterate)


def _resumed(session: Session, start: Start) -> Iterate | None:
    """The solution, if a few Newton steps lead to it from the last one, in the same model."""
    if start.y is not None:
        return resumed(session, session.program.at(start.z), start.y)
    if (memory := start.elsewhere) and not session.conic.is_named:
        smooth = session.recompiled(Recipe())
        if smooth.model is memory.model:
            smooth.program.sizes = memory.sizes
            return resumed(smooth, smooth.program.at(memory.z), memory.y)
    return None


def _remedies(session: Session, start: Start, thorough: bool) -> Iterator[Iterate]:
    """From the origin, and then from the model's own, if it has offsets."""
    model, doubt = session.model, None
    try:
        yield from _from_origin(session, start, thorough, np.zeros(model.n))
    except Halt as halt:
        if halt.status not in (cp.INFEASIBLE_INACCURATE, cp.UNBOUNDED_INACCURATE):
            raise
        doubt = halt
    smooth, own = session.recompiled(Recipe()), slice(model.variables)
    generic = smooth.program.at(generic_point(smooth.model))
    if found := offsets(smooth.model, generic.z, generic.units):
        sizes = session.program.sizes = Sizes(model)
        sizes.origin, sizes.units = np.zeros(model.n), np.ones(model.n)
        sizes.origin[own], sizes.units[own] = found[0][own], found[1][own]
        yield from _from_origin(session, start, thorough, sizes.origin)
    if doubt:
        raise doubt


def _from_origin(session: Session, start: Start, thorough: bool, z: Array) -> Iterator[Iterate]:
    """Each solver's answer in turn, and what can be made of it."""
    model, origin = session.model, session.program.at(z)
    qp = only_rows(Quadratic.at(origin, np.zeros(model.m)))
    units = origin.units
    accuracy = min(max(session.tol / (100 if _is_dear_to_refine(model) else 10), 1e-12), 1e-8)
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
            if proves_unbounded(qp, d, units):
                if feasible:
                    _check_distant_bounds(origin, d)
                doubt = unbounded(model, d / units, feasible)
        if doubt and doubt.status in (cp.INFEASIBLE, cp.UNBOUNDED):
            raise doubt
        if outcome in (Outcome.SOLVED, Outcome.FAILED) and np.isfinite(d.sum() + y.sum()):
            answer = Iterate(session.program.at(model.box.clip(origin.z + d)), y)
            if _is_dear_to_refine(model) and (solution := answer.proved_as_it_is()):
                yield solution
            if not model.rows.cones and (solution := purified(session, answer)):
                yield solution
            yield (iterate := polished(session, answer))
        for iterate in _fallbacks(session, iterate):  # noqa: B020
            yield iterate
        found |= iterate.is_near
    if doubt and not found:
        raise doubt


def _is_dear_to_refine(model: Model) -> bool:
    """A polyhedral face gives exact zeros for one factorisation, but a curved one takes several."""
    return model.n + model.m > (_DEAR_IF_CURVED if model.rows.cones else _DEAR)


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


def _fallbacks(session: Session, iterate: Iterate) -> Iterator[Iterate]:
    """Each remedy goes on from the last point of this model that the others have left."""
    for remedy in REMEDIES:
        for trial in remedy(session, iterate):
            yield trial
            iterate = trial if trial.point.model is session.model else iterate


def in_smooth_model(session: Session, iterate: Iterate) -> Iterator[Iterate]:
    smooth = _by_smooth_model(session, iterate) if session.model.rows.cones else None
    if smooth and smooth.seems_within(INACCURATE):
        yield smooth


REMEDIES = (in_smooth_model, rescaled, iteratively_refined, by_interior_steps, proximal_steps)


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
            if step.residuals.primal <= session.tol:
                if solution := step.solved(session.tol):
                    return solution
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
        weights = model.multiplicity * objective_unit(best.point)
        qp = qp._replace(
            hessian=qp.hessian.shifted(weights), gradient=qp.gradient + weights * (best.z - z)
        )
        outcome, step = session.conic.solve(qp, 1e-11)
        if outcome is not Outcome.SOLVED:
            return None
        step = session.newton.refine(qp, step, ROUNDS, check=False) or step
        z = np.where(model.multiplicity, z, best.z + step.d)
    kept = Iterate(session.program.at(z), y)
    return kept if kept.within(session.tol) else None
