"""Cones of positive semidefinite matrices, stored as scaled triangles."""

from functools import cache

import numpy as np

from .._linalg.sparse import Array
from .base import SMALLEST, Cone, Face

LARGEST_TRIANGLE = 1500  # entries, beyond which a dense block of their square is too dear


@cache
def triangle(order: int) -> tuple[Array, Array, Array]:
    """Rows, columns and weights of the stored entries. The weights keep inner products."""
    col, row = np.tril_indices(order)
    return row, col, np.where(row == col, 1.0, np.sqrt(2))


class Semidefinite(Cone):
    @property
    def orders(self) -> Array:
        return np.sqrt(2 * self.sizes).astype(int)

    def _spectra(self, t: Array) -> list[tuple[Array, Array, Array]]:
        """For each order, the entries of its matrices and their eigenvalues and eigenvectors."""
        spectra = []
        for order in np.unique(self.orders):
            row, col, weight = triangle(int(order))
            entries = self.heads[self.orders == order, None] + np.arange(len(row))
            matrices = np.zeros((len(entries), order, order))
            matrices[:, col, row] = np.nan_to_num(t[entries]) / weight
            spectra.append((entries, *np.linalg.eigh(matrices)))
        return spectra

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
        y = np.empty(len(t))
        for entries, values, vectors in self._spectra(t):
            row, col, weight = triangle(values.shape[1])
            negative_part = (vectors * np.maximum(-values, 0)[:, None]) @ vectors.mT
            y[entries] = negative_part[:, row, col] * weight
        return y

    def face(self, t: Array) -> Face:
        faces = []
        for entries, values, vectors in self._spectra(t):
            row, col, weight = triangle(values.shape[1])
            # One direction for each pair of eigenvectors of which the first belongs to y.
            matrix, pair = (values[:, row] < 0).nonzero()
            i, j = row[pair], col[pair]
            a, b = vectors[matrix, :, i], vectors[matrix, :, j]
            directions = (a[:, row] * b[:, col] + b[:, row] * a[:, col]) * weight
            directions *= weight[pair, None] / 2
            compliance = np.maximum(values[matrix, j], 0) / -values[matrix, i]
            faces.append(Face.dense(directions, entries[matrix], compliance))
        return Face.stack(faces)
