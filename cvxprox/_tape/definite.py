"""Functions of a positive definite matrix P, with exact first and second derivatives.

With Q the inverse of P and W = Q X, the gradients in P and their derivatives along D are:

    log det P      Q        -Q D Q
    tr Q           -Q Q     Q D Q Q + Q Q D Q
    tr X' Q X      -W W'    Q D W W' + W W' D Q

So all functions of one matrix share a factorisation, and one second derivative Q D G + G D Q.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from enum import Enum
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack

from .._linalg.sparse import Array, accumulate
from .blocks import Block
from .forms import ROUNDING, dense
from .operations import Operation


class Kind(Enum):
    LOG_DET = "log det P"
    TRACE_OF_INVERSE = "tr Q"
    FRACTION = "tr X' Q X"
    # It is concave, and positive just inside the domain, for which it stands as one smooth row.
    MARGIN = "1 / tr Q, and outside the domain the sum of the negative eigenvalues"


class Triangle:
    """The entries on and above the diagonal of a symmetric matrix that are not always zero."""

    def __init__(self, order: int, row: Array, col: Array) -> None:
        self.order, self.row, self.col = order, row, col
        self.counts = 2.0 - (row == col)  # how often each stands in the matrix

    def __len__(self) -> int:
        return len(self.row)

    def matrix(self, entries: Array) -> Array:
        """One for each row of `entries`, if that has rows."""
        matrix = np.zeros((*entries.shape[:-1], self.order, self.order))
        matrix[..., self.row, self.col] = matrix[..., self.col, self.row] = entries
        return matrix

    def slopes(self, gradient: Array) -> Array:
        """The derivatives in the entries, from a symmetric gradient in the whole matrix."""
        return gradient[..., self.row, self.col] * self.counts


class Use(NamedTuple):
    """One function. Its inputs are the entries of `triangle`, and then X in column order."""

    kind: Kind
    triangle: Triangle  # the same object for every use of one matrix
    columns: int = 0  # of X
    has_fixed_columns: bool = True


class OfDefinite(Operation):
    """Each setting is a `Use`."""

    hidden_rounding = 100.0

    def __init__(self, sizes: Sequence[int], data: Sequence[Use]) -> None:
        super().__init__(sizes, data)
        lengths = np.array([len(use.triangle) + use.columns * use.triangle.order for use in data])
        self.owner, firsts = self.owner.repeat(lengths), lengths.cumsum() - lengths
        self.uses, self.firsts, outputs = data, firsts, defaultdict(list)
        for output, use in enumerate(data):
            outputs[use.triangle].append(output)
        self._matrices = [
            _Matrix([data[k] for k in own], np.array(own), firsts[own]) for own in outputs.values()
        ]
        self.blocks = [matrix.block for matrix in self._matrices]

    def pairs(self) -> tuple[Array, Array]:
        left, right = np.hstack([matrix.pairs() for matrix in self._matrices])
        return left, right

    def value(self, u: Array) -> Array:
        values = np.empty(self.size)
        for matrix in self._matrices:
            values[matrix.outputs] = matrix.values(u)
        return values

    def first(self, u: Array, value: Array) -> Array:
        slopes = np.empty(len(u))
        for matrix in self._matrices:
            slopes[matrix.entries], slopes[matrix.columns] = matrix.slopes(u)
        return slopes

    def second(self, u: Array, value: Array) -> Array:
        return np.concatenate([matrix.second(u) for matrix in self._matrices])

    def products(self, u: Array, weights: Array, directions: Sequence[Any]) -> Iterator[Array]:
        for matrix, moves in zip(self._matrices, directions, strict=True):
            yield matrix.products(u, weights[matrix.outputs], moves)

    def crossed(self, u: Array, weights: Array, moves: Sequence[Array]) -> Iterator[Array]:
        for matrix, move in zip(self._matrices, moves, strict=True):
            yield matrix.crossed(u, weights[matrix.outputs], move)

    def natural_sizes(self, constants: Array) -> Array:
        sizes = constants.copy()
        for matrix in self._matrices:
            sizes[matrix.entries] = np.maximum(sizes[matrix.entries], matrix.variances(constants))
        return sizes


class FirstOrderOfDefinite(OfDefinite):
    """The same without the n^4 second derivatives, for an engine that works on eigenvalues."""

    def __init__(self, sizes: Sequence[int], data: Sequence[Use]) -> None:
        super().__init__(sizes, data)
        self.blocks = []


class _Factor(NamedTuple):
    """Both are NaN outside the domain."""

    inverse: Array
    log_det: float


class _Matrix:
    """All uses of one matrix. Each has its own copy of the entries, and the first one's count."""

    def __init__(self, uses: Sequence[Use], outputs: Array, firsts: Array) -> None:
        self.outputs, self._triangle = outputs, uses[0].triangle
        order, counts = self._triangle.order, np.array([use.columns for use in uses])
        self._is = {kind: np.array([use.kind is kind for use in uses]) for kind in Kind}
        self._user = np.arange(len(uses)).repeat(counts)  # of each column
        self._heads = (counts.cumsum() - counts)[self._is[Kind.FRACTION]]
        self._moves = np.array([not use.has_fixed_columns for use in uses])[self._user]
        self.entries = firsts[:, None] + np.arange(len(self._triangle))
        places = np.arange(counts.sum()) - (counts.cumsum() - counts)[self._user]
        starts = firsts[self._user] + len(self._triangle) + order * places
        self.columns = starts[:, None] + np.arange(order)  # one a row, as in all arrays here
        self.block = Block(self.entries[0], self.columns[self._moves].ravel())
        self._last: tuple[bytes, _Factor] | None = None

    def _factor(self, u: Array) -> _Factor:
        entries, last = u[self.entries[0]], self._last
        if last is None or last[0] != entries.tobytes():
            last = self._last = (entries.tobytes(), _factor(self._triangle.matrix(entries)))
        return last[1]

    def values(self, u: Array) -> Array:
        (inverse, log_det), x = self._factor(u), u[self.columns]
        values = accumulate(self._user, (x @ inverse * x).sum(axis=1), len(self.outputs))
        values[self._is[Kind.LOG_DET]] = log_det
        values[self._is[Kind.TRACE_OF_INVERSE]] = inverse.trace()
        is_inside = np.isfinite(log_det)
        values[self._is[Kind.MARGIN]] = 1 / inverse.trace() if is_inside else self._outside(u)[0]
        return values

    def variances(self, constants: Array) -> Array | float:
        """Beside a logarithm a fraction has no unit, so the diagonal has that of X squared."""
        if not (self._is[Kind.LOG_DET].any() and len(self.columns)):
            return 0.0
        row, col = self._triangle.row, self._triangle.col
        return (constants[self.columns] ** 2).mean(axis=0)[row] * (row == col)

    def _outside(self, u: Array) -> tuple[float, Array]:
        """The margin and its gradient where the matrix is not definite."""
        matrix = self._triangle.matrix(u[self.entries[0]])
        if not np.isfinite(matrix).all():
            return np.nan, np.nan * matrix
        values, vectors = np.linalg.eigh(matrix)
        low = values <= max(values[0], ROUNDING * values[-1])
        return values.clip(max=0).sum(), vectors[:, low] @ vectors[:, low].T

    def slopes(self, u: Array) -> tuple[Array, Array]:
        """In each use's entries of P, and in the columns of X."""
        (inverse, log_det), triangle = self._factor(u), self._triangle
        solved, unit = u[self.columns] @ inverse, inverse / inverse.trace()
        margin = unit @ unit if np.isfinite(log_det) else self._outside(u)[1]
        slopes = np.empty(self.entries.shape)
        slopes[self._is[Kind.LOG_DET]] = triangle.slopes(inverse)
        slopes[self._is[Kind.TRACE_OF_INVERSE]] = -triangle.slopes(margin) * inverse.trace() ** 2
        slopes[self._is[Kind.MARGIN]] = triangle.slopes(margin)
        for use, part in zip(
            self._is[Kind.FRACTION].nonzero()[0], np.split(solved, self._heads)[1:], strict=True
        ):
            slopes[use] = -triangle.slopes(part.T @ part)
        return slopes, 2 * solved

    def pairs(self) -> Array:
        """Within each column of X. Different columns have no second derivative in common."""
        upper = np.array(np.triu_indices(self._triangle.order if self._moves.any() else 0))
        return self.columns[self._moves][:, upper].swapaxes(0, 1).reshape(2, -1)

    def second(self, u: Array) -> Array:
        if not self._moves.any():
            return u[:0]
        inverse = self._factor(u).inverse
        return np.tile(2 * inverse[np.triu_indices(len(inverse))], self._moves.sum())

    def products(self, u: Array, weights: Array, directions: Any) -> Array:
        """The Hessian of weights'values, in the rows of `block`, times `directions`."""
        inverse, triangle = self._factor(u).inverse, self._triangle
        of = {kind: weights[self._is[kind]].sum() for kind in Kind}
        solved, trace = u[self.columns] @ inverse, inverse.trace()
        weighted = weights[self._user, None] * solved
        margin = (inverse / trace) @ (inverse / trace)
        partner = (
            weighted.T @ solved
            - of[Kind.LOG_DET] / 2 * inverse
            + (of[Kind.TRACE_OF_INVERSE] * trace**2 - of[Kind.MARGIN]) * margin
        )
        has_few = 2 * directions.shape[1] < len(triangle)
        products = (_by_direction if has_few else _by_entry)(
            triangle, inverse, partner, weighted[self._moves], directions
        )
        if of[Kind.MARGIN]:
            slopes = triangle.slopes(margin)
            outer = np.outer(slopes, slopes @ directions)
            products[: len(triangle)] += 2 * of[Kind.MARGIN] * trace * outer
        return products

    def crossed(self, u: Array, weights: Array, move: Array) -> Array:
        """The change of the slopes of -W W', when the columns of X move."""
        inverse = self._factor(u).inverse
        weighted = (weights[self._user, None] * u[self.columns])[self._moves] @ inverse
        half = weighted.T @ (move.reshape(weighted.shape) @ inverse)
        return -self._triangle.slopes(half + half.T)


