"""A point with its multipliers: the only source of the word "optimal"."""

from __future__ import annotations

import math

from .._linalg.sparse import Array
from .._model.program import Point
from .._tape import diagnostics
from .measures import (
    Measures,
    Residuals,
    measure,
)
from .newton_test import NO_CORRECTION, Correction, newton_correction, plateau, pole, short_of_edge
from .tolerances import COLLAPSED, INACCURATE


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
        self.step_error: float | None = None
        self._measured: Measures | None = None
        self._correction: Correction | None = None

    @property
    def measures(self) -> Measures:
        if self._measured is None:
            self._measured = measure(self.point, self.y, self.noisy)
        return self._measured

    @property
    def stationarity(self) -> Array:
        """The gradient of the Lagrangian."""
        return self.measures.stationarity

    @property
    def residuals(self) -> Residuals:
        return self.measures.residuals

    @property
    def violation_gain(self) -> float:
        """How much of the value is owed to violating constraints, to first order.

        A huge multiplier makes this large though every residual is small.
        """
        return self.measures.violation_gain

    @property
    def error(self) -> float:
        """What engines drive down: the largest of all measures.

        It measures complementarity by min(slack, multiplier) in every model, which bounds the
        distance to a solution where their product bounds only its square.
        """
        return self.measures.error

    @property
    def correction(self) -> Correction:
        """The Newton step from here, where the residuals alone are no proof."""
        if self._correction is None:
            self._correction = self._tested()
        return self._correction

    def _tested(self) -> Correction:
        point, model, y = self.point, self.point.model, self.y
        if point.program.term or (model.recipe.conic and not model.operator):
            return NO_CORRECTION  # strong convexity, or duality, bounds the error
        if lost := plateau(point, y) or pole(point, y):
            return lost
        is_settled = self.measures.is_settled
        if not diagnostics.on_edges(point.trace):
            return NO_CORRECTION if is_settled else newton_correction(point, y)
        # The last step to an edge is tiny, but it takes a root's whole value with it.
        found = newton_correction(point, y)
        found = found._replace(error=0.0) if is_settled else found
        return short_of_edge(point, y, found) or found

    def within(self, tol: float) -> bool:
        is_small = max(self.residuals.largest, self.violation_gain) <= tol and not self.noisy
        return is_small and self.correction.error <= tol

    def corrected(self, tol: float) -> Iterate:
        """A solution after its Newton step, which has been paid for, unless that makes it none."""
        step, point = self.correction.step, self.point
        if step is None:
            return self
        moved = point.program.at(point.model.box.clip(point.z + step.d))
        better = Iterate(moved, step.y, self.step_size)
        better._correction = self.correction._replace(step=None)
        has_gained = better.error <= self.error or moved.value < point.value
        if not (has_gained and better.within(tol)):
            return self
        if not 0 < moved.value < COLLAPSED * point.value:
            return better
        # The value of a perfect fit has no correct digit until the steps stop lowering it.
        further = Iterate(moved, step.y, self.step_size)
        return further.corrected(tol) if further.within(tol) else better

    @property
    def is_near(self) -> bool:
        """Whether this point deserves `optimal_inaccurate`."""
        violation_gain = self.violation_gain if self.point.model.recipe.conic else 0.0
        is_small = max(self.residuals.largest, violation_gain) <= INACCURATE
        return is_small and (self.noisy or self.correction.error <= INACCURATE)
