"""Sparse factorisations that keep their symbolic analysis."""

from __future__ import annotations

from typing import Any

import numpy as np
import qdldl
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from .budget import check_fill
from .schur import LARGEST_BLOCK, Dense, Schur, blocks_outside
from .sparse import Array, Pattern, Sparse, accumulate

_SMALL = 64  # up to this order, dense pivoting costs less than sparse bookkeeping
_SMALL_IF_FULL = 200
_LONG_CHAIN = 1000
_WORTHWHILE = 1e6  # operations of the sparse code that cost as much as setting up dense blocks
_SPEEDUP = 20  # of LAPACK's arithmetic over the sparse code's
_PASSES = 5  # over a dense matrix, to assemble it
_DENSE = 0.1  # the share of nonzero entries from which the factor is full anyway


class Ldl:
    """L D L' of a symmetric matrix, without pivoting: stable for a quasi-definite one."""

    def __init__(self, pattern: Pattern) -> None:
        self.pattern = pattern
        self._lower = (pattern.col <= pattern.row).nonzero()[0]
        pointers = pattern.row[self._lower].searchsorted(np.arange(pattern.shape[0] + 1))
        arrays = (np.ones(len(self._lower)), pattern.col[self._lower], pointers)
        self._upper = sp.csc_array(arrays, shape=pattern.shape)
        self._pivots = np.zeros(0)
        self._solver: Any = None

    @property
    def is_analysed(self) -> bool:
        return self._solver is not None

    def factor(self, values: Array) -> bool:
        if np.array_equal(lower := values[self._lower], self._upper.data) and self._solver:
            return bool((abs(self._pivots) > 0).all())
        self._upper.data = lower
        if self._solver is None:
            check_fill(self.pattern)
            try:
                self._solver = qdldl.Solver(self._upper, upper=True)
            except (RuntimeError, ValueError):  # a zero pivot
                return False
        else:
            self._solver.update(self._upper, upper=True)  # which is silent about one
        self._pivots = self._solver.factors()[1]
        return bool((abs(self._pivots) > 0).all())

    def positive(self) -> int:
        """The number of positive eigenvalues."""
        return int(np.count_nonzero(self._pivots > 0))

    def solve(self, right: Array) -> Array:
        return self._solver.solve(right)

    def dense_core(self) -> Array | None:
        """The rows for LAPACK, if the fill of the last factor makes that quicker."""
        lower, _, order = self._solver.factors()
        counts = np.diff(lower.indptr)
        work = float(counts @ counts.astype(float))
        if work < _WORTHWHILE:
            return None
        # The blocks are the small subtrees of the elimination tree.
        children = counts.nonzero()[0]
        parents, sizes = lower.indices[lower.indptr[children]], np.ones(len(counts))
        for _ in range(LARGEST_BLOCK):
            sizes = 1 + accumulate(parents, sizes[children], len(counts))
        inner = sizes > LARGEST_BLOCK
        k = float(np.count_nonzero(inner))
        if not 0 < k**3 / 3 / _SPEEDUP + _PASSES * k * k + _WORTHWHILE / 2 < work:
            return None
        core = np.empty(len(counts), dtype=bool)
        core[order] = inner
        return core


class DenseLdl(Dense):
    """L D L' of a small symmetric matrix, with pivoting."""

    def __init__(self, pattern: Pattern) -> None:
        self.pattern = pattern
        self._places = pattern.row * pattern.shape[0] + pattern.col

    def factor(self, values: Array) -> bool:
        matrix = np.zeros(self.pattern.shape)
        matrix.ravel()[self._places] = values
        return self.factor_dense(matrix)


class Adaptive:
    """L D L' by the sparse code, until its factor turns out to have a dense core."""

    def __init__(self, pattern: Pattern) -> None:
        self.pattern = pattern
        self._factors: Ldl | Schur = Ldl(pattern)
        self._is_chosen = False
        core = pattern.counts > _DENSE * pattern.shape[0]  # such rows show the core beforehand
        if core.any() and pattern.counts[core].sum() > _DENSE * len(pattern):
            self._try(core)

    def _try(self, core: Array) -> None:
        blocks = blocks_outside(self.pattern, core)
        if np.bincount(blocks).max() <= LARGEST_BLOCK:
            self._factors, self._is_chosen = Schur(self.pattern, core, blocks), True

    @property
    def is_sparse(self) -> bool:
        return isinstance(self._factors, Ldl) and self.pattern.shape[0] >= _LONG_CHAIN

    def factor(self, values: Array, positive: int | None = None) -> bool:
        """It may fail at once if it has not that many `positive` eigenvalues."""
        factors = self._factors
        if not self._is_chosen and isinstance(factors, Ldl) and factors.is_analysed:
            self._is_chosen = True
            if (core := factors.dense_core()) is not None:
                self._try(core)
        if isinstance(self._factors, Schur):
            return self._factors.factor(values, positive)
        return self._factors.factor(values)

    def positive(self) -> int:
        return self._factors.positive()

    def solve(self, right: Array) -> Array:
        return self._factors.solve(right)


def symmetric_factors(pattern: Pattern) -> Adaptive | DenseLdl:
    size = pattern.shape[0]
    is_full = size <= _SMALL_IF_FULL and len(pattern) > _DENSE * size * size
    return DenseLdl(pattern) if 0 < size <= _SMALL or is_full else Adaptive(pattern)


class Lu:
    """L U of any square matrix."""

    def __init__(self, pattern: Pattern) -> None:
        self.pattern = pattern

    def factor(self, values: Array) -> bool:
        matrix = Sparse(self.pattern, values).to_scipy().tocsc()
        matrix.eliminate_zeros()
        try:
            self._solver = splu(matrix)
        except RuntimeError:  # exactly singular
            return False
        return True

    def solve(self, right: Array) -> Array:
        return self._solver.solve(right)


def is_dominant(matrix: Sparse) -> bool:
    """Whether a symmetric matrix is positive semidefinite by Gershgorin's theorem."""
    pattern, values = matrix
    sums = np.bincount(pattern.row, abs(values))
    return bool((2 * values[pattern.diagonal] >= sums).all())


class Definiteness:
    """Tests symmetric matrices, whose patterns hold the diagonal, for being positive definite."""

    def __init__(self) -> None:
        self._ldl: Adaptive | DenseLdl | None = None

    def __call__(self, matrix: Sparse) -> bool:
        if is_dominant(matrix):
            return True
        if matrix.values[matrix.pattern.diagonal].min() <= 0:
            return False
        if self._ldl is None or self._ldl.pattern is not matrix.pattern:
            self._ldl = symmetric_factors(matrix.pattern)
        return self._ldl.factor(matrix.values) and self._ldl.positive() == matrix.pattern.shape[0]
