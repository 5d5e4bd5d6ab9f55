"""The KKT residuals of a point and its multipliers: the only source of the word "optimal".

Each residual is relative to the terms that it is made of, row by row and coordinate by coordinate,
so that one large term cannot hide an error elsewhere. Where all terms are small the residual is
absolute, in a unit of 1, or less for a function whose derivatives have never been that large.
What rounding alone explains is not counted.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._linalg.sparse import Array, Sparse, largest
from .._model.program import Point

INACCURATE = 1e-5  # the residuals of an `optimal_inaccurate` point

_ROUNDING = 1e-14  # relative to the sum of the sizes of the terms
_SMALLEST_UNIT = 1e-8
_CANCELLED = 1e-3  # the weight, in a scale, of terms that may cancel each other
_NOISIEST = 5e-6  # of the gradient; more "rounding" than this is a pole or a runaway multiplier
_EPSILON = 1e-16
_BETTER = 1e-9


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


def objective_unit(point: Point) -> float:
    """What counts as 1 for this objective."""
    size = point.program.sizes.objective
    return min(1.0, max(size, _SMALLEST_UNIT)) if size else 1.0


def value_scale(point: Point) -> float:
    """What a change in the value is relative to."""
    return max(objective_unit(point), abs(point.value))


def is_better(point: Point, other: Point) -> bool:
    """Whether `point` is lower than `other` by more than two solves of one minimiser differ."""
    return point.value < other.value - _BETTER * value_scale(other)


class Iterate:
    """A point with multipliers in the dual cone. Its residuals are computed when first asked for.

    `provisional` marks a KKT point that is not the last word. At a `noisy` one, the gradient is
    excused any amount of rounding, so it can be near a solution but never `within` a tolerance.
    """

    def __init__(
        self, point: Point, y: Array, step_size: float = math.inf, noisy: bool = False
    ) -> None:
        self.point, self.z, self.step_size, self.noisy = point, point.z, step_size, noisy
        model = point.model
        self.y = model.box.credit_bounds(model.rows.project(y))
        if model.operator:
            self.y[model.domains] = 0.0  # where F is defined is no constraint on x
        self.provisional = False
        self.guarantee: str | None = None
        self.subproblem: Iterate | None = None  # the solution of the subproblem that led here
        self.step_error: float | None = None
        self._measured: _Measures | None = None

    @property
    def _measures(self) -> _Measures:
        if self._measured is None:
            self._measured = _measure(self.point, self.y, self.noisy)
        return self._measured

    @property
    def stationarity(self) -> Array:
        """The gradient of the Lagrangian."""
        return self._measures.stationarity

    @property
    def residuals(self) -> Residuals:
        return self._measures.residuals

    @property
    def violation_gain(self) -> float:
        """How much of the value is owed to violating constraints, to first order.

        A huge multiplier makes this large though every residual is small.
        """
        return self._measures.violation_gain

    @property
    def error(self) -> float:
        """What engines drive down: the largest of all measures.

        It measures complementarity by min(slack, multiplier) in every model, which bounds the
        distance to a solution where their product bounds only its square.
        """
        return self._measures.error

    def within(self, tol: float) -> bool:
        return max(self.residuals.largest, self.violation_gain) <= tol and not self.noisy

    @property
    def is_near(self) -> bool:
        """Whether this point deserves `optimal_inaccurate`."""
        violation_gain = self.violation_gain if self.point.model.recipe.conic else 0.0
        return max(self.residuals.largest, violation_gain) <= INACCURATE


class _Measures(NamedTuple):
    stationarity: Array
    residuals: Residuals = UNDEFINED
    violation_gain: float = math.inf
    error: float = math.inf


def _measure(point: Point, y: Array, noisy: bool) -> _Measures:
    model, sizes = point.model, point.program.sizes
    stationarity = point.stationarity(y)
    if point.program.term is None and len(model.slacks):
        stationarity[model.slacks] = 0.0  # they are no part of the user's problem
    if not (point.is_finite and math.isfinite(largest(abs(stationarity)))):
        return _Measures(stationarity)
    z_size, g_size, y_size = abs(point.z), abs(point.gradient), abs(y)
    jacobian, hessian = point.jacobian.absolute(), point.hessian(y).absolute()
    pulls = g_size + jacobian.transposed_times(y_size)
    noise = _ROUNDING * (pulls + hessian.times(z_size))
    held: Array | float = 0.0
    if len(model.open_domains):
        # A slope without limit, and the multiplier of the edge that holds it, set no scale.
        on_edges = np.zeros(model.m)
        on_edges[model.open_domains] = y_size[model.open_domains]
        held = jacobian.transposed_times(on_edges)
        g_size, pulls = np.maximum(g_size - held, 0), np.maximum(pulls - 2 * held, 0)
    steepest = largest(g_size)
    sizes.observe(steepest, hessian.values)
    unit = objective_unit(point)
    if not (point.program.has_constant_hessian or noisy):
        most = max(_NOISIEST * max(unit, steepest), _EPSILON * sizes.first_slope)
        noise = np.minimum(noise, most + _ROUNDING * held)
    unexplained = abs(stationarity) - noise
    dual = largest(unexplained / np.maximum(np.minimum(pulls, steepest), unit))
    gap = abs(float(stationarity @ point.z)) - float(noise @ z_size)
    gap = max(gap, largest(unexplained * z_size))  # whose terms may cancel in that sum

    primal = violation_gain = apart = curved_apart = 0.0
    if model.m:
        rows, h = model.rows, point.h
        norms, row_scale, row_noise = _row_scales(point, jacobian, z_size)
        primal = largest((abs(point.violation) - row_noise) / row_scale)
        gain, rounding = float(y @ point.violation), float(y_size @ row_noise)
        gap += max(abs(float(y @ h) - gain) - rounding, 0.0)
        violation_gain = max(abs(gain) - rounding, 0.0)
        if len(model.lifted):  # where rounding could hide a gap, it is no excuse
            gap = max(gap, float((y_size * row_noise)[model.lifted].sum()) * _EPSILON / _ROUNDING)
        force = y * norms / max(unit, steepest)
        apart = largest(np.minimum(force, (-h - row_noise) / row_scale) * rows.inequality)
        if rows.cones:
            curved_apart = largest(abs(force - rows.project(force + h / row_scale))[rows.curved])
    worth = max(unit, abs(point.value), _CANCELLED * float(g_size @ z_size))
    gap, violation_gain = gap / worth, violation_gain / worth
    if len(model.open_domains):  # at a logarithm's pole, the whole value may be rounding
        gap = max(gap, float(on_edges @ abs(point.h)) / worth - _NOISIEST)
    if not math.isfinite(primal + dual + gap + violation_gain + apart + curved_apart):
        return _Measures(stationarity)
    # In a conic model the gap alone proves optimality.
    complementarity = gap if model.recipe.conic and not model.operator else max(gap, apart)
    error = max(primal, dual, gap, violation_gain, apart, curved_apart)
    return _Measures(stationarity, Residuals(primal, dual, complementarity), violation_gain, error)


def _row_scales(point: Point, jacobian: Sparse, z_size: Array) -> tuple[Array, Array, Array]:
    """Each row's largest derivative, the scale of its value, and its rounding error."""
    sizes, rows = point.program.sizes, point.model.rows
    norms = rows.uniform(jacobian.pattern.row_max(jacobian.values))
    terms = jacobian.times(z_size)
    if len(point.model.open_domains):  # near an edge, a slope holds over no distance at all
        summands = point.trace.summands()[1 : 1 + len(terms)]
        terms = np.minimum(terms, np.maximum(summands, 1.0) / _CANCELLED)
    terms = rows.uniform(terms)
    seen = sizes.rows = np.maximum(sizes.rows, norms)
    unit = np.where(seen, np.minimum(np.maximum(seen, _SMALLEST_UNIT), 1.0), 1.0)
    return norms, np.maximum(unit, _CANCELLED * terms), _ROUNDING * terms
