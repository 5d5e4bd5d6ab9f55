"""A user's problem, as far as it is the same for every way of compiling it."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import cached_property, reduce
from operator import or_
from typing import Any, NamedTuple, Protocol

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Equality

from .. import _cvxpy
from .._errors import ModelError, quote
from .._linalg.sparse import Array
from .._tape.forms import dense
from .._tape.operators import Operator
from ..atoms._function import Function
from . import claims
from .log_form import LogForm, NotGeometric
from .reader import Reader
from .real_form import RealForm
from .survey import (
    COMPLEX,
    CURVED,
    MISSIGNED,
    NO_CONES,
    NOT_DCP,
    NOT_DQCP,
    PARAMETER,
    USER_CODE,
    Survey,
)
from .variables import Placement


class Field(Protocol):
    """The map F of a variational inequality, before it is compiled."""

    @property
    def expressions(self) -> Sequence[cp.Expression]:
        """Everything that it is made of, its variables first."""

    @property
    def function(self) -> Callable[[Array], Array] | None:
        """F for the entries of those variables in column order, if it is the user's own code."""

    def compile(self, reader: Reader, placements: Mapping[int, Placement]) -> Operator: ...


class FieldProblem:
    """A problem that has a field beside its objective: the base of `VariationalInequality`."""

    _field: Field
    _objective: cp.Minimize
    _constraints: list[cp.Constraint]


def dual_keys(constraints: Sequence[cp.Constraint]) -> list[int]:
    """Each constraint's id, or a negative number for one whose id an earlier one has.

    A copy keeps the id of its original, whatever its arguments have become.
    """
    keys: dict[int, int] = {}
    taken: set[int] = set()
    for constraint in constraints:
        if id(constraint) not in keys:
            key = constraint.id if constraint.id not in taken else min(0, *taken) - 1
            keys[id(constraint)] = key
            taken.add(key)
    return [keys[id(constraint)] for constraint in constraints]


class Written(NamedTuple):
    """The user's own objective and constraints, before any restatement."""

    objective: Any
    constraints: list[cp.Constraint]
    survey: Survey


