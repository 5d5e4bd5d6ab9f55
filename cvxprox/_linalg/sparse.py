"""Sparse matrices whose pattern is worked out once and whose values change at every step.

SciPy spends 20 to 200 microseconds on checks for each matrix that it builds, which is more than
a whole iteration of a small model needs. Here an operation is one or two NumPy calls.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components

Array = NDArray[Any]

_NEARLY_FULL = 3  # places for each entry
_SAMPLED = 30  # links for each node, from which a sample pays
_COMPILED = 1500  # entries from which SciPy's product is the quicker, once it is set up
_MANY_PRODUCTS = 200_000  # terms of a product of matrices, whose places are too many to keep


def accumulate(index: Array, weights: Array, size: int) -> Array:
    """The vector whose entry i is the sum of the weights with index i."""
    return np.bincount(index, weights, size) if len(index) else np.zeros(size)


def largest(vector: Array) -> float:
    """The largest entry, or 0 if that is more. NaN stays NaN."""
    return max(vector.item(vector.argmax()), 0.0) if len(vector) else 0.0


def finite(values: Array) -> Array:
    """With 0 for whatever is infinite or NaN."""
    return np.where(np.isfinite(values), values, 0.0)


def ragged(starts: Array, counts: Array) -> tuple[Array, Array]:
    """All of range(starts[k], starts[k] + counts[k]) in a row: each one's k, and the numbers."""
    owner = np.arange(len(counts)).repeat(counts)
    return owner, np.arange(len(owner)) + (starts - counts.cumsum() + counts)[owner]


