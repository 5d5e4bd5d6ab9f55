"""Sparse factorisations that keep their symbolic analysis."""

from __future__ import annotations

from typing import Any

import numpy as np
import qdldl
import scipy.sparse as sp
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from .sparse import Array, Pattern, Sparse

_SMALL = 64  # up to this order, dense pivoting costs less than sparse bookkeeping
_DENSE = 0.1  # the share of nonzero entries from which the factor is full anyway


class Ldl:
    """L D L' of a symmetric matrix, without pivoting: stable for a quasi-definite one."""

    def __init__(self, pattern: Pattern) -> None:
        self.pattern = pattern
        self._lower = (pattern.col <= pattern.row).nonzero()[0]
        pointers = pattern.row[self._lower].searchsorted(np.arange(pattern.shape[0] + 1))
        arrays = (np.ones(len(self._lower)), pattern.col[self._lower], pointers)
        self._upper = sp.csc_array(arrays, shape=pattern.shape)
        self._solver: Any = None

    def factor(self, values: Array) -> bool:
        self._upper.data = values[self._lower]
        if self._solver is not None:
            self._solver.update(self._upper, upper=True)
            return True
        try:
            self._solver = qdldl.Solver(self._upper, upper=True)
        except (RuntimeError, ValueError):  # a zero pivot
            return False
        return True

    def positive(self) -> int:
        """The number of positive eigenvalues, or -1 if a pivot vanished."""
        pivots = self._solver.factors()[1]
        return int(np.count_nonzero(pivots > 0)) if (abs(pivots) > 0).all() else -1

    def solve(self, right: Array) -> Array:
        return self._solver.solve(right)


class DenseLdl:
    """L D L' of a symmetric matrix that is small or nearly full, with pivoting."""

    def __init__(self, pattern: Pattern) -> None:
        self.pattern = pattern
        self._places = pattern.row * pattern.shape[0] + pattern.col

    def factor(self, values: Array) -> bool:
        matrix = np.zeros(self.pattern.shape)
        matrix.ravel()[self._places] = values
        self._factors, self._pivots, failed = lapack.dsytrf(
            matrix.T, lwork=64 * len(matrix), overwrite_a=True
        )
        return not failed

    def positive(self) -> int:
        """Bunch and Kaufman's blocks of order two each have one eigenvalue of either sign."""
        single = self._pivots > 0
        paired = len(single) - np.count_nonzero(single)
        return int(np.count_nonzero(single & (self._factors.diagonal() > 0)) + paired // 2)

    def solve(self, right: Array) -> Array:
        return lapack.dsytrs(self._factors, self._pivots, right)[0]


def symmetric_factors(pattern: Pattern) -> Ldl | DenseLdl:
    size = pattern.shape[0]
    dense = 0 < size <= _SMALL or len(pattern) > _DENSE * size * size
    return DenseLdl(pattern) if dense else Ldl(pattern)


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
        self._ldl: Ldl | DenseLdl | None = None

    def __call__(self, matrix: Sparse) -> bool:
        if is_dominant(matrix):
            return True
        if matrix.values[matrix.pattern.diagonal].min() <= 0:
            return False
        if self._ldl is None or self._ldl.pattern is not matrix.pattern:
            self._ldl = symmetric_factors(matrix.pattern)
        return self._ldl.factor(matrix.values) and self._ldl.positive() == matrix.pattern.shape[0]
