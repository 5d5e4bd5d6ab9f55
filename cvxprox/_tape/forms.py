"""Vectors of linear combinations of the tape's slots.

A slot holds a number: the constant 1 (slot 0), a coordinate, a Parameter's entry, or the result of
a nonlinear operation. Every expression, flattened in column order, is read into one `Form`.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._linalg.sparse import Array, ragged

NONLINEAR = 3  # the degree of whatever is not a polynomial of degree 2 or less

ROUNDING = 1e-14  # of the sizes of the terms of a coefficient

_CANCELLED = 1e-9  # the same, in a row that is rounding as a whole
_FEW_TERMS = 1000  # up to here, merging repeated terms costs more than it saves
_ZERO, _ONE = np.zeros(1, dtype=np.intp), np.ones(1)


class Form:
    """Entry i is the sum of val * slots[col] over the terms with row i. Terms may repeat.

    Three upper bounds describe its entries: the polynomial `degree` in the coordinates, the
    `level` of the tape by which they are known, and the `width`, the number of coordinates that
    one depends on. A `plain` form has exactly one term an entry, in order.
    """

    __slots__ = ("_sorted", "col", "degree", "level", "plain", "row", "size", "val", "width")

    def __init__(
        self,
        size: int,
        terms: tuple[Array, Array, Array],
        degree: int = 0,
        level: int = 0,
        width: int = 0,
        plain: bool = False,
    ) -> None:
        self.size = size
        self.row, self.col, self.val = terms
        self.degree, self.level, self.width, self.plain = degree, level, width, plain
        self._sorted: tuple[Array, Array] | None = None

    @classmethod
    def of_slots(cls, first: int, size: int, degree: int, level: int, width: int) -> Form:
        row, val = (_ZERO, _ONE) if size == 1 else (np.arange(size), np.ones(size))
        return cls(size, (row, row + first, val), degree, level, width, True)

    @classmethod
    def constant(cls, values: Array) -> Form:
        size = len(values)
        row, col = (_ZERO, _ZERO) if size == 1 else (np.arange(size), np.zeros(size, np.intp))
        return cls(size, (row, col, values), plain=True)

    def __neg__(self) -> Form:
        return self.scaled(-1.0)

    def __add__(self, other: Form | float) -> Form:
        if not isinstance(other, Form):
            other = Form.constant(np.full(self.size, float(other)))
        return add([self, other])

    def __sub__(self, other: Form | float) -> Form:
        return self + -other

    def key(self) -> Hashable:
        """Forms with one key have the same terms."""
        return self.size, self.row.tobytes(), self.col.tobytes(), self.val.tobytes()

    def scaled(self, factor: Array | float) -> Form:
        """Each entry times a number, or times its own entry of a vector."""
        if isinstance(factor, np.ndarray) and len(factor) > 1 and not self.plain:
            factor = factor[self.row]
        terms = (self.row, self.col, self.val * factor)
        return Form(self.size, terms, self.degree, self.level, self.width, self.plain)

    def take(self, entries: Array) -> Form:
        if self.plain:
            row = _ZERO if len(entries) == 1 else np.arange(len(entries))
            picked = entries
        else:
            if self._sorted is None:
                order = self.row.argsort(kind="stable")
                self._sorted = (order, self.row[order])
            order, rows = self._sorted
            starts = rows.searchsorted(entries)
            row, picked = ragged(starts, rows.searchsorted(entries, "right") - starts)
            picked = order[picked]
        terms = (row, self.col[picked], self.val[picked])
        return Form(len(entries), terms, self.degree, self.level, self.width, self.plain)

    def placed(self, places: Array, size: int) -> Form:
        """These entries at `places` in a longer vector of zeros."""
        terms = (places[self.row], self.col, self.val)
        return Form(size, terms, self.degree, self.level, self.width)

    def summed(self, owner: Array, size: int) -> Form:
        """Entry k is the sum of the entries whose owner is k."""
        most = self.size if size == 1 else int(np.bincount(owner).max(initial=0))
        terms = (owner[self.row], self.col, self.val)
        return Form(size, terms, self.degree, self.level, self.width * most)

    def mapped(self, row: Array, col: Array, values: Array, size: int) -> Form:
        """The matrix with these triplets, and `size` rows, times this form."""
        if self.plain:
            width = self.width * int(np.bincount(row).max(initial=0))
            terms = (row, self.col[col], self.val[col] * values)
            return Form(size, terms, self.degree, self.level, width)
        if len(col) * len(self.col) <= _FEW_TERMS * self.size:
            return self.take(col).scaled(values).summed(row, size)
        slots, narrowed = np.unique(self.col, return_inverse=True)
        own = sp.csr_array((self.val, (self.row, narrowed)), shape=(self.size, len(slots)))
        matrix = sp.csr_array((values, (row, col)), shape=(size, self.size))
        product = matrix @ own
        product = product.multiply(abs(product) > ROUNDING * (abs(matrix) @ abs(own))).tocoo()
        terms = (product.row.astype(np.intp), slots[product.col], product.data)
        most = int(np.bincount(terms[0] if self.level == 0 else row).max(initial=0))
        width = most * (min(self.width, 1) if self.level == 0 else self.width)
        return Form(size, terms, self.degree, self.level, width)

    def without_cancelled(self) -> Form:
        """Without terms that add up to rounding error, as those of 0.1 x + 0.2 x - 0.3 x do.

        Scaled like any other, a row of such errors would be a constraint that nobody wrote.
        """
        slots = self.col.max(initial=0) + 1
        keys = self.row * slots + self.col
        ordered = np.sort(keys)
        if not len(repeated := ordered[1:][ordered[1:] == ordered[:-1]]):
            return self

        def merged(terms: Array | slice) -> tuple[Array, Array, Array, Array]:
            _, first, owner = np.unique(keys[terms], return_index=True, return_inverse=True)
            values = self.val[terms]
            return first, owner, abs(np.bincount(owner, values)), np.bincount(owner, abs(values))

        sums, sizes = merged(np.bincount(repeated % slots, minlength=slots)[self.col] > 0)[2:]
        if not (sums < _CANCELLED * sizes).any():
            return self
        first, owner, sums, sizes = merged(slice(None))
        cancelled = sums < _CANCELLED * sizes
        row = self.row[first]
        is_noise = np.bincount(row, sums) < ROUNDING * np.bincount(row, sizes)
        return self._only(~((sums < ROUNDING * sizes) | (cancelled & is_noise[row]))[owner])

    def capped(self, slots: Array, ceiling: float) -> Form:
        """With no coefficient of these slots larger than `ceiling`."""
        values = np.where(np.isin(self.col, slots), self.val.clip(-ceiling, ceiling), self.val)
        return Form(self.size, (self.row, self.col, values), self.degree, self.level, self.width)

    def emptied(self, entries: Array) -> Form:
        """With zeros for these entries."""
        return self._only(~np.isin(self.row, entries)) if len(entries) else self

    def _only(self, kept: Array) -> Form:
        terms = (self.row[kept], self.col[kept], self.val[kept])
        return Form(self.size, terms, self.degree, self.level, self.width)


def _joined(forms: Sequence[Form]) -> tuple[tuple[Array, Array, Array], int, int]:
    rows, cols, vals = [], [], []
    degree = level = 0
    for form in forms:
        rows.append(form.row)
        cols.append(form.col)
        vals.append(form.val)
        if form.degree > degree:
            degree = form.degree
        if form.level > level:
            level = form.level
    return (np.concatenate(rows), np.concatenate(cols), np.concatenate(vals)), degree, level


def add(forms: Sequence[Form]) -> Form:
    """The sum of forms of one size."""
    return Form(forms[0].size, *_joined(forms), sum([form.width for form in forms]))


def stack(forms: Sequence[Form]) -> Form:
    """The forms one below another."""
    if len(forms) == 1:
        return forms[0]
    (row, col, val), degree, level = _joined(forms)
    sizes = np.array([form.size for form in forms])
    ends = sizes.cumsum()
    row += (ends - sizes).repeat([len(form.row) for form in forms])
    width = max([form.width for form in forms])
    return Form(int(ends[-1]), (row, col, val), degree, level, width, all(f.plain for f in forms))


def dense(value: Any) -> Array:
    """A number, an array or a sparse matrix as an array, complex if it is."""
    if type(value) is np.ndarray:
        return value
    return value.toarray() if sp.issparse(value) else np.asarray(value)


def flat(value: Any) -> Array:
    """A number, an array or a sparse matrix as a real vector in column order."""
    if type(value) is not np.ndarray and sp.issparse(value):
        value = value.toarray()
    return np.asarray(value, dtype=float).ravel(order="F")


def numbered(shape: tuple[int, ...], first: int = 0) -> Array:
    """An array of this shape that holds each entry's place in column order."""
    size = 1
    for length in shape:
        size *= length
    return np.arange(first, first + size).reshape(shape, order="F")
