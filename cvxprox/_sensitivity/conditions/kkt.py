"""The linearised optimality conditions, which may be singular."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..._errors import ModelError
from ..._kkt.saddle import REGULARIZATION
from ..._linalg.factor import Adaptive, DenseLdl, Lu
from ..._linalg.sparse import Array, Sparse, largest
from ..tolerances import CONSISTENT, SINGULAR

_EQUILIBRATIONS = 3
MOST_GROWTH = 1e3  # of a coordinate's scale, or curvature that is only rounding would become 1
_REFINEMENTS = 12
_PROJECTIONS = 6
_SETTLED = 1e-7  # the change of a null vector under one more projection
_SOLVED = 1e-15


class KktSystem:
    """The matrix K = [[H, A'], [A, -W]] of a face, with n coordinates, scaled and factored.

    Redundant rows and flat directions make it singular. It is factored as K + shift S, for the
    signs S = diag(I, -I), and iterative refinement undoes the shift on the range of K. What
    refinement leaves of a vector is its part in the null space.
    """

    def __init__(
        self, matrix: Sparse, scale: Array, n: int, factors: Adaptive | DenseLdl | Lu
    ) -> None:
        """`matrix` and `factors` are a `SaddlePoint`'s. Its rows and columns get `scale`."""
        self.scale, self.n, self._factors = scale, n, factors
        self._unscaled, self._scaled = matrix, matrix.scaled(scale, scale)
        self._signs = np.where(np.arange(len(scale)) < n, 1.0, -1.0)
        self._is_symmetric = not isinstance(factors, Lu)
        self._pivoted = False
        probe = np.random.default_rng(0).uniform(-2, 2, len(scale))
        null = self._null_part(probe) if self._factor(REGULARIZATION) else None
        if null is None:  # ill-conditioned, or unstable without pivoting
            dense = isinstance(self._factors, DenseLdl)
            self._factors, self._pivoted = (DenseLdl if dense else Lu)(matrix.pattern), True
            null = self._null_part(probe) if self._factor(SINGULAR) else None
        if null is None:
            raise ModelError(
                "The optimality conditions overflow, so they cannot be differentiated."
            )
        self.is_singular = largest(abs(null)) > CONSISTENT
        # A random null vector, for a step whose scaled entries are about 1.
        self.null = null * scale if self.is_singular else 0 * scale

    @property
    def transposed(self) -> KktSystem:
        return self if self._is_symmetric else self._transposed

    @cached_property
    def _transposed(self) -> KktSystem:
        matrix = Sparse.from_csr(self._unscaled.to_scipy().T.tocsr())
        return KktSystem(matrix, self.scale, self.n, Lu(matrix.pattern))

    def solve(self, right: Array) -> Array:
        """The solution that has no part in the null space, for what of `right` can be met."""
        right = right * self.scale
        if self.is_singular:
            right = right - self._outside_range(right)
        if not right.any():
            return right
        solution = self._factors.solve(right)
        size = before = largest(abs(solution))
        for _ in range(_REFINEMENTS):
            change = self._factors.solve(right - self._scaled.times(solution))
            solution += change
            rate = largest(abs(change)) / before
            before *= rate
            if not (rate < 0.5 and rate * before > _SOLVED * size):  # the next would be rounding
                break
        if self.is_singular:
            solution -= self._projected(solution)
        return solution * self.scale

    def unmet(self, right: Array) -> Array:
        """The share of `right` in each equation that no solution can meet, or zeros."""
        right = right * self.scale
        if not (self.is_singular and right.any()):
            return np.zeros(len(right))
        shares = self._outside_range(right) / largest(abs(right))
        return np.where(abs(shares) > CONSISTENT, shares, 0.0)

    def _factor(self, shift: float) -> bool:
        return not len(self.scale) or self._factors.factor(
            self._scaled.shifted(shift * self._signs).values
        )

    def _outside_range(self, right: Array) -> Array:
        return self._signs * self._projected(self._signs * right)

    def _projected(self, vector: Array) -> Array:
        null = self._null_part(vector)
        return 0 * vector if null is None else null

    def _null_part(self, vector: Array) -> Array | None:
        """The limit of refinement towards K x = 0 from `vector`, or None if it does not settle."""
        size = largest(abs(vector))
        for _ in range(_PROJECTIONS if size else 0):
            before = vector
            if self._pivoted:  # the same map, in the form that is accurate for a tiny shift
                vector = SINGULAR * self._factors.solve(self._signs * vector)
            else:
                vector = vector - self._factors.solve(self._scaled.times(vector))
            left = largest(abs(vector))
            if left <= _SETTLED * _SETTLED**0.5 * size:
                return 0 * vector
            if not self._pivoted and largest(abs(vector - before)) <= _SETTLED * left:
                return vector
        if not size or (self._pivoted and np.isfinite(vector).all()):
            return vector
        return 0 * vector if largest(abs(vector)) <= _SETTLED * size else None


def equilibrating(matrix: Sparse, natural: Array, n: int, terms: Array) -> Array:
    """Ruiz's scaling, from the `natural` one. `terms` are the sizes of what adds up to diag(H)."""
    sizes, scale = matrix.absolute(), natural.copy()
    sizes.values[sizes.pattern.diagonal[:n]] = terms
    for _ in range(_EQUILIBRATIONS):
        norms = sizes.pattern.row_max(sizes.values * scale[sizes.pattern.col]) * scale
        scale /= np.sqrt(np.where(norms > 0, norms, 1.0))
        scale[:n] = np.minimum(scale[:n], MOST_GROWTH * natural[:n])
    return scale
