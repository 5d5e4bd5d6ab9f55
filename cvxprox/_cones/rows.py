"""The cone of all constraint rows together."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from .._linalg.sparse import Array, Sparse
from .base import Cone, Face


class Rows:
    """The cone K of the constraints h(z) in -K, whose multipliers y lie in the dual cone K*.

    A row is an equality h = 0, an inequality h <= 0, or an entry of one of the curved `cones`.
    """

    def __init__(self, equality: Array, cones: Sequence[Cone] = ()) -> None:
        self.size = len(equality)
        self.equality = equality
        self.cones = list(cones)
        self.curved = np.zeros(self.size, dtype=bool)
        for cone in cones:
            self.curved[cone.rows] = True
        self.inequality = ~(equality | self.curved)
        self._floor = np.where(self.inequality, 0.0, -np.inf)

    def project(self, v: Array) -> Array:
        """The projection on K*. For v = h it is the violation: the part of h outside -K."""
        y = np.maximum(v, self._floor)
        for cone in self.cones:
            y[cone.rows] = cone.multiplier(-v[cone.rows])
        return y

    @cached_property
    def inward(self) -> Array:
        """A direction into the interior of K, and 0 on the equalities."""
        direction = self.inequality.astype(float)
        for cone in self.cones:
            direction[cone.rows] = cone.inward()
        return direction

    def uniform(self, sizes: Array) -> Array:
        """`sizes` with each curved cone's largest on all its rows: scaling by it keeps K."""
        if self.cones:
            sizes = sizes.copy()
            for cone in self.cones:
                sizes[cone.rows] = np.maximum.reduceat(sizes[cone.rows], cone.heads)[cone.owner]
        return sizes

    def face(self, v: Array) -> tuple[Sparse, Array]:
        """The directions R and inverse penalties W of the `Face` that v = y + h points to."""
        faces = [Face.pinning((self.equality | (self.inequality & (v > 0))).nonzero()[0])]
        for cone in self.cones:
            face = cone.face(-v[cone.rows])
            faces.append(face._replace(col=cone.rows[face.col]))
        row, col, values, inverse_penalty = Face.stack(faces)
        return Sparse.of(row, col, values, (len(inverse_penalty), self.size)), inverse_penalty

    @cached_property
    def with_dual(self) -> tuple[Rows, sp.csr_array]:
        """The rows, and the matrix M, that state "h in -K and y in K*" as "(h, -M y) in -rows"."""
        signed = (~self.equality).nonzero()[0]
        place = self.size + (~self.equality).cumsum() - 1
        mapping = sp.diags_array(self.inequality.astype(float)).tocsr()
        cones = []
        for cone in self.cones:
            block = sp.coo_array(cone.dual_map())
            entries = (block.data, (cone.rows[block.row], cone.rows[block.col]))
            mapping = mapping + sp.coo_array(entries, shape=mapping.shape)
            twin = copy.copy(cone)
            twin.rows = place[cone.rows]
            cones += [cone, twin]
        equality = np.concatenate([self.equality, np.zeros(len(signed), dtype=bool)])
        return Rows(equality, cones), sp.csr_array(mapping)[signed]
