"""How the blocks' copies stand for the coordinator's unknowns.

Three kinds of vector occur. One over *copies* holds the numbers of one block after another. One
over *unknowns* holds the shared entries, and then each block's allowance of what it uses. One over
*entries* holds the shared entries, and then those of the limits.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from .._errors import ModelError
from .._linalg.sparse import Array, Sparse, accumulate
from .resident import Outline


class Layout:
    """`unknown` and `entry` give each copy's place, and `row` each use's among the limits."""

    def __init__(
        self, keys: Sequence[Any], outlines: Sequence[Outline], limits: Mapping[str, Any]
    ) -> None:
        self.keys, self.outlines, self.sign = keys, outlines, outlines[0].sign
        self._check_senses()
        self.shared, self.limited = self._places("shared"), self._places("uses")
        self.limits = self._limits(limits)
        self.names = [*self.shared, *self.limited]
        sizes = [places.size for places in (*self.shared.values(), *self.limited.values())]
        self.name_of_entry = np.arange(len(sizes)).repeat(sizes)
        self.shared_size = len(self.name_of_entry) - len(self.limits)

        entries = [np.zeros(0, dtype=np.intp)]
        for outline in outlines:
            entries += [self.shared[name].ravel("F") for name in outline.shared]
            entries += [self.shared_size + self.limited[name].ravel("F") for name in outline.uses]
        self.entry = np.concatenate(entries)
        self.is_use = self.entry >= self.shared_size
        self.row = self.entry[self.is_use] - self.shared_size
        self.size = self.shared_size + len(self.row)
        allowances = np.arange(self.shared_size, self.size)
        self.unknown = self.entry.copy()
        self.unknown[self.is_use] = allowances
        shape = (len(self.limits), self.size)
        self.sums = Sparse.of(self.row, allowances, np.ones(len(self.row)), shape)

        self.counts = np.array([len(outline.start) for outline in outlines])
        self.firsts = self.counts.cumsum() - self.counts
        self.weights = np.array([outline.weight for outline in outlines], dtype=float)
        self.copy_weights = self.weights.repeat(self.counts)
        self.start = np.concatenate([outline.start for outline in outlines])

    @property
    def is_dcp(self) -> bool:
        return all(outline.is_dcp for outline in self.outlines)

    def by_block(self, copies: Array) -> list[Array]:
        return np.split(copies, self.firsts[1:])

    def scatter(self, x: Array) -> Array:
        return x[self.unknown]

    def gather(self, copies: Array) -> Array:
        """For each unknown, the weighted sum over its copies."""
        return accumulate(self.unknown, self.copy_weights * copies, self.size)

    def mean(self, copies: Array) -> Array:
        """By weight. The second pass takes out the rounding of a long sum."""
        totals = self.gather(np.ones(len(copies)))
        rough = self.gather(copies) / totals
        return rough + self.gather(copies - self.scatter(rough)) / totals

    def projected(self, x: Array, metric: Array) -> tuple[Array, Array]:
        """The nearest point within the limits, in a diagonal metric, and the limits' prices."""
        prices = np.maximum(self.sums.times(x) - self.limits, 0) / self.sums.times(1 / metric)
        return x - self.sums.transposed_times(prices) / metric, prices

    def entry_max(self, copies: Array) -> Array:
        return _maxima(self.entry, copies, len(self.name_of_entry))

    def name_max(self, entries: Array) -> Array:
        """For each entry, the largest under its name."""
        return _maxima(self.name_of_entry, entries, len(self.names))[self.name_of_entry]

    def owners(self, copy: int) -> tuple[str, Any]:
        """The name and the block's key of one copy."""
        number = int(self.firsts.searchsorted(copy, "right")) - 1
        return self.names[self.name_of_entry[self.entry[copy]]], self.keys[number]

    def of_block(self, copies: Array, number: int, name: str) -> Array:
        """What one block has under a shared name."""
        own, places = self.firsts[number] + np.arange(self.counts[number]), self.shared[name]
        return copies[own[np.isin(self.entry[own], places)]].reshape(places.shape, order="F")

    def _check_senses(self) -> None:
        for key, outline in zip(self.keys, self.outlines, strict=True):
            if outline.sign != self.sign:
                raise ModelError(
                    f"Of the blocks {self.keys[0]!r} and {key!r}, one minimises and one maximises. "
                    "Negate one objective."
                )

    def _places(self, kind: str) -> dict[str, Array]:
        places: dict[str, Array] = {}
        first, size = {}, 0
        for key, outline in zip(self.keys, self.outlines, strict=True):
            for name, shape in getattr(outline, kind).items():
                if name not in places:
                    places[name] = size + np.arange(math.prod(shape)).reshape(shape, order="F")
                    first[name], size = key, size + math.prod(shape)
                elif shape != places[name].shape:
                    raise ModelError(
                        f"{name!r} has the shape {places[name].shape} in the block {first[name]!r} "
                        f"and {shape} in the block {key!r}. Give it one shape."
                    )
        return places

    def _limits(self, limits: Mapping[str, Any]) -> Array:
        for name in self.shared.keys() & self.limited.keys():
            raise ModelError(f"{name!r} is both shared and used. Give the two different names.")
        for name in self.limited.keys() - limits.keys():
            raise ModelError(f"Blocks use {name!r}, which has no limit. Add it to `limits`.")
        for name in limits.keys() - self.limited.keys():
            raise ModelError(f"No block uses {name!r}, which has a limit. Check the names.")
        values = [_limit(name, limits[name], places.shape) for name, places in self.limited.items()]
        return np.concatenate([np.zeros(0), *values])


def _limit(name: str, value: Any, shape: tuple[int, ...]) -> Array:
    with suppress(TypeError, ValueError):
        limit = np.broadcast_to(np.asarray(value, float), shape)
        if np.isfinite(limit).all():
            return limit.ravel("F")
    raise ModelError(f"The limit of {name!r} must be finite numbers of the shape {shape}.")


def _maxima(index: Array, values: Array, size: int) -> Array:
    maxima = np.zeros(size)
    np.maximum.at(maxima, index, values)
    return maxima
