"""Lays a distance over a model's box.

A point is held with its gaps to the bounds, which keep their relative accuracy where z has lost it.
Engines cannot resolve a gap of 1e-20, so they see the distance with its curvature frozen below
`_RESOLVED`, and the gaps that come out small are then solved for again, in their logarithms.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from .._errors import ModelError
from .._linalg.roots import increasing_root
from .._linalg.sparse import Array, Sparse, accumulate, largest
from .._model import blame
from .._model.program import Point, Program, QuadraticTerm, Term
from .._model.units import generic_point
from .._verdict.residuals import Iterate
from ..distances import Distance, Euclidean

_RESOLVED = 1e-10
_SMALL = 1e-4  # a gap that is solved for again
_ROUNDS, _SETTLED = 8, 1e-9  # of doing so, and the relative change that ends them
_CLOSE = 1e-4  # a move, relative to the gap
_INSIDE = 1e-2  # where a start on or beyond a bound is put
_PINNING = 1e5  # a slope, relative to the objective's, that holds a coordinate at its bound


class Position(NamedTuple):
    z: Array
    gaps: Array


class Geometry:
    """The Euclidean distance, to which bounds are ordinary constraints."""

    def __init__(self, plain: Program, distance: Distance) -> None:
        self.plain, self.model, self.distance = plain, plain.model, distance
        self._metric = None
        if isinstance(distance, Euclidean) and distance.metric is not None:
            selection = self.model.selection.to_scipy()
            distance._check_size(selection.shape[0])
            self._metric = Sparse.from_scipy(selection.T @ distance.metric @ selection)

    @staticmethod
    def of(plain: Program, distance: Distance) -> Geometry:
        if isinstance(distance, Euclidean):
            return Geometry(plain, distance)
        return (Unshifted if distance._floor is None else Barrier)(plain, distance)

    def start(self, z: Array) -> Position:
        return Position(z, z[:0])

    def curvature(self, x: Position) -> Array:
        """d''(x, x) for each coordinate."""
        if self._metric is not None:
            raise ModelError("This method needs a separable distance. Leave out the `metric`.")
        return np.ones(self.model.n)

    def term(self, x: Position, alpha: Array | float) -> Term:
        """D(u, x) / alpha."""
        if self._metric is None:
            return QuadraticTerm(self.model.multiplicity / alpha, x.z)
        return QuadraticTerm(self._metric._replace(values=self._metric.values / alpha), x.z)

    def finish(self, solution: Iterate) -> tuple[Position, Array]:
        """The next point, and the multipliers of the user's problem, from a subproblem's."""
        return Position(solution.z, solution.z[:0]), solution.y

    def relax(self, x: Position, target: Position, rho: float) -> Position:
        """(1 - rho) x + rho target, unless that leaves the distance's domain."""
        if rho == 1:
            return target
        relaxed = Position(*((1 - rho) * a + rho * b for a, b in zip(x, target, strict=True)))
        return relaxed if (relaxed.gaps > 0).all() else target


class Unshifted(Geometry):
    """A Bregman distance that acts on the coordinates themselves."""

    def start(self, z: Array) -> Position:
        model, own = self.model, slice(self.model.variables)
        z, inside = z.copy(), generic_point(model)[own]
        for share in (0.0, _INSIDE, 0.5, 1.0):
            outside = ~self.distance._is_inside(z[own])
            z[own] += outside * share * (inside - z[own])
        if (outside := ~self.distance._is_inside(z[own])).any():
            raise ModelError(
                f"The start of {blame.variables(model, outside + 0.0)} is not inside the "
                "domain of the distance. Set `value` to a point at which `h` has a slope."
            )
        return super().start(z)

    def curvature(self, x: Position) -> Array:
        own = x.z[: self.model.variables]
        return np.pad(self.distance._derivatives(own, own)[2], (0, self.model.n - len(own)))

    def term(self, x: Position, alpha: Array | float) -> Term:
        own = np.arange(self.model.variables)
        sides = _Sides(own, np.ones(len(own)), np.zeros(len(own)), np.full(len(own), -np.inf))
        term = _DistanceTerm(self.distance, sides, x.z, x.z[own], self.model.multiplicity / alpha)
        term.interior = self._edges
        return term

    @cached_property
    def _edges(self) -> Array:
        """The bounds that the distance's domain does not reach."""
        bounds = self.model.box.inequalities
        return (
            bounds.row[~self.distance._is_inside(bounds.limit)] if len(bounds.row) else bounds.row
        )


