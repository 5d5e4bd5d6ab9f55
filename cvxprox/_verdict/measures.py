"""The KKT residuals of a point and its multipliers.

Each residual is relative to the terms that it is made of, row by row and coordinate by coordinate,
so that one large term cannot hide an error elsewhere. Terms that vanish at a solution count with
the size that they have a natural length away from it. No residual changes with the unit of a
variable, a constraint or the objective. What rounding alone explains is not counted.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._linalg.sparse import Array, Sparse, largest
from .._model.program import Point
from .tolerances import BETTER, CANCELLED, EPSILON, FAINTEST, FAKED, NOISIEST, ROUNDING

_TINY = 1e-300  # makes 0 / 0 zero


@dataclass(frozen=True)
class Residuals:
    """Scaled violations of feasibility, stationarity and complementarity."""

    primal: float
    dual: float
    complementarity: float

    @property
    def largest(self) -> float:
        return max(self.primal, self.dual, self.complementarity)


UNDEFINED = Residuals(math.inf, math.inf, math.inf)


class Measures(NamedTuple):
    """The residuals, and what they were made from."""

    stationarity: Array
    residuals: Residuals = UNDEFINED
    violation_gain: float = math.inf
    error: float = math.inf
    by_coordinate: Array = np.zeros(0)  # the dual residuals
    by_row: Array = np.zeros(0)  # the primal ones


def objective_unit(point: Point) -> float:
    """What counts as 1 for this objective: how much it changes over a natural length."""
    sizes = point.program.sizes
    if not sizes.objective and point.is_regular:
        hessian = point.hessian(np.zeros(point.model.m)).absolute()
        _observe(point, abs(point.gradient), hessian.times(point.lengths))
    return sizes.objective or 1.0


def _observe(point: Point, slope: Array, bending: Array) -> None:
    """Near a pole, or by a user's own Jacobian, derivatives promise more than values keep."""
    model, sizes, lengths = point.model, point.program.sizes, point.lengths
    if model.operator and not model.operator.affine:
        if not sizes.seen:
            away = point.program.at(model.box.clip(point.z + lengths / 2)).gradient
            away = np.nan_to_num(abs(away), posinf=0)
            sizes.seen = largest(np.maximum(abs(point.gradient), away) * lengths)
    elif model.has_poles and not model.operator:
        summands = point.trace.summands()[point.program.objective] + abs(point.value)
        sizes.first_summands = sizes.first_summands or summands
        sizes.seen = max(sizes.first_summands, summands)
    if model.recipe.conic and len(model.lifted):
        # Far out in a valley that never ends, its walls say nothing of what is left to gain.
        bending = bending * np.minimum(point.units / (CANCELLED * lengths), 1.0) ** 2
    sizes.observe(lengths, slope, bending, leeway=1.0 if model.operator else 1 / CANCELLED)


def value_scale(point: Point) -> float:
    """What a change in the value is relative to."""
    return max(objective_unit(point), abs(point.value))


def is_better(point: Point, other: Point) -> bool:
    """Whether `point` is lower than `other` by more than two solves of one minimiser differ."""
    return point.value < other.value - BETTER * value_scale(other)


class _Rows(NamedTuple):
    norms: Array  # how much each row changes over a natural length
    scale: Array  # of its value
    noise: Array  # its rounding error


class _Columns(NamedTuple):
    slope: Array  # of the objective, without what the edge of a domain holds
    scale: Array  # of each entry of the Lagrangian's gradient
    noise: Array  # its rounding error
    steepest: float  # the most that the objective changes over a natural length


def measure(point: Point, y: Array) -> Measures:
    model = point.model
    stationarity = point.stationarity(y)
    if point.program.term is None and len(model.slacks):
        stationarity[model.slacks] = 0.0  # they are no part of the user's problem
    if not (point.is_finite and math.isfinite(largest(abs(stationarity)))):
        return Measures(stationarity)

    z_size, jacobian = abs(point.z), point.jacobian.absolute()
    rows = _row_scales(point, jacobian, z_size) if model.m else None
    columns = _column_scales(point, abs(y), point.hessian(y).absolute(), jacobian, rows)
    unexplained = abs(stationarity) - columns.noise
    by_coordinate = unexplained / (columns.scale + _TINY)

    local, distances = point.z - point.program.sizes.origin, point.distances
    gap = abs(float(stationarity @ local)) - float(columns.noise @ distances)
    gap = max(gap, largest(unexplained * distances))  # whose terms may cancel in that sum
    by_row, gain, natural, curved_natural = y, 0.0, 0.0, 0.0
    if rows:
        by_row = (abs(point.violation) - rows.noise) / rows.scale
        gain, slack_gap, hidden = _gaps(point, y, rows)
        gap = max(gap + slack_gap, hidden)
        natural, curved_natural = _natural_residuals(point, y, rows, columns)
    worth = max(value_scale(point), CANCELLED * float(columns.slope @ distances))
    gap, gain = gap / worth, gain / worth
    primal, dual = largest(by_row), largest(by_coordinate)
    if not math.isfinite(primal + dual + gap + gain + natural + curved_natural):
        return Measures(stationarity)
    # In a conic model the gap alone proves optimality.
    complementarity = gap if model.recipe.conic and not model.operator else max(gap, natural)
    error = max(primal, dual, gap, gain, natural, curved_natural)
    residuals = Residuals(primal, dual, complementarity)
    return Measures(stationarity, residuals, gain, error, by_coordinate, by_row)