class Source:
    """An objective and constraints, in real numbers. It holds no reference to a `cp.Problem`."""

    def __init__(
        self, objective: Any, constraints: Sequence[cp.Constraint], field: Field | None = None
    ) -> None:
        self.field = field
        self.user_constraints = list(constraints)
        self.dual_keys = dual_keys(constraints)
        distinct = dict(zip(self.dual_keys, constraints, strict=True))
        self.objective = objective
        self.constraints = [c if c.id == k else _cvxpy.with_id(c, k) for k, c in distinct.items()]
        self._unknowns: Sequence[cp.Expression] = field.expressions if field else ()
        self.survey = survey = self._survey()
        self.written = Written(objective, self.constraints, survey)
        self.variables, self.parameters = survey.variables, survey.parameters
        self.twins = [twin for twin in survey.twins if isinstance(twin, cp.Variable)]
        self._twin_parameters = [twin for twin in survey.twins if isinstance(twin, cp.Parameter)]
        self._shared_values: dict[int, Any] = {}
        self.check_parameters()
        self.real_form = self._restate_as_real() if survey.found & COMPLEX else None
        self._trusted: list[cp.Expression] = []
        self._correct_claims()
        self.sign = -1 if isinstance(self.objective, cp.Maximize) else 1

    def _survey(self) -> Survey:
        return Survey([*self._unknowns, self.objective.expr, *self.constraints])

    def _restate_as_real(self) -> RealForm:
        if self.field:
            raise ModelError("A variational inequality must be real. Split off imaginary parts.")
        try:
            with self.survey.headroom():
                form = RealForm(self.objective, self.constraints, self.survey)
        except ModelError:
            raise
        except (AssertionError, AttributeError, TypeError, ValueError) as error:
            raise ModelError(
                f"{quote(self.objective)} and its constraints cannot be restated in real "
                "numbers. Write the model with a real variable for each real and imaginary part."
            ) from error
        self.objective, self.constraints = form.objective, form.constraints
        self._unknowns = form.variables
        self.survey = self._survey()
        return form

    def _correct_claims(self) -> None:
        corrections: dict[int, Any] = {id(q): claims.normalised for q in self.survey.small_forms}
        for constant in self.survey.signed_constants:
            if not claims.has_its_sign(constant):
                corrections[id(constant)] = claims.unsigned
            elif self.survey.traits(constant) & PARAMETER:
                self._trusted.append(constant)
        if corrections:
            done: dict[int, Any] = {}
            with self.survey.headroom():
                self.objective, *self.constraints = (
                    claims.corrected(root, corrections, done)
                    for root in [self.objective, *self.constraints]
                )
            self.survey = self._survey()

    def is_valid(self) -> bool:
        """Whether the signs that CVXPY gives to expressions of Parameters still hold."""
        if self._trusted and self.real_form:
            self.real_form.update_parameters()
        return all(map(claims.has_its_sign, self._trusted))

    def check_parameters(self) -> None:
        for parameter in self.parameters:
            if self._twin_parameters:
                self._share_value(parameter)
            if _cvxpy.stored_value(parameter) is None:
                raise ModelError(f"The Parameter {parameter.name()} has no value. Set its `value`.")

    def _share_value(self, parameter: cp.Parameter) -> None:
        """Gives all Parameters of one id the value of the first that has a new one."""
        copies = [parameter, *(twin for twin in self._twin_parameters if twin.id == parameter.id)]
        last: Any = self._shared_values.get(parameter.id)
        for value in map(_cvxpy.stored_value, copies):
            if value is not None and not np.array_equal(dense(value), last):
                self._shared_values[parameter.id] = dense(value).copy()
                for twin in copies:
                    _cvxpy.store_value(twin, value)
                return

    @cached_property
    def functions(self) -> list[Function]:
        """The user's functions of variables."""
        return [atom for atom in self.written.survey.nonlinear if isinstance(atom, Function)]

    @property
    def has_functions(self) -> bool:
        """Whether the model depends on code of the user's, and on whatever that reads."""
        callbacks = any(isinstance(parameter, cp.CallbackParam) for parameter in self.parameters)
        return callbacks or bool(
            self.survey.found & USER_CODE or (self.field and self.field.function)
        )

    def current_values(self) -> dict[int, Any]:
        """The values that the user's variables hold now, by id."""
        held = ((v.id, _cvxpy.stored_value(v)) for v in (*self.twins, *self.variables))
        return {key: value for key, value in held if value is not None}

    @cached_property
    def is_dcp(self) -> bool:
        """Whether the model is DCP in atoms that have cones."""
        return not self._roots & (NOT_DCP | NO_CONES) and self._obeys("is_dcp")

    @cached_property
    def is_convex(self) -> bool:
        """Whether it is DCP in any atoms. Without cones, x**3 is a polynomial and not convex."""
        if not self._roots & NO_CONES:
            return self.is_dcp
        return not self._roots & (NOT_DCP | MISSIGNED) and self._obeys("is_dcp")

    @cached_property
    def is_dqcp(self) -> bool:
        """Whether the model is DQCP and not DCP."""
        is_ruled_out = self._roots & (NOT_DQCP | NO_CONES) or self.is_dcp or self.field
        return not is_ruled_out and self._obeys("is_dqcp")

    @cached_property
    def log_form(self) -> LogForm | None:
        """The model in logarithms, if it is a geometric program and not DCP as it stands."""
        is_positive = all(variable.is_pos() for variable in self.variables)
        if not is_positive or self.field or self.real_form or self.is_dcp:
            return None
        with suppress(NotGeometric), self.survey.headroom():
            return LogForm(self.objective, self.constraints, self.survey)
        return None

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