class _Sides(NamedTuple):
    """Gap k is sign[k] * (z[column[k]] - limit[k]). Below resolved[k] its curvature is frozen."""

    column: Array
    sign: Array
    limit: Array
    resolved: Array

    def gaps(self, z: Array) -> Array:
        return self.sign * (z[self.column] - self.limit)


class _DistanceTerm(Term):
    def __init__(
        self, distance: Distance, sides: _Sides, centre: Array, gaps: Array, weights: Array
    ) -> None:
        self.distance, self.sides, self.centre, self.gaps = distance, sides, centre, gaps
        self.weights = weights[sides.column]
        self._euclidean = weights.copy()
        self._euclidean[sides.column] = 0.0
        self._pinned, self._pinning = np.zeros(len(gaps), dtype=bool), gaps

    def pin(self, force: float) -> None:
        """Puts a gentler slope in place of one that dwarfs the objective's, and would drown it."""
        self._pinning = _PINNING * force / self.weights
        self._pinned = self._derivatives_at(0 * self.gaps)[1] > self._pinning

    def _derivatives(self, z: Array) -> tuple[Array, Array, Array]:
        return self._derivatives_at(self.sides.gaps(z))

    def _derivatives_at(self, gaps: Array) -> tuple[Array, Array, Array]:
        resolved = np.maximum(gaps, self.sides.resolved)
        value, slope, curvature = self.distance._derivatives(resolved, self.gaps)
        # Near its centre a distance is the difference of far larger terms, but its slopes are not.
        move = resolved - self.gaps
        taylor = move * (4 * slope - move * curvature) / 6
        value = np.where(abs(move) < _CLOSE * abs(self.gaps), taylor, value)
        rest = gaps - resolved
        value, slope = value + rest * (slope + rest * curvature / 2), slope + rest * curvature
        if (pinned := self._pinned).any():
            value[pinned], slope[pinned] = (self._pinning * gaps)[pinned], self._pinning[pinned]
            curvature[pinned] = 0.0
        return value, slope, curvature

    def value(self, z: Array) -> float:
        return self.weights @ self._derivatives(z)[0] + self._euclidean @ (z - self.centre) ** 2 / 2

    def gradient(self, z: Array) -> Array:
        slopes = self.weights * self.sides.sign * self._derivatives(z)[1]
        return accumulate(self.sides.column, slopes, len(z)) + self._euclidean * (z - self.centre)

    def hessian(self, z: Array) -> Array:
        curvatures = self.weights * self._derivatives(z)[2]
        return accumulate(self.sides.column, curvatures, len(z)) + self._euclidean

    def expression(self, u: cp.Expression) -> cp.Expression:
        column, sign, limit, _ = self.sides
        gaps = cp.multiply(sign, u[column] - limit)
        total = self.weights @ self.distance._expression(gaps, cp.Constant(self.gaps))
        euclidean = QuadraticTerm(self._euclidean, self.centre)
        return total + euclidean.expression(u) if self._euclidean.any() else total


