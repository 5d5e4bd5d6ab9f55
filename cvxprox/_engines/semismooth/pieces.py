"""Convex functions that are known by their proximal maps. A new kind of atom is one class here."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..._cones import Cone
from ..._cones.semidefinite import triangle
from ..._linalg.roots import increasing_root
from ..._linalg.sparse import Array
from ..._tape.operations import Operation

_LEAST_LOGARITHM = -690.0
_FARTHEST = 1e100


class Derivative(NamedTuple):
    """Of a proximal map: diag(diagonal) + columns diag(weights) columns'.

    One that is only known by its `product` with a vector has a `diagonal` that is a guess.
    """

    diagonal: Array
    columns: sp.csc_array | None = None
    weights: Array | None = None
    product: Callable[[Array], Array] | None = None


class Piece(ABC):
    """A function of a vector."""

    is_separable = True  # so that bounds and unequal steps do not change its map's form

    @abstractmethod
    def prox(self, v: Array, t: Array) -> tuple[Array, Derivative]:
        """The minimiser of f(u) + |u - v|^2 / (2 t), and its derivative in v."""

    def uniform(self, sizes: Array) -> Array:
        """`sizes`, made equal among the entries that need one step."""
        return sizes


class Kink(Piece):
    """slope * max(u, 0). With an infinite slope it is the constraint u <= 0."""

    def __init__(self, slopes: Array) -> None:
        self.slopes = slopes

    def prox(self, v: Array, t: Array) -> tuple[Array, Derivative]:
        u = v - np.clip(v, 0, t * self.slopes)
        return u, Derivative((u != 0) + 0.0)


class Smooth(Piece):
    """weight * f(u), for an elementwise operation of the tape."""

    def __init__(self, operation: Operation, weights: Array) -> None:
        self._operation, self._weights = operation, weights
        self._last = np.zeros(len(weights))

    def _slopes(self, u: Array, t: Array) -> tuple[Array, Array]:
        value, weights = self._operation.value(u), t * self._weights
        return weights * self._operation.first(u, value), weights * self._operation.second(u, value)

    def prox(self, v: Array, t: Array) -> tuple[Array, Derivative]:
        if self._operation.domain[0] == 0:
            u = self._positive_root(v, t)
        else:
            other = np.clip(np.nan_to_num(v - self._slopes(v, t)[0]), -_FARTHEST, _FARTHEST)

            def balance(u: Array) -> tuple[Array, Array]:
                first, second = self._slopes(u, t)
                return u - v + first, 1 + second

            low, high = np.minimum(v, other), np.maximum(v, other)
            u = self._last = increasing_root(balance, low, high, self._last)
        return u, Derivative(1 / (1 + self._slopes(u, t)[1]))

    def _positive_root(self, v: Array, t: Array) -> Array:
        """In its logarithm, since the root of an entropy can be as small as 1e-300."""

        def balance(logarithm: Array) -> tuple[Array, Array]:
            first, second = self._slopes(u := np.exp(logarithm), t)
            return u - v + first, u * (1 + second)

        top = np.maximum(v, 1.0)
        high = np.log(top + abs(self._slopes(top, t)[0]))
        self._last = increasing_root(balance, 0 * v + _LEAST_LOGARITHM, high, self._last)
        return np.exp(self._last)


class _InCone(Piece):
    """The constraint that u lies in some cones of one kind."""

    is_separable = False

    def __init__(self, cone: Cone) -> None:
        self.cone = cone

    def uniform(self, sizes: Array) -> Array:
        return np.maximum.reduceat(sizes, self.cone.heads)[self.cone.owner]


class InSecondOrder(_InCone):
    def prox(self, v: Array, t: Array) -> tuple[Array, Derivative]:
        heads, owner = self.cone.heads, self.cone.owner
        tail = v.copy()
        tail[heads] = 0.0
        norm, head = np.sqrt(np.add.reduceat(tail * tail, heads)), v[heads]
        is_split = norm > abs(head)
        share = np.where(is_split, (1 + head / norm) / 2, head > 0)
        u = tail * share[owner]
        u[heads] = np.where(is_split, norm, head) * share
        # The map keeps the ray of the boundary, drops its normal, and shrinks the rest.
        entries = np.flatnonzero(is_split[owner])
        ray = (tail / norm[owner])[entries] / np.sqrt(2)
        is_head = entries == heads[owner[entries]]
        values = np.concatenate([ray + is_head / np.sqrt(2), ray - is_head / np.sqrt(2)])
        pointers = np.append(0, np.tile(self.cone.sizes[is_split], 2).cumsum())
        columns = sp.csc_array((values, np.tile(entries, 2), pointers), (len(v), len(pointers) - 1))
        weights = np.concatenate([1 - share[is_split], -share[is_split]])
        return u, Derivative(share[owner], columns, weights)


class InSemidefinite(_InCone):
    def prox(self, v: Array, t: Array) -> tuple[Array, Derivative]:
        spectra = [_Spectrum(part) for part in np.split(v, self.cone.heads[1:])]

        def product(w: Array) -> Array:
            parts = zip(spectra, np.split(w, self.cone.heads[1:]), strict=True)
            return np.concatenate([spectrum.derivative(part) for spectrum, part in parts])

        u = np.concatenate([spectrum.projection() for spectrum in spectra])
        guess = np.array([spectrum.mean_slope for spectrum in spectra])[self.cone.owner]
        return u, Derivative(guess, product=product)


class _Spectrum:
    """Of one matrix. The cost of a product follows the lesser of its two ranks."""

    def __init__(self, entries: Array) -> None:
        self._order = order = int(np.sqrt(2 * len(entries)))
        self._places, self._upper, self._weight = _layout(order)
        self._values, self._vectors = np.linalg.eigh(self._matrix(entries))
        values, count = self._values, int(np.count_nonzero(self._values > 0))
        self._is_flipped = 2 * count > order
        kept = (values <= 0) if self._is_flipped else (values > 0)
        self._kept = self._vectors[:, kept]
        own = values[kept, None]
        self._slopes = np.where(kept, 0.5, own / (own - values))
        mean = 2 * float(self._slopes.sum()) / order**2
        self.mean_slope = max(1 - mean if self._is_flipped else mean, 1 / order**2)

    def _matrix(self, entries: Array) -> Array:
        return (entries / self._weight)[self._places]

    def projection(self) -> Array:
        is_positive = self._values > 0
        factor = self._vectors[:, is_positive] * np.sqrt(self._values[is_positive])
        return (factor @ factor.T).ravel()[self._upper] * self._weight

    def derivative(self, entries: Array) -> Array:
        inner = self._slopes * (self._kept.T @ self._matrix(entries) @ self._vectors)
        half = self._kept @ (inner @ self._vectors.T)
        change = (half + half.T).ravel()[self._upper] * self._weight
        return entries - change if self._is_flipped else change


@cache
def _layout(order: int) -> tuple[Array, Array, Array]:
    """The stored entry at each place of a matrix, the place of each entry, and its weight."""
    row, col, weight = triangle(order)
    places = np.empty((order, order), dtype=np.intp)
    places[row, col] = places[col, row] = np.arange(len(row))
    return places, row * order + col, weight
