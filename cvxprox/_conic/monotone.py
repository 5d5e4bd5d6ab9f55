"""A monotone affine variational inequality as a convex program: minimise its duality gap."""

import numpy as np
import scipy.sparse as sp

from .._kkt.quadratic import Quadratic, Step
from .._linalg.sparse import Sparse
from .solver import Answer, ConicSolver, Outcome


def symmetric_part(matrix: Sparse) -> Sparse:
    pattern, half = matrix.pattern, matrix.values / 2
    row = np.concatenate([pattern.row, pattern.col])
    col = np.concatenate([pattern.col, pattern.row])
    return Sparse.of(row, col, np.concatenate([half, half]), pattern.shape)


def solve_monotone(solver: ConicSolver, qp: Quadratic, accuracy: float) -> Answer:
    """Solves a subproblem whose H is not symmetric, but has a semidefinite symmetric part.

    Among d and y that satisfy H d + g + J'y = 0, h + J d in -K and y in K*, the gap -y'(h + J d)
    equals d'H d + g'd - h'y, which is convex. It is zero exactly at a solution.
    """
    m, n = qp.jacobian.pattern.shape
    rows, dual_map = qp.rows.with_dual
    hessian, jacobian = qp.hessian.to_scipy(), qp.jacobian.to_scipy()
    constraints = sp.block_array([[jacobian, None], [None, -dual_map], [hessian, jacobian.T]])
    h = np.concatenate([qp.h, np.zeros(dual_map.shape[0]), qp.gradient])
    gap = Quadratic(
        Sparse.from_scipy(sp.block_diag([hessian + hessian.T, sp.csr_array((m, m))])),
        np.concatenate([qp.gradient, -qp.h]),
        Sparse.from_scipy(constraints),
        h,
        type(rows)(np.concatenate([rows.equality, np.ones(n, dtype=bool)]), rows.cones),
        0 * h,
        0 * h,
    )
    outcome, (both, *_) = solver.solve(gap, accuracy)
    return Answer(
        outcome if outcome is Outcome.SOLVED else Outcome.FAILED, Step(both[:n], both[n:])
    )
