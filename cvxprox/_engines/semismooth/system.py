"""The matrix A of a splitting, and the Newton systems (A W A' + E) d = r on its active columns."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.sparse as sp
from scipy.linalg import blas, cho_factor, cho_solve, lu_factor, lu_solve
from scipy.sparse.linalg import LinearOperator, cg

from ..._linalg.sparse import Array
from .pieces import InSecondOrder, InSemidefinite
from .splitting import Image, Splitting
from .terms import Unread

Solve = Callable[[Array], Array]

_DENSE = 0.1  # the share of entries from which a column goes through BLAS
_FEWEST = 20  # entries of such a column
_LARGEST = 2500  # order of a dense system
_MOST_PRODUCTS = 200
_SAFE = 1e-14  # of the diagonal, which keeps a Cholesky factor from failing by rounding


class System:
    """A as its dense columns and the rest."""

    def __init__(self, splitting: Splitting) -> None:
        matrix, new = splitting.matrix, splitting.new
        m, n = matrix.shape
        is_dense = np.bincount(matrix.indices, minlength=n) >= max(_DENSE * m, _FEWEST)
        self._columns, is_in = np.flatnonzero(is_dense), is_dense[matrix.indices]
        row = np.arange(m).repeat(np.diff(matrix.indptr))
        self._dense = np.zeros((len(self._columns), m))  # transposed
        self._dense[(is_dense.cumsum() - 1)[matrix.indices[is_in]], row[is_in]] = matrix.data[is_in]
        places = np.r_[row[~is_in], m - new : m], np.r_[matrix.indices[~is_in], n : n + new]
        values = np.concatenate([matrix.data[~is_in], -np.ones(new)])
        self._sparse = sp.csc_array((values, places), shape=(m, n + new))
        self._sparse_transposed, self._squares = self._sparse.T, self._sparse.power(2)
        self._is_diagonal = np.diff(self._sparse.indptr).max() <= 1
        self.is_iterative = any(isinstance(piece, InSemidefinite) for piece in splitting.pieces)
        self.shape, self.dense_entries = (m, n + new), self._dense.size
        cones = sum(len(p.cone.sizes) for p in splitting.pieces if isinstance(p, InSecondOrder))
        is_thin = self._is_diagonal and len(self._columns) + 2 * cones <= _LARGEST
        if not (m <= _LARGEST or is_thin or self.is_iterative):
            raise Unread("its rows are many and sparse")

    def times(self, x: Array) -> Array:
        return self._sparse @ x + x[self._columns] @ self._dense

    def transposed_times(self, y: Array) -> Array:
        product = self._sparse_transposed @ y
        product[self._columns] += self._dense @ y
        return product

    def equilibrating(self, uniform: Callable[[Array], Array]) -> tuple[Array, Array]:
        """The squares of factors for the rows and the columns that bring their norms near 1."""
        dense, rows, columns = self._dense**2, np.ones(self.shape[0]), np.ones(self.shape[1])
        for _ in range(2):
            norms = self._squares.T @ rows
            norms[self._columns] += dense @ rows
            norms = uniform(norms)
            columns = 1 / np.where(norms > 0, norms, 1.0)
            norms = self._squares @ columns + columns[self._columns] @ dense
            rows = 1 / np.where(norms > 0, norms, 1.0)
        return rows, columns

    def solve(self, image: Image, damping: Array, right: Array, accuracy: float) -> Array:
        if not self.is_iterative:
            return self._factored(image, damping)(right)
        diagonal = self._squares @ image.diagonal + damping
        diagonal += image.diagonal[self._columns] @ self._dense**2

        def product(d: Array) -> Array:
            pull = self.transposed_times(d)
            change = image.diagonal * pull
            for places, steps, (_, columns, weights, exact) in image.others:
                if exact:
                    change[places] = steps * exact(pull[places])
                elif columns is not None:
                    change[places] += steps * (columns @ (weights * (columns.T @ pull[places])))
            return self.times(change) + damping * d

        # In the scale of its diagonal, the residual means the same in every row.
        scale, shape = diagonal**-0.5, (len(right),) * 2
        operator = LinearOperator(shape, lambda d: scale * product(scale * d), dtype=float)
        return scale * cg(operator, scale * right, rtol=accuracy, maxiter=_MOST_PRODUCTS)[0]

    def _factored(self, image: Image, damping: Array) -> Solve:
        """Of the whole matrix or, by Woodbury's identity, of its part of low rank."""
        weights, m = image.diagonal[self._columns], self.shape[0]
        active = np.flatnonzero(weights)
        factor = self._dense[active]
        factor *= np.sqrt(weights[active])[:, None]
        extra, signs = self._low_rank(image)
        if self._is_diagonal and len(factor) + len(extra) < m:
            diagonal = self._squares @ image.diagonal + damping
            return _by_woodbury(diagonal, factor, extra, signs)
        used = np.flatnonzero(image.diagonal)
        sparse = self._sparse[:, used]
        matrix = (sparse * image.diagonal[used] @ sparse.T).toarray(order="F")
        if len(factor):
            matrix = blas.dsyrk(1.0, factor.T, 1.0, matrix, lower=True, overwrite_c=True)
        if len(extra):
            matrix += (extra.T * signs) @ extra
        matrix[np.diag_indices(m)] += damping + _SAFE * m * abs(matrix.diagonal())
        return partial(cho_solve, _cholesky(matrix), check_finite=False)

    def _low_rank(self, image: Image) -> tuple[Array, Array]:
        """The rows and signs whose outer products the cones add to the matrix."""
        rows, signs = [np.zeros((0, self.shape[0]))], [np.zeros(0)]
        for places, steps, (_, columns, weights, _) in image.others:
            assert columns is not None and weights is not None
            sizes = np.sqrt(steps[columns.indices] * abs(weights).repeat(np.diff(columns.indptr)))
            arrays = (columns.data * sizes, places[columns.indices], columns.indptr)
            spread = sp.csr_array(arrays, shape=(len(weights), self.shape[1]))
            through_dense = spread[:, self._columns] @ self._dense
            rows.append((spread @ self._sparse_transposed).toarray() + through_dense)
            signs.append(np.where(weights < 0, -1.0, 1.0))
        return np.vstack(rows), np.concatenate(signs)


def _cholesky(matrix: Array) -> tuple[Array, bool]:
    return cho_factor(matrix, lower=True, overwrite_a=True, check_finite=False)


def _by_woodbury(diagonal: Array, factor: Array, extra: Array, signs: Array) -> Solve:
    """For diag(diagonal) + factor'factor + extra' diag(signs) extra. It overwrites `factor`."""
    scale = diagonal**-0.5
    factor = np.vstack([factor, extra]) if len(extra) else factor
    if not len(factor):
        return lambda right: right / diagonal
    factor *= scale
    signs = np.concatenate([np.ones(len(factor) - len(extra)), signs])
    core = factor @ factor.T
    core[np.diag_indices(len(core))] += signs + _SAFE * core.diagonal()
    if len(extra):
        inner = partial(lu_solve, lu_factor(core, check_finite=False), check_finite=False)
    else:
        inner = partial(cho_solve, _cholesky(core), check_finite=False)

    def solve(right: Array) -> Array:
        right = scale * right
        d = right - inner(factor @ right) @ factor
        left = right - d - (signs * (factor @ d)) @ factor  # one refinement
        return scale * (d + left - inner(factor @ left) @ factor)

    return solve