def components(pattern: Pattern, used: Array, node: Array) -> tuple[int, Array]:
    """Of the graph of the columns and then the rows, whose `node`s the `used` entries link.

    A sample of the links settles most of a dense matrix (Sutton, Ben-Nun and Barak, 2018).
    """
    size = sum(pattern.shape)

    def labelled(entries: Array) -> tuple[int, Array]:
        ends = node[pattern.row[entries]], pattern.col[entries]
        links = sp.coo_array((np.ones(len(ends[0]), dtype=bool), ends), shape=(size, size))
        return connected_components(links, directed=False)

    if len(entries := np.flatnonzero(used)) < _SAMPLED * size:
        return labelled(entries)
    sample = entries[np.random.default_rng(0).integers(len(entries), size=_SAMPLED * size // 4)]
    label = labelled(sample := np.sort(sample))[1]
    is_left = used & (pattern.by_row(label[node]) != label[pattern.col])
    return labelled(np.concatenate([sample, np.flatnonzero(is_left)]))


class Pattern:
    """The positions of a sparse matrix's entries, sorted by row and then by column."""

    def __init__(self, row: Array, col: Array, shape: tuple[int, int]) -> None:
        self.row, self.col, self.shape = row, col, shape

    @classmethod
    def of(cls, row: Array, col: Array, shape: tuple[int, int]) -> tuple[Pattern, Array]:
        """The pattern of unsorted, repeated positions, and the entry on which each one lands."""
        key = row.astype(np.int64, copy=False) * shape[1] + col
        if _COMPILED < shape[0] * shape[1] <= _NEARLY_FULL * len(key):  # which needs no sorting
            is_used = np.zeros(shape, dtype=bool)
            is_used.ravel()[key] = True
            row, col = is_used.nonzero()
            return cls(row, col, shape), is_used.cumsum()[key] - 1
        order = key.argsort(kind="stable")
        key = key[order]
        fresh = np.empty(len(key), dtype=bool)
        fresh[:1] = True
        np.not_equal(key[1:], key[:-1], out=fresh[1:])
        landing = np.empty(len(key), dtype=np.intp)
        if fresh.all():
            landing[order] = np.arange(len(key))
            return cls(
                row[order].astype(np.intp, copy=False),
                col[order].astype(np.intp, copy=False),
                shape,
            ), landing
        landing[order] = fresh.cumsum() - 1
        return cls(*np.divmod(key[fresh], max(shape[1], 1)), shape), landing

    def __len__(self) -> int:
        return len(self.row)

    def equals(self, other: Pattern) -> bool:
        return np.array_equal(self.row, other.row) and np.array_equal(self.col, other.col)

    @cached_property
    def counts(self) -> Array:
        return np.bincount(self.row, minlength=self.shape[0])

    @cached_property
    def pointers(self) -> Array:
        """Row i has the entries pointers[i]:pointers[i + 1]."""
        return self.row.searchsorted(np.arange(self.shape[0] + 1))

    @cached_property
    def diagonal(self) -> Array:
        return (self.row == self.col).nonzero()[0]

    @cached_property
    def by_rows(self) -> sp.csr_array:
        """SciPy's form, checked once, for any values to be put in."""
        indices = (self.col.astype(np.int32), self.pointers.astype(np.int32))
        return sp.csr_array((np.empty(len(self), dtype=bool), *indices), shape=self.shape)

    @cached_property
    def transposed(self) -> sp.csc_array:
        return self.by_rows.T

    @cached_property
    def _filled(self) -> tuple[Array, Array]:
        rows = self.counts.nonzero()[0]
        return rows, self.pointers[rows]

    def by_row(self, values: Array) -> Array:
        """For each entry, the value of its row."""
        return values.repeat(self.counts) if len(self) > _COMPILED else values[self.row]

    def row_max(self, values: Array) -> Array:
        """The largest of `values` in each row, and 0 in an empty one."""
        rows, starts = self._filled
        result = np.zeros(self.shape[0])
        if len(rows):
            result[rows] = np.maximum.reduceat(values, starts)
        return result

    def union(self, other: Pattern) -> tuple[Pattern, Array, Array]:
        """With which of its entries are this one's, and where those of the other land."""
        keys, theirs = (each.row * self.shape[1] + each.col for each in (self, other))
        places = keys.searchsorted(theirs)
        is_new = keys[places.clip(max=len(keys) - 1)] != theirs
        landing = places + is_new.cumsum() - is_new
        is_own = np.ones(len(keys) + np.count_nonzero(is_new), dtype=bool)
        is_own[landing[is_new]] = False
        row, col = np.empty((2, len(is_own)), dtype=np.intp)
        row[is_own], col[is_own] = self.row, self.col
        row[landing], col[landing] = other.row, other.col
        return Pattern(row, col, self.shape), is_own, landing

    def rows(self, first: int, stop: int) -> tuple[Pattern, slice]:
        """The pattern of rows first:stop, and where its entries stand in this one."""
        part = slice(self.pointers[first], self.pointers[stop])
        return Pattern(self.row[part] - first, self.col[part], (stop - first, self.shape[1])), part

    def pairs(self, left: Array, right: Array) -> tuple[Array, Array, Array]:
        """For each k, every pair of an entry in row left[k] and one in row right[k]: (k, p, q)."""
        pair, p = ragged(self.pointers[left], self.counts[left])
        right = right[pair]
        owner, q = ragged(self.pointers[right], self.counts[right])
        return pair[owner], p[owner], q


class Sparse(NamedTuple):
    """Values on a pattern."""

    pattern: Pattern
    values: Array

    @classmethod
    def of(cls, row: Array, col: Array, values: Array, shape: tuple[int, int]) -> Sparse:
        """From triplets, summing those that share a position."""
        pattern, landing = Pattern.of(row, col, shape)
        return cls(pattern, accumulate(landing, values, len(pattern)))

    @classmethod
    def zeros(cls, pattern: Pattern) -> Sparse:
        return cls(pattern, np.zeros(len(pattern)))

    @classmethod
    def from_scipy(cls, matrix: Any) -> Sparse:
        entries = sp.coo_array(matrix)
        return cls.of(entries.row, entries.col, entries.data, entries.shape)

    @classmethod
    def from_csr(cls, matrix: sp.csr_array) -> Sparse:
        """Quicker, for a matrix that holds no position twice."""
        matrix.sort_indices()
        row = np.arange(matrix.shape[0]).repeat(np.diff(matrix.indptr))
        return cls(Pattern(row, matrix.indices.astype(np.intp), matrix.shape), matrix.data)

    def to_scipy(self) -> sp.csr_array:
        pattern = self.pattern
        return sp.csr_array((self.values, pattern.col, pattern.pointers), shape=pattern.shape)

    def times(self, vector: Array) -> Array:
        pattern = self.pattern
        if len(self.values) > _COMPILED:
            return _filled(pattern.by_rows, self.values) @ vector
        return accumulate(pattern.row, self.values * vector[pattern.col], pattern.shape[0])

    def transposed_times(self, vector: Array) -> Array:
        pattern = self.pattern
        if len(self.values) > _COMPILED:
            return _filled(pattern.transposed, self.values) @ vector
        return accumulate(pattern.col, self.values * vector[pattern.row], pattern.shape[1])

    def absolute(self) -> Sparse:
        return Sparse(self.pattern, abs(self.values))

    def row_norms(self) -> Array:
        """The size of each row's largest entry."""
        return self.pattern.row_max(abs(self.values))

    def scaled(self, left: Array, right: Array) -> Sparse:
        """diag(left) @ self @ diag(right)."""
        pattern = self.pattern
        return Sparse(pattern, self.values * left[pattern.row] * right[pattern.col])

    def shifted(self, diagonal: Array | float) -> Sparse:
        """self + diag(diagonal), for a pattern that holds the whole diagonal."""
        values = self.values.copy()
        values[self.pattern.diagonal] += diagonal
        return Sparse(self.pattern, values)


def _filled(template: Any, values: Array) -> Any:
    matrix = object.__new__(type(template))
    matrix.__dict__.update(template.__dict__, data=values)
    return matrix


class Adder:
    """Adds two sparse matrices, and keeps the pattern of the sum while theirs stay the same."""

    def __init__(self) -> None:
        self._terms: tuple[Pattern, Pattern] | None = None

    def __call__(self, a: Sparse, b: Sparse) -> Sparse:
        if self._terms != (a.pattern, b.pattern):
            row = np.concatenate([a.pattern.row, b.pattern.row])
            col = np.concatenate([a.pattern.col, b.pattern.col])
            self._pattern, self._landing = Pattern.of(row, col, a.pattern.shape)
            self._terms = (a.pattern, b.pattern)
        values = np.concatenate([a.values, b.values])
        return Sparse(self._pattern, accumulate(self._landing, values, len(self._pattern)))


class Multiplier:
    """Multiplies two sparse matrices, and keeps the product's pattern while theirs are equal."""

    def __init__(self) -> None:
        self._factors: tuple[Pattern, Pattern] | None = None

    def __call__(self, a: Sparse, b: Sparse) -> Sparse:
        left, right = a.pattern, b.pattern
        if not (self._factors and right is self._factors[1] and left.equals(self._factors[0])):
            if (counts := right.counts[left.col]).sum() > _MANY_PRODUCTS:
                return Sparse.from_csr(a.to_scipy() @ b.to_scipy())
            self._p, self._q = p, q = ragged(right.pointers[left.col], counts)
            shape = (left.shape[0], right.shape[1])
            self._pattern, self._landing = Pattern.of(left.row[p], right.col[q], shape)
            self._factors = (left, right)
        values = a.values[self._p] * b.values[self._q]
        return Sparse(self._pattern, accumulate(self._landing, values, len(self._pattern)))
