"""Every factorisation solves its system, and counts its positive eigenvalues."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

from cvxprox._linalg.factor import Adaptive, DenseLdl, Ldl
from cvxprox._linalg.schur import Schur, blocks_outside
from cvxprox._linalg.sparse import Sparse
from cvxprox._linalg.triplets import Triplets


def with_core(seed, core=30, blocks=60):
    """Small blocks of either sign, which meet a few or all rows of a full core."""
    random = np.random.default_rng(seed)
    sizes = random.integers(1, 5, blocks)
    parts = [random.normal(size=(size, size)) for size in [*sizes, core]]
    matrix = sp.block_diag(parts).toarray()
    density = random.choice([0.03, 0.2, 1], blocks).repeat(sizes)[:, None]
    shape = (sizes.sum(), core)
    matrix[:-core, -core:] = random.normal(size=shape) * (random.random(shape) < density)
    matrix += np.diag(random.choice([-8, 8], len(matrix)))
    order = random.permutation(len(matrix))
    return (matrix + matrix.T)[np.ix_(order, order)], order >= sizes.sum()


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("kind", [Ldl, DenseLdl, Adaptive, Schur])
def test_solution_and_inertia(kind, seed):
    matrix, core = with_core(seed)
    pattern, values = Sparse.from_scipy(sp.csr_array(matrix))
    factors = (
        Schur(pattern, core, blocks_outside(pattern, core)) if kind is Schur else kind(pattern)
    )
    right = np.random.default_rng(seed).normal(size=len(matrix))
    for scale in (1, -2):  # the second time with the symbolic work kept
        assert factors.factor(scale * values)
        assert factors.solve(right) == pytest.approx(np.linalg.solve(scale * matrix, right))
        assert factors.positive() == (np.linalg.eigvalsh(scale * matrix) > 0).sum()


def test_the_fill_of_the_factor_decides_and_not_that_of_the_matrix():
    n, random = 2000, np.random.default_rng(0)
    expander = sp.random_array((n, n), density=4 / n, rng=random)
    for links, is_full in [(expander, True), (sp.eye_array(n, k=1), False)]:
        matrix = (links + links.T + 20 * sp.eye_array(n)).tocsr()
        pattern, values = Sparse.from_scipy(matrix)
        factors = Adaptive(pattern)
        assert factors.factor(values) and factors.factor(values)
        assert factors.is_sparse != is_full
        assert matrix @ factors.solve(np.ones(n)) == pytest.approx(1)


@pytest.mark.parametrize("shape", [(30, 20), (1, 600), (600, 1), (3, 200)])
@pytest.mark.parametrize("others", [0, 7, 2000])
def test_triplets_with_a_dense_block_anywhere(shape, others):
    random = np.random.default_rng(others)
    inner = np.indices(shape).reshape(2, -1)
    outer = random.integers(shape, size=(others, 2)).T
    row, col = np.hstack([outer[:, :3], inner, outer[:, 3:]])
    values, x, y = (random.normal(size=size) for size in (len(row), *shape[::-1]))
    product, matrix = Triplets(row, col, shape).holding(values), np.zeros(shape)
    np.add.at(matrix, (row, col), values)
    assert_allclose(product.times(x), matrix @ x)
    assert_allclose(product.transposed_times(y), y @ matrix)
