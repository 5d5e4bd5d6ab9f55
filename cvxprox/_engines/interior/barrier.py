"""A model with a slack on each inequality, and Burg's entropy on the slacks.

    minimise  f(z) - mu sum(log s)   subject to   h(z) + s = 0,   with s = 0 on the equalities

In a cone, the logarithms are those of a slack's eigenvalues.
Everything here is scaled: coordinates by their lengths, rows and objective by their slopes.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._linalg.sparse import Array, Sparse, largest
from ..._model.infinite import ABSENT
from ..._model.program import Point
from ..._model.units import typical_sizes
from ..._verdict.measures import objective_unit
from ..._verdict.residuals import Iterate
from ..._verdict.tolerances import EPSILON, ROUNDING
from .slacks import Slacks

_FAR = 100.0  # the most that a nonlinear row's scaled value may be at the start
_ROOM = 0.1  # the share of its slack from which a curved row's own room replaces it
_DAMPING = 1e-5  # the price of a slack, against mu, so that an idle one does not run away
_LOOSE = 1e3  # a slack, against its multiplier, on which nothing presses
_CLOSE = 10.0  # the slack of a bound that may still take up what is left of a slope
_OFF_CENTRE = 1e10  # the most by which a product s y may differ from mu


class State(NamedTuple):
    point: Point
    s: Array  # 0 where there is no slack
    y: Array
    residual: Array  # h + s

    @property
    def violation(self) -> float:
        """The sum of the residuals, beyond their rounding."""
        return float(np.maximum(abs(self.residual) - ROUNDING * (1 + abs(self.s)), 0).sum())


class Direction(NamedTuple):
    dz: Array
    ds: Array
    dy: Array


class BarrierProblem:
    def __init__(self, start: Point, margin: float) -> None:
        """The start is put inside its bounds, and its slacks above zero, by `margin`."""
        model, self.program, self._margin = start.model, start.program, margin
        box, rows = model.box, model.rows
        self.fixed = box.lower >= box.upper  # such coordinates, and their bounds, are left out
        idle = rows.inequality & (start.h < -ABSENT / 10)
        idle[box.rows.row[self.fixed[box.rows.column]]] = True
        self.used, self.slack = ~idle, ~(rows.equality | idle)
        self.slacks = Slacks(rows, self.slack)
        self.curved = self.slacks.single & ~model.linear
        is_auxiliary = 1.0 * (model.jacobian.col >= model.variables)
        self._on_epigraphs = rows.uniform(model.jacobian.row_max(is_auxiliary)) > 0
        self._linearized: tuple[State, Sparse, Array] | None = None
        self._leeway: Array = np.zeros(model.m)

        lengths = np.fmax(start.lengths, typical_sizes(model, start.lengths))
        self.start = start = self._inside(start, lengths)
        self.kept = np.zeros(model.m, dtype=bool)  # the rows that hold at every iterate
        self.kept[box.rows.row] = self.kept[model.domains] = True
        self.kept &= self.slacks.single & model.linear & (start.h < 0)

        self.col, pattern = lengths * ~self.fixed, model.jacobian
        norms = pattern.row_max(abs(start.jacobian.values) * self.col[pattern.col])
        norms = rows.uniform(np.maximum(norms, abs(start.h) * ~model.linear / _FAR))
        self.row = self.used / np.where(norms > 0, norms, 1.0)
        self.size = largest(abs(start.gradient) * self.col) or objective_unit(start)
        self._jacobian_factors = self.row[pattern.row] * self.col[pattern.col]
        pattern = model.tape.curvature.pattern
        self._hessian_factors = self.col[pattern.row] * self.col[pattern.col] / self.size

    def _inside(self, start: Point, lengths: Array) -> Point:
        box = start.model.box
        room = np.minimum(lengths, box.upper - box.lower)
        for share in self._margin * np.array([1, 1e-2, 1e-6]):
            z = np.clip(start.z, box.lower + share * room, box.upper - share * room)
            if (point := start.program.at(z)).is_regular:
                return point
        return start

    def first(self, mu: float, y: Array) -> State:
        """The start, with the user's multipliers y where they are no less than central."""
        room, mapped = -self.rows(self.start), self.slacks.mapped
        s = np.where(self.kept, room, mapped(room, lambda v: np.maximum(v, self._margin)))
        y, centre = np.where(self.used, y / (self.row * self.size), 0.0), self.slacks.centre(s, mu)
        inside = centre + mapped(y - centre, lambda v: np.maximum(v, 0))
        return self.state(self.start, s, np.where(self.slack, inside, y))

    def state(self, point: Point, s: Array, y: Array) -> State:
        residual = self.rows(point) + s
        # A slack may be smaller than the rounding of its row, which would then block every step.
        is_idle = ~self.used | (self.slacks.single & (abs(residual) <= ROUNDING))
        return State(point, s, y, np.where(is_idle, 0.0, residual))

    def rows(self, point: Point) -> Array:
        return self.row * point.h - self._leeway

    def loosened(self, state: State, leeway: float) -> State:
        """Gives the inequalities an interior, without which their multipliers would run away."""
        self._leeway = leeway * self.slacks.identity * ~self.kept
        self._leeway[state.point.model.domains] = 0.0
        return self.state(state.point, state.s, state.y)

    def moved(self, state: State, direction: Direction, length: float) -> State | None:
        """After a step in z and s, or None if the model is not defined all the way there.

        A curved row that is satisfied takes its own room as its slack, and so has no residual.
        """
        model = state.point.model
        z = model.box.clip(state.point.z + length * self.col * direction.dz)
        point = self.program.on(model.trace(z, untied=True))
        if not point.is_finite or point.trace.crosses_pole(state.point.trace):
            return None
        s, room = state.s + length * direction.ds, -self.rows(point)
        has_room = self.curved & (room > _ROOM * s)
        return self.state(point, np.where(has_room, room, s), state.y)

    def with_multipliers(
        self, state: State, direction: Direction, length: float, mu: float, share: float
    ) -> State:
        """Those of the inequalities take a step of their own length."""
        y, dy, centre = state.y, direction.dy, mu / state.s
        y = y + np.where(self.slack, self.slacks.to_boundary(y, dy, share), length) * dy
        near = np.clip(y, centre / _OFF_CENTRE, centre * _OFF_CENTRE)
        return state._replace(y=np.where(self.slacks.single, near, y))

    def value(self, state: State, mu: float) -> float:
        entropy = self.slacks.mapped(state.s, lambda v: _DAMPING * v - np.log(v))
        return state.point.value / self.size + mu * float(
            entropy @ (self.slacks.identity * self.slacks.weights)
        )

    def entropy_slope(self, state: State) -> Array:
        return self.slacks.mapped(state.s, lambda v: _DAMPING - 1 / v) * self.slacks.weights

    def to_centre(self, state: State, mu: float) -> Array:
        """The change of the slacks that would centre them, if the multipliers stayed."""
        price = mu * _DAMPING * self.slacks.identity * self.slacks.weights
        return self.slacks.centre(state.y + price, mu) - state.s

    def gradient(self, point: Point) -> Array:
        return point.gradient * self.col / self.size

    def jacobian(self, point: Point) -> Sparse:
        pattern, values = point.jacobian
        return Sparse(pattern, values * self._jacobian_factors)

    def linearized(self, state: State) -> tuple[Sparse, Array]:
        """The Jacobian, and the gradient of the Lagrangian."""
        if self._linearized is None or self._linearized[0] is not state:
            jacobian = self.jacobian(state.point)
            stationarity = self.gradient(state.point) + jacobian.transposed_times(state.y)
            self._linearized = state, jacobian, stationarity
        return self._linearized[1:]

    def hessian(self, state: State) -> Sparse:
        pattern, values = state.point.hessian(state.y * self.row * self.size)
        return Sparse(pattern, values * self._hessian_factors)

    def iterate(self, state: State, mu: float) -> Iterate:
        """The state in the user's units, without what only the barrier adds to its multipliers.

        Those of the bounds are fitted anew, which also gives some to the fixed coordinates'.
        """
        point, s, y, _ = state
        model, is_zero = point.model, ~self.slack & (abs(y) < EPSILON * largest(abs(y)))
        if model.n > model.variables:  # on its graph, an epigraph variable hides the rows' room
            point, sizes = self.program.at(point.z), model.rows.uniform(abs(y))
            is_loose = self.slacks.is_inside(s - _LOOSE * sizes * self.slacks.identity)
            is_zero |= self._on_epigraphs & is_loose
        bounds = model.box.rows.row[s[model.box.rows.row] <= _CLOSE]
        is_zero[bounds] = True
        y = y * self.row * self.size * ~is_zero
        y[bounds] = model.box.holding(point.stationarity(y), len(y))[bounds]
        return Iterate(point, y, 1 / (mu * self.size))
