"""The rows that are active at a solution, and the optimality conditions on their face."""

from __future__ import annotations

import copy
from functools import cached_property

import numpy as np

from ..._kkt.saddle import SaddlePoint
from ..._linalg.sparse import Array, Multiplier, Pattern, Sparse, largest, ragged
from ..._model.program import Point
from ..tolerances import CONSISTENT, WEAK
from .hessian import lagrangian_hessian
from .kkt import MOST_GROWTH, KktSystem, equilibrating
from .scales import Scales
from .weak import weak_rows

_FLATTEST = 1e-4  # the least share of the objective's slope that its typical curvature counts for


class Face:
    """The conditions g + J'y = 0 and h in -K, normal to y, linearised at a point.

    On the face, R (J dz + dh) = W m and dy = R'm, for the `directions` R and inverse penalties W.
    The rows that are `weak` are left out of it. The face is that of the projection of v = y + h,
    both scaled, on the dual cone.
    """

    def __init__(self, point: Point, y: Array) -> None:
        self.point, self.model, rows = point, point.model, point.model.rows
        self.free = np.ones(self.model.n)
        self.free[self.model.slacks] = 0.0  # they are no part of the user's problem
        pattern, slopes = point.jacobian
        self.jacobian = Sparse(pattern, slopes * self.free[pattern.col])
        self.hessian = lagrangian_hessian(point, y)
        self.scales = scales = Scales.at(point, y, self.jacobian, self.hessian)
        self.v = y * scales.dual_weights + point.h / scales.norms
        self.y = rows.project(self.v) / scales.dual_weights
        self.weak, self._held, released = weak_rows(
            point, self.jacobian, y * scales.dual_weights, scales
        )
        self._select(self._held, self.weak | released)
        stationarity = point.stationarity(self.y) * self.free * scales.lengths / scales.terms
        self.error = max(largest(abs(stationarity)), largest(abs(self.y - y) * scales.dual_weights))

    def _select(self, held: Array, released: Array) -> None:
        rows, self._released = self.model.rows, released
        shift = 2 * WEAK * rows.inward * (1.0 * held - released)
        directions, inverse_penalty = rows.face(self.v + shift)
        # Without a multiplier, the curvature of a cone counts for nothing.
        if not (kept := (inverse_penalty == 0) | ~of_cones(directions, self._held)).all():
            directions, inverse_penalty = (
                some_rows(directions, kept.nonzero()[0]),
                inverse_penalty[kept],
            )
        self.directions = directions
        self.inverse_penalty = inverse_penalty * of_cones(
            directions, self.scales.norms * self.scales.dual_weights
        )

    @cached_property
    def with_weak_rows(self) -> Face:
        """The face on which they are active too."""
        if not self.weak.any():
            return self
        face = copy.copy(self)
        vars(face).pop("system", None)
        face._select(self._held | self.weak, self._released & ~self.weak)
        return face

    @property
    def normals(self) -> Sparse:
        """The directions in which the slack cannot move at all."""
        return some_rows(self.directions, np.flatnonzero(self.inverse_penalty == 0))

    @cached_property
    def system(self) -> KktSystem:
        terms = _diagonal(self.hessian)
        if self.y[~self.model.linear].any():  # the rows' curvature may cancel the objective's
            weights = self.point.weights(self.y)
            weights[0] = 0.0
            terms = np.maximum(terms, _diagonal(self.point.trace.hessian(weights, exact=True)))
        return self.factored(self.hessian, self.directions, self.inverse_penalty, terms)

    @property
    def is_flat(self) -> bool:
        """Whether the user's variables can move among solutions."""
        system, own = self.system, slice(self.model.variables)
        return largest(abs(system.null[own]) / system.scale[own]) > CONSISTENT

    def factored(
        self, hessian: Sparse, directions: Sparse, inverse_penalty: Array, terms: Array
    ) -> KktSystem:
        """`terms` are the sizes of what adds up to the diagonal of `hessian`."""
        model, jacobian, (lengths, _, norms, _, is_steep) = self.model, self.jacobian, self.scales
        if model.rows.cones:
            active = Multiplier()(directions, jacobian)
        else:
            active = some_rows(jacobian, directions.pattern.col)
        saddle = SaddlePoint(hessian.pattern, active.pattern, model.operator is None)
        matrix = saddle.assembled(hessian.values, active.values, inverse_penalty)
        size = largest(abs(self.point.gradient) * lengths * self.free)
        if len(curvatures := (terms * lengths**2)[(terms > 0) & ~is_steep]):
            size = max(float(np.median(curvatures)), _FLATTEST * size)
        root = np.sqrt(size or 1.0)
        natural = np.concatenate([lengths / root, root / of_cones(directions, norms)])
        scale = equilibrating(matrix, natural, model.n, terms)
        if model.rows.cones:  # along a cone's direction, slopes may cancel to rounding
            slopes = jacobian.pattern.row_max(abs(jacobian.values) * scale[jacobian.pattern.col])
            most = MOST_GROWTH / of_cones(directions, model.rows.uniform(slopes))
            scale[model.n :] = np.minimum(scale[model.n :], most)
        return KktSystem(matrix, scale, model.n, saddle.factors)

    def right_side(self, stationarity: Array, h: Array) -> Array:
        """What the step has to make up for these residuals of the conditions."""
        return -np.concatenate([stationarity * self.free, self.directions.times(h)])

    def step(self, solution: Array) -> tuple[Array, Array]:
        """dz and dy, from a solution of the `system`."""
        n = self.model.n
        return solution[:n], self.directions.transposed_times(solution[n:])

    def solve(self, stationarity: Array, h: Array | None = None) -> tuple[Array, Array]:
        """The step that makes up for these residuals."""
        h = np.zeros(self.model.m) if h is None else h
        return self.step(self.system.solve(self.right_side(stationarity, h)))

    def length(self, dz: Array) -> float:
        return largest(abs(dz) / self.scales.lengths)


def of_cones(directions: Sparse, values: Array) -> Array:
    """For each direction, the value that all the rows of its cone have."""
    pattern = directions.pattern
    return values[pattern.col[pattern.pointers[:-1]]]


def touched(directions: Sparse, which: Array | bool = True) -> Array:
    """The rows on which some of the directions act."""
    chosen = np.broadcast_to(which, directions.pattern.shape[0])
    return directions.absolute().transposed_times(chosen) > 0


def some_rows(matrix: Sparse, rows: Array) -> Sparse:
    pattern = matrix.pattern
    row, entries = ragged(pattern.pointers[rows], pattern.counts[rows])
    shape = (len(rows), pattern.shape[1])
    return Sparse(Pattern(row, pattern.col[entries], shape), matrix.values[entries])


def _diagonal(matrix: Sparse) -> Array:
    sizes = abs(matrix.values[matrix.pattern.diagonal])
    return np.where(np.isfinite(sizes), sizes, 0.0)
