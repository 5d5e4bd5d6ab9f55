"""Factors a symmetric matrix whose factor is nearly full on a core of its rows.

The other rows fall into small blocks that only meet through the core: bounds, auxiliary variables
with their equations, one side of a low-rank product. They are eliminated all at once, and LAPACK
factors the Schur complement.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack
from scipy.sparse.csgraph import connected_components

from .sparse import Array, Pattern, Sparse, accumulate

LARGEST_BLOCK = 16
_PADDING = 1.25  # the most by which a block is taken to be wider than it is
_SCATTERING = 100  # operations of a dense product that cost as much as adding one scattered entry


class Dense:
    """Cholesky's factors, or Bunch and Kaufman's."""

    def factor_dense(self, matrix: Array, definite: bool = False) -> bool:
        """Overwrites `matrix`. One that has to be `definite` costs half as much, or less."""
        if definite:
            self._pivots = None
            self._factors, failed = lapack.dpotrf(matrix.T, True, clean=False, overwrite_a=True)
        else:
            self._factors, self._pivots, failed = lapack.dsytrf(
                matrix.T, lower=True, lwork=64 * len(matrix), overwrite_a=True
            )
        return not failed

    def positive(self) -> int:
        """A pivot block of order two has one eigenvalue of either sign."""
        if self._pivots is None:
            return len(self._factors)
        single = self._pivots > 0
        paired = len(single) - np.count_nonzero(single)
        return int(np.count_nonzero(single & (self._factors.diagonal() > 0)) + paired // 2)

    def solve(self, right: Array) -> Array:
        if self._pivots is None:
            return lapack.dpotrs(self._factors, right, lower=True)[0]
        return lapack.dsytrs(self._factors, self._pivots, right, lower=True)[0]


def blocks_outside(pattern: Pattern, core: Array) -> Array:
    """For each row, the number of its block once the `core` is taken out."""
    kept = ~(core[pattern.row] | core[pattern.col])
    graph = sp.coo_array((kept[kept], (pattern.row[kept], pattern.col[kept])), shape=pattern.shape)
    return connected_components(graph, directed=False)[1]


class _Stack(NamedTuple):
    """Blocks of one size, which meet about as many rows of the core each."""

    entries: Array  # (blocks, size, size): where B's stand among the values
    coupling: Array  # (blocks, size, width): the same for C
    columns: Array | None  # (blocks, width): the rows of the core that they meet, unless all


class Schur:
    """The matrix [[B, C], [C', A]] by B's inverse and the factors of A - C' inv(B) C."""

    def __init__(self, pattern: Pattern, core: Array, blocks: Array) -> None:
        self.pattern, self._core, self._dense = pattern, core.nonzero()[0], Dense()
        k, place = len(self._core), core.cumsum() - 1
        in_rows, in_cols = core[pattern.row], core[pattern.col]
        self._a = (in_rows & in_cols).nonzero()[0]
        self._c = (~in_rows & in_cols).nonzero()[0]
        self._c_pattern = Pattern(pattern.row[self._c], place[pattern.col[self._c]], (len(core), k))

        # The rows of the core that each block meets, and the entry of that list for each of C's.
        met, slot = Pattern.of(blocks[self._c_pattern.row], self._c_pattern.col, (len(core), k))
        sizes = np.bincount(blocks, ~core, len(core)).astype(np.intp)
        widths = np.ceil(_PADDING ** np.ceil(np.log(met.counts.clip(1)) / np.log(_PADDING)))
        widths = np.where(widths**2 * _SCATTERING > k * k * sizes, k, widths).astype(np.intp)
        order = blocks.argsort(kind="stable")
        rank = np.empty(len(core), dtype=np.intp)  # of each row in its block
        rank[order] = np.arange(len(core)) - blocks[order].searchsorted(blocks[order])

        b, absent = (~in_rows & ~in_cols).nonzero()[0], len(pattern)
        b_row, b_col, c_row = pattern.row[b], pattern.col[b], self._c_pattern.row
        kinds = sizes * (k + 1) + widths.clip(max=k)
        self._stacks, members = [], []
        places = [place[pattern.row[self._a]] * k + place[pattern.col[self._a]]]
        for kind in np.unique(kinds[sizes > 0]):
            (size, width), chosen = divmod(int(kind), k + 1), kinds == kind
            number, count = chosen.cumsum() - 1, int(chosen.sum())
            entries = np.full((count, size, size), absent)
            own = chosen[blocks[b_row]]
            entries[number[blocks[b_row[own]]], rank[b_row[own]], rank[b_col[own]]] = b[own]
            coupling = np.full((count, size, width), absent)
            own = chosen[blocks[c_row]]
            at, col = number[blocks[c_row[own]]], self._c_pattern.col[own]
            across = col if width == k else slot[own] - met.pointers[blocks[c_row[own]]]
            coupling[at, rank[c_row[own]], across] = self._c[own]
            columns = None
            if width < k:
                columns = np.zeros((count, width), dtype=np.intp)
                columns[at, across] = col
                places.append((columns[:, :, None] * k + columns[:, None, :]).ravel())
            self._stacks.append(_Stack(entries, coupling, columns))
            members.append(order[chosen[blocks[order]]].reshape(count, size))
        self._members, self._places = members, np.concatenate(places)

    def factor(self, values: Array, positive: int | None = None) -> bool:
        """It may fail at once if it has not that many `positive` eigenvalues."""
        values, k = np.append(values, 0.0), len(self._core)
        self._coupling = Sparse(self._c_pattern, values[self._c])
        self._inverses, self._positive = [], 0
        terms, products = [values[self._a]], []
        for entries, coupling, columns in self._stacks:
            inverse, c = values[entries], values[coupling]
            self._positive += int((_invert(inverse) > 0).sum())
            if not math.isfinite(inverse.sum()):
                return False
            self._inverses.append(inverse)
            if columns is None:
                meets = c.any(axis=2)
                products.append((c[meets], (inverse @ c)[meets]))
            else:
                terms.append((c.transpose(0, 2, 1) @ (-inverse @ c)).ravel())
        matrix = accumulate(self._places, np.concatenate(terms), k * k).reshape(k, k)
        for c, solved in products:
            matrix -= c.T @ solved
        return self._dense.factor_dense(matrix, definite=positive == self._positive + k)

    def positive(self) -> int:
        return self._positive + self._dense.positive()

    def solve(self, right: Array) -> Array:
        eliminated = self._coupling.transposed_times(self._solve_blocks(right))
        core = self._dense.solve(right[self._core] - eliminated)
        solution = self._solve_blocks(right - self._coupling.times(core))
        solution[self._core] = core
        return solution

    def _solve_blocks(self, right: Array) -> Array:
        solution = np.zeros(len(right))
        for rows, inverse in zip(self._members, self._inverses, strict=True):
            solution[rows] = np.einsum("kij,kj->ki", inverse, right[rows])
        return solution


def _invert(blocks: Array) -> Array:
    """Gauss-Jordan elimination of a stack of matrices, in place. Returns the pivots."""
    pivots = np.empty(blocks.shape[:2])
    for k in range(blocks.shape[1]):
        pivot = pivots[:, k] = blocks[:, k, k].copy()
        column, blocks[:, k, k] = blocks[:, :, k].copy(), 1.0
        row = blocks[:, k] / pivot[:, None]
        blocks[:, :, k] = 0.0
        blocks -= column[:, :, None] * row[:, None, :]
        blocks[:, k] = row
    return pivots
