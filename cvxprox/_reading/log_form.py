"""A geometric program in the logarithms of its variables, where it is convex.

The rules are those of Agrawal, Diamond and Boyd, "Disciplined geometric programming" (2019).
CVXPY's own reduction builds an expression for each entry of a sum. Here an atom stays one atom.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.atoms.affine.concatenate import Concatenate
from cvxpy.atoms.affine.diag import diag_mat
from cvxpy.atoms.affine.hstack import Hstack
from cvxpy.atoms.affine.index import index, special_index
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.affine.trace import Trace
from cvxpy.atoms.affine.vstack import Vstack
from cvxpy.atoms.affine.wraps import Wrap
from cvxpy.atoms.elementwise.power import Power
from cvxpy.atoms.geo_mean import GeoMean
from cvxpy.atoms.pnorm import Pnorm
from cvxpy.atoms.prod import Prod
from cvxpy.atoms.quad_form import QuadForm
from cvxpy.constraints import Equality, Inequality

from .. import _cvxpy
from .._errors import quote
from .._linalg.sparse import Array
from .._tape.forms import dense, numbered
from .reader import runs_of
from .survey import PARAMETER, VARIABLE, Survey

# These commute with the logarithm.
_UNCHANGED = (
    *(index, special_index, Promote, cp.broadcast_to, cp.reshape, cp.transpose, Hstack, Vstack),
    *(Concatenate, diag_mat, cp.upper_tri, cp.max, cp.min, cp.maximum, cp.minimum, cp.cummax),
)


class NotGeometric(Exception):
    """Some part of a model has no logarithm."""


class LogForm:
    """Each constraint has the id of the one that it restates, and uses the same Parameters."""

    def __init__(
        self, objective: Any, constraints: Sequence[cp.Constraint], survey: Survey
    ) -> None:
        self._traits = survey.traits
        self.variables = {variable.id: _log_variable(variable) for variable in survey.variables}
        self.constraints: list[cp.Constraint] = []
        self._logs: dict[int, cp.Expression] = {}
        self._origins: list[tuple[Any, Any]] = []  # parts in logarithms, and what they stand for
        self._parametric: list[cp.Expression] = []  # which have to stay positive
        has_goal = self._traits(objective.expr) & VARIABLE
        self.objective = type(objective)(self._log(objective.expr) if has_goal else 0.0)
        for constraint in constraints:
            if not isinstance(constraint, (Equality, Inequality)):
                raise NotGeometric
            if self._says_nothing(constraint):
                continue
            restated = constraint.copy([self._log(side) for side in constraint.args])
            self.constraints.append(
                self._named(_cvxpy.with_id(restated, constraint.id), constraint)
            )
        if not all(part.is_dcp() for part in [self.objective, *self.constraints]):
            raise NotGeometric

    def holds(self) -> bool:
        """Whether the Parameters' present values leave every coefficient positive."""
        return all(_is_positive(constant.value) for constant in self._parametric)

    def label(self) -> None:
        """Has messages quote the user's own expressions, which is too slow to do in advance."""
        for part, origin in self._origins:
            is_domain = isinstance(part, cp.Constraint) and not isinstance(origin, cp.Constraint)
            part.label = "the domain of " * is_domain + quote(origin)

    def _named(self, part: Any, origin: Any) -> Any:
        self._origins.append((part, origin))
        return part

    def _says_nothing(self, constraint: cp.Constraint) -> bool:
        """As x >= 0 does."""
        low, high = constraint.args
        is_number = not self._traits(low) & (VARIABLE | PARAMETER)
        is_bound = isinstance(constraint, Inequality) and isinstance(high, cp.Variable)
        return is_bound and is_number and bool((dense(low.value) <= 0).all())

    def _log(self, node: Any) -> cp.Expression:
        if id(node) not in self._logs:
            self._logs[id(node)] = self._new_log(node)
        return self._logs[id(node)]

    def _new_log(self, node: Any) -> cp.Expression:
        traits = self._traits(node)
        if not node.size:
            raise NotGeometric
        if isinstance(node, cp.Variable):
            return self.variables[node.id]
        if traits & PARAMETER and not traits & VARIABLE:
            self._parametric.append(node)
            return cp.log(node)
        if not traits & VARIABLE:
            if not _is_positive(node.value):
                raise NotGeometric
            return cp.Constant(np.log(dense(node.value)).reshape(node.shape))
        if isinstance(node, (cp.pf_eigenvalue, cp.eye_minus_inv)):
            return self._of_positive_matrix(node, self._log(node.args[0]))
        if isinstance(node, _UNCHANGED):
            return node.copy(list(map(self._log, node.args)))
        rule = next(filter(None, map(_RULES.get, type(node).__mro__)), None)
        if rule is None or isinstance(node, cp.log1p):  # which is a kind of `log` to Python
            raise NotGeometric
        log = rule(node, *map(self._log, node.args))
        return self._named(log, node) if isinstance(log, cp.log) else log

    def _of_positive_matrix(self, atom: Any, x: cp.Expression) -> cp.Expression:
        """The least t with X v <= t v for some v > 0, or the least Y > 0 with Y X + I <= Y."""
        order = x.shape[0]
        if isinstance(atom, cp.pf_eigenvalue):
            least, vector = cp.Variable(), cp.Variable(order)
            parts = [_matrix_product(x, vector) <= least + vector, vector[0] == 0]
        else:
            least = cp.Variable(x.shape)
            product = _matrix_product(least, x)
            is_off = ~np.eye(order, dtype=bool)
            parts = [cp.logistic(cp.diag(product)) <= cp.diag(least)]
            parts += [product[is_off] <= least[is_off]] if order > 1 else []
        self.constraints += [self._named(part, atom) for part in parts]
        return cp.max(cp.stack([least]), axis=0)  # convex: only its epigraph is known


