"""What to make of a point from which descent goes no further."""

from __future__ import annotations

import numpy as np

from ..._conic.quadratic import Step
from ..._errors import Halt
from ..._linalg.sparse import Array, largest
from ..._model.program import Point
from ..._reading.survey import MISSIGNED
from ..._verdict.endings import stalled, unbounded
from ..._verdict.measures import value_scale
from ..._verdict.residuals import Iterate
from ..._verdict.tolerances import INACCURATE
from ..shared.local_model import local_model
from ..shared.session import Session
from .progress import OVERWHELMED

_FAR_GONE = 1e6  # growth of the point, or its square for the gradient, that explains a stall
_STRIDE = 30.0  # by which each probe along a ray goes further than the last
_STEADY = 0.01  # the share of its first slope that a ray without end keeps
_POLE = 1e-3  # what closing a gap of next to nothing would still gain, at a logarithm's edge
_STILL = 1e-9  # a Newton step, or what it gains, relative to the point or its value


def extent(start: Point) -> Array:
    """The sizes against which a run has gone far. One that stays in reach of a bound has not."""
    box, units = start.model.box, start.units
    bounds = abs(np.concatenate([box.lower / units, box.upper / units]))
    farthest = largest(bounds[np.isfinite(bounds)]) / _FAR_GONE
    return units * max(largest(start.lengths / units), farthest)


def at_horizon(earlier: Point, later: Iterate, horizon: Array) -> Iterate | None:
    """The end of the ray through two points, if it is feasible and falls steadily all the way."""
    point, move = later.point, later.z - earlier.z
    fall = earlier.value - point.value
    if not fall > 0 or point.program.term or later.residuals.primal > INACCURATE:
        return None
    length, last = 1.0, later
    while largest(abs(last.z) - horizon) == 0:
        length *= _STRIDE
        far = point.program.at(point.z + length * move)
        if not (far.is_regular and point.value - far.value > _STEADY * length * fall):
            return None
        if (point.model.box.clip(far.z) != far.z).any() or far.trace.crosses_pole(point.trace):
            return None
        if (last := Iterate(far, 0 * later.y)).residuals.primal > INACCURATE:
            return None
    return last


def diagnosis(first: Point, last: Iterate) -> Halt:
    """Why a run can go no further: it has run away downhill, or else it has stalled."""
    point, model = last.point, last.point.model
    fell = last.residuals.primal <= INACCURATE and not last.is_near and point.value < first.value
    if fell and not _is_bounded(point):
        if largest(abs(point.z) / extent(first)) > _FAR_GONE:
            return unbounded(model, (point.z / point.units) ** 2, proved=False)
        gaps = abs(point.h[model.open_domains])
        closed = gaps < _FAR_GONE**-2 * point.program.sizes.rows[model.open_domains]
        gains = abs(last.y[model.open_domains]) * gaps * closed
        if (gains > _POLE * min(point.program.sizes.first_slope, abs(point.value))).any():
            return unbounded(model, point.jacobian.transposed_times(last.y), proved=False)
        first_slope = largest(abs(first.gradient) * first.units)
        steep = largest(abs(point.gradient) * first.units) > _FAR_GONE**2 * first_slope
        if steep and first.value - point.value > 10 * max(abs(first.value), first_slope):
            return unbounded(model, point.gradient, proved=False)
    return stalled(last)


def _is_bounded(point: Point) -> bool:
    """Whether the objective's sign shows that, as for a sum of squares."""
    source = point.model.source
    objective = source.objective.expr
    if point.program.term or point.value < 0 or source.survey.traits(objective) & MISSIGNED:
        return False
    with source.survey.headroom():
        return bool(objective.is_nonneg() if source.sign > 0 else objective.is_nonpos())


def refitted_solution(session: Session, iterate: Iterate) -> Iterate | None:
    """The same point, if it is a solution that its multipliers or its rounding errors hide."""
    point = iterate.point
    if iterate.residuals.primal > INACCURATE or point.program.term:
        return None
    afresh = Iterate(point, 0 * iterate.y, iterate.step_size)
    if iterate.y.any() and (step := _newton_step(session, afresh, 1.0)):
        refitted = Iterate(point, step.y, iterate.step_size)
        if refitted.within(session.tol):
            return refitted
    noisy = Iterate(point, iterate.y, iterate.step_size, noisy=True)
    if iterate.is_near or not noisy.is_near or not (step := _newton_step(session, iterate, 0.0)):
        return None
    gain = float(abs(iterate.stationarity) @ abs(step.d)) / value_scale(point)
    return noisy if max(largest(abs(step.d) / point.lengths), gain) <= _STILL else None


def _newton_step(session: Session, iterate: Iterate, weight: float) -> Step | None:
    qp, scaling, dominance, _ = local_model(iterate, weight, 0.0, session.tol)
    if dominance > OVERWHELMED:
        return None
    step = session.newton.refine(qp, Step(0 * iterate.z, qp.anchor), rounds=4)
    return scaling.undo(step) if step and step.exact else None
