"""The last subproblem of a run as a `cp.Problem`, when `Result.subproblem` asks for it."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from .. import _cvxpy
from .._conic.convexify import Convexifier
from .._conic.monotone import symmetric_part
from .._conic.statement import state
from .._errors import ModelError
from .._kkt.quadratic import Quadratic, only_rows
from .._linalg.sparse import Array, largest
from .._prox.geometry import Geometry
from .._prox.notation import Call, Notation, coordinates
from .._prox.prox import MethodIterate
from .._verdict.residuals import Iterate
from ..distances import Euclidean

_FAINTEST = 1e-6  # the least proximal weight of a convex model, relative to its gradient


class _Subproblem(cp.Problem):
    """A step divides a distance from a centre, which is not DPP. That is no cause for a warning."""

    held: Sequence[tuple[cp.Parameter, Any]] = ()  # those in the variables' bounds, as they were

    def solve(self, *arguments: Any, **options: Any) -> Any:
        options = {"ignore_dpp": not options.get("enforce_dpp")} | options
        with _cvxpy.holding(self.held):
            return super().solve(*arguments, **options)


class Restatement:
    def __init__(self, last: Iterate, previous: Array) -> None:
        self._last, self._previous = last, previous
        parameters = last.point.model.source.parameters
        self._parameters = {id(p): copy.copy(_cvxpy.stored_value(p)) for p in parameters}

    def __call__(self) -> cp.Problem:
        """The subproblem as stated, if that is DCP, and else its convex model at its solution."""
        last, model = self._last, self._last.point.model
        if model.source.real_form or not model.variables:
            raise ModelError(
                "Only a model with real variables has a subproblem in those variables."
            )
        if not isinstance(last, MethodIterate):
            problem = self._of_the_default()
        elif last.solution is None:
            raise ModelError("This result has no subproblem: its method never called `prox`.")
        else:
            subproblem, last = last.solution.subproblem, last.solution.iterate
            problem = subproblem.stated.problem(subproblem.call)
        if problem is not None and (problem := self._as_it_was(problem)) is not None:
            return problem
        with np.errstate(all="ignore"):
            return _convex_model(last)

    def _of_the_default(self) -> cp.Problem | None:
        """On a convex model, it takes Euclidean steps that are mostly infinitely long."""
        last, model = self._last, self._last.point.model
        if model.source.field or not model.source.is_dcp:
            return None
        geometry = Geometry(last.point.program, Euclidean(), last.point.units)
        centre = last.z.copy()
        centre[: model.variables] = self._previous[: model.variables]
        s = Notation(model, geometry, Call(geometry.position(centre), last.step_size))
        objective = s.f + s.D / s.c if np.isfinite(last.step_size) else s.f
        return cp.Problem(cp.Minimize(objective), s.constraints)

    def _as_it_was(self, problem: cp.Problem) -> cp.Problem | None:
        """In the user's sense, and with the values that the user's Parameters had."""
        is_minimum = self._last.point.model.source.sign > 0
        parts = [problem.objective.expr, *problem.constraints]
        if self._parameters:
            frozen: dict[int, Any] = {key: cp.Constant(v) for key, v in self._parameters.items()}
            try:
                parts = [part.tree_copy(frozen) for part in parts]
            except (AssertionError, TypeError):  # CVXPY cannot copy a perspective
                return None
        objective = cp.Minimize(parts[0]) if is_minimum else cp.Maximize(-parts[0])
        frozen_problem = _Subproblem(objective, parts[1:])
        parameters = self._last.point.model.source.parameters
        frozen_problem.held = [
            (p, self._parameters[id(p)]) for p in parameters if not isinstance(p, cp.CallbackParam)
        ]
        return frozen_problem


def _convex_model(solution: Iterate) -> cp.Problem:
    """A convex problem with the same solution. A nonsymmetric Jacobian gives its symmetric part."""
    model, z = solution.point.model, solution.z
    u = coordinates(model)
    qp = only_rows(Quadratic.at(solution.point, solution.y))
    hessian = symmetric_part(qp.hessian)
    weight = max(1 / solution.step_size, _FAINTEST * largest(abs(qp.gradient)))
    qp = qp._replace(hessian=hessian.shifted(weight * model.multiplicity))
    convex, _ = Convexifier()(qp, qp.rows.equality, 0.0)
    if model.n > model.variables:
        u = cp.hstack([u, cp.Variable(model.n - model.variables, name="auxiliary")])
    return state(convex, u - z)[0]