def _is_positive(value: Any) -> bool:
    return bool((dense(value) > 0).all())


def _log_variable(variable: cp.Variable) -> cp.Variable:
    attributes = variable.attributes
    if any(attributes[name] for name in ("PSD", "NSD", "diag", "sparsity")):
        raise NotGeometric
    bounds = variable.bounds and [
        cp.log(cp.pos(bound)) if isinstance(bound, cp.Expression) else np.log(np.maximum(bound, 0))
        for bound in variable.bounds
    ]
    symmetric = attributes["symmetric"]
    try:
        return cp.Variable(variable.shape, variable.name(), symmetric=symmetric, bounds=bounds)
    except ValueError as error:  # an upper bound of zero
        raise NotGeometric from error


def _entries(log: cp.Expression, places: Array) -> cp.Expression:
    return cp.vec(log, order="F")[places]


def _sums(terms: cp.Expression, shape: tuple[int, ...]) -> cp.Expression:
    """Each row of `terms` holds the logarithms of the terms of one entry."""
    sums = cp.log_sum_exp(terms, axis=1) if terms.shape[1] > 1 else terms
    return cp.reshape(sums, shape, order="F")


def _runs(atom: Any, log: cp.Expression) -> cp.Expression:
    return _entries(log, runs_of(atom, numbered(log.shape)))


def _total(atom: Any, log: cp.Expression) -> cp.Expression:
    return _sums(_runs(atom, log), atom.shape)


def _addition(atom: Any, *logs: cp.Expression) -> cp.Expression:
    if atom.size == 1:
        return _sums(cp.reshape(cp.hstack([_scalar(u) for u in logs]), (1, -1), "F"), atom.shape)
    places = (np.broadcast_to(numbered(u.shape), atom.shape).ravel("F") for u in logs)
    return _sums(cp.vstack(list(map(_entries, logs, places))).T, atom.shape)


def _scalar(log: cp.Expression) -> cp.Expression:
    return cp.reshape(log, (), order="F") if log.ndim else log


def _matrix_product(left: cp.Expression, right: cp.Expression) -> cp.Expression:
    if not (left.ndim and right.ndim):
        return left + right
    i, j = numbered(left.shape), numbered(right.shape)
    shape = np.matmul(np.empty(i.shape, bool), np.empty(j.shape, bool)).shape
    i, j = np.atleast_2d(i), j.mT if j.ndim > 1 else j[None]
    i, j = np.broadcast_arrays(i[..., :, None, :], j[..., None, :, :])
    i, j = (places.reshape(-1, places.shape[-1], order="F") for places in (i, j))
    return _sums(_entries(left, i) + _entries(right, j), shape)


def _trace(atom: Any, log: cp.Expression) -> cp.Expression:
    places = np.linalg.diagonal(numbered(log.shape)).reshape(atom.size, -1, order="F")
    return _sums(_entries(log, places), atom.shape)


def _quad_form(atom: Any, x: cp.Expression, matrix: cp.Expression) -> cp.Expression:
    i, j = np.indices(matrix.shape).reshape(2, 1, -1)
    return _sums(_entries(x, i) + _entries(x, j) + _entries(matrix, i + x.size * j), atom.shape)


def _geo_mean(atom: Any, log: cp.Expression) -> cp.Expression:
    return cp.reshape(_runs(atom, log) @ _cvxpy.geometric_mean_weights(atom), atom.shape, "F")


_RULES: dict[type, Any] = {
    Wrap: lambda atom, u: u,
    cp.abs: lambda atom, u: u,
    AddExpression: _addition,
    Sum: _total,
    cp.norm1: _total,
    Trace: _trace,
    cp.multiply: lambda atom, u, v: u + v,
    DivExpression: lambda atom, u, v: u - v,
    MulExpression: lambda atom, u, v: _matrix_product(u, v),
    Power: lambda atom, u: atom.p * u,
    Prod: lambda atom, u: cp.sum(u, atom.axis, atom.keepdims),
    cp.cumprod: lambda atom, u: cp.cumsum(u, atom.axis),
    GeoMean: _geo_mean,
    cp.gmatmul: lambda atom, u: atom.A @ u,
    Pnorm: lambda atom, u: _total(atom, float(atom.original_p) * u) / float(atom.original_p),
    cp.norm_inf: lambda atom, u: cp.max(u, atom.axis, atom.keepdims),
    QuadForm: _quad_form,
    cp.quad_over_lin: lambda atom, u, v: _total(atom, 2 * u) - v,
    cp.exp: lambda atom, u: cp.exp(u),
    cp.xexp: lambda atom, u: u + cp.exp(u),
    cp.log: lambda atom, u: cp.log(u),
    cp.one_minus_pos: lambda atom, u: cp.log(1 - cp.exp(u)),
}
