"""A model with a slack on each inequality, and Burg's entropy on the slacks.

    minimise  f(z) - mu sum(log s)   subject to   h(z) + s = 0,   with s = 0 on the equalities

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
from ..._verdict.tolerances import ROUNDING

_FAR = 100.0  # the most that a nonlinear row's scaled value may be at the start
_ROOM = 0.1  # the share of its slack from which a curved row's own room replaces it
_DAMPING = 1e-5  # the price of a slack, against mu, so that an idle one does not run away
_OFF_CENTRE = 1e10  # the most by which a product s y may differ from mu


class State(NamedTuple):
    point: Point
    s: Array  # 1 where there is no slack
    y: Array
    residual: Array  # h + s

    @property
    def violation(self) -> float:
        """The sum of the residuals, beyond their rounding."""
        return float(np.maximum(abs(self.residual) - ROUNDING * (1 + self.s), 0).sum())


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
        self.used, self.slack = ~idle, rows.inequality & ~idle
        self._slacks = self.slack.nonzero()[0]
        self._curved = self.slack & ~model.linear
        self._leeway: Array = np.zeros(model.m)

        lengths = np.fmax(start.lengths, typical_sizes(model, start.lengths))
        self.start = start = self._inside(start, lengths)
        self.kept = np.zeros(model.m, dtype=bool)  # the rows that hold at every iterate
        self.kept[box.rows.row] = self.kept[model.domains] = True
        self.kept &= self.slack & model.linear & (start.h < 0)

        self.col, pattern = lengths * ~self.fixed, model.jacobian
        norms = pattern.row_max(abs(start.jacobian.values) * self.col[pattern.col])
        norms = np.maximum(norms, abs(start.h) * ~model.linear / _FAR)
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
        room = -self.rows(self.start)
        s = np.where(self.slack, np.where(self.kept, room, np.maximum(room, self._margin)), 1.0)
        y = np.where(self.used, y / (self.row * self.size), 0.0)
        return self.state(self.start, s, np.where(self.slack, np.maximum(y, mu / s), y))

    def state(self, point: Point, s: Array, y: Array) -> State:
        return State(point, s, y, np.where(self.used, self.rows(point) + s * self.slack, 0.0))

    def rows(self, point: Point) -> Array:
        return self.row * point.h - self._leeway

    def loosened(self, state: State, leeway: float) -> State:
        """Gives the inequalities an interior, without which their multipliers would run away."""
        self._leeway = leeway * (self.slack & ~self.kept)
        self._leeway[state.point.model.domains] = 0.0
        return self.state(state.point, state.s, state.y)

    def moved(self, state: State, direction: Direction, length: float) -> State | None:
        """After a step in z and s, or None if the model is not defined all the way there.

        A curved row that is satisfied takes its own room as its slack, and so has no residual.
        """
        box = state.point.model.box
        point = self.program.at(box.clip(state.point.z + length * self.col * direction.dz))
        if not point.is_finite or point.trace.crosses_pole(state.point.trace):
            return None
        s, room = state.s + length * direction.ds, -self.rows(point)
        has_room = self._curved & (room > _ROOM * s)
        return self.state(point, np.where(has_room, room, s), state.y)

    def with_multipliers(
        self, state: State, direction: Direction, length: float, mu: float, share: float
    ) -> State:
        """Those of the inequalities take a step of their own length."""
        slack, y, dy, centre = self.slack, state.y, direction.dy, mu / state.s
        positive = y + to_boundary(y[self._slacks], dy[self._slacks], share) * dy
        positive = np.clip(positive, centre / _OFF_CENTRE, centre * _OFF_CENTRE)
        return state._replace(y=np.where(slack, positive, y + length * dy))

    def value(self, state: State, mu: float) -> float:
        s = state.s[self._slacks]
        return state.point.value / self.size + mu * float(_DAMPING * s.sum() - np.log(s).sum())

    def entropy_slope(self, state: State) -> Array:
        return self.slack * (_DAMPING - 1 / state.s)

    def gradient(self, point: Point) -> Array:
        return point.gradient * self.col / self.size

    def jacobian(self, point: Point) -> Sparse:
        pattern, values = point.jacobian
        return Sparse(pattern, values * self._jacobian_factors)

    def hessian(self, state: State) -> Sparse:
        pattern, values = state.point.hessian(state.y * self.row * self.size)
        return Sparse(pattern, values * self._hessian_factors)

    def iterate(self, state: State, mu: float) -> Iterate:
        """The state in the user's units, with multipliers for the rows that fix a coordinate."""
        point, y = state.point, state.y * self.row * self.size
        if self.fixed.any():
            y += point.model.box.holding(point.stationarity(y) * self.fixed, len(y))
        return Iterate(point, y, 1 / (mu * self.size))


def to_boundary(values: Array, changes: Array, share: float) -> float:
    """The longest step, up to 1, that takes at most `share` of any positive value."""
    return share / max(largest(-changes / values), share)
