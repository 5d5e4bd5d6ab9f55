"""The matrix A of a splitting, and the Newton systems (A W A' + E) d = r on its active columns."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, cg

from ..._linalg.definite import BAND, Solve, by_schur, by_woodbury, definite_solver
from ..._linalg.sparse import Array, Pattern, Sparse
from .spectral import Spectral
from .splitting import Slope, Splitting
from .terms import Unread

_DENSE = 0.1  # the share of entries from which a block goes through BLAS
_FEWEST = 20  # entries of a column of that block
_THIN = 4  # entries of a column that leaves A W A' sparse
_LOCAL = 30  # the same for the entries of a cone
_LARGEST = 4000  # order of a dense system
_SLOW = 500  # one that is too dear for a hundred steps
_MOST_ENTRIES = 1e8  # of a dense array beside the data
_ALIKE = 1e-3  # the error in the weight of a row that refinement makes up for
_MOST_PRODUCTS = 200
_LONG_ROW = 200
_ROW_WORK = 2000  # dense operations that take as long as a sparse row


class System:
    """A as a dense block, on some rows and columns, and the sparse rest."""

    def __init__(self, splitting: Splitting) -> None:
        matrix, new = self._matrix, self._new = splitting.matrix, splitting.new
        (m, n), col = matrix.shape, matrix.indices
        counts = np.bincount(col, minlength=n)
        is_long, row = (
            counts >= _FEWEST,
            np.arange(m, dtype=col.dtype).repeat(np.diff(matrix.indptr)),
        )
        is_in = is_long[col]
        in_long = np.diff(np.append(0, is_in.cumsum(dtype=col.dtype))[matrix.indptr])
        is_full = in_long >= max(_DENSE * is_long.sum(), 1)
        is_long &= counts >= _DENSE * is_full.sum()
        is_long &= is_full.any()
        # A few long rows, such as a budget, would spoil the band of the others.
        is_sum = (np.diff(matrix.indptr) > _LONG_ROW) & ~is_full
        is_full |= is_sum & (is_sum.sum() < is_full.sum())
        self._rows, self._columns = np.flatnonzero(is_full), np.flatnonzero(is_long)
        self._other_rows = np.flatnonzero(~is_full)
        is_in = is_long[col] & is_full.repeat(np.diff(matrix.indptr))
        # The entries that are not in the block land in a spare row or column of it.
        spare = [np.where(mask, mask.cumsum() - 1, mask.sum()) for mask in (is_long, is_full)]
        block = np.zeros((len(self._columns) + 1, len(self._rows) + 1))
        block[spare[0][col], spare[1][row]] = matrix.data
        self._dense = block[:-1, :-1]  # transposed
        rest = np.flatnonzero(~is_in)
        places = np.r_[row[rest], m - new : m], np.r_[col[rest], n : n + new]
        values = np.concatenate([matrix.data[rest], -np.ones(new)])
        self._sparse = sp.csc_array((values, places), shape=(m, n + new))
        self._sparse_transposed, self._squares = self._sparse.T, self._sparse.power(2)
        self._rest = Sparse.from_csr(self._sparse.tocsr())  # for quick products
        self._counts = np.diff(self._sparse.indptr)
        self._is_wide = self._counts > _THIN  # the columns that would fill A W A'
        self._is_wide[self._columns] = True
        self._is_diagonal = self._counts[~self._is_wide].max(initial=0) <= 1
        self.is_iterative = any(isinstance(piece, Spectral) for piece in splitting.pieces)
        self.shape = m, n + new
        self.entries = int(
            counts[self._is_wide[:n]].sum()
        )  # that a sparse factor would suffer from
        order = min(int(self._is_wide.sum()), len(self._rows) or m)
        # Whether its products outweigh the factors of the sparse rows, which BLAS cannot speed up.
        rest_rows = 0 if self._is_diagonal else len(self._other_rows) * (len(self._rows) > 0)
        self.is_mostly_dense = self.entries * order > _ROW_WORK * rest_rows
        self.is_entangled = not self.is_iterative and _SLOW < order < m - len(self._rows) < m
        if not self.is_iterative and (order > _LARGEST or order * m > _MOST_ENTRIES):
            raise Unread("its rows and its columns are both many")
        self.scales = self._equilibrating(splitting.uniform)
        self._usual = self._squares @ (self.scales[1] * ~self._is_wide)  # B, away from kinks

    def serves(self, splitting: Splitting) -> bool:
        """Whether it has this A, as where Parameters are only weights and constants."""
        ours, theirs = self._matrix, splitting.matrix
        return (ours.shape, self._new) == (theirs.shape, splitting.new) and all(
            np.array_equal(getattr(ours, part), getattr(theirs, part))
            for part in ("indptr", "indices", "data")
        )

    @property
    def is_banded(self) -> bool:
        """Whether each column only meets rows that are next to each other."""
        ends = self._sparse.indptr[self._counts.nonzero()[0] + np.arange(2)[:, None]]
        spans = self._sparse.indices[ends[1] - 1] - self._sparse.indices[ends[0]]
        return not self._is_wide.any() and spans.max(initial=0) <= BAND

    def times(self, x: Array) -> Array:
        product = self._rest.times(x)
        if len(self._rows):
            product[self._rows] += x[self._columns] @ self._dense
        return product

    def transposed_times(self, y: Array) -> Array:
        product = self._rest.transposed_times(y)
        if len(self._rows):
            product[self._columns] += self._dense @ y[self._rows]
        return product

    def _equilibrating(self, uniform: Callable[[Array], Array]) -> tuple[Array, Array]:
        """The squares of factors for the rows and the columns that bring their norms near 1."""
        rows, columns = np.ones(self.shape[0]), np.ones(self.shape[1])
        for _ in range(2):
            norms = self._squares.T @ rows
            norms[self._columns] += np.einsum(
                "ij,ij,j->i", self._dense, self._dense, rows[self._rows]
            )
            norms = uniform(norms)
            columns = 1 / np.where(norms > 0, norms, 1.0)
            norms = self._diagonal(columns)
            rows = 1 / np.where(norms > 0, norms, 1.0)
        return rows, columns

    def _diagonal(self, weights: Array) -> Array:
        diagonal, dense = self._squares @ weights, self._dense
        diagonal[self._rows] += np.einsum("ij,ij,i->j", dense, dense, weights[self._columns])
        return diagonal

    def solve(self, slope: Slope, damping: Array, right: Array, accuracy: float) -> Array:
        """With `slope` for W and `damping` for E."""
        if not self.is_iterative:
            return self.factored(slope, damping)(right)

        def product(d: Array) -> Array:
            return scale * self.times(slope.times(self.transposed_times(scale * d))) + soft * d

        # In the scale of its diagonal, the residual means the same in every row.
        scale = (self._diagonal(slope.diagonal) + damping) ** -0.5
        soft, operator = damping * scale**2, LinearOperator((len(right),) * 2, product, dtype=float)
        return scale * cg(operator, scale * right, rtol=accuracy, maxiter=_MOST_PRODUCTS)[0]

    def factored(self, slope: Slope, damping: Array) -> Solve:
        """By a dense system in the wide columns that are active, or else in the dense rows."""
        weights, is_active = slope.diagonal, slope.diagonal > 0
        local, extra, signs = self._of_cones(slope)
        wide = np.flatnonzero(is_active & self._is_wide)
        if len(wide) + len(extra) < (len(self._rows) or self.shape[0]):
            if self._is_diagonal and local is None:
                base = self._squares @ (weights * ~self._is_wide) + damping
            else:
                base = self._normal(weights * ~self._is_wide, damping, local)
            factor, inverses = (
                self._gathered(wide, len(extra) > 0 or base.ndim > 1),
                1 / weights[wide],
            )
            if base.ndim == 1 and not len(extra):
                return by_woodbury(base, factor, inverses, self._core(factor, 1 / base))
            factor = np.vstack([factor, extra]) if len(extra) else factor
            base = definite_solver(base) if base.ndim > 1 else base
            return by_woodbury(base, factor, np.concatenate([inverses, signs]))
        normal, used = self._normal(weights, damping, local), is_active[self._columns]
        if not len(self._rows):
            return by_woodbury(definite_solver(normal), extra, signs)
        columns, others = self._columns[used], self._other_rows
        roots = np.sqrt(weights[columns])
        factor = self._dense[used] * roots[:, None]
        core = factor.T @ factor + normal[self._rows][:, self._rows].toarray()
        if not len(others):
            return definite_solver(core + (extra.T * signs) @ extra if len(extra) else core)
        coupling = (self._sparse[:, columns][others] * roots) @ factor
        coupling += normal[others][:, self._rows].toarray()
        solve = by_schur(core, coupling, normal[others][:, others], (self._rows, others))
        return by_woodbury(solve, extra, signs)

    def _normal(self, weights: Array, damping: Array, local: Any) -> sp.csr_array:
        """What the sparse part adds to the matrix."""
        used = np.flatnonzero(weights)
        if 2 * len(used) > len(weights) and not self._is_wide[used].any():
            pattern, products = self._products
            values = products @ weights
            values[pattern.diagonal] += damping
            normal = Sparse(pattern, values).to_scipy()
        else:
            columns = self._sparse[:, used]
            columns.data *= np.sqrt(weights[used]).repeat(self._counts[used])
            normal = columns @ columns.T + sp.diags_array(damping)
        return sp.csr_array(normal if local is None else normal + local)

    @cached_property
    def _products(self) -> tuple[Pattern, sp.csc_array]:
        """The pattern of A W A' for the thin columns, and the map from W to its values."""
        (m, n), (pattern, values) = self.shape, Sparse.from_csr(self._sparse_transposed)
        thin, diagonal = np.flatnonzero(~self._is_wide), np.arange(m)
        _, p, q = pattern.pairs(thin, thin)
        row, col = (np.concatenate([pattern.col[k], diagonal]) for k in (p, q))
        normal, landing = Pattern.of(row, col, (m, m))
        pointers = np.append(0, np.cumsum(self._counts**2 * ~self._is_wide))
        arrays = values[p] * values[q], landing[: len(p)], pointers
        return normal, sp.csc_array(arrays, shape=(len(normal), n))

    def _gathered(self, chosen: Array, as_array: bool) -> Any:
        """Some columns, one in each row."""
        is_dense = np.isin(chosen, self._columns)
        places = self._columns.searchsorted(chosen[is_dense])
        dense = self._dense if len(places) == len(self._columns) else self._dense[places]
        if is_dense.all() and len(self._rows) == self.shape[0]:
            return dense
        if not (as_array or len(self._rows)):
            return self._sparse_transposed[chosen]
        factor = self._sparse_transposed[chosen].toarray()
        factor[np.ix_(is_dense, self._rows)] = dense
        return factor

    def _core(self, factor: Any, weights: Array) -> Array | None:
        """factor diag(weights) factor', as an update if only a few rows are at a kink."""
        if factor is not self._dense or not self._usual.all():
            return None
        shares = weights * self._usual
        share = np.partition(shares, len(shares) // 2)[len(shares) // 2]
        odd = np.flatnonzero(abs(shares / share - 1) > _ALIKE)
        if 4 * len(odd) > len(shares):
            return None
        part, excess = factor[:, odd], (shares[odd] - share) / self._usual[odd]
        return share * self._usual_core + (part * excess) @ part.T

    @cached_property
    def _usual_core(self) -> Array:
        scaled = self._dense / np.sqrt(self._usual)
        return scaled @ scaled.T

    def _of_cones(self, slope: Slope) -> tuple[Any, Array, Array]:
        """Their outer products: the sum of the sparse ones, and the others' rows and signs."""
        local, rows, signs = None, [np.zeros((0, self.shape[0]))], [np.zeros(0)]
        for places, steps, (_, columns, weights, _) in slope.others:
            assert columns is not None and weights is not None
            counts = np.diff(columns.indptr)
            sizes = np.sqrt(steps[columns.indices] * abs(weights).repeat(counts))
            arrays = (columns.data * sizes, places[columns.indices], columns.indptr)
            spread = sp.csr_array(arrays, shape=(len(weights), self.shape[1]))
            images = spread @ self._sparse_transposed
            if counts.max(initial=0) <= _LOCAL and not self._is_wide[places].any():
                products = images.T @ (sp.diags_array(np.sign(weights)) @ images)
                local = products if local is None else local + products
                continue
            rows.append(images.toarray())
            rows[-1][:, self._rows] += spread[:, self._columns] @ self._dense
            signs.append(np.where(weights < 0, -1.0, 1.0))
        return local, np.vstack(rows), np.concatenate(signs)
