"""The test of optimality: a pure function of the model, a point and its multipliers.

Each entry of the KKT residual has to be no larger than the rounding of its own terms, which is the
componentwise backward error of Oettli and Prager (1964). No size is guessed. Since rounding excuses
anything far enough out, a point is refused where it has swallowed something that matters.
"""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from .._linalg.sparse import Array, largest
from .._model.program import Point
from .._tape.rounding import Rounding, with_floor
from .objections import Objection, first_objection
from .tolerances import PRECISION

_TINY = 1e-300  # makes 0 / 0 zero
_OPAQUE = 1e3  # roundings in an operator's value, or in the projection on a curved cone


class Judgement:
    """`y` is in the dual cone. `precision` is the backward error that each term may have."""

    def __init__(self, point: Point, y: Array, precision: float = PRECISION) -> None:
        self.point, self.y, self.precision = point, y, precision
        model, rows = point.model, point.model.rows
        self.stationarity = point.stationarity(y)
        self.stationarity[model.slacks] = 0.0  # they are no part of the user's problem
        self.is_defined = point.is_finite and math.isfinite(self.stationarity.sum())
        self.row_errors = point.violation
        if not self.is_defined:
            return
        self.rounding = Rounding(point.trace)
        self.row_bounds = rows.uniform(self.rounding.outputs[1 : 1 + model.m])
        self.y_sizes = with_floor(rows.uniform(abs(y)))
        self.terms, bounds = self.rounding.of_gradient(point.weights(self.y_sizes))
        if model.operator or model.tape.curvature.blocks or model.tape.calls_user:
            curving = point.hessian(y).absolute().times(with_floor(abs(point.z)))
            bounds = bounds + curving
            if model.operator:
                self.terms = self.terms + abs(point.gradient)
                bounds = bounds + _OPAQUE * (abs(point.gradient) + curving)
        self.noise, self.row_noise = precision * bounds, precision * self.row_bounds
        self.row_errors = np.where(rows.inequality & (y > 0), point.h, point.violation)
        for cone in rows.cones:
            part, heads = cone.rows, cone.heads
            gaps = np.add.reduceat(y[part] * point.h[part], heads)
            gaps = abs(gaps) / (np.add.reduceat(abs(y[part]), heads) + _TINY)
            self.row_errors[part] = np.maximum(abs(self.row_errors[part]), gaps[cone.owner])
            self.row_noise[part] = max(precision, _OPAQUE * PRECISION) * self.row_bounds[part]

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
    def objection(self) -> Objection | None:
        """Why residuals at the level of rounding would prove nothing here."""
        return first_objection(self) if self.is_defined else None

    @property
    def passes(self) -> bool:
        return self.excess <= 1 and self.objection is None
