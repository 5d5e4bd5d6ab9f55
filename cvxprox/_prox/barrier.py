"""A distance on the gap to each bound, which keeps the iterates inside the box.

A point is held with its gaps, which keep their relative accuracy where z has lost it. Newton steps
move them in their logarithms. The engines cannot resolve a gap of 1e-20, so they see the distance
with its curvature frozen below `_RESOLVED`.
"""

from __future__ import annotations

import warnings

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from .._errors import ModelError
from .._linalg.roots import increasing_root
from .._linalg.sparse import Array, accumulate
from .._model import blame
from .._model.box import Bounds
from .._model.model import Model
from .._model.program import Point, Program, Term
from .._verdict.measures import objective_unit
from ..distances import Distance
from .geometry import INSIDE, Geometry, SeparableTerm, Sides
from .notation import Notation, Position

_RESOLVED = 1e-10  # of a natural length
_PINNING = 1e5  # a slope, relative to the objective's, that holds a coordinate at its bound
_GROWTH = 1e3  # the most that one move may multiply a gap or its natural length by
_SHORT = 1e-8  # the least share of a box's width that one move leaves to the far bound


class Barrier(Geometry):
    def __init__(self, plain: Program, distance: Distance, units: Array) -> None:
        super().__init__(plain, distance, units)
        model, name = plain.model, type(distance).__name__
        self.floor = distance._floor or 0.0
        bounds, replaced = _bounds(model), model.box.inequalities
        self.bounds = bounds = bounds.where(distance._acts_on(bounds.column))
        self.replaced = replaced.row[distance._acts_on(replaced.column)]
        self.of_gaps = distance._on(bounds.column)
        self.sides = Sides(bounds.column, -np.sign(bounds.slope), bounds.limit)
        paired = (bounds.column[1:] == bounds.column[:-1]).nonzero()[0]
        self.is_one_sided = not len(paired)
        self.opposite = np.arange(len(bounds.row))
        self.opposite[paired], self.opposite[paired + 1] = paired + 1, paired
        self.width = np.full(len(bounds.row), np.inf)
        self.width[paired] = self.width[paired + 1] = np.diff(bounds.limit)[paired]
        self.length = np.minimum(np.maximum(abs(bounds.limit), units[bounds.column]), self.width)
        if (self.width <= 0).any():
            shut = accumulate(bounds.column, (self.width <= 0) + 0.0, model.n)
            raise ModelError(
                f"{name} needs a start strictly inside the bounds, and those of "
                f"{blame.variables(model, shut)} leave no room. State a fixed entry as an "
                "equality, or use the Euclidean distance."
            )
        if not len(bounds.row):
            warnings.warn(
                f"{name} acts on nothing, as no variable has a bound, so the steps are Euclidean. "
                "Give a variable `nonneg=True` or `bounds=`, or add a bound such as x >= 0.",
                stacklevel=2,
            )

    def outside(self, z: Array) -> Array:
        return accumulate(self.sides.column, (self.sides.gaps(z) <= 0) + 0.0, len(z)) > 0

    def position(self, z: Array, known: Position | None = None) -> Position:
        """Coordinates that are those of the `known` position have its gaps."""
        column, sign, limit = self.sides
        if (outside := self.sides.gaps(z) <= 0).any():
            z = z.copy()
            z[column[outside]] = (limit + sign * INSIDE * self.length)[outside]
        gaps = np.maximum(self.sides.gaps(z), self.floor)
        if known is not None:
            gaps = np.where(z[column] == known.z[column], known.gaps, gaps)
        return Position(z, gaps)

    def nearby(self, z: Array, centre: Position) -> Position:
        """A gap that a conic solver has lost is small, and no larger than the centre's."""
        gaps = self.sides.gaps(z)
        lost = (gaps <= self.floor).nonzero()[0]
        values = np.minimum(centre.gaps, _RESOLVED * self.length)[lost]
        return self.placed(z, gaps, lost, np.maximum(values, self.floor))

    def curvature(self, x: Position) -> Array:
        column, n = self.sides.column, self.model.n
        total = accumulate(column, self.of_gaps._derivatives(x.gaps, x.gaps)[2], n)
        return np.where(np.bincount(column, minlength=n), total, 1.0)

    def term(self, x: Position, step: Array | float, linear: Array | None) -> Term:
        if not len(x.gaps):
            return super().term(x, step, linear)
        return GapTerm(self, x, self.model.multiplicity / step, linear)

    def natural_size(self, x: Position, lengths: Array) -> float:
        """At gaps of their natural length, however near a bound x is."""
        if not len(gaps := self.length):
            return super().natural_size(x, lengths)
        return float(np.median(self.of_gaps._derivatives(gaps, gaps)[2] * gaps * gaps))

    def stated(self, symbols: Notation) -> cp.Expression:
        return cp.sum(self.stated_by_coordinate(symbols))

    def stated_by_coordinate(self, symbols: Notation) -> cp.Expression:
        (column, sign, limit), u = self.sides, symbols.coordinates
        if not len(column):
            return super().stated_by_coordinate(symbols)
        is_whole = np.array_equal(column, np.arange(u.size))
        gaps = u if is_whole else u[column]
        gaps = gaps - limit if limit.any() else gaps
        gaps = gaps if (sign > 0).all() else cp.multiply(sign, gaps)
        name = "centre" if gaps is u else "gaps"
        least = self.distance._least_stated * self.length
        centres = symbols.parameter(
            name, lambda call: np.maximum(call.centre.gaps, least), pos=True
        )
        shares = self.of_gaps._expression(gaps, centres)
        if not is_whole:
            shares = _scatter(column, u.size) @ shares
        if len(free := np.setdiff1d(np.arange(u.size), column)):
            shares += _scatter(free, u.size) @ (cp.square(u[free] - symbols.centre[free]) / 2)
        return symbols.counted(shares)

    def nearest(self, gaps: Array) -> Array:
        """For each bounded coordinate, the side that it is closer to."""
        if self.is_one_sided:
            return self.opposite
        far = gaps[self.opposite]
        return ((gaps < far) | ((gaps == far) & (np.arange(len(far)) <= self.opposite))).nonzero()[
            0
        ]

    def placed(self, z: Array, gaps: Array, sides: Array, values: Array) -> Position:
        """The position whose gaps on some `sides`, one for a coordinate at most, are `values`."""
        column, sign, limit = (part[sides] for part in self.sides)
        z, gaps, moved = z.copy(), gaps.copy(), limit + sign * values
        z[column] = np.where(moved == limit, np.nextafter(limit, sign * np.inf), moved)
        gaps[self.opposite[sides]] = self.width[sides] - values
        gaps[sides] = values
        return Position(z, gaps)


