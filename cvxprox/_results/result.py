"""The record of a solve."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.constraints import Equality, Inequality

from .._errors import ModelError, quote
from .._linalg.sparse import Array
from .._reading.source import dual_keys
from .._sensitivity.derivatives import Derivatives
from .plots import convergence
from .record import Record
from .summary import as_html, as_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Result(Record):
    """What a solve found. Later solves do not change it.

    Attributes:
        status: one of CVXPY's strings, or "user_limit" for a run that stopped early.
        guarantee: "global", "local", "stationary", "critical" or None.
        message: why the run stopped, and what to try if that was not success.
        value: the objective, in the problem's own sense.
        algorithm: the settings that were used.
        iterations, subproblems, seconds: the work done.
        conic_solves: how many times a conic solver was called.
        residuals: of the user's problem at the last iterate.
        history: one `Iteration` for each outer iteration.
        runs: after a multistart, the result of each start.
        optima: the best of those runs for each distinct optimum, best first.
    """

    _subproblem: Callable[[], cp.Problem] | None = None
    _derivatives: Derivatives | None = field(default=None, kw_only=True)
    conic_solves: int = field(default=0, kw_only=True)
    runs: tuple[Result, ...] = field(default=(), kw_only=True)
    optima: tuple[Result, ...] = field(default=(), kw_only=True)

    def primal(self, variable: cp.Variable) -> Any:
        """The value of a variable in this solve."""
        return _look_up(self._solution.values, variable, "variable")

    def dual(self, constraint: cp.Constraint) -> Any:
        """The dual value of a constraint in this solve, in CVXPY's shape and sign."""
        if -1 in self._solution.duals:  # some share an id
            for own, key in zip(self._constraints, dual_keys(self._constraints), strict=True):
                if own is constraint:
                    return copy.deepcopy(self._solution.duals[key])
        return _look_up(self._solution.duals, constraint, "constraint")

    def bound_duals(self, variable: cp.Variable) -> tuple[Array, Array] | None:
        """The multipliers (lower, upper), both >= 0, of `nonneg=`, `nonpos=` and `bounds=`."""
        if self.primal(variable) is None or self.status in cp.settings.INF_OR_UNB:
            return None
        found = copy.deepcopy(self._solution.bound_duals.get(variable.id))
        return found or (np.zeros(variable.shape), np.zeros(variable.shape))

    def shadow_price(self, constraint: cp.Constraint) -> Any:
        """The change in the optimal value per unit added to the constraint's constant side.

        If neither side is constant, that is the right side of `==` and the larger side of an
        inequality. For `cp.SOC(t, x)` it is t.
        """
        dual = self.dual(constraint)
        if dual is None:
            return None
        if isinstance(constraint, cp.SOC):
            return -self._solution.sign * dual[0]
        return self._solution.sign * _tightening(constraint) * dual + 0.0

    def sensitivity(self, of: Any, parameter: cp.Parameter) -> Any:
        """The Jacobian by a Parameter, of the shape `of.shape + parameter.shape`.

        Args:
            of: a variable or an expression for its value, a constraint for its dual, or
                `problem.objective` for the optimal value.
            parameter: a real Parameter of the problem.
        """
        with self._differentiating() as derivatives:
            return derivatives.sensitivity(of, parameter)

    def forward(self, changes: Mapping[cp.Parameter, Any]) -> dict[cp.Variable, Any]:
        """The first-order change of every variable for these changes of Parameters."""
        with self._differentiating() as derivatives:
            return derivatives.forward(changes)

    def backward(self, weights: Mapping[cp.Expression, Any]) -> dict[cp.Parameter, Any]:
        """For every Parameter, the gradient of the weighted sum of these variables' entries."""
        with self._differentiating() as derivatives:
            return derivatives.backward(weights)

    def covariance(self, variable: cp.Expression, *, absolute: bool = False) -> Any:
        """The covariance of a fitted variable or expression, on the face of active constraints.

        For a sum of squares it is scaled by the variance of the residuals, unless they are
        `absolute`, that is, already divided by their standard deviations. Any other objective is
        taken for a log-likelihood, or under `Minimize` for its negative.
        """
        with self._differentiating() as derivatives:
            return derivatives.covariance(variable, absolute)

    def standard_errors(self, variable: cp.Expression, *, absolute: bool = False) -> Any:
        """The roots of the diagonal of `covariance`, in the variable's shape."""
        with self._differentiating() as derivatives:
            return derivatives.standard_errors(variable, absolute)

    @contextmanager
    def _differentiating(self) -> Iterator[Derivatives]:
        if self.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            raise ModelError(f"Only a solution has derivatives, and the status is {self.status}.")
        if self._derivatives is None:
            raise ModelError(
                "This result came from a pickle or an executor, without what derivatives need. "
                "Solve the problem again from its values, which is quick."
            )
        with self._derivatives.answering() as doubts:
            yield self._derivatives
        if self.status != cp.OPTIMAL:
            doubts.append(f"The status is {self.status}, so the derivatives may be inaccurate.")
        for doubt in dict.fromkeys(doubts):
            warnings.warn(doubt, RuntimeWarning, stacklevel=4)

    def subproblem(self) -> cp.Problem:
        """The last proximal subproblem, in the user's variables, to be printed or solved."""
        if self._subproblem is None:
            raise ModelError(
                "This result has no subproblem: the run ended before its first iterate, or the "
                "result was unpickled. Solve the problem again."
            )
        return self._subproblem()

    def plot(self) -> Figure:
        """A Matplotlib figure of the convergence. It needs the extra `plot`."""
        return convergence(self)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_subproblem": None, "_derivatives": None}

    def __repr__(self) -> str:
        return f"<Result: {self.status}, value {self.value:.9g}, {self.iterations} iterations>"

    def __str__(self) -> str:
        return as_text(self)

    def _repr_html_(self) -> str:
        return as_html(self)


def _look_up(table: Mapping[int, Any], key: Any, kind: str) -> Any:
    if getattr(key, "id", None) not in table:
        raise ModelError(f"{quote(key)} is not a {kind} of the problem that was solved.")
    return copy.deepcopy(table[key.id])


def _were_swapped(left: cp.Expression, right: cp.Expression) -> bool:
    """Python turns a == b into b == a if the class of b derives from that of a.

    Both spellings then give one constraint. What tells them apart is that a was built first.
    """
    return type(left) is not type(right) and isinstance(left, type(right)) and left.id > right.id


def _tightening(constraint: cp.Constraint) -> int:
    """+1 if raising the constant side raises h in h <= 0 or h == 0, and -1 if it lowers it."""
    if isinstance(constraint, (Equality, Inequality)):
        left, right = constraint.args
        if left.is_constant() or right.is_constant():
            return -1 if right.is_constant() else 1
        return 1 if isinstance(constraint, Equality) and _were_swapped(left, right) else -1
    if isinstance(constraint, cp.PSD):
        # A >> B is stored as A - B. Unless B is constant, the unit goes to the larger side.
        terms = constraint.expr.args if isinstance(constraint.expr, AddExpression) else []
        return -1 if len(terms) > 1 and not terms[-1].is_constant() else 1
    if isinstance(constraint, (cp.NonNeg, cp.NonPos, cp.Zero)):
        return 1 if isinstance(constraint, cp.NonNeg) else -1
    raise ModelError(f"{quote(constraint)} has no constant side. Use `result.dual` for it.")
