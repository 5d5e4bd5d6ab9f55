"""Second-order cones {(t, u): |u| <= t}."""

from collections.abc import Callable

import numpy as np

from .._linalg.sparse import Array
from .base import Face, Symmetric

_ROOT_2 = np.sqrt(2)


class SecondOrder(Symmetric):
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
        normals = Face(number, entries, -direction[entries] / _ROOT_2, np.zeros(curved.sum()))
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

    def mapped(self, s: Array, function: Callable[[Array], Array]) -> Array:
        radius, weight, direction = self._spectrum(s)
        larger, smaller = function(_ROOT_2 * radius), function(-_ROOT_2 * weight)
        point = (larger - smaller)[self.owner] * direction
        point[self.heads] = larger + smaller
        return point / _ROOT_2

    def least(self, s: Array) -> Array:
        return -_ROOT_2 * self._spectrum(s)[1]

    def _normalized(self, s: Array) -> tuple[Array, Array]:
        """The root of t^2 - |u|^2, and s divided by it."""
        radius, weight, _ = self._spectrum(s)
        root = 2 * np.sqrt(-radius * weight)
        return root, s / root[self.owner]

    def _reflected(self, s: Array) -> Array:
        """(t, -u)."""
        reflected = -s
        reflected[self.heads] = s[self.heads]
        return reflected

    def decline(self, s: Array, ds: Array) -> Array:
        # A hyperbolic rotation takes s to (1, 0), and ds along.
        root, unit = self._normalized(s)
        head = np.add.reduceat(self._reflected(unit) * ds, self.heads)
        rotated = ds - ((head + ds[self.heads]) / (unit[self.heads] + 1))[self.owner] * unit
        rotated[self.heads] = head
        return 2 * self._spectrum(rotated)[1] / root

    def scaling(self, s: Array, y: Array) -> Face:
        (s_root, s), (y_root, y) = self._normalized(s), self._normalized(y)
        w = s + self._reflected(y)
        w /= np.sqrt(2 + 2 * np.add.reduceat(s * y, self.heads))[self.owner]
        row, col, values, direction, norm = self._across(w)
        # The head's row is (1, e), and that of the first entry of the tail is (1, -e).
        direction[self.heads] = 1.0
        entries, first = np.arange(len(w)), self.heads[self.owner]
        inverse_penalty = (s_root / y_root)[self.owner]
        stretch = (w[self.heads] + norm) ** 2
        inverse_penalty[self.heads] *= stretch
        inverse_penalty[self.heads + 1] /= stretch
        return Face(
            np.concatenate([*row, first, first + 1]),
            np.concatenate([*col, entries, entries]),
            np.concatenate([*values, direction / _ROOT_2, self._reflected(direction) / _ROOT_2]),
            inverse_penalty,
        )

    def _across(self, w: Array) -> tuple[list[Array], list[Array], list[Array], Array, Array]:
        """Triplets of an orthonormal basis across each tail u, and then e and |u|, for u = |u| e.

        Givens rotations join runs of 1, 2, 4, ... entries, so a basis has only n log n of them.
        """
        place = np.arange(len(w)) - self.heads[self.owner] - 1
        length = self.sizes[self.owner] - 1
        direction, norm = np.where(w < 0, -1.0, 1.0), abs(w)
        row, col, values = [], [], []
        for run in 2 ** np.arange(int(self.sizes.max() - 2).bit_length()):
            offset = place % (2 * run)
            entries = np.flatnonzero((place >= 0) & (place - offset + run < length))
            left = entries - offset[entries]
            angle, is_right = np.arctan2(norm[left + run], norm[left]), offset[entries] >= run
            cos, sin = np.cos(angle), np.sin(angle)
            row.append(left + run)
            col.append(entries)
            values.append(direction[entries] * np.where(is_right, cos, -sin))
            direction[entries] *= np.where(is_right, sin, cos)
            norm[left] = np.hypot(norm[left], norm[left + run])
        return row, col, values, direction, norm[self.heads + 1]
