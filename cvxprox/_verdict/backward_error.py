"""Each entry of the KKT residual, beside the rounding of its own terms.

This is the componentwise backward error of Oettli and Prager (1964). No size in it is guessed.
"""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from .._linalg.sparse import Array, accumulate, components, finite, largest
from .._model.program import Point
from .._tape.rounding import Rounding, with_floor
from .tolerances import CANCELLED, CERTAIN, PRECISION

_TINY = 1e-300  # makes 0 / 0 zero
_OPAQUE = 1e3  # roundings in an operator's value, or in the projection on a curved cone


class BackwardError:
    def __init__(self, point: Point, y: Array) -> None:
        """`y` is in the dual cone."""
        self.point, self.y = point, y
        model, rows = point.model, point.model.rows
        self.stationarity = point.stationarity(y)
        self.stationarity[model.slacks] = 0.0  # they are no part of the user's problem
        self.is_defined = point.is_finite and math.isfinite(self.stationarity.sum())
        self.row_errors = point.violation
        if not self.is_defined:
            return
        self.rounding = Rounding(point.trace)
        # A slope without limit excuses nothing.
        self.row_bounds = rows.uniform(finite(self.rounding.outputs[1 : 1 + model.m]))
        self.y_sizes = with_floor(rows.uniform(abs(y)))
        self.terms, bounds = self.rounding.of_gradient(point.weights(self.y_sizes))
        if model.operator or model.tape.curvature.blocks or model.tape.hides_rounding:
            curving = point.hessian(y).absolute().times(with_floor(abs(point.z)))
            bounds = bounds + curving
            if model.operator:
                self.terms = self.terms + abs(point.gradient)
                bounds = bounds + _OPAQUE * (abs(point.gradient) + curving)
        if model.n > model.variables and rows.equality.any():
            bounds = bounds + point.hessian(y).absolute().times(self._defined_sizes())
        self.noise, self.row_noise = PRECISION * bounds, PRECISION * self.row_bounds
        self.row_errors = np.where(rows.inequality & (y > 0), point.h, point.violation)
        for cone in rows.cones:
            part, heads = cone.rows, cone.heads
            gaps = np.add.reduceat(y[part] * point.h[part], heads)
            gaps = abs(gaps) / (np.add.reduceat(abs(y[part]), heads) + _TINY)
            self.row_errors[part] = np.maximum(abs(self.row_errors[part]), gaps[cone.owner])
            self.row_noise[part] *= _OPAQUE
        lone = abs(self.row_errors) > self.row_bounds / 10
        lone[model.box.rows.row] = False
        if lone.any():
            self.row_noise[lone] = np.maximum(self.row_noise, self._inherited())[lone]

    def _defined_sizes(self) -> Array:
        """An auxiliary coordinate, such as a fit's residual, has the rounding of its definition."""
        model, (pattern, slopes) = self.point.model, self.point.jacobian
        defines = np.flatnonzero(pattern.col >= model.variables)
        defines = defines[model.rows.equality[pattern.row[defines]] & (slopes[defines] != 0)]
        sizes = np.full(model.n, np.inf)
        bounds = self.row_bounds[pattern.row[defines]] / abs(slopes[defines])
        np.minimum.at(sizes, pattern.col[defines], bounds)
        return finite(sizes)

    def _inherited(self) -> Array:
        """A row whose variables are zero is as exact as the active sums that they are in.

        Data that is zero up to rounding, such as a demand of -1e-17, asks for no more than that.
        """
        pattern, slopes = self.point.jacobian.absolute()
        is_sum = (self.y != 0) & self.point.model.linear
        blur = np.zeros(pattern.shape[1])
        shares = np.nan_to_num((self.row_noise * is_sum)[pattern.row] / slopes, posinf=0)
        np.maximum.at(blur, pattern.col, shares)
        return pattern.row_max(slopes * blur[pattern.col])

    @cached_property
    def excess(self) -> float:
        """The largest residual, in units of its own rounding error."""
        if not self.is_defined:
            return math.inf
        dual = largest(abs(self.stationarity) / (self.noise + _TINY))
        primal = largest(abs(self.row_errors) / (self.row_noise + _TINY))
        is_bounded = math.isfinite(dual + primal + self.noise.sum() + self.row_noise.sum())
        return max(dual, primal) if is_bounded else math.inf

    @cached_property
    def of_objective(self) -> tuple[Array, Array]:
        """The size of the terms of the objective's gradient, and its bound."""
        terms, bounds = self.rounding.of_gradient(self.point.weights(0 * self.y))
        return np.maximum(terms, abs(self.point.gradient)), bounds

    @cached_property
    def blocks(self) -> tuple[int, Array, Array]:
        """How many blocks the multipliers tie together, and that of each coordinate and row."""
        (pattern, values), rows = self.point.jacobian, self.point.model.rows
        (m, n), used = pattern.shape, pattern.by_row(self.y_sizes > 0) & (values != 0)
        node = n + rows.uniform(np.arange(m))  # a cone's rows are one
        count, block = components(pattern, used, node)
        return count, block[:n], block[node]

    @cached_property
    def relative(self) -> tuple[Array, Array]:
        """What rounding leaves of each coordinate's and each row's residual, against its terms.

        Multipliers that cancel each other count only as far as the objective's terms explain them.
        A slack with a multiplier may be judged by the duality gap of its block instead.
        """
        point, own = self.point, self.of_objective[0]
        terms = np.where(own > 0, np.minimum(self.terms, own / CANCELLED), self.terms)
        dual = np.maximum(abs(self.stationarity) - self.noise, 0) / (terms + _TINY)
        primal = np.maximum(abs(self.row_errors) - self.row_noise, 0) / (self.row_bounds + _TINY)
        rows = point.model.rows
        if (is_slack := ~rows.equality & (rows.uniform(primal) > 0)).any():
            count, of_coordinate, of_row = self.blocks
            gaps = abs(accumulate(of_row, self.y * (point.h - point.violation) * is_slack, count))
            worth = accumulate(of_coordinate, abs(point.gradient * point.z), count)
            outside = np.maximum(abs(point.violation) - self.row_noise, 0) / (
                self.row_bounds + _TINY
            )
            by_gap = np.maximum(outside, (gaps / (worth + _TINY))[of_row])
            primal = np.where(is_slack, np.minimum(primal, by_gap), primal)
        return dual, primal

    def is_within(self, tol: float) -> bool:
        if not math.isfinite(self.excess):
            return False
        return self.excess <= 1 or max(map(largest, self.relative)) <= min(tol, CERTAIN)
