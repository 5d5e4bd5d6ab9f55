"""Lays a distance over a model's coordinates. Here bounds are ordinary constraints."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from .._errors import ModelError
from .._linalg.factor import Definiteness
from .._linalg.sparse import Array, Pattern, Sparse, accumulate, largest
from .._model import blame
from .._model.box import Bounds
from .._model.program import Program, QuadraticTerm, Term
from .._model.units import generic_point
from .._reading.kernel import VectorKernel
from .._tape.tape import Trace
from ..distances import Distance, Euclidean
from .notation import Notation, Position

INSIDE = 1e-2  # the share of a natural length by which a centre is moved off an edge
_CLOSE = 1e-4  # a move, relative to the centre, over which a distance is its Taylor polynomial
_UNLIMITED = 1e12  # growth of a curvature that is taken for a pole
_INDEFINITE = 1e-9  # negative curvature, relative to the largest, that is more than rounding


class Geometry:
    """The Euclidean distance."""

    def __init__(self, plain: Program, distance: Distance, units: Array) -> None:
        self.plain, self.model, self.distance, self.units = plain, plain.model, distance, units
        self._metric = None
        if isinstance(distance, Euclidean) and distance.metric is not None:
            selection = self.model.selection.to_scipy()
            distance._check_size(selection.shape[0])
            self._metric = Sparse.from_scipy(selection.T @ distance.metric @ selection)

    @property
    def has_own_zone(self) -> bool:
        """Whether the distance may keep the iterates inside a constraint that is not a bound."""
        return False

    def outside(self, z: Array) -> Array:
        """Which coordinates keep z from being a centre."""
        return np.zeros(len(z), dtype=bool)

    def position(self, z: Array, known: Position | None = None) -> Position:
        """z as a centre, moved into the distance's domain if need be."""
        return Position(z, z[:0])

    def nearby(self, z: Array, centre: Position) -> Position:
        """A conic solver's answer, with the centre's entries for those that it has lost."""
        return self.position(np.where(self.outside(z), centre.z, z))

    def curvature(self, x: Position) -> Array:
        """d''(x, x) for each coordinate."""
        if self._metric is not None:
            raise ModelError("This method needs a separable distance. Leave out the `metric`.")
        return np.ones(self.model.n)

    def term(self, x: Position, step: Array | float, linear: Array | None) -> Term:
        """D(u, x) / step + linear'u, but for a constant."""
        if self._metric is None:
            return QuadraticTerm(self.model.multiplicity / step, x.z, linear)
        return QuadraticTerm(self._metric._replace(values=self._metric.values / step), x.z, linear)

    def natural_size(self, x: Position, lengths: Array) -> float:
        """About how large the distance is over the natural length of a typical coordinate."""
        hessian = self.term(x, 1.0, None).hessian(x.z)
        curvature = (
            hessian.values[hessian.pattern.diagonal] if isinstance(hessian, Sparse) else hessian
        )
        sizes = (curvature * lengths * lengths)[: self.model.variables]
        return float(np.median(sizes)) if len(sizes) else np.nan

    def stated(self, symbols: Notation) -> cp.Expression:
        """D(u, x) in CVXPY."""
        return self.distance(symbols.u, symbols.x)

    def stated_by_coordinate(self, symbols: Notation) -> cp.Expression:
        """Its share in each coordinate."""
        return symbols.counted(cp.square(symbols.coordinates - symbols.centre) / 2)


