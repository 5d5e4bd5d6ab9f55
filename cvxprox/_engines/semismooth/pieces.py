"""Convex functions that are known by their proximal maps. A new kind of atom is one class here."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.special import wrightomega

from ..._linalg.roots import increasing_root
from ..._linalg.sparse import Array
from ..._tape.operations import Operation, PositivePower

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
        if self._operation.domain[0] == 0 or isinstance(self._operation, PositivePower):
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


class Power(Smooth):
    """weight * u^p, or that of |u| if it is even.

    Any other with p > 1 goes on flat below zero, where a row of its own forbids u to go.
    """

    def __init__(self, exponents: Array, weights: Array, is_even: bool) -> None:
        super().__init__(PositivePower([1] * len(weights), list(exponents)), weights)
        self._is_even, self._has_flat_side = is_even, exponents > 1

    def prox(self, v: Array, t: Array) -> tuple[Array, Derivative]:
        if self._is_even:
            u, derivative = super().prox(abs(v), t)
            return np.sign(v) * u, derivative
        is_flat = self._has_flat_side & (v <= 0)
        u, derivative = super().prox(np.where(is_flat, 1.0, v), t)
        return np.where(is_flat, v, u), Derivative(np.where(is_flat, 1.0, derivative.diagonal))


class _ByRuns(Piece):
    """A sum of functions of consecutive runs of entries, of these `sizes`."""

    is_separable = False

    def __init__(self, sizes: Array) -> None:
        self.sizes, self.heads = sizes, sizes.cumsum() - sizes
        self.owner = np.arange(len(sizes)).repeat(sizes)

    def uniform(self, sizes: Array) -> Array:
        return np.maximum.reduceat(sizes, self.heads)[self.owner]


class LogSumExp(_ByRuns):
    """With a weight for each run."""

    def __init__(self, sizes: Array, weights: Array) -> None:
        super().__init__(sizes)
        self._weights, self._last = weights, np.zeros(len(sizes))

    def prox(self, v: Array, t: Array) -> tuple[Array, Derivative]:
        """The moves q = v - u add up to the step, and log q + q = v + log(step) - LogSumExp(u)."""
        heads, owner, step = self.heads, self.owner, t[self.heads] * self._weights
        shifted = v - np.maximum.reduceat(v, heads)[owner]

        def balance(level: Array) -> tuple[Array, Array]:
            q = wrightomega(shifted - level[owner])
            return step - np.add.reduceat(q, heads), np.add.reduceat(q / (1 + q), heads)

        low, high = (-share - np.log(share) for share in (step, step / self.sizes))
        self._last = increasing_root(balance, low, high, low + self._last) - low
        moves = wrightomega(shifted - (low + self._last)[owner])
        shares = moves / (1 + moves)
        columns = sp.csc_array((shares, np.arange(len(v)), np.append(heads, len(v))))
        return v - moves, Derivative(1 / (1 + moves), columns, 1 / np.add.reduceat(shares, heads))


class InSecondOrder(_ByRuns):
    """The constraint that each run lies in its cone."""

    def prox(self, v: Array, t: Array) -> tuple[Array, Derivative]:
        heads, owner = self.heads, self.owner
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
        pointers = np.append(0, np.tile(self.sizes[is_split], 2).cumsum())
        columns = sp.csc_array((values, np.tile(entries, 2), pointers), (len(v), len(pointers) - 1))
        weights = np.concatenate([1 - share[is_split], -share[is_split]])
        return u, Derivative(share[owner], columns, weights)
