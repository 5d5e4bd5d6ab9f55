"""Cones of positive semidefinite matrices, stored as scaled triangles."""

from collections.abc import Callable
from functools import cache, cached_property

import numpy as np

from .._linalg.sparse import Array
from .base import SMALLEST, Face, Symmetric

LARGEST_TRIANGLE = 1500  # entries, beyond which a dense block of their square is too dear


@cache
def triangle(order: int) -> tuple[Array, Array, Array]:
    """Rows, columns and weights of the stored entries. The weights keep inner products."""
    col, row = np.tril_indices(order)
    return row, col, np.where(row == col, 1.0, np.sqrt(2))


class Semidefinite(Symmetric):
    @property
    def orders(self) -> Array:
        return np.sqrt(2 * self.sizes).astype(int)

    @cached_property
    def _entries(self) -> list[Array]:
        """For each order, those of its matrices."""
        return [self.heads[self.sizes == t, None] + np.arange(t) for t in np.unique(self.sizes)]

    def _spectra(self, t: Array) -> list[tuple[Array, Array, Array]]:
        """For each order, the entries of its matrices and their eigenvalues and eigenvectors."""
        return [(entries, *np.linalg.eigh(_matrices(t[entries]))) for entries in self._entries]

    def inward(self) -> Array:
        return np.concatenate([triangle(int(order))[2] == 1 for order in self.orders]).astype(float)

    def normalizing(self, s: Array) -> Array:
        """A congruence that makes the diagonal 1."""
        factors = []
        for entries, order in zip(np.split(s, self.heads[1:]), self.orders, strict=True):
            row, col, _ = triangle(int(order))
            roots = np.sqrt(np.maximum(entries[row == col], SMALLEST))
            factors.append(1 / (roots[row] * roots[col]))
        return np.concatenate(factors)

    def multiplier(self, t: Array) -> Array:
        return self.mapped(t, lambda values: np.maximum(-values, 0))

    def face(self, t: Array) -> Face:
        faces = []
        for entries, values, vectors in self._spectra(t):
            row, col, _ = triangle(values.shape[1])
            # One direction for each pair of eigenvectors of which the first belongs to y.
            matrix, pair = (values[:, row] < 0).nonzero()
            inverse_penalty = np.maximum(values[matrix, col[pair]], 0) / -values[matrix, row[pair]]
            faces.append(
                Face.dense(_products(vectors, matrix, pair), entries[matrix], inverse_penalty)
            )
        return Face.stack(faces)

    def mapped(self, s: Array, function: Callable[[Array], Array]) -> Array:
        point = np.empty(len(s))
        for entries, values, vectors in self._spectra(s):
            row, col, weight = triangle(values.shape[1])
            matrices = (vectors * function(values)[:, None]) @ vectors.mT
            point[entries] = matrices[:, row, col] * weight
        return point

    def least(self, s: Array) -> Array:
        least = np.empty(len(self.sizes))
        for entries, values, _ in self._spectra(s):
            least[self.owner[entries[:, 0]]] = values[:, 0]
        return least

    def decline(self, s: Array, ds: Array) -> Array:
        decline = np.empty(len(self.sizes))
        for entries, values, vectors in self._spectra(s):
            whitening = vectors / np.sqrt(values[:, None])
            relative = np.nan_to_num(whitening.mT @ _matrices(ds[entries]) @ whitening)
            decline[self.owner[entries[:, 0]]] = -np.linalg.eigvalsh(relative)[:, 0]
        return decline

    def scaling(self, s: Array, y: Array) -> Face:
        faces = []
        for (entries, *of_s), (_, *of_y) in zip(self._spectra(s), self._spectra(y), strict=True):
            # With S = A A', Y = B B' and B'A = U D V', G = A V / sqrt(D) has G G' Y G G' = S.
            a, b = (vectors * np.sqrt(values[:, None]) for values, vectors in (of_s, of_y))
            _, singular, right = np.linalg.svd(b.mT @ a)
            vectors, roots, _ = np.linalg.svd(a @ right.mT / np.sqrt(singular[:, None]))
            row, col, _ = triangle(roots.shape[1])
            matrix, pair = np.indices(entries.shape).reshape(2, -1)
            inverse_penalty = (roots[:, row] * roots[:, col]).ravel() ** 2
            faces.append(
                Face.dense(_products(vectors, matrix, pair), entries[matrix], inverse_penalty)
            )
        return Face.stack(faces)


def _matrices(triangles: Array) -> Array:
    order = int(np.sqrt(2 * triangles.shape[1]))
    row, col, weight = triangle(order)
    matrices = np.empty((len(triangles), order, order))
    matrices[:, row, col] = matrices[:, col, row] = np.nan_to_num(triangles) / weight
    return matrices


def _products(vectors: Array, matrix: Array, pair: Array) -> Array:
    """For each `pair` a, b of the columns of a `matrix`, the triangle of a b' + b a', of norm 1."""
    row, col, weight = triangle(vectors.shape[1])
    a, b = vectors[matrix, :, row[pair]], vectors[matrix, :, col[pair]]
    return (a[:, row] * b[:, col] + b[:, row] * a[:, col]) * weight * (weight[pair, None] / 2)
