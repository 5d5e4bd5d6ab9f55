"""Second-order cones {(t, u): |u| <= t}."""

import numpy as np

from .._linalg.sparse import Array
from .base import Cone, Face


class SecondOrder(Cone):
    def _spectrum(self, t: Array) -> tuple[Array, Array, Array]:
        """(r, m, e), with e a unit vector, such that t = r (1, e) - m (1, -e)."""
        tail = t.copy()
        tail[self.heads] = 0.0
        norm = np.sqrt(np.add.reduceat(tail * tail, self.heads))
        head = t[self.heads]
        return (norm + head) / 2, (norm - head) / 2, tail / np.where(norm, norm, 1)[self.owner]

    def inward(self) -> Array:
        return (np.arange(len(self.rows)) == self.heads[self.owner]).astype(float)

    def multiplier(self, t: Array) -> Array:
        radius, weight, direction = self._spectrum(t)
        direction[self.heads] = -1.0
        on_boundary = -np.maximum(weight, 0)[self.owner] * direction
        return np.where(radius[self.owner] <= 0, -t, on_boundary)

    def face(self, t: Array) -> Face:
        radius, weight, direction = self._spectrum(t)
        curved = (radius > 0) & (weight > 0)
        entries = curved[self.owner].nonzero()[0]
        direction[self.heads] = -1.0
        number = (curved.cumsum() - 1)[self.owner[entries]]
        normals = Face(number, entries, -direction[entries] / np.sqrt(2), np.zeros(curved.sum()))
        # On the normal's hyperplane du - e dt is the part of du across e, and it is sparse.
        tails = entries[entries != self.heads[self.owner[entries]]]
        cone = self.owner[tails]
        tangents = Face.dense(
            np.column_stack([np.ones(len(tails)), -direction[tails]]),
            np.column_stack([tails, self.heads[cone]]),
            radius[cone] / weight[cone],
        )
        apex = Face.pinning((radius <= 0)[self.owner].nonzero()[0])
        return Face.stack([normals, tangents, apex])
