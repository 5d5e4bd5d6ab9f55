"""The rows that are active at a solution, and the optimality conditions on their face."""

from __future__ import annotations

import copy
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..._linalg.sparse import Array, Sparse, accumulate, largest
from ..._model.program import Point
from ..._tape.tape import Trace
from ..tolerances import NEGLIGIBLE_STEP, POLISHED, WEAK
from .hessian import lagrangian_hessian
from .kkt import KktSystem, assemble, equilibrating

_NEWTON_STEPS = 5
_FAINTEST = 1e-7  # the least share of the largest force that a coordinate's forces count for
_FLATTEST = 1e-4  # the same for the typical curvature
_SHORTEST = 1e-2  # and for an auxiliary coordinate's length
_DIGITS = 10  # to which two rows agree if they are one


class Face:
    """The conditions g + J'y = 0 and h in -K, normal to y, linearised at a point.

    On the face, R (J dz + dh) = W m and dy = R'm, for the `directions` R and the compliances W.
    A `weak` row has neither slack nor a multiplier. It is left out of the face.
    """

    def __init__(self, point: Point, y: Array) -> None:
        self.point, self.model = point, point.model
        model, rows = point.model, point.model.rows
        self.lengths = lengths = _lengths(point)
        self.free = np.ones(model.n)
        self.free[model.slacks] = 0.0  # they are no part of the user's problem
        jacobian = point.jacobian.scaled(np.ones(model.m), self.free)
        self.jacobian, self.hessian = jacobian.to_scipy(), lagrangian_hessian(point, y)

        # Each row is measured by its change over a natural length, and each multiplier against
        # the other forces on the coordinates that it acts on.
        slopes = jacobian.absolute().scaled(np.ones(model.m), lengths)
        norms = rows.uniform(slopes.row_norms())
        self.norms = np.where(norms > 0, norms, 1.0)
        edges = np.zeros(model.m)  # of domains, where a curvature may have no limit
        edges[model.domains] = (point.h >= -WEAK * self.norms)[model.domains]
        self._is_steep = slopes.transposed_times(edges) > 0
        bending = self.hessian.absolute().times(lengths * ~self._is_steep) * ~self._is_steep
        forces = (abs(point.gradient) + bending) * lengths
        forces += slopes.transposed_times(rows.uniform(abs(y)))
        forces[model.slacks] = 0.0
        self._forces = np.maximum(forces, _FAINTEST * (largest(forces) or 1.0))
        felt = rows.uniform(slopes.scaled(np.ones(model.m), 1 / self._forces).row_norms())
        self.felt = np.where(felt > 0, felt, 1 / (largest(self._forces) or 1.0))
        self.pointer = y * self.felt + point.h / self.norms

        self.weak, held, released = self._weak_rows(jacobian)
        self._unloaded = held
        self._pointer = self.pointer + WEAK * rows.inward * (1.0 * held - (self.weak | released))
        self.y = rows.project(self.pointer) / self.felt
        self.directions, self.compliance = self._directions(self._pointer, held)

    @cached_property
    def system(self) -> KktSystem:
        model, cancelled = self.model, np.zeros(self.model.n)
        if self.y[~model.linear].any():  # the curvature of the rows may cancel the objective's
            weights = self.point.weights(self.y)
            weights[0] = 0.0
            own = self.point.trace.hessian(weights, exact=True)
            cancelled = np.nan_to_num(abs(own.values[own.pattern.diagonal]), posinf=0)
        return self.factored(self.hessian.to_scipy(), self.directions, self.compliance, cancelled)

    @cached_property
    def held(self) -> Face:
        """The face on which the weak rows are active too."""
        if not self.weak.any():
            return self
        face = copy.copy(self)
        vars(face).pop("system", None)
        pointer = self._pointer + 2 * WEAK * self.model.rows.inward * self.weak
        face.directions, face.compliance = self._directions(pointer, self._unloaded)
        return face

    def factored(
        self, hessian: Any, directions: Any, compliance: Array, cancelled: Array
    ) -> KktSystem:
        """`cancelled` has the sizes of terms that may cancel on the diagonal of `hessian`."""
        model, lengths = self.model, self.lengths
        matrix = assemble(hessian, directions @ self.jacobian, compliance)
        terms = np.maximum(abs(hessian.diagonal()), cancelled)
        curvatures = (terms * lengths**2)[(terms > 0) & ~self._is_steep]
        size = largest(abs(self.point.gradient) * lengths * self.free)
        if len(curvatures):
            size = max(float(np.median(curvatures)), _FLATTEST * size)
        root = np.sqrt(size or 1.0)
        natural = np.concatenate([lengths / root, root / _of_rows(directions, self.norms)])
        sizes = matrix
        if model.rows.cones:  # along a cone's direction, slopes may cancel to rounding
            sizes = assemble(hessian, _ones(directions) @ abs(self.jacobian), compliance)
        scale = equilibrating(sizes, natural, model.n, terms)
        return KktSystem(matrix, scale, model.n, model.operator is None)

    def right_side(self, stationarity: Array, h: Array) -> Array:
        """What the step has to make up for these residuals of the conditions."""
        return -np.concatenate([stationarity * self.free, self.directions @ h])

    def step(self, solution: Array) -> tuple[Array, Array]:
        """dz and dy, from a solution of the `system`."""
        n = self.model.n
        return solution[:n], self.directions.T @ solution[n:]

    @cached_property
    def error(self) -> float:
        stationarity = self.point.stationarity(self.y) * self.free * self.lengths
        apart = self.y * self.felt - self.pointer + self.point.h / self.norms
        return max(largest(abs(stationarity) / self._forces), largest(abs(apart)))

    def _directions(self, pointer: Array, flat: Array) -> tuple[Any, Array]:
        """The `flat` rows have no multiplier, so their cones' curvature counts for nothing."""
        directions, compliance = self.model.rows.face(pointer)
        matrix = directions.to_scipy()
        if (dropped := _of_rows(matrix, flat) & (compliance > 0)).any():
            matrix, compliance = matrix[~dropped], compliance[~dropped]
        return matrix, compliance * _of_rows(matrix, self.norms * self.felt)

    def _weak_rows(self, jacobian: Sparse) -> tuple[Array, Array, Array]:
        """Those on a kink of the projection. The ones that do no harm are held, or released."""
        model, rows, v = self.model, self.model.rows, self.pointer
        shift = WEAK * rows.inward
        bend = rows.project(v + shift) - 2 * rows.project(v) + rows.project(v - shift)
        weak = (rows.uniform(abs(bend)) > WEAK / 100) & ~rows.equality
        held, released = np.zeros((2, model.m), dtype=bool)
        if not weak.any():
            return weak, held, released
        if model.operator:  # where F is defined is no constraint on x
            released[model.domains] = weak[model.domains]
        held = weak & self._opposed()
        (pattern, values), active = jacobian, rows.equality | held
        active |= rows.uniform(rows.project(v - shift) ** 2) > 0
        idle = (self.point.gradient == 0) & (np.arange(model.n) >= model.variables)
        idle[pattern.col[active[pattern.row] & (values != 0)]] = False
        # An epigraph variable that nothing presses on can make way for all of its rows.
        pushes = values * rows.inward[pattern.row] * idle[pattern.col]
        is_smooth = self._normals(v + shift) == 1 if (weak & rows.curved).any() else weak.copy()
        while True:
            weak &= ~(held | released)
            up, down = (
                accumulate(pattern.col, weak[pattern.row] & (side * pushes > 0), model.n)
                for side in (1, -1)
            )
            yields = weak[pattern.row] & (pushes != 0) & (up * down == 0)[pattern.col]
            if not yields.any():
                return weak, held, released
            follows = yields & (up + down == 1)[pattern.col]  # so it may stay on the graph
            held |= (rows.uniform(accumulate(pattern.row, follows, model.m)) > 0) & is_smooth
            released |= (rows.uniform(accumulate(pattern.row, yields, model.m)) > 0) & ~held

    def _normals(self, pointer: Array) -> Array:
        """For each row, how many normals its cone has on a face."""
        rows = self.model.rows
        cones = rows.uniform(np.arange(rows.size))
        directions, compliance = rows.face(pointer)
        return accumulate(_of_rows(directions.to_scipy(), cones), compliance == 0, rows.size)[cones]

    def _opposed(self) -> Array:
        """The pairs of tight inequalities that make an equation, as equal bounds do."""
        tight = self.model.rows.inequality & (self.point.h >= -WEAK * self.norms)
        probe = np.random.default_rng(0).normal(size=self.model.n) * self.lengths
        marks = np.round(self.jacobian @ probe / self.norms, _DIGITS)
        return tight & np.isin(marks, -marks[tight])


