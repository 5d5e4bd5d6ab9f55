"""What to make of a point from which descent goes no further."""

from __future__ import annotations

import numpy as np

from ..._errors import Endless, Halt
from ..._linalg.sparse import Array, largest
from ..._model.program import Point
from ..._verdict.certificates import is_bounded
from ..._verdict.endings import stalled, unbounded
from ..._verdict.poles import pole
from ..._verdict.residuals import Iterate
from ..._verdict.tolerances import INACCURATE

_FAR_GONE = 1e6  # growth of the point, or its square for the gradient, that explains a stall
_STRIDE = 30.0  # by which each probe along a ray goes further than the last
_STEADY = 0.01  # the share of its first slope that a ray without end keeps


def extent(start: Point) -> Array:
    """The sizes against which a run has gone far. One that stays in reach of a bound has not."""
    box, units = start.model.box, start.units
    bounds = abs(np.concatenate([box.lower / units, box.upper / units]))
    farthest = largest(bounds[np.isfinite(bounds)]) / _FAR_GONE
    return units * max(largest(start.lengths / units), farthest)


def check_ray(earlier: Point, later: Iterate, horizon: Array) -> None:
    """Halts if the ray through two points is feasible and falls steadily, up to the horizon."""
    point, move = later.point, later.z - earlier.z
    fall, length, far = earlier.value - point.value, 1.0, point
    if not fall > 0 or point.program.term or later.residuals.primal > INACCURATE:
        return
    while largest(abs(far.z) - horizon) == 0:
        length *= _STRIDE
        far = point.program.at(point.z + length * move)
        is_lower = far.is_regular and point.value - far.value > _STEADY * length * fall
        if not is_lower or far.trace.crosses_pole(point.trace):
            return
        if Iterate(far, 0 * later.y).residuals.primal > INACCURATE:
            return
    if far is not point and (point.model.box.clip(far.z) == far.z).all():
        raise Endless(*unbounded(point.model, (move / point.units) ** 2, proved=False).args)


def diagnosis(first: Point, last: Iterate) -> Halt:
    """Why a run can go no further: it has run away downhill, or else it has stalled."""
    point, model = last.point, last.point.model
    fell = last.residuals.primal <= INACCURATE and not last.is_near and point.value <= first.value
    if fell and not is_bounded(point):
        if largest(abs(point.z) / extent(first)) > _FAR_GONE:
            return unbounded(model, (point.z / point.units) ** 2, proved=False)
        if (moves := pole(point, last.y)) is not None:
            return unbounded(model, moves, proved=False)
        first_slope = largest(abs(first.gradient) * first.units)
        steep = largest(abs(point.gradient) * first.units) > _FAR_GONE**2 * first_slope
        if steep and first.value - point.value > 10 * max(abs(first.value), first_slope):
            return unbounded(model, point.gradient, proved=False)
    return stalled(last)
