"""Solves quasi-definite systems without pivoting, under as little regularisation as that allows.

Too little, and rounding spoils the factors. Too much, and it hides the small singular values that
the rows of a differential equation have. Each solve shows which of the two is the larger error, and
the next factorisation moves away from it.
"""

from __future__ import annotations

import numpy as np

from .._linalg.sparse import Array, Pattern, Sparse
from .newton import Newton

_USUAL = 1e-8  # against the stiffness of a coordinate, or the give of a row
_RANGE = (1e-14, 1e-5)
_SOFTEST = 1e-2  # the stiffness that a coordinate without curvature is taken to have
_ACCURACY = 1e-5
_MOST_SOLVES = 8


class Regularized:
    """[[H + shift I, J'], [J, -W]] in scaled units, on the factors of a `SaddlePoint`."""

    def __init__(self, newton: Newton) -> None:
        self._newton = newton
        self._pattern: Pattern | None = None
        self._levels = np.full(2, _USUAL)  # of the two blocks

    def prepare(
        self, hessian: Sparse, jacobian: Sparse, inverse_penalty: Array, shift: float
    ) -> None:
        """Takes the matrix, and about the shift that it will need."""
        self._matrix = hessian, jacobian, inverse_penalty
        last = self._pattern
        if last is not jacobian.pattern and not (last and last.equals(jacobian.pattern)):
            self._pattern = jacobian.pattern
            self._system = self._newton.system(hessian.pattern, jacobian.pattern)
        squares = Sparse(jacobian.pattern, jacobian.values**2)
        is_bound = (jacobian.pattern.counts == 1) & (inverse_penalty > 0)
        own = np.maximum(hessian.absolute().times(np.ones(self._system.n)) + shift, _SOFTEST)
        stiffness = own + squares.transposed_times(np.where(is_bound, 1 / inverse_penalty, 0.0))
        give = squares.times(1 / stiffness)
        give = np.where(give > 0, give, 1.0)
        self._added = np.concatenate([self._levels[0] * own, self._levels[1] * give * ~is_bound])
        self._weights = np.concatenate([stiffness, give + inverse_penalty]) ** -0.5
        self._is_tuned = False

    def factor(self, shift: float) -> bool:
        """Whether that leaves a minimum."""
        hessian, jacobian, inverse_penalty = self._matrix
        values = hessian.shifted(shift).values
        system = self._system
        return (
            system.factor(values, jacobian.values, inverse_penalty, self._added, if_convex=True)
            and system.is_convex()
        )

    def solve(self, right: Array) -> Array:
        """By generalised conjugate residuals, which spend about one solve on each hidden value."""
        system, weights, norm = self._system, self._weights, np.linalg.norm
        solution = system.factors.solve(right)
        residual = weights * (right - system.times(solution))
        goal, change = _ACCURACY * norm(weights * right), np.clip(_USUAL / self._levels, 0.5, 2)
        basis: list[tuple[Array, Array]] = []
        while len(basis) < _MOST_SOLVES and norm(residual) > goal:
            direction = system.factors.solve(residual / weights)
            image = weights * system.times(direction)
            if not self._is_tuned:
                change = self._balancing(direction, residual - image)
            for earlier, its_image in basis:
                share = image @ its_image
                direction -= share * earlier
                image -= share * its_image
            if not (size := norm(image)) > 0:
                break
            basis.append((direction / size, image / size))
            share = residual @ basis[-1][1]
            solution += share * basis[-1][0]
            residual -= share * basis[-1][1]
        if not self._is_tuned:
            self._levels, self._is_tuned = np.clip(self._levels * change, *_RANGE), True
        return solution

    def _balancing(self, solution: Array, residual: Array) -> Array:
        """The change of each level that would even out its share of a residual with rounding's."""
        n, norm = self._system.n, np.linalg.norm
        bias = self._added * self._system.signs * solution * self._weights
        ratios = norm(residual - bias) / np.array([norm(bias[:n]), norm(bias[n:])])
        return np.clip(np.nan_to_num(ratios, nan=1.0) ** 0.5, 0.1, 10)