def _lengths(point: Point) -> Array:
    """An auxiliary coordinate is no shorter than its rows suggest, however close to 0 it is."""
    model, lengths = point.model, point.lengths
    (pattern, slopes), own = point.jacobian.absolute(), model.jacobian.col < model.variables
    norms = pattern.row_max(slopes * lengths[pattern.col] * own)[pattern.row]
    telling = ~own & (norms * slopes > 0)
    least = np.full(model.n, np.inf)
    np.minimum.at(least, pattern.col[telling], norms[telling] / slopes[telling])
    return np.maximum(lengths, _SHORTEST * np.nan_to_num(least, posinf=0))


def _ones(matrix: Any) -> Any:
    return sp.csr_array((np.ones(matrix.nnz), matrix.indices, matrix.indptr), shape=matrix.shape)


def _of_rows(directions: Any, values: Array) -> Array:
    """For each direction, the value that all the rows of its cone have."""
    return values[directions.indices[directions.indptr[:-1]]]


def polished(point: Point, y: Array) -> tuple[Face, bool]:
    """The face after Newton steps to full accuracy, and whether they converged.

    Only then can a small multiplier be told from none, or weak curvature from a flat direction.
    """
    best = face = Face(point, y)
    for _ in range(_NEWTON_STEPS):
        if face.error <= POLISHED:
            return face, True
        if not face.system.is_usable:
            break
        point = face.point
        right = face.right_side(point.stationarity(face.y), point.h)
        dz, dy = face.step(face.system.solve(right))
        if max(largest(abs(dz) / face.lengths), largest(abs(dy) * face.felt)) <= NEGLIGIBLE_STEP:
            return face, True
        moved = point.program.on(Trace(point.model.tape, point.trace.slots, point.z + dz))
        if not moved.is_regular:
            break
        face = Face(moved, face.y + dy)
        best = min(best, face, key=lambda face: face.error)
    return best, best.error <= NEGLIGIBLE_STEP