class Barrier(Geometry):
    """A distance on the gap to each bound, which keeps the iterates inside the box."""

    def __init__(self, plain: Program, distance: Distance) -> None:
        super().__init__(plain, distance)
        model = plain.model
        self._floor = distance._floor or 0.0
        self._bounds = bounds = model.box.inequalities.tightest()
        paired = (bounds.column[1:] == bounds.column[:-1]).nonzero()[0]
        self._opposite = np.arange(len(bounds.row))
        self._opposite[paired], self._opposite[paired + 1] = paired + 1, paired
        self._width = np.full(len(bounds.row), np.inf)
        self._width[paired] = self._width[paired + 1] = (
            bounds.limit[paired + 1] - bounds.limit[paired]
        )
        if (self._width <= 0).any():
            shut = accumulate(bounds.column, (self._width <= 0) + 0.0, model.n)
            raise ModelError(
                f"{type(distance).__name__} needs a start strictly inside the bounds, and those of "
                f"{blame.variables(model, shut)} leave no room. State a fixed entry as an "
                "equality, or use the Euclidean distance."
            )
        self._unit = np.minimum(np.maximum(abs(bounds.limit), 1.0), self._width)
        resolved = np.maximum(_RESOLVED * self._unit, self._floor)
        self._sides = _Sides(bounds.column, -np.sign(bounds.slope), bounds.limit, resolved)

    def start(self, z: Array) -> Position:
        column, sign, limit, _ = self._sides
        z, outside = z.copy(), self._sides.gaps(z) <= 0
        z[column[outside]] = (limit + sign * _INSIDE * self._unit)[outside]
        return Position(z, np.maximum(self._sides.gaps(z), self._floor))

    def curvature(self, x: Position) -> Array:
        column, n = self._sides.column, self.model.n
        total = accumulate(column, self.distance._derivatives(x.gaps, x.gaps)[2], n)
        return np.where(np.bincount(column, minlength=n), total, 1.0)

    def term(self, x: Position, alpha: Array | float) -> Term:
        weights = self.model.multiplicity / alpha
        if not len(x.gaps):
            return QuadraticTerm(weights, x.z)
        term = _DistanceTerm(self.distance, self._sides, x.z, x.gaps, weights)
        term.interior = self._bounds.row
        if (x.gaps < self._sides.resolved).any():
            term.pin(max(1.0, largest(abs(self.plain.at(x.z).gradient))))
        return term

    def finish(self, solution: Iterate) -> tuple[Position, Array]:
        term, (column, sign, limit, _) = solution.point.program.term, self._sides
        if not isinstance(term, _DistanceTerm):
            return super().finish(solution)
        z, y = solution.z.copy(), solution.y.copy()
        y[self.model.box.inequalities.row] = 0.0
        gaps = np.maximum(self._sides.gaps(z), self._floor)
        small = (gaps < _SMALL * self._unit).nonzero()[0]
        point = self.plain.on(solution.point.trace)
        for _ in range(_ROUNDS if len(small) else 0):
            before, gaps[small] = gaps[small], self._small_gaps(term, small, point, y)
            far = self._opposite[small]
            gaps[far] = np.where(far == small, gaps[small], self._width[small] - gaps[small])
            inside = np.nextafter(limit[small], sign[small] * np.inf)
            moved = limit[small] + sign[small] * gaps[small]
            z[column[small]] = np.where(moved == limit[small], inside, moved)
            point = self.plain.at(z.copy())
            if largest(abs(gaps[small] / before - 1)) <= _SETTLED:
                break
        # gamma lies in T(x+): its positive and negative parts are the multipliers of the bounds.
        gamma = point.stationarity(y)
        y[self._bounds.row] = np.maximum(-gamma[column] / self._bounds.slope, 0)
        return Position(point.z, gaps), y

    def _small_gaps(self, term: _DistanceTerm, which: Array, point: Point, y: Array) -> Array:
        """Solves gamma + grad D / alpha = 0 in each logarithm, for a model of gamma near `point`.

        Curvature beyond the size of the gradient is taken to be an entropy's, linear in log u.
        """
        column, far, width = self._sides.column[which], self._opposite[which], self._width[which]
        gaps = np.maximum(self._sides.gaps(point.z)[which], self._floor)
        gamma = point.stationarity(y)
        force, steepest = self._sides.sign[which] * gamma[column], largest(abs(point.gradient))
        bending = point.hessian(y).absolute().times(np.ones(len(gamma)))[column]
        ordinary = np.minimum(bending, max(steepest, 1.0))
        stiffness, entropic = ordinary + steepest, (bending - ordinary) * gaps
        weights, two_sided = term.weights[which], far != which

        def balance(logarithm: Array) -> tuple[Array, Array]:
            u = np.exp(logarithm)
            _, slope, curvature = self.distance._derivatives(u, term.gaps[which])
            if two_sided.any():
                other = np.where(two_sided, width - u, term.gaps[far])
                _, back, bend = self.distance._derivatives(other, term.gaps[far])
                slope, curvature = slope - back, curvature + np.where(two_sided, bend, 0)
            value = force + stiffness * (u - gaps) + entropic * (logarithm - np.log(gaps))
            return value + weights * slope, (stiffness + weights * curvature) * u + entropic

        low, high = np.full(len(gaps), np.log(self._floor)), np.log(self._unit[which] / 2)
        return np.exp(increasing_root(balance, low, high, np.log(gaps)))
