"""Checks a conic solver's claim that there is no solution."""

from __future__ import annotations

import numpy as np

from .._kkt.quadratic import Quadratic, Scaling
from .._linalg.sparse import Array, largest
from .._model.program import Point
from .._reading.survey import MISSIGNED
from .tolerances import CERTAIN, EPSILON, FAKED, ROUNDING, TILTED, UNCANCELLED

_BALANCINGS = 300
_TILTS = 10  # the margin on the largest tilt that a residual allows
_FIRM = 0.3  # of the largest entry of a cone, from which another is no tilt of it


def proves_infeasible(qp: Quadratic, y: Array, units: Array, strictly: bool = True) -> bool:
    """Farkas: y in K* with J'y = 0 and h'y > 0 leaves no d with h + J d in -K.

    Unless it does so `strictly`, the rows may still just touch a curved cone.
    """
    if not np.isfinite(y).all():
        return False
    rows = qp.rows
    y = _balanced(qp, rows.project(y))
    excess, terms = float(qp.h @ y), rows.uniform(abs(qp.h)) * rows.uniform(abs(y))
    residual = largest(abs(qp.jacobian.transposed_times(y)) * units)
    residual_size = largest(qp.jacobian.absolute().transposed_times(abs(y)) * units)
    # No point within 1 / CERTAIN times the constraints' own reach is feasible.
    reach = max(1.0, float(abs(qp.h) @ abs(y)) / residual_size) if residual_size else 1.0
    doubt = float(terms @ np.where(rows.curved & strictly, TILTED, FAKED))
    doubt += _carried_by_tilts(qp, y, units, residual)
    return excess > doubt and (residual + EPSILON * residual_size) * reach <= CERTAIN * excess


def _balanced(qp: Quadratic, y: Array) -> Array:
    """y without the rows whose term on some coordinate nothing cancels.

    That term may be tiny and still be all that a far-away feasible point needs. In a true
    certificate, such rows are only noise.
    """
    sizes, rows = qp.jacobian.absolute(), qp.rows
    for _ in range(_BALANCINGS):
        alone = abs(qp.jacobian.transposed_times(y)) > UNCANCELLED * sizes.transposed_times(abs(y))
        dropped = (sizes.times(alone + 0.0) > 0) & (y != 0)
        if not dropped.any():
            break
        y = y * ~dropped
        # A cone that cannot do without an entry goes with it.
        outside = rows.uniform(abs(rows.project(y) - y)) > ROUNDING * rows.uniform(abs(y))
        y = y * ~outside
    return y


def _carried_by_tilts(qp: Quadratic, y: Array, units: Array, residual: float) -> float:
    """How much of h'y may rest on entries of curved cones that are zero in a true certificate.

    A cone such as |(u - 1, 2 w)| <= u + 1 lets the multiplier of w be the square root of the
    `residual` that is left on u. Against a distant enough bound on w, it would prove anything.
    """
    rows, sizes = qp.rows, qp.jacobian.absolute()
    whole, spans = rows.uniform(abs(y)), sizes.times(units)
    firm = abs(y) * (abs(y) >= _FIRM * whole) * rows.curved
    if not (firm_residual := largest(sizes.transposed_times(firm) * units)):
        return 0.0
    tilt = min(_TILTS * np.sqrt(max(residual / firm_residual, EPSILON)), _FIRM)
    violated = (qp.h * y > 0) & (spans > 0) & ~rows.curved
    distance = largest(abs(qp.h[violated]) / spans[violated])
    return distance * float(spans @ (abs(y) * (abs(y) < tilt * whole)))


def _unblocked(qp: Quadratic, d: Array) -> Array:
    """The same for a ray: d without the coordinates that a row or a cone stops, however small."""
    sizes = qp.jacobian.absolute()
    for _ in range(_BALANCINGS):
        excess = qp.rows.uniform(abs(qp.rows.project(qp.jacobian.times(d))))
        blocking = excess > UNCANCELLED * qp.rows.uniform(sizes.times(abs(d)))
        if not blocking.any():
            break
        d = d * (sizes.transposed_times(blocking + 0.0) == 0)
    return d


def proves_unbounded(qp: Quadratic, d: Array, units: Array) -> bool:
    """A direction of descent that meets no curvature and no constraint."""
    if not (np.isfinite(d).all() and (d := _unblocked(qp, d)).any()):
        return False
    qp = Scaling(units, np.ones(len(qp.h)), 1.0).apply(qp)
    d = d / units / largest(abs(d / units))
    descent = -float(qp.gradient @ d) / (largest(abs(qp.gradient)) or 1.0)
    norms = qp.rows.uniform(qp.jacobian.row_norms())
    blocked = abs(qp.rows.project(qp.jacobian.times(d))) / np.where(norms, norms, 1.0)
    curved = abs(qp.hessian.times(d)) / (largest(abs(qp.hessian.values)) or 1.0)
    return descent > FAKED and max(largest(blocked), largest(curved)) <= CERTAIN * descent


def is_bounded(point: Point) -> bool:
    """Whether the objective's sign shows that, as for a sum of squares."""
    source = point.model.source
    objective = source.objective.expr
    if point.program.term or point.value < 0 or source.survey.traits(objective) & MISSIGNED:
        return False
    with source.survey.headroom():
        return bool(objective.is_nonneg() if source.sign > 0 else objective.is_nonpos())