def _factor(matrix: Array) -> _Factor:
    root, failed = lapack.dpotrf(matrix)
    log_det = np.nan if failed else 2 * np.log(root.diagonal()).sum()
    if not np.isfinite(log_det):
        return _Factor(np.full(matrix.shape, np.nan), np.nan)
    upper = lapack.dpotri(root)[0]
    return _Factor(upper + upper.T - np.diag(upper.diagonal()), log_det)


def _by_direction(triangle: Triangle, q: Array, g: Array, w: Array, directions: Any) -> Array:
    """The slopes of Q D G + G D Q, above -2 Q D w for each row of `w`: matrix products."""
    turned = q @ triangle.matrix(dense(directions).T)
    half = turned @ g
    mixed = -2 * w @ turned.mT
    return np.hstack([triangle.slopes(half + half.mT), mixed.reshape(len(mixed), w.size)]).T


def _by_entry(triangle: Triangle, q: Array, g: Array, w: Array, directions: Any) -> Array:
    """The same from the Hessian in the entries, where those are hardly more than the directions."""
    i, j, counts = triangle.row, triangle.col, triangle.counts
    qi, qj, gi, gj = q[i], q[j], g[i], g[j]
    own = qi[:, i] * gj[:, j] + qi[:, j] * gj[:, i] + gi[:, i] * qj[:, j] + gi[:, j] * qj[:, i]
    mixed = qi.T * w[:, None, j] + qj.T * w[:, None, i]
    return np.vstack([own * counts[:, None] / 2, -mixed.reshape(-1, len(i))]) * counts @ directions
