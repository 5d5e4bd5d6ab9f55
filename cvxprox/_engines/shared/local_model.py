"""States the subproblem of the adaptive multiplier method at an iterate."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._kkt.quadratic import Quadratic, Scaling
from ..._linalg.sparse import Array, largest
from ..._model.program import Point
from ..._verdict.measures import objective_unit
from ..._verdict.residuals import Iterate

_STIFFEST = 1e-14  # rows without multipliers need a penalty that keeps up with their estimates
_STEEPEST = 1e3  # a slope beyond this multiple of the objective belongs to the edge of a domain
_FAINT = 1e-5  # the least share of the objective that a coordinate is scaled to
_AT_EDGE = 1e-10


class Local(NamedTuple):
    """A subproblem, scaled."""

    qp: Quadratic
    scaling: Scaling
    dominance: float  # of the multipliers over the gradient
    step_size: float


def slope_at(point: Point, lengths: Array, floor: float) -> float:
    """How much a long step changes the objective, and at least `floor` of its unit."""
    unit = objective_unit(point)
    slope = largest(abs(point.gradient) * lengths)
    if len(point.model.open_domains):
        slope = min(slope, _STEEPEST * max(abs(point.value), unit, point.program.sizes.first_slope))
    return max(slope, floor * unit)


def local_model(iterate: Iterate, weight: float, softness: float, tol: float) -> Local:
    """`weight` is the proximal term's, and `softness` the inverse of the penalty's.

    The first is relative to the gradient, so that its inverse is about the longest step. The
    second is relative to the violation, so that it is about the share of it that a step leaves.
    """
    point, y, model = iterate.point, iterate.y, iterate.point.model
    qp, lengths = Quadratic.at(point, y), point.lengths
    slope, dual_size = slope_at(point, lengths, floor=1e-2), 0.0
    if not model.quadratic:
        of_rows = qp.jacobian.absolute().transposed_times(abs(y) * ~model.linear)
        dual_size = max(largest(of_rows * lengths), largest(abs(y * point.violation)))
    lengths = _stretched(point, qp, slope)
    scaling = Scaling.of(qp, lengths, max(slope, 1e-2 * dual_size))
    if not model.quadratic:
        scaling = scaling.within_reach(point)
    qp = scaling.apply(_inside_domains(qp, iterate, tol))
    inverse_penalty = qp.inverse_penalty
    if not model.quadratic:
        violation = min(largest(abs(point.violation) * scaling.row), 1.0)
        softness *= violation / max(1.0, largest(abs(qp.anchor)))
        inverse_penalty = max(softness, _STIFFEST) * ~model.linear
    hessian = qp.hessian.shifted(weight * slope / scaling.size * (scaling.col / lengths) ** 2)
    qp = qp._replace(hessian=hessian, inverse_penalty=inverse_penalty)
    return Local(qp, scaling, dual_size / slope, 1 / (weight * slope) if weight else np.inf)


def _stretched(point: Point, qp: Quadratic, slope: float) -> Array:
    """Longer units for coordinates whose own terms a far larger one would drown in rounding."""
    lengths = point.lengths
    if slope * _FAINT <= objective_unit(point):
        return lengths
    curvature = abs(qp.hessian.values[qp.hessian.pattern.diagonal])
    terms = abs(qp.gradient) + qp.jacobian.absolute().transposed_times(abs(qp.anchor))
    own = np.maximum(terms + curvature * lengths, point.program.sizes.slopes) * lengths
    return lengths * np.sqrt(np.where(curvature > 0, np.maximum(_FAINT * slope / own, 1.0), 1.0))


def _inside_domains(qp: Quadratic, iterate: Iterate, tol: float) -> Quadratic:
    """Steps close in on an edge geometrically, until the gap to it no longer matters.

    They have to stop then, for the multiplier to catch up with a slope that has no limit.
    """
    interior = iterate.point.program.interior
    if not len(interior):
        return qp
    qp = qp.short_of(interior, iterate.error)
    enough = _AT_EDGE if iterate.residuals.complementarity <= tol / 10 else 0.0
    gaps = np.maximum(enough * iterate.point.units, 1e-14 * abs(iterate.z))
    near = qp.jacobian.absolute().times(gaps)[interior]
    h = qp.h[interior]
    qp.h[interior] = np.where(h >= -near, np.maximum(h, 0), h)
    return qp
