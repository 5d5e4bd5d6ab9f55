"""The test of optimality: a pure function of the model, a point and its multipliers.

Each entry of the KKT residual has to be within `tol` of its own terms, or no larger than their
rounding. Far enough out that excuses anything, so a point is refused where it hides what matters.
"""

from __future__ import annotations

from copy import copy
from functools import cached_property

from .backward_error import BackwardError
from .objections import Objection, first_objection


class Judgement(BackwardError):
    @cached_property
    def objection(self) -> Objection | None:
        """Why residuals at the level of rounding would prove nothing here."""
        return first_objection(self) if self.is_defined else None

    @cached_property
    def lasting_objection(self) -> Objection | None:
        """One that would stand even without any residual."""
        ideal = copy(self)
        ideal.row_errors, ideal.stationarity = 0 * self.row_errors, 0 * self.stationarity
        return first_objection(ideal) if self.objection else None

    def passes(self, tol: float = 0.0) -> bool:
        is_relaxed = self.point.z[self.point.model.slacks].any()
        return not is_relaxed and self.is_within(tol) and self.objection is None
