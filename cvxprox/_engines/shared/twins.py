"""Carries a point and its multipliers between two models that share atoms and constraints."""

from __future__ import annotations

from collections import defaultdict

import numpy as np

from ..._linalg.sparse import Array, ragged
from ..._model.model import Model


class Twins:
    """The rows and coordinates that stand for the same thing in two models."""

    def __init__(self, stated: Model, model: Model) -> None:
        self.stated, self._m = stated, model.m
        theirs, ours = _rows_by_origin(stated), _rows_by_origin(model)
        shared = [key for key in ours if len(ours[key]) == len(theirs.get(key, ()))]
        self._rows = [_joined([rows[key] for key in shared]) for rows in (theirs, ours)]
        # An atom's auxiliary coordinates are made after its arguments', so they end its rows.
        counts = np.minimum(*map(_auxiliary_counts, (stated, model), self._rows))
        keys = [key for key in model.placements if key in stated.placements]
        self._columns = []
        for one, rows in zip((stated, model), self._rows, strict=True):
            entries = ragged(one.jacobian.pointers[rows + 1] - counts, counts)[1]
            own = [one.placements[key].coordinates for key in keys]
            self._columns.append(_joined([one.jacobian.col[entries], *own]))

    def carried(self, their_z: Array, their_y: Array, z: Array) -> tuple[Array, Array]:
        z, y = z.copy(), np.zeros(self._m)
        z[self._columns[1]], y[self._rows[1]] = their_z[self._columns[0]], their_y[self._rows[0]]
        return z, y


def _rows_by_origin(model: Model) -> dict[int, Array]:
    blocks = defaultdict(list)
    stops = [*model.firsts[1:], model.m]
    for origin, first, stop in zip(model.origins, model.firsts, stops, strict=False):
        if origin is not None:
            blocks[id(origin)].append(np.arange(first, stop))
    return {key: np.concatenate(rows) for key, rows in blocks.items()}


def _auxiliary_counts(model: Model, rows: Array) -> Array:
    pattern = model.jacobian
    return np.bincount(pattern.row[pattern.col >= model.variables], minlength=model.m)[rows]


def _joined(parts: list[Array]) -> Array:
    return np.concatenate([*parts, np.zeros(0, dtype=np.intp)])
