"""Ways to make a conic solver's answer to a convex model more accurate."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import islice

import numpy as np

from ..._cones import Rows
from ..._conic.solver import Outcome
from ..._kkt.newton import wrong_signs
from ..._kkt.penalized import refine_penalized
from ..._kkt.quadratic import Quadratic, Scaling, Step, only_rows
from ..._linalg.sparse import Array, largest
from ..._verdict.residuals import Iterate
from ..._verdict.tolerances import INACCURATE
from ..interior.engine import InteriorSteps, suits_interior_steps
from ..shared.session import Session

_POLISHES = _REFINEMENTS = _RESCALINGS = 3
_DOUBTFUL, _FEW = 0.1, 10  # a share of a face and more rows that may be wrong, for it to be mended
ROUNDS = 8
_INTERIOR_ITERATES = 30
_UNEVEN = 100.0  # the size of a coordinate, or its inverse, from which rescaling can help
_PLAIN = 1e3  # a multiplier this many times the dual residual is beyond doubt
_PROXIMAL_WEIGHTS = (1e-6, 1e-7, 1e-8, 1e-9, 1e-10, 1e-11, 1e-12, 1e-13, 1e-14)


def rank(session: Session, iterate: Iterate) -> tuple[float, float]:
    return max(iterate.residuals.largest, iterate.violation_gain, session.tol), iterate.error


def polished(
    session: Session, iterate: Iterate, rounds: int = ROUNDS, own_units: bool = False
) -> Iterate:
    """Newton steps on the active set, for as long as they lower the residuals."""
    model = session.model
    for _ in range(_POLISHES if model.n else 0):
        session.conic.check_time()
        qp, scaling = _in_own_units(iterate) if own_units else _local(iterate)
        guess = qp.cleaned(Step(np.zeros(model.n), qp.anchor))
        step = session.newton.refine(qp, guess, rounds, check=False)
        if step is None:
            break
        trial = _moved(iterate, scaling.undo(step), iterate.step_size)
        if not rank(session, trial) < rank(session, iterate):
            break
        iterate = trial
        if iterate.error <= session.tol:
            break
    return iterate


def purified(session: Session, answer: Iterate) -> Iterate | None:
    """The solution next to an interior-point answer to a quadratic program.

    Rows join the face until none is violated, and only then do any leave it: a weakly active row
    is needed for the point, and not for the multipliers.
    """
    (qp, scaling), newton = _local(answer), session.newton
    y, signed = qp.anchor, qp.rows.inequality
    step, face = Step(0 * answer.z, y), signed & (qp.shifted_multipliers(Step(0 * answer.z, y)) > 0)
    for _ in range(ROUNDS):
        if not newton.factor(qp, face - 0.5, check=False):
            return None
        step = newton.solve(qp.gradient, qp.h, Step(step.d, y))
        wrong = wrong_signs(qp, step, face)
        wrong = violated if (violated := wrong & ~face).any() else wrong
        if not wrong.any() and (solution := _onto(answer, scaling.undo(step)).proved_directly()):
            return solution
        if not 0 < np.count_nonzero(wrong) <= _DOUBTFUL * np.count_nonzero(face) + _FEW:
            break
        face ^= wrong
    if not session.model.is_large:
        return None
    # Where the face is in doubt, an interior step corrects the residuals and keeps the gap.
    is_soft = signed & (y > 0) & (y < -_PLAIN * qp.h)
    inverse_penalty = np.where(is_soft, -qp.h / y, 0.0)
    if not newton.factor(qp._replace(inverse_penalty=inverse_penalty), y, check=False):
        return None
    stationarity = qp.gradient + qp.jacobian.transposed_times(y)
    d, dy, _ = newton.solve(stationarity, qp.h * ~is_soft, Step(0 * answer.z, 0 * y))
    return _onto(answer, scaling.undo(Step(d, y + dy)), ~is_soft).proved_by_refitting()


def _onto(iterate: Iterate, step: Step, exact: Array | bool = True) -> Iterate:
    """Exactly on those bounds that have a multiplier."""
    point = iterate.point
    return Iterate(point.program.at(point.model.box.onto(point.z + step.d, step.y * exact)), step.y)


def by_interior_steps(session: Session, iterate: Iterate) -> Iterator[Iterate]:
    """Follows the central path on, where too many rows are weakly active to guess the face."""
    if session.model.rows.cones or not (suits_interior_steps(session) and iterate.y.any()):
        return
    best = iterate
    for step in islice(InteriorSteps(session, iterate, warm=True).run(), _INTERIOR_ITERATES):
        best = min(best, step, key=lambda each: rank(session, each))
        if best.error <= session.tol:
            break
    yield best


def rescaled(session: Session, iterate: Iterate) -> Iterator[Iterate]:
    """Solves again, in units in which this point and each of its cones have a size of 1."""
    has_cones = bool(session.model.rows.cones)
    for _ in range(_RESCALINGS):
        if not iterate.y.any() or largest(abs(np.log(iterate.point.lengths))) < np.log(_UNEVEN):
            return
        qp, scaling = _in_own_units(iterate)
        outcome, step = next(session.conic.attempts(qp, 1e-11))
        if outcome is not Outcome.SOLVED:
            return
        moved = _moved(iterate, scaling.undo(step), iterate.step_size)
        trial = polished(session, moved, own_units=not has_cones)
        if not (has_cones or rank(session, trial) < rank(session, iterate)):
            return
        yield (iterate := trial)


def iteratively_refined(session: Session, iterate: Iterate) -> Iterator[Iterate]:
    for _ in range(_REFINEMENTS):
        if not session.tol < rank(session, iterate)[0] <= INACCURATE:
            return
        trial = _refined(session, iterate)
        if not rank(session, trial) < rank(session, iterate):
            return
        yield (iterate := trial)


def _refined(session: Session, iterate: Iterate) -> Iterate:
    """Solves for the error that is left, scaled up to where the conic solver can see it.

    Rows that are plainly active become equalities, and their multipliers' term is taken off the
    gradient. This is the iterative refinement of Gleixner, Steffy and Wolter (2016).
    """
    qp, scaling = _local(iterate)
    error = largest(abs(qp.gradient + qp.jacobian.transposed_times(qp.anchor)))
    size = max(_PLAIN * error, 1e-10)
    held = qp.rows.equality | (qp.rows.inequality & (qp.anchor > np.maximum(size, -qp.h)))
    y = qp.anchor * held
    qp = qp._replace(
        hessian=qp.hessian._replace(values=qp.hessian.values / size).shifted(1e-9),
        gradient=(qp.gradient + qp.jacobian.transposed_times(y)) / size,
        rows=Rows(held, qp.rows.cones),
    )
    outcome, step = next(session.conic.attempts(qp, 1e-11))
    if outcome is not Outcome.SOLVED:
        return iterate
    step = scaling.undo(Step(step.d, y + size * qp.cleaned(step).y))
    return polished(session, _moved(iterate, step, iterate.step_size))


def proximal_steps(session: Session, iterate: Iterate) -> Iterator[Iterate]:
    """Steps of the proximal method of multipliers, each stated in the residuals of the last."""
    failures = 0
    for weight in _PROXIMAL_WEIGHTS:
        session.conic.check_time()
        qp, scaling = _local(iterate)
        qp = qp._replace(
            hessian=qp.hessian.shifted(weight), inverse_penalty=np.full(len(qp.h), weight)
        )
        is_owed = qp.rows.cones or session.conic.is_named
        step = None if is_owed else refine_penalized(session.newton, qp)
        session.conic.subproblems += step is not None
        if step is None:
            outcome, answer = next(session.conic.attempts(qp, 1e-12))
            step = answer if outcome is Outcome.SOLVED else None
        if step is not None:
            moved = _moved(iterate, scaling.undo(step), 1 / (weight * scaling.size))
            yield (iterate := polished(session, moved))
        failures += step is None
        if failures == 2:
            return


def _local(iterate: Iterate) -> tuple[Quadratic, Scaling]:
    """The problem in the step from an iterate, equilibrated."""
    plain = Quadratic.at(iterate.point, iterate.y)
    plain = only_rows(plain)
    scaling = Scaling.equilibrating(plain)
    return scaling.apply(plain), scaling


def _in_own_units(iterate: Iterate) -> tuple[Quadratic, Scaling]:
    """The same, with each coordinate and each cone in units of its present size."""
    point, lengths = iterate.point, iterate.point.lengths
    qp = only_rows(Quadratic.at(point, iterate.y))
    scaling = Scaling.of(qp, lengths, largest(abs(qp.gradient) * lengths) or 1.0)
    for cone in point.model.rows.cones:
        scaling.row[cone.rows] = cone.normalizing(-qp.h[cone.rows])
    return scaling.apply(qp), scaling


def _moved(iterate: Iterate, step: Step, step_size: float) -> Iterate:
    point = iterate.point
    return Iterate(point.program.at(point.model.box.clip(point.z + step.d)), step.y, step_size)