class Mirror(Geometry):
    """A separable Bregman distance that acts on the coordinates themselves."""

    def outside(self, z: Array) -> Array:
        own = self.model.variables
        return np.pad(~self.distance._is_inside(z[:own]), (0, len(z) - own))

    def position(self, z: Array, known: Position | None = None) -> Position:
        """Coordinates that are those of the `known` position stay, however near an edge."""
        is_new = True if known is None else z != known.z
        for share in (INSIDE, 0.5, 1.0, None):
            if not (outside := self.outside(z) & is_new).any():
                break
            if share is None:
                raise ModelError(
                    f"The start of {blame.variables(self.model, outside + 0.0)} is not inside the "
                    "domain of the distance. Set `value` to a point at which `h` has a slope."
                )
            z = z + outside * share * (generic_point(self.model, self.units) - z)
        return super().position(z)

    def curvature(self, x: Position) -> Array:
        own = x.z[: self.model.variables]
        return np.pad(self.distance._derivatives(own, own)[2], (0, self.model.n - len(own)))

    def term(self, x: Position, step: Array | float, linear: Array | None) -> Term:
        own = np.arange(self.model.variables)
        sides = Sides(own, np.ones(len(own)), np.zeros(len(own)))
        weights = self.model.multiplicity / step
        term = SeparableTerm(self.distance, sides, Position(x.z, x.z[own]), weights, linear)
        term.keep_inside(self._edges.tightest(), self._edges.row)
        return term

    @cached_property
    def _edges(self) -> Bounds:
        """The bounds that the distance's domain does not reach."""
        bounds = self.model.box.inequalities
        distance = self.distance._on(bounds.column)
        return bounds.where(~distance._is_inside(bounds.limit)) if len(bounds.row) else bounds

    def stated(self, symbols: Notation) -> cp.Expression:
        return cp.sum(self.stated_by_coordinate(symbols))

    def stated_by_coordinate(self, symbols: Notation) -> cp.Expression:
        return symbols.counted(self.distance._expression(symbols.coordinates, symbols.centre))


class Sides(NamedTuple):
    """Gap k is sign[k] * (z[column[k]] - limit[k])."""

    column: Array
    sign: Array
    limit: Array

    def gaps(self, z: Array) -> Array:
        return self.sign * (z[self.column] - self.limit)


class DistanceTerm(Term):
    """A distance over a step, plus the quadratic `rest`."""

    rest: QuadraticTerm

    def keep_inside(self, bounds: Bounds, replaced: Array) -> None:
        """The distance enforces `bounds`, and so the rows `replaced`."""
        self._bounds, self.interior, self.replaced = bounds, bounds.row, replaced

    def multipliers(self, program: Program, trace: Trace, y: Array) -> Array:
        """y, with those of the bounds: the positive and negative parts of gamma, in T(x+)."""
        if not len(self.interior):
            return y
        bounds, y = self._bounds, y.copy()
        y[self.interior] = y[self.replaced] = 0.0
        gamma = program.with_term(self.rest, program.objective).on(trace).stationarity(y)
        y[bounds.row] = np.maximum(-gamma[bounds.column] / bounds.slope, 0)
        return y


class SeparableTerm(DistanceTerm):
    """A weighted sum of d(gap, centre), plus the quadratic `rest` for what has no gap."""

    def __init__(
        self, distance: Distance, sides: Sides, x: Position, weights: Array, linear: Array | None
    ) -> None:
        self.distance, self.sides, self.centres = distance, sides, x.gaps
        self.weights, others = weights[sides.column], weights.copy()
        others[sides.column] = 0.0
        self.rest = QuadraticTerm(others, x.z, linear)

    def _derivatives(self, gaps: Array) -> tuple[Array, Array, Array]:
        value, slope, curvature = self.distance._derivatives(gaps, self.centres)
        # Near its centre a distance is the difference of far larger terms, but its slopes are not.
        move = gaps - self.centres
        taylor = move * (4 * slope - move * curvature) / 6
        return np.where(abs(move) < _CLOSE * abs(self.centres), taylor, value), slope, curvature

    def value(self, z: Array) -> float:
        return self.weights @ self._derivatives(self.sides.gaps(z))[0] + self.rest.value(z)

    def gradient(self, z: Array) -> Array:
        slopes = self.weights * self.sides.sign * self._derivatives(self.sides.gaps(z))[1]
        return accumulate(self.sides.column, slopes, len(z)) + self.rest.gradient(z)

    def hessian(self, z: Array) -> Array:
        curvatures = self.weights * self._derivatives(self.sides.gaps(z))[2]
        return accumulate(self.sides.column, curvatures, len(z)) + self.rest.weights