def _bounds(model: Model) -> Bounds:
    """The stated bounds and, for a coordinate that has none, those of the atoms' domains."""
    stated, pattern = model.box.inequalities, model.jacobian
    rows = model.domains[model.linear[model.domains] & (pattern.counts[model.domains] == 1)]
    entries = pattern.pointers[rows]
    column = pattern.col[entries]
    if not (wanted := (column < model.variables) & ~np.isin(column, stated.column)).any():
        return stated.tightest()
    origin = model.origin()
    slope = origin.jacobian[model.jacobian_entries][entries]
    implied = Bounds(rows, column, slope, 0.0 - origin.outputs[1 + rows] / slope)
    implied = implied.where(wanted & np.isfinite(implied.limit))
    return Bounds(*map(np.concatenate, zip(stated, implied, strict=True))).tightest()


def _scatter(places: Array, size: int) -> sp.csc_array:
    count = len(places)
    return sp.csc_array((np.ones(count), places, np.arange(count + 1)), shape=(size, count))


class GapTerm(SeparableTerm):
    def __init__(self, barrier: Barrier, x: Position, weights: Array, linear: Array | None) -> None:
        super().__init__(barrier.of_gaps, barrier.sides, x, weights, linear)
        self.barrier = barrier
        self.keep_inside(barrier.bounds, barrier.replaced)
        self._resolved = np.maximum(_RESOLVED * barrier.length, barrier.floor)
        self._pinned, self._pinning = np.zeros(len(x.gaps), dtype=bool), x.gaps

    def pin(self, point: Point) -> None:
        """Puts a gentler slope in place of one that dwarfs the objective's, and would drown it."""
        if (self.centres < self._resolved).any() and not self._pinned.any():
            other_slope = steepest(point) / point.lengths[self.sides.column]
            self._pinning = _PINNING * other_slope / self.weights
            self._pinned = self._derivatives(0 * self.centres)[1] > self._pinning

    def _derivatives(self, gaps: Array) -> tuple[Array, Array, Array]:
        resolved = np.maximum(gaps, self._resolved)
        value, slope, curvature = super()._derivatives(resolved)
        rest = gaps - resolved
        value, slope = value + rest * (slope + rest * curvature / 2), slope + rest * curvature
        if (pinned := self._pinned).any():
            value[pinned], slope[pinned] = (self._pinning * gaps)[pinned], self._pinning[pinned]
            curvature[pinned] = 0.0
        return value, slope, curvature

    def own_slope(self, sides: Array, u: Array) -> tuple[Array, Array]:
        """The term's exact slope along the gaps u on some `sides`, and its derivative in log u."""
        barrier, distance = self.barrier, self.distance._on(sides)
        _, slope, curvature = distance._derivatives(u, self.centres[sides])
        if not barrier.is_one_sided:
            far = barrier.opposite[sides]
            other = np.where(far == sides, self.centres[far], barrier.width[sides] - u)
            _, back, bend = distance._derivatives(other, self.centres[far])
            slope, curvature = slope - back, curvature + np.where(far == sides, 0, bend)
        weights = self.weights[sides]
        return weights * slope, weights * (curvature * u)

    def balanced(
        self,
        sides: Array,
        u: Array,
        other_slope: Array,
        stiffness: Array,
        entropic: Array,
        guess: Array,
    ) -> Array:
        """Solves other_slope + stiffness (v - u) + entropic log(v / u) + own_slope(v) = 0."""
        barrier, start = self.barrier, np.log(u)

        def balance(logarithm: Array) -> tuple[Array, Array]:
            v = np.exp(logarithm)
            slope, bend = self.own_slope(sides, v)
            value = other_slope + stiffness * (v - u) + entropic * (logarithm - start) + slope
            return value, stiffness * v + entropic + bend

        most = _GROWTH * np.maximum(u, barrier.length[sides])
        high = np.log(np.minimum(most, (1 - _SHORT) * barrier.width[sides]))
        low = np.full(len(u), np.log(barrier.floor))
        root = low.copy()
        if (above := ~(balance(low)[0] >= 0)).any():
            root = increasing_root(balance, low, np.where(above, high, low), np.log(guess))
        return np.where(above, np.maximum(np.exp(root), barrier.floor), barrier.floor)


def steepest(point: Point) -> float:
    """The most that the objective changes over a natural length."""
    return max(float((abs(point.gradient) * point.lengths).max()), objective_unit(point))
