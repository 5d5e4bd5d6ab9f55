"""How the blocks' copies stand for the coordinator's unknowns.

The unknowns x are the shared entries, and then each block's allowance of what it uses.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._errors import ModelError
from .._linalg.sparse import Array
from .block import Outline


class Layout:
    def __init__(
        self, keys: Sequence[Any], outlines: Sequence[Outline], limits: Mapping[str, Any]
    ) -> None:
        self.keys, self.outlines, self.sign = keys, outlines, outlines[0].sign
        self._check_senses()
        self.shared, self.limited = self._places("shared"), self._places("uses")
        self.limits = self._limits(limits)
        self.size = self.shared_size = sum(places.size for places in self.shared.values())
        unknown, rows = [np.zeros(0, dtype=np.intp)], [np.zeros(0, dtype=np.intp)]
        for outline in outlines:
            unknown += [self.shared[name].ravel("F") for name in outline.shared]
            for name in outline.uses:
                rows.append(self.limited[name].ravel("F"))
                unknown.append(self.size + np.arange(len(rows[-1])))
                self.size += len(rows[-1])
        self.unknown, self.row = np.concatenate(unknown), np.concatenate(rows)
        self.is_use = self.unknown >= self.shared_size
        counts = [len(outline.start) for outline in outlines]
        self.cuts, self.weights = np.cumsum(counts)[:-1], np.array([o.weight for o in outlines])
        self.copy_weights = self.weights.repeat(counts)
        entries = (np.ones(len(self.row)), (self.row, self.unknown[self.is_use]))
        self.sums = sp.csr_array(entries, shape=(len(self.limits), self.size))
        self.names = [*self.shared, *self.limited]
        sizes = [places.size for places in (*self.shared.values(), *self.limited.values())]
        self.entry = self.unknown.copy()  # of each copy, among all named entries
        self.entry[self.is_use] = self.shared_size + self.row
        self.name_of_entry = np.arange(len(sizes)).repeat(sizes)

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
        for name in limits.keys() - self.limited.keys():
            raise ModelError(f"No block uses {name!r}, which has a limit. Check the names.")
        values = [np.zeros(0)]
        for name, places in self.limited.items():
            if name not in limits:
                raise ModelError(f"Blocks use {name!r}, which has no limit. Add it to `limits`.")
            try:
                values.append(
                    np.broadcast_to(np.asarray(limits[name], float), places.shape).ravel("F")
                )
            except (TypeError, ValueError):
                values.append(np.full(1, np.nan))
            if not np.isfinite(values[-1]).all():
                raise ModelError(
                    f"The limit of {name!r} must be finite numbers of the shape {places.shape}."
                )
        return np.concatenate(values)

    def of_block(self, copies: Array, number: int, name: str) -> Array:
        """The part of an array over all copies that a block has under a shared name."""
        outline = self.outlines[number]
        names = list(outline.shared)
        first = sum(math.prod(outline.shared[other]) for other in names[: names.index(name)])
        own = np.split(copies, self.cuts)[number][first : first + self.shared[name].size]
        return own.reshape(outline.shared[name], order="F")
