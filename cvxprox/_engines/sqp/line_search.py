"""The line search of the adaptive multiplier method."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..._kkt.quadratic import Step
from ..._linalg.sparse import Array, largest
from ..._model.program import Point
from ..._verdict.residuals import Iterate
from ..shared.local_model import Local
from .progress import Progress

_MARGIN = 1.5  # of a weight over its multiplier
_FLOOR = 1e-3  # the weight of a scaled row that has no multiplier
_ARMIJO = 1e-4
_LEAP = 0.2  # the same share for a step longer than the point, which may be over a hill
_SHORTEST = 1e-6
_MOST_VIOLATION = (
    10.0  # the scaled violation that a step may reach, or the factor by which it may grow
)
_CLOSE = 1e-4  # residuals from which on they judge a step better than the merit does
_STANDING = 1e-6
_ROUNDING = 1e-15


class LineSearch:
    """Lowers the exact penalty f + sum of weight * |violation|. Weights follow the multipliers."""

    def __init__(self, m: int) -> None:
        self._weights = np.zeros(m)

    def merit(self, point: Point) -> float:
        return point.value + float(self._weights @ abs(point.violation))

    def __call__(
        self,
        iterate: Iterate,
        local: Local,
        step: Step,
        correct: Callable[[Point], Array | None],
        progress: Progress,
    ) -> tuple[Iterate, float] | None:
        """The next iterate, and the share of the step that it took.

        If the whole step fails, the search goes on along an arc that `correct` bends with the
        constraints.
        """
        point, row = iterate.point, local.scaling.row
        d, y, _ = local.scaling.undo(step)
        slope, level = self._slope(point, d, y, row * local.scaling.size), self.merit(point)
        worst = _MOST_VIOLATION * max(1.0, largest(abs(point.violation) * row))
        bend, length = None, 1.0
        while length >= _SHORTEST:
            move = length * d if bend is None else length * d + length**2 * bend
            trial = point.program.at(point.model.box.clip(point.z + move))
            usable = trial.is_finite and not trial.trace.crosses_pole(point.trace)
            excess = self.merit(trial) - level if usable else np.inf
            if usable and largest(abs(trial.violation) * row) <= worst:
                bar = np.inf  # for the error
                is_leap = largest(abs(move) / point.lengths) > 1
                if not self._is_enough(
                    point, excess, length * slope, _LEAP if is_leap else _ARMIJO
                ):
                    slight = excess < 1e-6 * abs(level) + 1e-9 * local.scaling.size
                    is_close = length == 1 and slight and progress.least < _CLOSE
                    bar = progress.least / 2 if is_close else 0.0
                following = Iterate(trial, iterate.y + length * (y - iterate.y), local.step_size)
                if bar and following.error < bar:
                    return following, length
            if length == 1 and bend is None and largest(abs(step.d)) < _STANDING:
                standing = Iterate(point, y, local.step_size)  # only the multipliers were wrong
                if standing.error <= progress.least / 2 + _ROUNDING:
                    return standing, 1.0
            if usable and bend is None and length == 1 and (bend := correct(trial)) is not None:
                continue
            guess = -slope * length / (2 * (excess - slope * length)) if slope < 0 < excess else 0.5
            length *= min(max(guess, 0.2), 0.5)
        return None

    def _slope(self, point: Point, d: Array, y: Array, units: Array) -> float:
        """Adapts the weights to a step, and returns the change that the linear model predicts.

        `units` holds the size of a multiplier that would be 1 in the scaled subproblem.
        """
        change = float(point.gradient @ d)
        if not len(y):
            return change
        rows = point.model.rows
        wanted = rows.uniform(_MARGIN * abs(y) + _FLOOR * units)
        self._weights = np.maximum(wanted, np.sqrt(wanted * self._weights))
        gain = abs(point.violation) - abs(rows.project(point.h + point.jacobian.times(d)))
        progress = float(self._weights @ gain)
        if 0 < progress < _MARGIN * change:
            factor = min(_MARGIN * change / progress, 1e3)
            self._weights, progress = factor * self._weights, factor * progress
        return change - progress

    def _is_enough(self, point: Point, change: float, predicted: float, share: float) -> bool:
        """Armijo's test, or changes that rounding hides."""
        if change <= share * min(predicted, 0.0):
            return True
        z = abs(point.z)
        terms = abs(point.gradient) @ z + self._weights @ point.jacobian.absolute().times(z)
        noise = _ROUNDING * (abs(point.value) + float(terms))
        return change <= noise and predicted > -1e3 * noise
