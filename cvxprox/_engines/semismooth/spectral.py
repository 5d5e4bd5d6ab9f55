"""Functions of a matrix's eigenvalues or singular values. Their maps' derivatives are products.

The derivative multiplies each entry, in the basis of the matrix's own vectors, by a divided
difference of the scalar map (Lewis and Sendov, 2001).
"""

from __future__ import annotations

from functools import cache

import numpy as np

from ..._cones.semidefinite import triangle
from ..._linalg.sparse import Array
from .pieces import Derivative, Piece

_LEAST_SLOPE = 1e-4  # of a guess of the diagonal


class Spectral(Piece):
    is_separable = False
    weight: float

    def uniform(self, sizes: Array) -> Array:
        return np.full(len(sizes), sizes.max())


class Definite(Spectral):
    """-weight * log det, of a scaled triangle. With a weight of 0 it is the semidefinite cone."""

    def __init__(self, order: int, weight: float = 0.0) -> None:
        self._order, self.weight = order, weight

    def prox(self, v: Array, t: Array) -> tuple[Array, Derivative]:
        places, upper, weight = _layout(self._order)
        values, vectors = np.linalg.eigh((v / weight)[places])
        shift = t[0] * self.weight
        roots = np.sqrt(values * values + 4 * shift)
        images = np.where(values > 0, (values + roots) / 2, 2 * shift / (roots - values + 1e-300))
        # The cost of a product follows the lesser of the ranks of the projection and of the rest.
        is_flipped = not shift and 2 * np.count_nonzero(images) > len(images)
        parts = roots - images if is_flipped else images
        kept = parts > 0
        basis = vectors[:, kept]
        slopes = (parts[kept, None] + parts) / (roots[kept, None] + roots) * np.where(kept, 0.5, 1)

        def symmetrised(half: Array) -> Array:
            return (half + half.T).ravel()[upper]

        def product(w: Array) -> Array:
            inner = slopes * (basis.T @ (w / weight)[places] @ vectors)
            change = symmetrised(basis @ (inner @ vectors.T)) * weight
            return w - change if is_flipped else change

        guess = symmetrised(basis**2 @ (slopes @ (vectors**2).T))
        guess = np.maximum(1 - guess if is_flipped else guess, _LEAST_SLOPE * (not shift))
        factor = vectors[:, images > 0] * np.sqrt(images[images > 0])
        return (factor @ factor.T).ravel()[upper] * weight, Derivative(guess, product=product)


class Nuclear(Spectral):
    """weight * the sum of the singular values, of a matrix by rows that is no taller than wide."""

    def __init__(self, shape: tuple[int, int], weight: float) -> None:
        self.shape, self.weight = shape, weight

    def prox(self, v: Array, t: Array) -> tuple[Array, Derivative]:
        left, values, right = np.linalg.svd(v.reshape(self.shape), full_matrices=False)
        images = np.maximum(values - t[0] * self.weight, 0)
        rank = int(np.count_nonzero(images))
        top, kept = values[:rank, None], np.arange(len(values)) < rank
        apart = np.where(kept, 1.0, images[:rank, None] / (top - values * ~kept))
        together = (images[:rank, None] + images) / (top + values)
        same, mirrored = ((apart + s * together) * np.where(kept, 0.25, 0.5) for s in (1, -1))
        shares, lefts, rights = images[:rank, None] / top, left[:, :rank], right[:rank]

        def product(w: Array) -> Array:
            w = w.reshape(self.shape)
            across = lefts.T @ w
            rows, columns = across @ right.T, (w @ rights.T).T @ left
            change = lefts @ (
                shares * across + (same * rows + mirrored * columns - shares * rows) @ right
            )
            return (change + left @ (same * columns + mirrored * rows).T @ rights).ravel()

        u = (lefts * images[:rank]) @ rights
        guess = (lefts**2 @ shares) + (shares.T @ rights**2)
        guess = np.clip(guess, _LEAST_SLOPE, 1).ravel()
        return u.ravel(), Derivative(guess, product=product)


@cache
def _layout(order: int) -> tuple[Array, Array, Array]:
    """The stored entry at each place of a matrix, the place of each entry, and its weight."""
    row, col, weight = triangle(order)
    places = np.empty((order, order), dtype=np.intp)
    places[row, col] = places[col, row] = np.arange(len(row))
    return places, row * order + col, weight
