"""A model as: minimise g(x) subject to A x + b = 0, where g has a proximal map in closed form.

A term's argument that is one coordinate takes that coordinate for itself. Any other gets a new one,
and a row of A that defines it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..._linalg.sparse import Array
from .pieces import Derivative, Kink, Piece
from .terms import Term, Terms

_ALIKE = 1e-12  # curvatures within one cone


class Slope(NamedTuple):
    """The derivative of the proximal map in the gradient that is subtracted from the centre."""

    diagonal: Array
    others: list[tuple[Array, Array, Derivative]]  # its other parts, with their places and steps

    def times(self, vector: Array) -> Array:
        change = self.diagonal * vector
        for places, steps, (_, columns, weights, product) in self.others:
            if product:
                change[places] = steps * product(vector[places])
            elif columns is not None:
                change[places] += steps * (columns @ (weights * (columns.T @ vector[places])))
        return change


class Image(NamedTuple):
    """The proximal map's value, and what is known of it there."""

    x: Array
    subgradients: list[Array]  # of the terms' pieces
    slope: Slope


class Splitting:
    def __init__(self, terms: Terms) -> None:
        self.terms, n = terms, terms.model.n
        self._n = self._size = n
        self._factor, self._shift = np.ones(n), np.zeros(n)  # x = factor * z + shift
        self._is_taken, self._is_in_cone = np.zeros((2, n), dtype=bool)
        self._rows = [(terms.jacobian[terms.equalities], terms.h[terms.equalities])]
        self._new_curvatures: list[Array] = []
        self._curvature, bounds = terms.curvature.copy(), terms.bounds
        order = sorted(range(len(terms.terms)), key=lambda k: _is_separable(terms.terms[k]))
        places = {k: self._place(terms.terms[k]) for k in order}
        self.places = [places[k] for k in range(len(order))]
        self.pieces = [term.piece for term in terms.terms]
        # A cone's map allows no bounds and one curvature, so those go to copies.
        is_boxed = ~self._is_in_cone[bounds.column]
        self.boxed, self.copied = bounds.where(is_boxed), bounds.where(~is_boxed)
        walls = self._selecting(self.copied.column, self.copied.slope)
        self._add(
            Term(walls, -self.copied.slope * self.copied.limit, Kink(walls.data * 0 + np.inf))
        )
        uneven = self._uneven()
        self._add(Term(self._selecting(uneven, 1.0), 0.0 * uneven, None, self._curvature[uneven]))
        self._curvature[uneven] = 0.0
        self._assemble()

    def _selecting(self, columns: Array, values: Array | float) -> sp.csr_array:
        count = len(columns)
        return sp.csr_array(
            (values + np.zeros(count), columns, np.arange(count + 1)), (count, self._n)
        )

    def _add(self, term: Term) -> None:
        self.places.append(self._place(term))
        self.pieces.append(term.piece)

    def _place(self, term: Term) -> Array:
        """The coordinate of each of a term's arguments."""
        matrix, count = term.matrix, len(term.offset)
        if not count:
            return np.zeros(0, dtype=np.intp)
        rows = np.flatnonzero((np.diff(matrix.indptr) == 1) & (term.piece is not None))
        columns, values = (part[matrix.indptr[rows]] for part in (matrix.indices, matrix.data))
        able = np.flatnonzero(~self._is_taken[columns] & (values != 0))
        able = able[np.unique(columns[able], return_index=True)[1]]
        rows, columns = rows[able], columns[able]
        self._factor[columns], self._shift[columns] = values[able], term.offset[rows]
        self._is_taken[columns], self._is_in_cone[columns] = True, not _is_separable(term)
        places = np.full(count, -1)
        places[rows] = columns
        others = np.flatnonzero(places < 0)
        places[others] = self._size + np.arange(len(others))
        self._size += len(others)
        if len(others):
            self._rows.append(
                (matrix if len(others) == count else matrix[others], term.offset[others])
            )
        self._new_curvatures.append((term.curvature + np.zeros(count))[others])
        return places

    def _uneven(self) -> Array:
        curvature = np.concatenate([self._curvature / self._factor**2, *self._new_curvatures])
        found = [np.zeros(0, dtype=np.intp)]
        for places, piece in zip(self.places, self.pieces, strict=True):
            if piece and not piece.is_separable:
                own = curvature[places]
                is_uneven = -piece.uniform(-own) < (1 - _ALIKE) * piece.uniform(own)
                found.append(places[is_uneven & (own > 0)])
        return np.concatenate(found)

    def _assemble(self) -> None:
        factor, shift, new = self._factor, self._shift, self._size - self._n
        matrix = sp.csr_array(sp.vstack([matrix for matrix, _ in self._rows], format="csr"))
        if (factor != 1).any():
            matrix.data = matrix.data / factor[matrix.indices]
        self.offset = np.concatenate([offset for _, offset in self._rows]) - matrix @ shift
        self.matrix, self.new = matrix, new  # the last rows define the new coordinates
        curvature = self._curvature / factor**2
        self.curvature = np.concatenate([curvature, *self._new_curvatures])
        self.cost = np.pad(self.terms.cost / factor - curvature * shift, (0, new))
        self.lower, self.upper = np.full(self._size, -np.inf), np.full(self._size, np.inf)
        _, column, slope, limit = self.boxed
        self._limits, is_upper = factor[column] * limit + shift[column], slope * factor[column] > 0
        self.upper[column[is_upper]] = self._limits[is_upper]
        self.lower[column[~is_upper]] = self._limits[~is_upper]

    def uniform(self, sizes: Array) -> Array:
        for places, piece in zip(self.places, self.pieces, strict=True):
            if piece and not piece.is_separable:
                sizes[places] = piece.uniform(sizes[places])
        return sizes

    def prox(self, centre: Array, steps: Array, gradient: Array) -> Image:
        """The minimiser of g(x) + gradient'x + |x - centre|^2 / (2 steps)."""
        t = 1 / (1 / steps + self.curvature)
        v = t * (centre / steps - gradient - self.cost)
        x, diagonal, slopes, others = v.copy(), t.copy(), [], []
        for places, piece in zip(self.places, self.pieces, strict=True):
            if piece is None or not len(places):
                slopes.append(np.zeros(len(places)))
                continue
            own, step = v[places], t[places]
            x[places], derivative = u, _ = piece.prox(own, step)
            slopes.append((own - u) / step)
            diagonal[places] *= derivative.diagonal
            if not piece.is_separable:
                others.append((places, step, derivative))
        if len(self.boxed.row):
            diagonal *= (self.lower < x) & (x < self.upper)
            x = np.minimum(np.maximum(x, self.lower), self.upper)
        return Image(x, slopes, Slope(diagonal, others))

    def raised(self, z: Array) -> Array:
        """x for the model's coordinates."""
        x = self._factor * z + self._shift
        return np.concatenate([x, (self.matrix @ x + self.offset)[len(self.offset) - self.new :]])

    def lowered(self, image: Image, prices: Array, gradient: Array) -> tuple[Array, Array]:
        """The model's z and multipliers, from an image and the `gradient` A'prices that made it."""
        x, slopes, (_, column, _, limit) = image.x, list(image.subgradients), self.boxed
        z = (x[: self._n] - self._shift) / self._factor
        is_held = x[column] == self._limits
        z[column[is_held]] = limit[is_held]
        for k, (places, piece) in enumerate(zip(self.places, self.pieces, strict=True)):
            if isinstance(piece, Kink):  # whose slope a bound may have changed, or rounding
                u, needed = x[places], -(gradient + self.cost + self.curvature * x)[places]
                inside = np.clip(needed, 0, piece.slopes)
                slopes[k] = np.where(
                    (u > 0) & (piece.slopes < np.inf), piece.slopes, inside * (u >= 0)
                )
        arguments = [x[places] for places in self.places]
        z, y = self.terms.completed(z, prices[: len(self.terms.equalities)], arguments, slopes)
        y[self.copied.row] = slopes[-2]
        return z, y


def _is_separable(term: Term) -> bool:
    piece: Piece | None = term.piece
    return piece is None or piece.is_separable
