"""Each entry of the KKT residual, beside the rounding of its own terms.

This is the componentwise backward error of Oettli and Prager (1964). No size in it is guessed.
"""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from .._linalg.sparse import Array, largest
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
        self.row_bounds = rows.uniform(_finite(self.rounding.outputs[1 : 1 + model.m]))
        self.y_sizes = with_floor(rows.uniform(abs(y)))
        self.terms, bounds = self.rounding.of_gradient(point.weights(self.y_sizes))
        if model.operator or model.tape.curvature.blocks or model.tape.calls_user:
            curving = point.hessian(y).absolute().times(with_floor(abs(point.z)))
            bounds = bounds + curving
            if model.operator:
                self.terms = self.terms + abs(point.gradient)
                bounds = bounds + _OPAQUE * (abs(point.gradient) + curving)
        self.noise, self.row_noise = PRECISION * bounds, PRECISION * self.row_bounds
        self.row_errors = np.where(rows.inequality & (y > 0), point.h, point.violation)
        for cone in rows.cones:
            part, heads = cone.rows, cone.heads
            gaps = np.add.reduceat(y[part] * point.h[part], heads)
            gaps = abs(gaps) / (np.add.reduceat(abs(y[part]), heads) + _TINY)
            self.row_errors[part] = np.maximum(abs(self.row_errors[part]), gaps[cone.owner])
            self.row_noise[part] *= _OPAQUE
        if (lone := abs(self.row_errors) > self.row_bounds / 10).any():
            self.row_noise[lone] = np.maximum(self.row_noise, self._inherited())[lone]

    def _inherited(self) -> Array:
        """A row with nothing to cancel its constant is as exact as the active sums that they are in.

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
    def relative(self) -> tuple[Array, Array]:
        """What rounding leaves of each coordinate's and each row's residual, against its terms.

        Multipliers that cancel each other count only as far as the objective's terms explain them.
        """
        own = (
            self.rounding.of_gradient(self.point.weights(0 * self.y))[0]
            if self.y.any()
            else self.terms
        )
        own = np.maximum(own, abs(self.point.gradient))
        terms = np.where(own > 0, np.minimum(self.terms, own / CANCELLED), self.terms)
        dual = np.maximum(abs(self.stationarity) - self.noise, 0) / (terms + _TINY)
        return dual, np.maximum(abs(self.row_errors) - self.row_noise, 0) / (
            self.row_bounds + _TINY
        )

    def is_within(self, tol: float) -> bool:
        if not math.isfinite(self.excess):
            return False
        return self.excess <= 1 or max(map(largest, self.relative)) <= min(tol, CERTAIN)


def _finite(bounds: Array) -> Array:
    """A slope without limit excuses nothing."""
    return bounds if math.isfinite(bounds.sum()) else np.nan_to_num(bounds, posinf=0)
