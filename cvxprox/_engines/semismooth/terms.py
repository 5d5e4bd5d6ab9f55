"""Finds in a compiled model the atoms that it is a sum of, however it was written.

A coordinate with a cost that stands in two inequalities and nowhere else is the epigraph of a kink,
whether CVXPY made it for `abs` or the user wrote it as a slack.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack

from ..._cones import SecondOrder, Semidefinite
from ..._linalg.sparse import Array, Sparse, accumulate
from ..._model.box import Bounds
from ..._model.infinite import ABSENT
from ..._model.program import Point
from ..._tape import diagnostics
from ..._tape import operations as ops
from .pieces import InSecondOrder, InSemidefinite, Kink, Piece, Smooth

_CONES = {SecondOrder: InSecondOrder, Semidefinite: InSemidefinite}
_LARGEST_FORM = 3000  # the order of a quadratic form that is factored
_FULL = 0.2  # the share of its entries from which that pays


class Unread(Exception):
    """The model is not of this kind, for the reason given."""


class Term(NamedTuple):
    """piece(u) + curvature'u^2 / 2 at u = matrix z + offset."""

    matrix: sp.csr_array
    offset: Array
    piece: Piece | None
    curvature: Array | float = 0.0


class Terms:
    """Minimise cost'z + curvature'z^2 / 2 and the `terms`, within bounds and on the equalities.

    The terms begin with the kinks, the inequalities and the cones.
    """

    def __init__(self, origin: Point) -> None:
        self.model = model = origin.model
        if not model.linear.all() or any(type(cone) not in _CONES for cone in model.rows.cones):
            raise Unread("its constraints are more than linear rows and symmetric cones")
        self.jacobian, self.h = origin.jacobian.to_scipy(), origin.h
        self.cost, self.curvature = np.zeros((2, model.n))
        smooth = self._quadratic(origin) if model.quadratic else self._smooth(origin)
        is_open = model.rows.inequality & (origin.h > -ABSENT / 10)
        is_open[model.open_domains] = False  # which a smooth piece keeps to by itself
        kinks = self._kinks(is_open, smooth)
        is_open[self.first] = is_open[self.second] = False
        is_bound = is_open & (model.jacobian.counts == 1)
        is_bound[is_bound] = self.jacobian.data[model.jacobian.pointers[:-1][is_bound]] != 0
        self.bounds = self._bounds(np.flatnonzero(is_bound))
        self.equalities = np.flatnonzero(model.rows.equality)
        self.inequalities = rows = np.flatnonzero(is_open & ~is_bound)
        walls = Term(self.jacobian[rows], self.h[rows], Kink(np.full(len(rows), np.inf)))
        cones = [
            Term(-self.jacobian[cone.rows], -self.h[cone.rows], _CONES[type(cone)](cone))
            for cone in model.rows.cones
        ]
        self.terms = [kinks, walls, *cones, *smooth]

    def _quadratic(self, origin: Point) -> list[Term]:
        self.cost = origin.gradient.copy()
        pattern, values = hessian = origin.hessian(np.zeros(self.model.m))
        self.curvature = values[pattern.diagonal]
        coupled = np.unique(pattern.row[(pattern.row != pattern.col) & (values != 0)])
        if not len(coupled):
            return []
        block = hessian.to_scipy()[coupled][:, coupled]
        if len(coupled) > _LARGEST_FORM or block.nnz < _FULL * len(coupled) ** 2:
            raise Unread("its quadratic form is sparse")
        factor, order, rank, _ = lapack.dpstrf(block.toarray())
        self.curvature[coupled] = 0.0
        entries = sp.coo_array(np.triu(factor)[:rank])
        places = (entries.row, coupled[order - 1][entries.col])
        matrix = sp.csr_array((entries.data, places), shape=(rank, self.model.n))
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
                if isinstance(operation, ops.Product) and not is_moving.reshape(2, -1).all(0).any():
                    slopes[inputs] = np.where(is_moving, trace._slopes[depth][inputs], 0.0)
                    continue
                own = weights[slots][operation.owner]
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
        is_plain = len(weights) == operation.size and not operation.is_relative
        if not (is_plain and operation.domain in (ops.Operation.domain, ops.POSITIVE)):
            raise Unread("it has a smooth atom of several arguments")
        return [Term(matrix, offset, Smooth(operation, weights))]

    def _kinks(self, is_open: Array, smooth: list[Term]) -> Term:
        """cost * max(a, b) is cost * b plus a kink in a - b."""
        (pattern, values), n = Sparse(self.model.jacobian, self.jacobian.data), self.model.n
        uses = np.bincount(pattern.col, minlength=n) + 3 * (self.curvature != 0)
        for term in smooth:
            uses[term.matrix.indices] += 3
        entries = np.flatnonzero(((uses == 2) & (self.cost != 0))[pattern.col])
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

    def completed(self, z: Array, prices: Array, slopes: list[Array]) -> tuple[Array, Array]:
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
        for cone, slope in zip(self.model.rows.cones, slopes[2:], strict=False):
            y[cone.rows] = -slope
        return z, y
