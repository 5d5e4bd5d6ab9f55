"""Notices when a run is no longer getting anywhere."""

from __future__ import annotations

from ..._verdict.measures import value_scale
from ..._verdict.residuals import Iterate
from ..._verdict.tolerances import INACCURATE

OVERWHELMED = 1e4  # the term of multipliers that have run away, relative to the objective's

_PATIENCE = 20  # iterations without progress
_RUNAWAY_PATIENCE = 4  # the same, while the multipliers overwhelm the objective
_STRAINED = 1e2  # multipliers this dominant suggest degenerate constraints, along which steps crawl
_CRAWL = 1e-2  # a share of the value, and less once the residual has been small
_FEASIBLE = 1e-9
_SMALLEST_VALUE = 1e-8  # that is told from zero, against the objective's unit


class Progress:
    """Progress is a new least residual, a new least violation, or a new least feasible value."""

    def __init__(self, first: Iterate) -> None:
        self._first = first  # whose residuals a short warm run never needs
        self._least = self._error = self._violation = self._value = float("inf")
        self._idle = 0
        self.is_stuck = False

    @property
    def least(self) -> float:
        """The least error so far."""
        return min(self._least, self._first.error)

    def record(self, iterate: Iterate, dominance: float) -> None:
        """`dominance` is the size of the multipliers' term, relative to the objective's."""
        violation, value = iterate.residuals.primal, iterate.point.value
        self._least = min(self._least, iterate.error)
        self._idle += 1
        runaway = dominance > OVERWHELMED
        if iterate.error < 0.8 * self._error:
            self._error, self._idle = iterate.error, 0
        if _FEASIBLE < violation < 0.8 * self._violation:
            self._violation, self._idle = violation, 0
        # What was gained by violating constraints is no gain.
        value += 2 * abs(iterate.y) @ abs(iterate.point.violation)
        gain = max(_CRAWL * min(self._least, 1.0) * (dominance > _STRAINED), 1e-10)
        scale = max(abs(value), _SMALLEST_VALUE * value_scale(iterate.point))
        if value < self._value - gain * scale and not runaway:
            self._value, self._idle = value, 0
        lost = runaway and violation > INACCURATE
        self.is_stuck = self._idle >= (_RUNAWAY_PATIENCE if lost else _PATIENCE)