class JointMirror(Mirror):
    """The Bregman distance of a kernel of the whole vector."""

    def __init__(
        self, plain: Program, distance: Distance, units: Array, kernel: VectorKernel
    ) -> None:
        super().__init__(plain, distance, units)
        self._kernel, self._selection = kernel, self.model.selection
        pattern, (entries, n) = self._selection.pattern, self._selection.pattern.shape
        column = np.full(entries, -1)
        column[pattern.row] = pattern.col
        curved = kernel.pattern(entries)
        row, col = column[curved.row], column[curved.col]
        self._used, diagonal = (row >= 0) & (col >= 0), np.arange(n)
        positions = (np.concatenate([part[self._used], diagonal]) for part in (row, col))
        self._pattern, landing = Pattern.of(next(positions), next(positions), (n, n))
        self._landing = landing[:-n]
        self._box_edges: Bounds | None = None

    @cached_property
    def has_own_zone(self) -> bool:
        model = self.model
        has_others = np.count_nonzero(~model.rows.equality) > len(model.box.inequalities.row)
        return bool(has_others and self._kernel.has_domain(self._selection.pattern.shape[0]))

    def kernel_at(self, z: Array) -> tuple[float, Array, Sparse]:
        """h, its gradient and its Hessian, in the model's coordinates."""
        value, gradient, hessian = self._kernel(self._selection.times(z))
        entries = accumulate(self._landing, hessian.values[self._used], len(self._pattern))
        return value, self._selection.transposed_times(gradient), Sparse(self._pattern, entries)

    def outside(self, z: Array) -> Array:
        value, gradient, _ = self.kernel_at(z)
        lost = ~np.isfinite(gradient)
        return lost if lost.any() or np.isfinite(value) else self.model.multiplicity > 0

    def curvature(self, x: Position) -> Array:
        raise ModelError("This method needs a separable distance. Give `Bregman` an elementwise h.")

    def term(self, x: Position, step: Array | float, linear: Array | None) -> Term:
        hessian = self.kernel_at(x.z)[2]
        if not Definiteness()(hessian.shifted(_INDEFINITE * largest(abs(hessian.values)))):
            raise ModelError("`h` must be strictly convex, but it curves down at an iterate.")
        term = _JointTerm(self, x.z, float(step), linear)
        self._box_edges = self._box_edges or self._edges_from(x.z, hessian)
        term.keep_inside(self._box_edges.tightest(), self._box_edges.row)
        return term

    def _edges_from(self, z: Array, hessian: Sparse) -> Bounds:
        """The bounds at which the kernel's curvature has no limit."""
        bounds, diagonal = self.model.box.inequalities, hessian.pattern.diagonal
        is_edge = np.zeros(len(bounds.row), dtype=bool)
        for side in (bounds.slope < 0, bounds.slope > 0):
            corner = z.copy()
            corner[bounds.column[side]] = bounds.limit[side]
            growth = self.kernel_at(corner)[2].values[diagonal] / hessian.values[diagonal]
            is_edge |= side & ~(growth[bounds.column] < _UNLIMITED)
        return bounds.where(is_edge)

    def stated(self, symbols: Notation) -> cp.Expression:
        return self.distance(symbols.u, symbols.x)


class _JointTerm(DistanceTerm):
    def __init__(
        self, geometry: JointMirror, centre: Array, step: float, linear: Array | None
    ) -> None:
        self._kernel_at, self._centre, self._step = geometry.kernel_at, centre, step
        self._level, self._slope, _ = geometry.kernel_at(centre)
        self.rest = QuadraticTerm(0 * centre, centre, linear)

    def value(self, z: Array) -> float:
        (level, slope, _), move = self._kernel_at(z), z - self._centre
        is_close = largest(abs(move)) < _CLOSE * largest(abs(self._centre))
        trapezoid, exact = (
            (slope - self._slope) @ move / 2,
            level - self._level - self._slope @ move,
        )
        return float((trapezoid if is_close else exact) / self._step + self.rest.value(z))

    def gradient(self, z: Array) -> Array:
        return (self._kernel_at(z)[1] - self._slope) / self._step + self.rest.gradient(z)

    def hessian(self, z: Array) -> Sparse:
        pattern, values = self._kernel_at(z)[2]
        return Sparse(pattern, values / self._step)
