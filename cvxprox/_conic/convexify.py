"""Makes a subproblem convex, changing its solution as little as possible."""

from __future__ import annotations

import numpy as np

from .._kkt.quadratic import Quadratic
from .._linalg.factor import Definiteness
from .._linalg.sparse import Adder, Array, Pattern, Sparse, accumulate, largest

_WIDEST_ROW = 60  # the square of a wider row would fill the matrix
_PENALTY = 100.0  # the weight of the active rows' squares, relative to the Hessian's entries
_GROWTH = 4.0
_NEGLIGIBLE = 1e-10


class Convexifier:
    """At a minimiser the Hessian need only be definite where the active rows allow a step.

    Adding the squares of those rows makes it definite everywhere without changing a step that
    keeps them active. Whatever negative curvature is left is met by a stronger proximal term.
    """

    def __init__(self) -> None:
        self._is_definite, self._is_augmented_definite = Definiteness(), Definiteness()
        self._add = Adder()
        self._squares: tuple[Pattern, Pattern, Array, Array, Array, Array] | None = None

    def __call__(self, qp: Quadratic, active: Array, hint: float) -> tuple[Quadratic, float]:
        """The convex subproblem, and the shift that it took. `hint` is the last such shift."""
        if self._is_definite(qp.hessian.shifted(_NEGLIGIBLE)):
            return qp, 0.0
        hessian, added_slope, test = qp.hessian, 0.0 * qp.gradient, self._is_definite
        size = largest(abs(hessian.values))
        active = active & (qp.jacobian.pattern.counts <= _WIDEST_ROW)
        if active.any():
            test = self._is_augmented_definite
            weights = _PENALTY * size * active
            hessian = self._add(qp.hessian, self._weighted_squares(qp.jacobian, weights))
            violation = np.where(qp.rows.equality, qp.h, np.maximum(qp.h, 0))
            added_slope = qp.jacobian.transposed_times(weights * violation)
        shift = least_shift(hessian, test, hint or 1e-2 * size, size)
        if not shift:
            return qp._replace(hessian=hessian, gradient=qp.gradient + added_slope), 0.0
        # Only coordinates that have second derivatives can be to blame.
        curved = qp.hessian.pattern.counts > 1
        curved |= qp.hessian.values[qp.hessian.pattern.diagonal] < 0
        enough = not curved.all() and test(hessian.shifted(shift * curved + _NEGLIGIBLE))
        hessian = hessian.shifted(2 * shift * (curved if enough else 1.0))
        return qp._replace(hessian=hessian, gradient=qp.gradient + added_slope), shift

    def _weighted_squares(self, jacobian: Sparse, weights: Array) -> Sparse:
        """J' diag(weights) J over the narrow rows."""
        pattern = jacobian.pattern
        if self._squares is None or self._squares[0] is not pattern:
            narrow = (pattern.counts <= _WIDEST_ROW).nonzero()[0]
            pair, p, q = pattern.pairs(narrow, narrow)
            square = Pattern.of(pattern.col[p], pattern.col[q], (pattern.shape[1],) * 2)
            self._squares = (pattern, *square, narrow[pair], p, q)
        _, square_pattern, landing, row, p, q = self._squares
        terms = weights[row] * jacobian.values[p] * jacobian.values[q]
        return Sparse(square_pattern, accumulate(landing, terms, len(square_pattern)))


def least_shift(matrix: Sparse, is_definite: Definiteness, guess: float, size: float) -> float:
    """About the least multiple of the identity that makes `matrix` definite."""
    if is_definite(matrix.shifted(_NEGLIGIBLE * max(size, 1.0))):
        return 0.0
    shift = guess
    if is_definite(matrix.shifted(shift)):
        while shift > _NEGLIGIBLE and is_definite(matrix.shifted(shift / _GROWTH)):
            shift /= _GROWTH
        return shift
    shift *= _GROWTH
    while shift < 1e300 and not is_definite(matrix.shifted(shift)):
        shift *= _GROWTH
    return shift
