"""Products with a large matrix of unsorted triplets, whose dense block goes through BLAS."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from .sparse import Array, accumulate

_WIDE = 8  # columns, from which a block pays


class Triplets:
    """The dense block is the one, if any, that the middle triplet is in. It is not copied."""

    def __init__(self, row: Array, col: Array, shape: tuple[int, int]) -> None:
        self._shape = shape
        first, stop, width = _dense_run(row, col)
        self._run, self._rows, self._columns = (
            slice(first, stop),
            row[first:stop:width],
            col[first : min(first + width, stop)],
        )
        self._others = self._outside(row), self._outside(col)

    def holding(self, values: Array) -> Product:
        block = values[self._run].reshape(len(self._rows), len(self._columns))
        rest = sp.coo_array((self._outside(values), self._others), self._shape)
        return Product(block, self._rows, self._columns, rest)

    def _outside(self, array: Array) -> Array:
        return np.delete(array, self._run) if len(self._rows) else array


class Product:
    def __init__(self, block: Array, rows: Array, columns: Array, rest: sp.coo_array) -> None:
        self._block, self._rows, self._columns = block, rows, columns
        self._rest, self._transposed = rest, rest.T

    def times(self, vector: Array) -> Array:
        rest = self._rest @ vector
        return rest + accumulate(self._rows, self._block @ vector[self._columns], np.size(rest))

    def transposed_times(self, vector: Array) -> Array:
        rest = self._transposed @ vector
        return rest + accumulate(self._columns, vector[self._rows] @ self._block, np.size(rest))


def _dense_run(row: Array, col: Array) -> tuple[int, int, int]:
    """Where rows with the same columns follow each other, and how many columns those are."""
    middle = len(row) // 2
    starts = np.flatnonzero(row[1:] != row[:-1]) + 1
    place = starts.searchsorted(middle, "right")
    if not 0 < place < len(starts) or (width := starts[place] - starts[place - 1]) < _WIDE:
        return 0, 0, 1
    own = starts[place - 1]
    first, count = own % width, (len(row) - own % width) // width
    rows, columns = (
        part[first : first + count * width].reshape(count, width) for part in (row, col)
    )
    is_like = (columns == col[own : own + width]).all(axis=1) & (rows == rows[:, :1]).all(axis=1)
    breaks = np.concatenate([[-1], np.flatnonzero(~is_like), [count]])
    after = breaks.searchsorted(own // width)
    return first + (breaks[after - 1] + 1) * width, first + breaks[after] * width, width
