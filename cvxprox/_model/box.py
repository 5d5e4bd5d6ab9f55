"""The bounds on single coordinates, whether they come from attributes or from constraints."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._linalg.sparse import Array
from .infinite import ABSENT


class Bounds(NamedTuple):
    """Rows of the form slope * (z[column] - limit)."""

    row: Array
    column: Array
    slope: Array
    limit: Array

    def where(self, which: Array) -> Bounds:
        return Bounds(*(part[which] for part in self))

    def tightest(self) -> Bounds:
        """One row for each side of each column, sorted by `side`."""
        order = np.lexsort((self.limit * np.sign(self.slope), self.side))
        return self.where(order[np.unique(self.side[order], return_index=True)[1]])

    @property
    def side(self) -> Array:
        """2 * column for a lower bound, and one more for an upper bound."""
        return 2 * self.column + (self.slope > 0)


class Box:
    def __init__(self, n: int, rows: Bounds, equality: Array, domain: Array) -> None:
        """Of the `rows`, those marked `domain` keep an atom's argument in its domain."""
        self.lower, self.upper = np.full(n, -np.inf), np.full(n, np.inf)
        real = abs(rows.limit) < ABSENT
        self.edges = rows.where(real & domain)
        self._is_open = not (real & ~domain).any()
        self.rows, self._equality = rows.where(real & ~domain), equality[real & ~domain]
        self.inequalities = rows.where(real & ~domain & ~equality)
        self._twins: tuple[Array, Array, Array] | None = None
        if self._is_open:
            return
        below, above = (real & ~domain & (equality | (rows.slope * s > 0)) for s in (-1, 1))
        np.maximum.at(self.lower, rows.column[below], rows.limit[below])
        np.minimum.at(self.upper, rows.column[above], rows.limit[above])
        if domain.any() and len(self.inequalities.row):
            edges, bounds = rows.where(domain), self.inequalities.tightest()
            twin = bounds.where(bounds.side.searchsorted(edges.side).clip(max=len(bounds.row) - 1))
            within = (twin.side == edges.side) & ((edges.limit - twin.limit) * edges.slope >= 0)
            self._twins = (edges.row[within], twin.row[within], (edges.slope / twin.slope)[within])

    def clip(self, z: Array) -> Array:
        return z if self._is_open else np.minimum(np.maximum(z, self.lower), self.upper)

    def onto(self, z: Array, active: Array) -> Array:
        """In the box, and exactly on the bounds whose rows are `active`. It may overwrite z."""
        held = active[self.rows.row] != 0
        z[self.rows.column[held]] = self.rows.limit[held]
        return self.clip(z)

    def with_domains(self) -> tuple[Array, Array]:
        """The lower and upper bounds, drawn in to the edges of the atoms' domains."""
        lower, upper = self.lower.copy(), self.upper.copy()
        below, above = (self.edges.where(self.edges.slope * s > 0) for s in (-1, 1))
        np.maximum.at(lower, below.column, below.limit)
        np.minimum.at(upper, above.column, above.limit)
        return self.clip(lower), self.clip(upper)

    def holding(self, gradient: Array, m: int) -> Array:
        """Multipliers that cancel the gradient in coordinates at their bounds, one row for each."""
        rows, y = self.rows, np.zeros(m)
        needed = -gradient[rows.column] / rows.slope
        limits = np.where(rows.slope > 0, self.upper[rows.column], self.lower[rows.column])
        able = np.flatnonzero(self._equality | ((needed > 0) & (rows.limit == limits)))
        chosen = able[np.unique(rows.column[able], return_index=True)[1]]
        y[rows.row[chosen]] = needed[chosen]
        return y

    def credit_bounds(self, y: Array) -> Array:
        """Moves the multiplier of a domain, such as that of x**1.5, to a bound that implies it."""
        if self._twins:
            edges, bounds, ratio = self._twins
            np.add.at(y, bounds, y[edges] * ratio)
            y[edges] = 0.0
        return y
