"""Factors a symmetric matrix whose factor is nearly full on a core of its rows.

The other rows fall into small blocks that only meet through the core: bounds, auxiliary variables
with their equations, one side of a low-rank product. They are eliminated all at once, and LAPACK
factors the Schur complement.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack
from scipy.sparse.csgraph import connected_components

from .sparse import Array, Pattern, Sparse, ragged

LARGEST_BLOCK = 16
SPEEDUP = 20  # of LAPACK's arithmetic over a sparse code's


class Dense:
    """Cholesky's factors where they exist, and else Bunch and Kaufman's."""

    def factor_dense(self, matrix: Array, maybe_definite: bool = False) -> bool:
        self._pivots = None
        if maybe_definite and (matrix.diagonal() > 0).all():
            self._factors, failed = lapack.dpotrf(matrix.T, lower=True, clean=False)
            if not failed:
                return True
        self._factors, self._pivots, failed = lapack.dsytrf(
            matrix.T, lower=True, lwork=64 * len(matrix), overwrite_a=True
        )
        return not failed

    def positive(self) -> int:
        """A pivot block of order two has one eigenvalue of either sign."""
        if self._pivots is None:
            return len(self._factors)
        single = self._pivots > 0
        paired = len(single) - np.count_nonzero(single)
        return int(np.count_nonzero(single & (self._factors.diagonal() > 0)) + paired // 2)

    def solve(self, right: Array) -> Array:
        if self._pivots is None:
            return lapack.dpotrs(self._factors, right, lower=True)[0]
        return lapack.dsytrs(self._factors, self._pivots, right, lower=True)[0]


def blocks_outside(pattern: Pattern, core: Array) -> Array:
    """For each row, the number of its block once the `core` is taken out."""
    kept = ~(core[pattern.row] | core[pattern.col])
    graph = sp.coo_array((kept[kept], (pattern.row[kept], pattern.col[kept])), shape=pattern.shape)
    return connected_components(graph, directed=False)[1]


class Schur:
    """The matrix [[B, C], [C', A]] by B's inverse and the factors of A - C' inv(B) C."""

    def __init__(self, pattern: Pattern, core: Array, blocks: Array) -> None:
        self.pattern, self._core = pattern, core.nonzero()[0]
        outer = (~core).nonzero()[0]
        sizes = np.bincount(blocks)[blocks[outer]]
        order = np.lexsort((blocks[outer], sizes))
        self._outer, sizes = outer[order], sizes[order]
        place = np.empty(len(core), dtype=np.intp)
        place[self._core], place[self._outer] = np.arange(len(self._core)), np.arange(len(outer))
        row, col, k = place[pattern.row], place[pattern.col], len(self._core)
        in_rows, in_cols = core[pattern.row], core[pattern.col]

        self._a = (in_rows & in_cols).nonzero()[0]
        self._a_places = row[self._a] * k + col[self._a]
        c = (~in_rows & in_cols).nonzero()[0]
        self._c_pattern, landing = Pattern.of(row[c], col[c], (len(outer), k))
        self._c = c[landing.argsort()]
        # B is stored as full blocks, one after another, and those of one size together.
        self._groups = list(zip(*np.unique(sizes, return_counts=True), strict=True))
        index = np.arange(len(outer))
        firsts = index - (index - sizes.searchsorted(sizes)) % sizes
        self._b_pattern = Pattern(*ragged(firsts, sizes), (len(outer),) * 2)
        self._b = (~in_rows & ~in_cols).nonzero()[0]
        b_row = row[self._b]
        self._b_places = self._b_pattern.pointers[b_row] + col[self._b] - firsts[b_row]

        # The rows of C that are wide enough for a dense product, with the rest of their blocks.
        widths = np.bincount(firsts, self._c_pattern.counts)[firsts]
        is_wide, meets_core = widths**2 * (10 * SPEEDUP) > k * k * sizes, self._c_pattern.counts > 0
        self._wide, self._narrow = (np.flatnonzero(meets_core & w) for w in (is_wide, ~is_wide))
        self._dense = Dense()

    def factor(self, values: Array) -> bool:
        entries = np.zeros(len(self._b_pattern))
        entries[self._b_places] = values[self._b]
        start = self._positive = 0
        for size, rows in self._groups:
            pivots = _invert(entries[start : start + rows * size].reshape(-1, size, size))
            self._positive, start = self._positive + int((pivots > 0).sum()), start + rows * size
        if not np.isfinite(entries).all():
            return False
        self._inverse = Sparse(self._b_pattern, entries).to_scipy()
        self._coupling = Sparse(self._c_pattern, values[self._c]).to_scipy()
        matrix = np.zeros((len(self._core),) * 2)
        matrix.ravel()[self._a_places] = values[self._a]
        wide, narrow = self._wide, self._narrow
        if len(wide):
            coupling = self._coupling[wide].toarray()
            matrix -= coupling.T @ (self._inverse[wide][:, wide] @ coupling)
        coupling = self._coupling[narrow]
        matrix -= (coupling.T.tocsr() @ (self._inverse[narrow][:, narrow] @ coupling)).toarray()
        return self._dense.factor_dense(matrix, maybe_definite=True)

    def positive(self) -> int:
        return self._positive + self._dense.positive()

    def solve(self, right: Array) -> Array:
        solution, outer = np.empty(len(right)), right[self._outer]
        core = self._dense.solve(right[self._core] - (self._inverse @ outer) @ self._coupling)
        solution[self._core] = core
        solution[self._outer] = self._inverse @ (outer - self._coupling @ core)
        return solution


def _invert(blocks: Array) -> Array:
    """Gauss-Jordan elimination of a stack of matrices, in place. Returns the pivots."""
    pivots = np.empty(blocks.shape[:2])
    for k in range(blocks.shape[1]):
        pivot = pivots[:, k] = blocks[:, k, k].copy()
        column, blocks[:, k, k] = blocks[:, :, k].copy(), 1.0
        row = blocks[:, k] / pivot[:, None]
        blocks[:, :, k] = 0.0
        blocks -= column[:, :, None] * row[:, None, :]
        blocks[:, k] = row
    return pivots
