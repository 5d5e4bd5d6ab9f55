"""The linear systems of Newton's method on optimality conditions."""

from __future__ import annotations

import numpy as np

from .._linalg.budget import check_time
from .._linalg.factor import Adaptive, DenseLdl, Lu, symmetric_factors
from .._linalg.sparse import Array, Pattern, Sparse, largest

REGULARIZATION = 1e-8  # of both blocks of the matrix that is factored; refinement undoes it
_MOST_FILL = 4e6  # of the order times the longest row
_FIRMER = 10.0
_STIFF = 1e-12
_PIVOTED = 1e-15
_REFINEMENTS = 10
_SOLVED = 1e-13  # relative residual at which refinement stops
_NOISE = 1e-14
_CONSISTENT = 1e-6  # relative residual above which the system has no solution


class SaddlePoint:
    """The matrix [[H, J'], [J, -W]], for one pair of patterns."""

    def __init__(self, hessian: Pattern, jacobian: Pattern, symmetric: bool) -> None:
        self.key = (hessian, jacobian, symmetric)
        m, self.n = jacobian.shape
        rows, below = np.arange(self.n, self.n + m), jacobian.row + self.n
        pattern, landing = Pattern.of(
            np.concatenate([hessian.row, below, jacobian.col, rows]),
            np.concatenate([hessian.col, jacobian.col, below, rows]),
            (self.n + m,) * 2,
        )
        self._order = np.empty(len(landing), dtype=np.intp)
        self._order[landing] = np.arange(len(landing))
        self._matrix = Sparse.zeros(pattern)
        self.signs = np.concatenate([np.ones(self.n), -np.ones(m)])
        self._usual = symmetric_factors(pattern) if symmetric else Lu(pattern)
        self.factors = self._usual
        # A full row can make the sparse pivoting code fill a large matrix, and take minutes.
        size = pattern.shape[0]
        self._is_pivotable = size * largest(pattern.counts) <= _MOST_FILL

    def assembled(self, hessian: Array, jacobian: Array, inverse_penalty: Array) -> Sparse:
        values = np.concatenate([hessian, jacobian, jacobian, -inverse_penalty])
        return Sparse(self._matrix.pattern, values[self._order])

    def factor(
        self,
        hessian: Array,
        jacobian: Array,
        inverse_penalty: Array,
        added: Array | float = REGULARIZATION,
        if_convex: bool = False,
    ) -> bool:
        """With `added` on the diagonal. It may fail at once where it is only wanted `if_convex`."""
        check_time()
        self._matrix, self._is_stiff = self.assembled(hessian, jacobian, inverse_penalty), False
        if self._factor_with(added, if_convex):
            return True
        # Between dependent rows a pivot may cancel to zero, since it comes of terms 1 / added.
        return not if_convex and self._factor_with(_FIRMER * added)

    def _factor_with(self, added: Array | float, if_convex: bool = False) -> bool:
        self.factors, values = self._usual, self._matrix.shifted(added * self.signs).values
        if if_convex and isinstance(self.factors, Adaptive):
            return self.factors.factor(values, self.n)
        return self.factors.factor(values)

    def stiffen(self) -> bool:
        """Factors a large matrix again with rows that give way less, at some cost in rounding.

        The rows of a differential equation are so nearly dependent that the usual regularisation
        lets in directions which they forbid, and those may curve down.
        """
        if self._is_stiff or not isinstance(self._usual, Adaptive) or not self._usual.is_sparse:
            return False
        self._is_stiff = True
        return self._factor_with(np.where(self.signs > 0, REGULARIZATION, _STIFF))

    def pivot(self) -> bool:
        """Factors the same matrix with pivoting, and so with next to no regularisation."""
        if self.factors is not self._usual or not self._is_pivotable:
            return False
        pivoted = (DenseLdl if isinstance(self._usual, DenseLdl) else Lu)(self._matrix.pattern)
        if pivoted.factor(self._matrix.shifted(_PIVOTED * self.signs).values):
            self.factors = pivoted
        return self.factors is pivoted

    def is_convex(self) -> bool:
        """Whether H is positive definite on the null space of J."""
        return isinstance(self.factors, Lu) or self.factors.positive() == self.n

    def solve(self, right: Array, guess: Array) -> tuple[Array, bool]:
        """The solution near `guess`, and whether the system has one.

        Each refinement is a step of the proximal method of multipliers on this face, so redundant
        rows and flat directions keep the values that `guess` gave them.
        """
        wanted = residual = right - self._matrix.times(guess)
        start = size = largest(abs(wanted))
        change = np.zeros(len(guess))
        for count in range(_REFINEMENTS):
            trial = change + self.factors.solve(residual)
            residual = wanted - self._matrix.times(trial)
            before, size = size, largest(abs(residual))
            if count and not size < before:
                size = before
                break
            change = trial
            if size <= _SOLVED * start or (count and size > 0.7 * before):
                break
        return guess + change, size <= _CONSISTENT * start or size <= _NOISE * largest(abs(right))

    def times(self, vector: Array) -> Array:
        """With the matrix as it is before regularisation."""
        return self._matrix.times(vector)
