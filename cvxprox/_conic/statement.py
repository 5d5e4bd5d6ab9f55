"""A subproblem in CVXPY's own syntax."""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from .._cones import Cone, PowerCone, SecondOrder, Semidefinite
from .._cones.semidefinite import triangle
from .._kkt.quadratic import Quadratic
from .._linalg.sparse import Array, Sparse

_LEGIBLE = 20
_Stated = tuple[cp.Constraint, Array, Callable[..., Array]]  # with its rows, and their multipliers


def state(qp: Quadratic, d: cp.Expression) -> tuple[cp.Problem, Callable[[], Array]]:
    """The problem in the step `d`, and a function that reads the multipliers once it is solved."""
    objective = qp.gradient @ d
    if qp.hessian.values.any():
        hessian = _matrix(qp.hessian)
        objective += cp.quad_form(d, (hessian + hessian.T) / 4, assume_PSD=True)
    stated: list[_Stated] = []
    if len(qp.h):
        h = _matrix(qp.jacobian) @ d + qp.offsets
        soft = qp.inverse_penalty.nonzero()[0]
        if len(soft):
            give = cp.Variable(len(soft), name="give")
            h -= sp.diags_array(np.sqrt(qp.inverse_penalty)).tocsc()[:, soft] @ give
            objective += cp.sum_squares(give) / 2
        for mask, kind in ((qp.rows.equality, cp.Zero), (qp.rows.inequality, lambda e: e <= 0)):
            if mask.any():
                rows = mask.nonzero()[0]
                stated.append((kind(h[rows]), rows, np.asarray))
        for cone in qp.rows.cones:
            stated += _cones(cone, -h)

    def multipliers() -> Array:
        y = np.full(len(qp.h), np.nan)
        for constraint, rows, read in stated:
            if constraint.dual_variables[0].value is not None:
                y[rows] = read(constraint.dual_value)
        return y

    return cp.Problem(cp.Minimize(objective), [part[0] for part in stated]), multipliers


def _matrix(matrix: Sparse) -> Any:
    """CVXPY prints a small matrix legibly only if it is dense."""
    stated = matrix.to_scipy()
    return stated.toarray() if max(stated.shape) <= _LEGIBLE else stated


def _cones(cone: Cone, slack: cp.Expression) -> list[_Stated]:
    if isinstance(cone, Semidefinite):
        blocks = zip(np.split(cone.rows, cone.heads[1:]), cone.orders, strict=True)
        return [_semidefinite(slack, rows, int(order)) for rows, order in blocks]
    if isinstance(cone, SecondOrder):
        groups = [
            cone.rows[cone.heads[cone.sizes == size] + np.arange(size)[:, None]]
            for size in np.unique(cone.sizes)
        ]
        return [(cp.SOC(slack[rows[0]], slack[rows[1:]]), rows, np.vstack) for rows in groups]
    rows = cone.rows.reshape(-1, 3).T
    a, b, c = (slack[part] for part in rows)
    power = isinstance(cone, PowerCone)
    return [(cp.PowCone3D(a, b, c, cone.alpha) if power else cp.ExpCone(a, b, c), rows, np.vstack)]  # type: ignore[attr-defined]


def _semidefinite(slack: cp.Expression, rows: Array, order: int) -> _Stated:
    row, col, weight = triangle(order)
    source, factor = np.zeros((order, order), dtype=np.intp), np.zeros((order, order))
    source[row, col] = source[col, row] = rows
    factor[row, col] = factor[col, row] = 1 / weight
    return cp.multiply(factor, slack[source]) >> 0, rows, lambda dual: dual[row, col] * weight
