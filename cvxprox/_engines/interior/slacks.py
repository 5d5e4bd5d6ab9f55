"""The cone of the slacks: numbers that are positive, and points inside symmetric cones.

What an interior method does to a number, it does to the eigenvalues of such a point.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._cones import Face, Rows, Symmetric
from ..._linalg.sparse import Array, Multiplier, Pattern, Sparse, largest

_CURVED_SHARE = 0.9  # any nearer to a curved boundary, the next steps could only creep along it


class Rotation(NamedTuple):
    """An orthogonal R, in whose rows s / y is the diagonal `inverse_penalty`, and R J."""

    inverse_penalty: Array
    jacobian: Sparse
    matrix: Sparse | None = None  # where there is no cone, R is the identity

    def times(self, vector: Array) -> Array:
        return vector if self.matrix is None else self.matrix.times(vector)

    def undone(self, vector: Array) -> Array:
        return vector if self.matrix is None else self.matrix.transposed_times(vector)


class Slacks:
    def __init__(self, rows: Rows, present: Array) -> None:
        """Vectors have an entry for every row, but only those that are `present` count."""
        self.cones = [cone for cone in rows.cones if isinstance(cone, Symmetric)]
        self.single = present & ~rows.curved
        self._singles, self._flat = self.single.nonzero()[0], (~rows.curved).nonzero()[0]
        self.identity = self.mapped(np.zeros(rows.size), np.ones_like)
        # Each row of a cone counts as a number does, or a long cone would be as if it had no mu.
        self.weights = np.ones(rows.size)
        for cone in self.cones:
            degrees = np.add.reduceat(self.identity[cone.rows] ** 2, cone.heads)
            self.weights[cone.rows] = (cone.sizes / degrees)[cone.owner]
        self._layout: tuple[Pattern, Array] | None = None  # R's, and the order of its entries
        self._product = Multiplier()

    def mapped(self, s: Array, function: Callable[[Array], Array]) -> Array:
        """With a `function` of each eigenvalue, and 0 where there is no slack."""
        point = np.zeros(len(s))
        point[self._singles] = function(s[self._singles])
        for cone in self.cones:
            point[cone.rows] = cone.mapped(s[cone.rows], function)
        return point

    def is_inside(self, s: Array) -> Array:
        """For each row, whether s is in the interior of its cone."""
        inside = self.single & (s > 0)
        for cone in self.cones:
            inside[cone.rows] = (cone.least(s[cone.rows]) > 0)[cone.owner]
        return inside

    def are_clear(self, *points: Array) -> bool:
        """Whether rounding has left them all inside the curved cones."""
        return all((cone.least(s[cone.rows]) > 0).all() for cone in self.cones for s in points)

    def products(self, s: Array, y: Array) -> Array:
        """For each row s y, and in a cone the mean of that over its rows."""
        products = s * y * self.single
        for cone in self.cones:
            means = np.add.reduceat(s[cone.rows] * y[cone.rows], cone.heads) / cone.sizes
            products[cone.rows] = means[cone.owner]
        return products

    def to_boundary(self, s: Array, ds: Array, share: float) -> float:
        """The longest step, up to 1, that goes at most a `share` of the way to the boundary."""
        length = share / max(largest(-ds[self._singles] / s[self._singles]), share)
        for cone in self.cones:
            decline = largest(cone.decline(s[cone.rows], ds[cone.rows]))
            length = min(length, _CURVED_SHARE / max(decline, _CURVED_SHARE))
        return length

    def centre(self, s: Array, mu: float) -> Array:
        """The multipliers mu / s that are central for these slacks, or the other way round."""
        return self.weights * self.mapped(s, lambda v: mu / v)

    def rotation(self, s: Array, y: Array, jacobian: Sparse) -> Rotation:
        inverse_penalty = np.where(self.single, s / y, 0.0)
        if not self.cones:
            return Rotation(inverse_penalty, jacobian)
        parts = [(self._flat, Face.pinning(np.arange(len(self._flat))))]
        for cone in self.cones:
            parts.append((cone.rows, face := cone.scaling(s[cone.rows], y[cone.rows])))
            inverse_penalty[cone.rows] = face.inverse_penalty
        values = np.concatenate([face.values for _, face in parts])
        if self._layout is None:
            row, col = np.hstack([(rows[face.row], rows[face.col]) for rows, face in parts])
            pattern, landing = Pattern.of(row, col, (len(s),) * 2)
            self._layout = pattern, landing.argsort()
        matrix = Sparse(self._layout[0], values[self._layout[1]])
        return Rotation(inverse_penalty, self._product(matrix, jacobian), matrix)
