"""What every curved cone provides."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .._linalg.sparse import Array

SMALLEST = 1e-6  # an entry below this is taken to be a zero, which has no size to be scaled by


class Face(NamedTuple):
    """The complementarity of a slack s and a multiplier y, linearised: R s = -W m and y = R'm.

    The rows of R, given as triplets, are unit normals of the cone, with inverse penalty W = 0, and
    directions along which its boundary curves, with W the inverse of that curvature.
    """

    row: Array
    col: Array
    values: Array
    inverse_penalty: Array

    @classmethod
    def pinning(cls, entries: Array) -> Face:
        """Holds `entries` of the slack at zero."""
        count = len(entries)
        return cls(np.arange(count), entries, np.ones(count), np.zeros(count))

    @classmethod
    def dense(cls, directions: Array, entries: Array, inverse_penalty: Array) -> Face:
        """Row k is directions[k] on entries[k]."""
        count, width = directions.shape
        return cls(
            np.arange(count).repeat(width), entries.ravel(), directions.ravel(), inverse_penalty
        )

    @classmethod
    def stack(cls, faces: Sequence[Face]) -> Face:
        offsets = np.cumsum([0] + [len(face.inverse_penalty) for face in faces])
        moved = [f._replace(row=f.row + at) for f, at in zip(faces, offsets, strict=False)]
        return cls(*(np.concatenate(parts) for parts in zip(*moved, strict=True)))


class Cone(ABC):
    """Cones of one kind, one after another on `rows`, with `sizes` entries each."""

    def __init__(self, rows: Array, sizes: Array) -> None:
        self.rows, self.sizes = rows, sizes
        self.heads = sizes.cumsum() - sizes
        self.owner = np.arange(len(sizes)).repeat(sizes)

    @abstractmethod
    def multiplier(self, t: Array) -> Array:
        """The y of Moreau's decomposition t = s - y, with s in the cone and y in its dual."""

    @abstractmethod
    def face(self, t: Array) -> Face:
        """The face at that s and y."""

    @abstractmethod
    def inward(self) -> Array:
        """A point in the interior of the cone."""

    def normalizing(self, s: Array) -> Array:
        """Factors for the entries that keep the cone, and bring its point s to a size of 1."""
        return 1 / np.maximum(np.maximum.reduceat(abs(s), self.heads), SMALLEST)[self.owner]

    def dual_map(self) -> sp.sparray:
        """The matrix M for which y is in the dual cone exactly when M y is in the cone."""
        return sp.eye_array(len(self.rows))


class Symmetric(Cone):
    """Cones whose points are sums of eigenvalues times orthonormal points of the boundary.

    Their barrier is minus the sum of the eigenvalues' logarithms (Faraut and Koranyi, 1994).
    """

    @abstractmethod
    def mapped(self, s: Array, function: Callable[[Array], Array]) -> Array:
        """The point with the eigenvectors of s, and a `function` of each of its eigenvalues."""

    @abstractmethod
    def least(self, s: Array) -> Array:
        """Each cone's least eigenvalue."""

    @abstractmethod
    def decline(self, s: Array, ds: Array) -> Array:
        """For each cone the least r that leaves r s + ds in it. For a number that is -ds / s."""

    @abstractmethod
    def scaling(self, s: Array, y: Array) -> Face:
        """What s / y is for numbers: Nesterov and Todd's (1997) matrix R' diag(W) R, from y to s.

        R is orthogonal, and its pattern is the same at all interior points.
        """