def _row_scales(point: Point, jacobian: Sparse, z_size: Array) -> _Rows:
    sizes, rows, pattern = point.program.sizes, point.model.rows, jacobian.pattern
    norms = rows.uniform(pattern.row_max(jacobian.values * point.lengths[pattern.col]))
    unit = rows.uniform(pattern.row_max(jacobian.values * point.units[pattern.col]))
    terms, rounding = jacobian.times(point.distances), jacobian.times(z_size)
    if point.model.has_poles:  # near an edge, a slope holds over no distance at all
        summands = point.trace.summands()[1 : 1 + len(terms)]
        unit = np.minimum(unit, np.where(sizes.rows, np.maximum(summands, sizes.rows), unit))
        most = np.maximum(summands, unit) / CANCELLED
        terms, rounding = np.minimum(terms, most), np.minimum(rounding, most)
    terms = rows.uniform(terms)
    if not unit.all():  # a row without a slope has only its value to go by
        unit = np.where(unit, unit, rows.uniform(abs(point.h)))
    # A row whose slope vanishes at the solution keeps some of the size that it had on the way.
    sizes.rows = np.where(sizes.rows, sizes.rows, unit)
    unit = np.maximum(unit, np.minimum(sizes.rows, unit / CANCELLED))
    return _Rows(
        norms, np.maximum(unit, CANCELLED * terms) + _TINY, ROUNDING * rows.uniform(rounding)
    )


def _column_scales(
    point: Point, y_size: Array, hessian: Sparse, jacobian: Sparse, rows: _Rows | None
) -> _Columns:
    model, sizes, lengths = point.model, point.program.sizes, point.lengths
    slope = abs(point.gradient)
    first_order = slope + jacobian.transposed_times(y_size) if rows else slope
    curving = hessian.times(abs(point.z))
    terms = first_order + curving
    noise = ROUNDING * terms
    held: Array | float = 0.0
    if len(model.open_domains):
        # A slope without limit, and the multiplier of the edge that holds it, set no scale.
        on_edges = np.zeros(model.m)
        on_edges[model.open_domains] = y_size[model.open_domains]
        held = jacobian.transposed_times(on_edges)
        slope, first_order = np.maximum(slope - held, 0), np.maximum(first_order - 2 * held, 0)
    bending = hessian.times(lengths)
    if not (point.program.term or model.operator or model.has_objective):
        # Every multiplier should be zero, and has nothing but itself to be small against.
        return _Columns(slope, 1 / lengths, noise, 0.0)
    _observe(point, slope, bending)
    unit, steepest = sizes.objective or 1.0, largest(slope * lengths)
    if len(model.lifted) or not point.program.has_constant_hessian:
        most = max(NOISIEST * max(unit, steepest), EPSILON * sizes.first_slope)
        noise = np.minimum(noise, most / lengths + ROUNDING * held)

    # Runaway multipliers cancel each other, and a pole curves without limit. Neither sets a scale.
    own = np.maximum(first_order, np.maximum(bending, np.minimum(sizes.slopes, bending / FAINTEST)))
    if rows:  # a multiplier that should be zero is only small against the objective
        natural = max(unit, steepest) / (rows.norms + _TINY)
        own = np.maximum(own, jacobian.transposed_times(np.minimum(y_size / FAKED, natural)))
    ceiling = np.maximum(unit, np.minimum(first_order * lengths, steepest)) / lengths
    return _Columns(slope, np.minimum(own, ceiling), noise, steepest)


def _gaps(point: Point, y: Array, rows: _Rows) -> tuple[float, float, float]:
    """The value gained by violations, that lost to slack, and what rounding in cones could hide."""
    gain, rounding = float(y @ point.violation), abs(y) * rows.noise
    excused = float(rounding.sum())
    hidden = float(rounding @ point.model.rows.curved) * EPSILON / ROUNDING
    slack = abs(float(y @ point.h) - gain)
    return max(abs(gain) - excused, 0.0), max(slack - excused, 0.0), hidden


def _natural_residuals(
    point: Point, y: Array, rows: _Rows, columns: _Columns
) -> tuple[float, float]:
    """The lesser of each slack and its multiplier, for the inequalities and for the cones."""
    cone, h = point.model.rows, point.h
    scaled = y * rows.norms / max(objective_unit(point), columns.steepest)
    natural = largest(np.minimum(scaled, (-h - rows.noise) / rows.scale) * cone.inequality)
    if not cone.cones or (point.model.recipe.conic and point.model.is_large):
        return natural, 0.0
    return natural, largest(abs(scaled - cone.project(scaled + h / rows.scale))[cone.curved])
