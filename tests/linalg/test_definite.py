"""Each solver for a definite matrix, against LAPACK on the matrix as a whole."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

from cvxprox._linalg.definite import by_schur, by_woodbury, definite_solver

ORDER = 400


def normal(*shape):
    return np.random.default_rng(len(shape)).normal(size=shape)


def laplacian(offset):
    return sp.diags_array([-1.0, 2.5, -1.0], offsets=[-offset, 0, offset], shape=(ORDER, ORDER))


MATRICES = {
    "band": laplacian(2),
    "band in another order": laplacian(99),
    "sparse": laplacian(1) + laplacian(19) + laplacian(77),
    "dense": laplacian(2).toarray(),
}


@pytest.mark.parametrize("matrix", MATRICES.values(), ids=MATRICES)
def test_each_storage(matrix):
    right = normal(ORDER, 2)
    assert_allclose(matrix @ definite_solver(matrix.copy())(right), right, atol=1e-10)


def test_an_indefinite_matrix_is_refused():
    with pytest.raises(np.linalg.LinAlgError):
        definite_solver(np.diag([1.0, -1.0]))


def test_a_dense_core_in_a_sparse_rest():
    core, coupling, rest = 900 * np.eye(3), normal(ORDER, 3), laplacian(1)
    whole, right = np.block([[rest.toarray(), coupling], [coupling.T, core]]), normal(ORDER + 3)
    solve = by_schur(core, coupling, rest, (ORDER + np.arange(3), np.arange(ORDER)))
    assert_allclose(solve(right), np.linalg.solve(whole, right), atol=1e-10)


@pytest.mark.parametrize("inverses", [[1.0, 2.0, 3.0], [1.0, -1e4, 3.0]])
def test_a_change_of_low_rank(inverses):
    base, factor, right = np.linspace(1, 2, ORDER), normal(3, ORDER), normal(ORDER)
    whole = np.diag(base) + factor.T / inverses @ factor
    solve = by_woodbury(base, factor, np.array(inverses))
    assert_allclose(solve(right), np.linalg.solve(whole, right), atol=1e-10)
