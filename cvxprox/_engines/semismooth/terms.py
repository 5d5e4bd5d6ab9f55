"""Finds in a compiled model the atoms that it is a sum of, however it was written.

A coordinate with a cost that stands in two inequalities and nowhere else is the epigraph of a kink,
whether CVXPY made it for `abs` or the user wrote it as a slack.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack

from ..._cones import Cone, SecondOrder, Semidefinite
from ..._cones.semidefinite import triangle
from ..._linalg.sparse import Array, Sparse, accumulate, finite
from ..._model.box import Bounds
from ..._model.infinite import ABSENT
from ..._model.program import Point
from ..._tape import diagnostics
from ..._tape import operations as ops
from ..._tape.definite import Kind, OfDefinite
from ..._verdict.tolerances import EPSILON
from .pieces import InSecondOrder, Kink, LogSumExp, Piece, Power, Smooth
from .spectral import Definite, Nuclear

_LARGEST_FORM = 3000  # the order of a quadratic form that is factored
_MOST_MATRICES = 20
_FULL = 0.2  # the share of its entries from which that pays


class Unread(Exception):
    """The model is not of this kind, for the reason given."""


class Term(NamedTuple):
    """piece(u) + curvature'u^2 / 2 at u = matrix z + offset."""

    matrix: sp.csr_array
    offset: Array
    piece: Piece | None
    curvature: Array | float = 0.0
    places: Array | None = None  # of a nuclear norm's argument in its cone


