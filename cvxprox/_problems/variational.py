"""Variational inequalities."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from .._errors import ModelError, quote
from .._linalg.sparse import Array
from .._reading.reader import Mode, Reader
from .._reading.source import Field, FieldProblem
from .._reading.survey import KINK, Survey
from .._reading.variables import Placement
from .._results.result import Result
from .._run.solve import solve
from .._tape.forms import flat, stack
from .._tape.operators import FunctionOperator, Operator, TapeOperator


class VariationalInequality(FieldProblem):
    """Find x with 0 in F(x) + subdifferential(convex)(x) + normal cone(constraints)(x).

    Args:
        F: an expression shaped like `x`, or a NumPy function of the value of `x`. For a list of
            variables, a list of expressions, or a function that takes one array for each variable
            and returns a list of arrays.
        x: a variable, or a list of variables.
        constraints: DCP or smooth ones. Each gets its multiplier. On a set that is not convex, a
            solution is one of the KKT system.
        convex: a convex scalar expression.
        jacobian: for a function `F`, a function of the same arguments that returns the dense or
            sparse Jacobian, over all entries in column order. Without it, differences are used.
    """

    def __init__(
        self,
        F: Any,
        x: cp.Variable | Sequence[cp.Variable],
        constraints: Sequence[cp.Constraint] = (),
        *,
        convex: cp.Expression | None = None,
        jacobian: Callable[..., Any] | None = None,
    ) -> None:
        variables = variable_list(x, "x")
        if callable(F) and not isinstance(F, cp.Expression):
            field: Field = _FunctionField(F, jacobian, variables, isinstance(x, cp.Variable))
        elif jacobian is None:
            field = _ExpressionField([F] if isinstance(x, cp.Variable) else F, variables)
        else:
            raise ModelError("`jacobian` goes with a function F. Leave it out for an expression.")
        self._set_up(field, variables, constraints, convex)

    def _set_up(
        self,
        field: Field,
        variables: list[cp.Variable],
        constraints: Sequence[cp.Constraint],
        convex: cp.Expression | None,
    ) -> None:
        term = cp.Expression.cast_to_const(0.0 if convex is None else convex)
        if not (term.is_scalar() and term.is_convex()):
            raise ModelError(f"`convex` must be a DCP-convex scalar, and {quote(term)} is not.")
        if not isinstance(constraints, (list, tuple)):
            raise ModelError("`constraints` must be a list of CVXPY constraints.")
        for constraint in constraints:
            if not (isinstance(constraint, cp.Constraint) and _is_convex_or_smooth(constraint)):
                raise ModelError(
                    f"A variational inequality needs constraints that are DCP or smooth, and "
                    f"{quote(constraint)} is neither. Rewrite it by the DCP rules."
                )
        known = {variable.id for variable in variables}
        for expression in [*field.expressions, term]:
            for stranger in (v for v in expression.variables() if v.id not in known):
                raise ModelError(
                    f"{quote(expression)} depends on the variable {stranger.name()}, which is not "
                    "among the unknowns. Add it, or make it a Parameter."
                )
        self._field, self._variables = field, variables
        self._objective, self._constraints = cp.Minimize(term), list(constraints)
        self._status: str | None = None

    @property
    def status(self) -> str | None:
        """The status of the last solve."""
        return self._status

    @property
    def constraints(self) -> list[cp.Constraint]:
        return list(self._constraints)

    def variables(self) -> list[cp.Variable]:
        return list(self._variables)

    def solve(self, algorithm: Any = None, **options: Any) -> Result:
        """The same as `cvxprox.solve(self, algorithm, **options)`."""
        return solve(self, algorithm, **options)


def _is_convex_or_smooth(constraint: cp.Constraint) -> bool:
    return constraint.is_dcp() or not Survey([constraint]).found & KINK


def variable_list(x: Any, name: str) -> list[cp.Variable]:
    variables = list(x) if isinstance(x, (list, tuple)) else [x]
    if not variables or not all(isinstance(v, cp.Variable) for v in variables):
        raise ModelError(f"`{name}` must be a cp.Variable or a list of them, not {quote(x)}.")
    if len({v.id for v in variables}) < len(variables):
        raise ModelError(f"`{name}` names a variable twice. List each one once.")
    return variables


def _mismatch(shape: tuple[int, ...], variable: cp.Variable) -> ModelError:
    return ModelError(
        f"F has the shape {shape}, but {variable.name()} has the shape {variable.shape}. "
        "Give F one entry for each entry of the variable."
    )


def _fits(shape: tuple[int, ...], variable: cp.Variable) -> bool:
    return shape == variable.shape or np.prod(shape) == variable.size == 1


class _ExpressionField:
    function = None

    def __init__(self, parts: Any, variables: list[cp.Variable]) -> None:
        if not isinstance(parts, (list, tuple)) or len(parts) != len(variables):
            raise ModelError(f"F must be a list of {len(variables)} expressions, one a variable.")
        try:
            self._parts = [
                cp.hstack(p) if isinstance(p, (list, tuple)) else cp.Expression.cast_to_const(p)
                for p in parts
            ]
        except (TypeError, ValueError) as error:
            raise ModelError(f"F must be a CVXPY expression or a function: {error}") from error
        for part, variable in zip(self._parts, variables, strict=True):
            if not _fits(part.shape, variable):
                raise _mismatch(part.shape, variable)
        self._variables = variables
        self.expressions = [*variables, *self._parts]

    def compile(self, reader: Reader, placements: Mapping[int, Placement]) -> Operator:
        reader = reader.in_mode(Mode.POINTWISE, disciplined=False)
        reader.builder.highest_lifted_degree = -1  # a stand-in would hide that F is monotone
        places = [placements[variable.id] for variable in self._variables]
        forms = [reader.read(f).take(p.entries) for f, p in zip(self._parts, places, strict=True)]
        return TapeOperator(stack(forms), np.concatenate([p.coordinates for p in places]))


class _FunctionField:
    def __init__(
        self,
        function: Callable[..., Any],
        jacobian: Callable[..., Any] | None,
        variables: list[cp.Variable],
        single: bool,
    ) -> None:
        if jacobian is not None and not callable(jacobian):
            raise ModelError("`jacobian` must be a function that returns a matrix, or None.")
        for variable in variables:
            if variable.attributes["diag"] or variable.sparse_idx is not None:
                raise ModelError(f"F must be an expression for {variable.name()}, which is sparse.")
        self._function, self._jacobian, self._single = function, jacobian, single
        self.expressions = variables
        self._cuts = np.cumsum([variable.size for variable in variables])[:-1]

    def _arguments(self, x: Array) -> list[Array]:
        parts = zip(np.split(x.copy(), self._cuts), self.expressions, strict=True)
        return [part.reshape(variable.shape, order="F") for part, variable in parts]

    def function(self, x: Array) -> Array:
        returned = self._function(*self._arguments(x))
        parts = [returned] if self._single else returned
        if not hasattr(parts, "__len__") or len(parts) != len(self.expressions):
            raise ModelError(f"F must return {len(self.expressions)} arrays, one a variable.")
        for part, variable in zip(parts, self.expressions, strict=True):
            if isinstance(part, cp.Expression):
                raise ModelError("F returned an expression. Pass F(x) itself, or return numbers.")
            if not _fits(np.shape(part), variable):
                raise _mismatch(np.shape(part), variable)
        return np.concatenate([flat(part) for part in parts])

    def _derivative(self, x: Array) -> Any:
        assert self._jacobian
        return self._jacobian(*self._arguments(x))

    def compile(self, reader: Reader, placements: Mapping[int, Placement]) -> Operator:
        sources = np.concatenate([placements[v.id].coordinates for v in self.expressions])
        return FunctionOperator(
            self.function, self._derivative if self._jacobian else None, sources
        )
