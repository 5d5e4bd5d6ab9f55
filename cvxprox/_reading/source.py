"""A user's problem, as far as it is the same for every way of compiling it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property, reduce
from operator import or_
from typing import Any, Protocol

import cvxpy as cp
from cvxpy.constraints import Equality

from .. import _cvxpy
from .._errors import ModelError, quote
from .._tape.operators import Operator
from .reader import Reader
from .survey import CURVED, NOT_DCP, NOT_DQCP, Survey
from .variables import Placement


class Field(Protocol):
    """The map F of a variational inequality, before it is compiled."""

    @property
    def expressions(self) -> Sequence[cp.Expression]:
        """Everything that it is made of, its variables first."""

    def compile(self, reader: Reader, placements: Mapping[int, Placement]) -> Operator: ...


class FieldProblem:
    """A problem that has a field beside its objective: the base of `VariationalInequality`."""

    _field: Field
    _objective: cp.Minimize
    _constraints: list[cp.Constraint]


class Source:
    """An objective and constraints, in real numbers. It holds no reference to a `cp.Problem`."""

    def __init__(
        self, objective: Any, constraints: Sequence[cp.Constraint], field: Field | None = None
    ) -> None:
        self.field = field
        self.user_constraints = list(constraints)
        self.objective, self.constraints = objective, list({c.id: c for c in constraints}.values())
        self.survey = self._survey()
        self.variables, self.parameters = self.survey.variables, self.survey.parameters
        self.check_parameters()
        self.real_form = self._real_form() if self.survey.complex else None
        if self.real_form:
            real = self.real_form.problem
            self.objective, self.constraints = real.objective, real.constraints
            self.survey = self._survey()
        self.sign = -1 if isinstance(self.objective, cp.Maximize) else 1

    def _survey(self) -> Survey:
        extra = self.field.expressions if self.field else ()
        return Survey([*extra, self.objective.expr, *self.constraints])

    def _real_form(self) -> _cvxpy.RealForm:
        if self.field:
            raise ModelError("A variational inequality must be real. Split off imaginary parts.")
        try:
            return _cvxpy.RealForm(self.objective, self.constraints)
        except (AssertionError, NotImplementedError, TypeError, ValueError) as error:
            raise ModelError(
                f"CVXPY cannot restate {quote(self.objective)} and its constraints in real "
                "numbers. Write the model with a real variable for each real and imaginary part."
            ) from error

    def check_parameters(self) -> None:
        for parameter in self.parameters:
            if _cvxpy.stored_value(parameter) is None:
                raise ModelError(f"The Parameter {parameter.name()} has no value. Set its `value`.")

    def current_values(self) -> dict[int, Any]:
        """The values that the user's variables hold now, by id."""
        values = {v.id: _cvxpy.stored_value(v) for v in self.variables}
        return {key: value for key, value in values.items() if value is not None}

    @cached_property
    def is_dcp(self) -> bool:
        return not self._roots & NOT_DCP and self._obeys("is_dcp")

    @cached_property
    def is_dqcp(self) -> bool:
        """Whether the model is DQCP and not DCP."""
        return not (self._roots & NOT_DQCP or self.is_dcp or self.field) and self._obeys("is_dqcp")

    @cached_property
    def _roots(self) -> int:
        """The traits of the objective and the constraints, without those of a field."""
        return reduce(or_, map(self.survey.traits, [self.objective.expr, *self.constraints]))

    def _obeys(self, rules: str) -> bool:
        # CVXPY's analysis is slow, so the parts that are quickest to fail it go first.
        parts = [*self.constraints, self.objective]
        equations = [c for c in parts if isinstance(c, Equality) and self.survey.traits(c) & CURVED]
        try:
            with self.survey.headroom():
                return all(getattr(part, rules)() for part in [*equations, *parts])
        except ValueError as error:  # from the eigenvalues of a quadratic form
            raise ModelError(f"CVXPY cannot analyse the model: {error}. Check its data.") from error
