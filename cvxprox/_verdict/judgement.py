"""The test of optimality: a pure function of the model, a point and its multipliers.

Each entry of the KKT residual has to be no larger than the rounding of its own terms. Far enough
out that excuses anything, so a point is refused where rounding hides something that matters.
"""

from __future__ import annotations

from functools import cached_property

from .backward_error import BackwardError
from .objections import Objection, first_objection


class Judgement(BackwardError):
    @cached_property
    def objection(self) -> Objection | None:
        """Why residuals at the level of rounding would prove nothing here."""
        return first_objection(self) if self.is_defined else None

    @property
    def passes(self) -> bool:
        return self.excess <= 1 and self.objection is None
