"""States the last subproblem of a run as a `cp.Problem`, when `Result.subproblem` asks for it."""

from __future__ import annotations

import copy
from typing import Any

import cvxpy as cp
import numpy as np

from .. import _cvxpy
from .._conic.convexify import Convexifier
from .._conic.monotone import symmetric_part
from .._conic.quadratic import Quadratic, only_rows
from .._conic.statement import state
from .._errors import ModelError
from .._linalg.sparse import Array, largest
from .._model.model import Model
from .._model.program import QuadraticTerm, Term
from .._verdict.residuals import Iterate


class Restatement:
    def __init__(self, last: Iterate, previous: Array) -> None:
        self._last, self._previous = last, previous
        parameters = last.point.model.source.parameters
        self._parameters = {id(p): copy.copy(_cvxpy.stored_value(p)) for p in parameters}

    def __call__(self) -> cp.Problem:
        """The subproblem as written, if that is DCP, and else its convex model at its solution."""
        solution = self._last.subproblem or self._last
        model, term = solution.point.model, solution.point.program.term
        source = model.source
        if source.real_form or not model.variables:
            raise ModelError(
                "Only a model with real variables has a subproblem in those variables."
            )
        u = _coordinates(model)
        if term is None:
            centre = solution.z.copy()
            centre[: model.variables] = self._previous[: model.variables]
            term = QuadraticTerm(model.multiplicity / solution.step_size, centre)
        if source.is_dcp and not source.field and (problem := self._as_written(model, term, u)):
            return problem
        with np.errstate(all="ignore"):
            return _convex_model(solution, u)

    def _as_written(self, model: Model, term: Term, u: cp.Expression) -> cp.Problem | None:
        distance = term.expression(u)
        if distance is None or not distance.is_convex():
            return None
        source = model.source
        frozen: dict[int, Any] = {
            key: cp.Constant(value) for key, value in self._parameters.items()
        }
        kept = [c for c in source.constraints if not _is_implied(model, c, term.interior)]
        try:
            objective, *constraints = (p.tree_copy(frozen) for p in [source.objective.expr, *kept])
        except (AssertionError, TypeError):  # CVXPY cannot copy a perspective
            return None
        return cp.Problem(type(source.objective)(objective + source.sign * distance), constraints)


def _is_implied(model: Model, constraint: cp.Constraint, rows: Array) -> bool:
    """Whether the constraint is only bounds that the distance's domain enforces."""
    duals = model.duals[constraint.id]
    return len(duals) == 1 and bool(np.isin(duals[0].rows, rows).all())


def _coordinates(model: Model) -> cp.Expression:
    """The user's part of z."""
    parts = []
    for placement in model.placements.values():
        variable = placement.variable
        entries = variable if variable.ndim == 1 else cp.vec(variable, order="F")
        first = np.unique(placement.coordinates, return_index=True)[1]
        parts.append(entries if placement.whole else entries[placement.entries[first]])
    return parts[0] if len(parts) == 1 else cp.hstack(parts)


def _convex_model(solution: Iterate, u: cp.Expression) -> cp.Problem:
    """A convex problem with the same solution. A nonsymmetric Jacobian gives its symmetric part."""
    model, z = solution.point.model, solution.z
    qp = only_rows(Quadratic.at(solution.point, solution.y))
    hessian = symmetric_part(qp.hessian)
    weight = max(1 / solution.step_size, 1e-6 * largest(abs(qp.gradient)))
    qp = qp._replace(hessian=hessian.shifted(weight * model.multiplicity))
    convex, _ = Convexifier()(qp, qp.rows.equality, 0.0)
    if model.n > model.variables:
        u = cp.hstack([u, cp.Variable(model.n - model.variables, name="auxiliary")])
    return state(convex, u - z)[0]