class Terms:
    """Minimise cost'z + curvature'z^2 / 2 and the `terms`, within bounds and on the equalities.

    The terms begin with the kinks, the inequalities and the cones.
    """

    def __init__(self, origin: Point) -> None:
        self.model = model = origin.model
        is_linear = model.linear.copy()
        is_linear[model.open_domains] = True  # which a smooth piece keeps to by itself
        is_symmetric = all(type(cone) in (SecondOrder, Semidefinite) for cone in model.rows.cones)
        if not (is_linear.all() and is_symmetric):
            raise Unread("its constraints are more than linear rows and symmetric cones")
        self.jacobian = origin.jacobian.to_scipy()
        self.h = origin.h - self.jacobian @ finite(origin.z)  # which stand-ins keep from being zero
        self.cost, self.curvature = np.zeros((2, model.n))
        smooth = self._quadratic(origin) if model.quadratic else self._smooth(origin)
        is_open = model.rows.inequality & (origin.h > -ABSENT / 10)
        is_open[model.open_domains] = False
        # In how many rows each coordinate stands, and more than two if it is in a curved term.
        self._uses = np.bincount(model.jacobian.col, minlength=model.n) + 3 * (self.curvature != 0)
        for term in smooth:
            self._uses[term.matrix.indices] += 3
        kinks = self._kinks(is_open)
        is_open[self.first] = is_open[self.second] = False
        is_bound = is_open & (model.jacobian.counts == 1)
        is_bound[is_bound] = self.jacobian.data[model.jacobian.pointers[:-1][is_bound]] != 0
        self.bounds = self._bounds(np.flatnonzero(is_bound))
        self.equalities = np.flatnonzero(model.rows.equality)
        self.inequalities = rows = np.flatnonzero(is_open & ~is_bound)
        walls = Term(self.jacobian[rows], self.h[rows], Kink(np.full(len(rows), np.inf)))
        self._cones: list[tuple[Array, Array | None]] = []  # rows, and a nuclear norm's blocks
        cones = [term for cone in model.rows.cones for term in self._of_cones(cone)]
        self.terms = [kinks, walls, *cones, *smooth]

    def _of_cones(self, cone: Cone) -> list[Term]:
        if isinstance(cone, SecondOrder):
            self._cones.append((cone.rows, None))
            return [Term(-self.jacobian[cone.rows], -self.h[cone.rows], InSecondOrder(cone.sizes))]
        if len(cone.sizes) > _MOST_MATRICES:
            raise Unread("its semidefinite cones are many")
        return [self._of_matrix(rows) for rows in np.split(cone.rows, cone.heads[1:])]

    def _of_matrix(self, rows: Array) -> Term:
        """The least trace of [[U, X], [X', V]] >> 0, for free U and V, is twice normNuc(X)."""
        order, matrix, pattern = (
            int(np.sqrt(2 * len(rows))),
            -self.jacobian[rows],
            self.model.jacobian,
        )
        row, col, weight = triangle(order)
        entries = pattern.pointers[rows].clip(max=len(pattern) - 1)
        columns = pattern.col[entries]
        is_free = (pattern.counts[rows] == 1) & (self._uses[columns] == 1) & (self.h[rows] == 0)
        is_free &= np.isclose(-self.jacobian.data[entries], weight, rtol=EPSILON * 10, atol=0)
        height = int(np.append(is_free[row == 0], False).argmin())
        is_inner, price = (row < height) == (col < height), self.cost[columns[0]]
        is_norm = 0 < height < order and price > 0 and is_free[is_inner].all()
        if not (is_norm and (self.cost[columns] == price * (row == col))[is_inner].all()):
            self._cones.append((rows, None))
            return Term(matrix, -self.h[rows], Definite(order))
        self._cones.append((rows, columns[is_inner]))
        self.cost[columns[is_inner]] = 0.0
        places: Array = np.flatnonzero(~is_inner).reshape(order - height, height)
        places = places if len(places) < height else places.T
        piece, places = Nuclear((len(places), len(places.T)), 2 * price), places.ravel()
        return Term(
            matrix[places] / np.sqrt(2), -self.h[rows[places]] / np.sqrt(2), piece, places=places
        )

    def _quadratic(self, origin: Point) -> list[Term]:
        hessian = origin.hessian(np.zeros(self.model.m))
        try:
            terms = self._of_hessian(hessian.to_scipy())
        except Unread:  # a sum of squares has a sparse factor as it is written
            return self._smooth(origin)
        self.cost = origin.gradient - hessian.times(origin.z)
        return terms

    def _of_hessian(self, hessian: sp.csr_array) -> list[Term]:
        """A dense block becomes the squares of its Cholesky factor."""
        diagonal, counts = (
            hessian.diagonal(),
            np.diff(np.append(0, np.cumsum(hessian.data != 0))[hessian.indptr]),
        )
        is_coupled = counts > (diagonal != 0)
        coupled = np.flatnonzero(is_coupled)
        if len(coupled) > _LARGEST_FORM or counts[coupled].sum() < _FULL * len(coupled) ** 2:
            raise Unread("its quadratic form is sparse")
        self.curvature += diagonal * ~is_coupled
        if not len(coupled):
            return []
        factor, order, rank, _ = lapack.dpstrf(hessian[coupled][:, coupled].toarray())
        matrix = sp.csr_array(np.triu(factor[:rank])[:, order.argsort()])
        matrix = sp.csr_array(
            (matrix.data, coupled[matrix.indices], matrix.indptr), (rank, self.model.n)
        )
        return [Term(matrix, np.zeros(rank), None, 1.0)]

    def _smooth(self, origin: Point) -> list[Term]:
        """The operations of affine inputs that the objective is a weighted sum of."""
        trace, tape, found = origin.trace, self.model.tape, []
        weights = tape.outputs.pull_back(np.eye(1, tape.outputs.size)[0], len(trace.slots))
        affine = [sums.affine for sums in diagnostics.sums(trace)]
        for depth, level in reversed(list(enumerate(tape.levels))):
            slopes = np.zeros(level.inputs.size)
            gradients = Sparse(level.inputs.pattern, trace._input_gradients[depth]).to_scipy()
            for operation, inputs, slots, _ in level.active:
                is_moving = level.inputs.pattern.counts[inputs] > 0
                own = weights[slots][operation.owner]
                if isinstance(operation, ops.Product):
                    is_bilinear = np.tile(is_moving.reshape(2, -1).all(axis=0), 2)
                    slopes[inputs] = np.where(
                        is_moving & ~is_bilinear, trace._slopes[depth][inputs], 0.0
                    )
                    own = own * is_bilinear
                if isinstance(operation, ops.LogOfSum):  # whose weight goes on to its terms
                    slopes[inputs] = 1.0
                    continue
                if isinstance(operation, ops.Evaluation) or not (own * is_moving).any():
                    continue
                if not affine[depth][inputs].all():
                    raise Unread("its smooth atoms are nested")
                offset = trace._inputs[depth][inputs] - gradients[inputs] @ trace.z
                found += self._of_operation(operation, gradients[inputs], offset, own)
            weights += level.inputs.pull_back(weights[level.owner] * slopes, len(weights))
        self.cost += weights[tape.coordinates]
        return found

    def _of_operation(
        self, operation: ops.Operation, matrix: sp.csr_array, offset: Array, weights: Array
    ) -> list[Term]:
        if type(operation) in (ops.Square, ops.SumSquares):
            if np.diff(matrix.indptr).max() > 1:
                return [Term(matrix, offset, None, 2 * weights)]
            self.curvature += matrix.power(2).T @ (2 * weights)
            self.cost += matrix.T @ (2 * weights * offset)
            return []
        if isinstance(operation, ops.Product):  # as quad_form is read
            if matrix.nnz < _FULL * (len(offset) // 2) ** 2:
                raise Unread("its quadratic form is sparse")
            other = np.roll(np.arange(len(offset)), len(offset) // 2)
            self.cost += matrix.T @ (weights * offset[other])
            return self._of_hessian(
                sp.csr_array(matrix.T @ (sp.diags_array(weights) @ matrix[other]))
            )
        if isinstance(operation, ops.ShiftedExp):
            lengths = operation.lengths
            used = weights[lengths.cumsum() - lengths] != 0
            matrix, offset = (part[used.repeat(lengths)] for part in (matrix, offset))
            piece = LogSumExp(lengths[used], weights[lengths.cumsum() - lengths][used])
            return [Term(matrix, offset, piece)]
        if isinstance(operation, OfDefinite):
            return _log_determinants(operation, matrix, offset, weights)
        if isinstance(operation, (ops.PositivePower, ops.AbsolutePower)):
            is_even = isinstance(operation, ops.AbsolutePower)
            return [Term(matrix, offset, Power(operation.p, weights, is_even))]
        is_plain = len(weights) == operation.size and not operation.is_relative
        if not (is_plain and operation.domain in (ops.Operation.domain, ops.POSITIVE)):
            raise Unread("it has a smooth atom of several arguments")
        return [Term(matrix, offset, Smooth(operation, weights))]

    def _kinks(self, is_open: Array) -> Term:
        """cost * max(a, b) is cost * b plus a kink in a - b."""
        (pattern, values), n = Sparse(self.model.jacobian, self.jacobian.data), self.model.n
        entries = np.flatnonzero(((self._uses == 2) & (self.cost != 0))[pattern.col])
        entries = entries[is_open[pattern.row[entries]]]
        entries = entries[values[entries] * self.cost[pattern.col[entries]] < 0]
        entries = entries[np.bincount(pattern.row[entries])[pattern.row[entries]] == 1]
        entries = entries[np.bincount(pattern.col[entries])[pattern.col[entries]] == 2]
        first, second = entries[np.argsort(pattern.col[entries], kind="stable")].reshape(-1, 2).T
        # The shorter row is the one that is added to the cost.
        is_swapped = pattern.counts[pattern.row[first]] < pattern.counts[pattern.row[second]]
        first, second = np.where(is_swapped, second, first), np.where(is_swapped, first, second)
        self.tops, self.first, self.second = (
            pattern.col[first],
            pattern.row[first],
            pattern.row[second],
        )
        self.prices = abs(self.cost[self.tops])
        self.scales = 1 / abs(values[first]), 1 / abs(values[second])
        self._signs = np.sign(self.cost[self.tops])
        if not len(first):
            return Term(sp.csr_array((0, n)), np.zeros(0), Kink(self.prices))
        upper, lower = (
            sp.diags_array(scale) @ self.jacobian[rows]
            for scale, rows in zip(self.scales, (self.first, self.second), strict=True)
        )
        matrix = sp.csr_array(upper - lower)
        self.cost += lower.T @ self.prices
        self.cost[self.tops] = 0.0
        matrix.data[(accumulate(self.tops, self.prices, n) > 0)[matrix.indices]] = 0.0
        matrix.eliminate_zeros()
        offset = self.scales[0] * self.h[self.first] - self.scales[1] * self.h[self.second]
        return Term(matrix, offset, Kink(self.prices))

    def _bounds(self, rows: Array) -> Bounds:
        entries = self.model.jacobian.pointers[rows]
        slopes = self.jacobian.data[entries]
        limits = 0.0 - self.h[rows] / slopes
        return Bounds(rows, self.model.jacobian.col[entries], slopes, limits).tightest()

    def completed(
        self, z: Array, prices: Array, arguments: list[Array], slopes: list[Array]
    ) -> tuple[Array, Array]:
        """z with its epigraphs, and the multipliers of the model's rows but for the bounds.

        `prices` are those of the equalities, and `slopes` the subgradients of the terms.
        """
        z, y = z.copy(), np.zeros(self.model.m)
        z[self.tops] = 0.0
        h = self.jacobian @ z + self.h
        heights = self.scales[0] * h[self.first], self.scales[1] * h[self.second]
        z[self.tops] = self._signs * np.maximum(*heights)
        y[self.equalities], y[self.inequalities] = prices, slopes[1]
        y[self.first] = slopes[0] * self.scales[0]
        y[self.second] = (self.prices - slopes[0]) * self.scales[1]
        for k, (rows, blocks) in enumerate(self._cones, 2):
            if blocks is None:
                y[rows] = -slopes[k]
            else:
                z[blocks], y[rows] = _around_norm(self.terms[k], arguments[k], slopes[k])
        return z, y


def _around_norm(term: Term, argument: Array, slope: Array) -> tuple[Array, Array]:
    """The entries of U and V, and the multipliers of the cone, for a nuclear norm."""
    piece, places = term.piece, term.places
    assert isinstance(piece, Nuclear) and places is not None
    row, col, _ = triangle(order := sum(piece.shape))
    y = piece.weight / 2 * (row == col)
    y[places] = -slope / np.sqrt(2)
    matrix = np.zeros((order, order))
    matrix[col[places], row[places]] = argument
    values, vectors = np.linalg.eigh(matrix)
    return np.delete(((vectors * abs(values)) @ vectors.T)[row, col], places), y


def _log_determinants(
    operation: OfDefinite, matrix: sp.csr_array, offset: Array, weights: Array
) -> list[Term]:
    found = []
    for first, (kind, used, *_) in zip(operation.firsts, operation.uses, strict=True):
        if weights[first]:
            if kind is not Kind.LOG_DET:
                raise Unread("it has an inverse matrix")
            places = (used.col * (used.col + 1) // 2 + used.row, first + np.arange(len(used)))
            shape = (used.order * (used.order + 1) // 2, len(offset))
            spread = sp.csr_array((np.sqrt(used.counts), places), shape=shape)
            found.append(
                Term(spread @ matrix, spread @ offset, Definite(used.order, -weights[first]))
            )
    return found
