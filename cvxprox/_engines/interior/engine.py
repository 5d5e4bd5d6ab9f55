"""Follows the barrier problem's solutions as the weight mu of the entropy falls.

Each step costs one factorisation, however many constraints change sides on the way.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from ..._linalg.sparse import Array, Sparse, largest
from ..._verdict.residuals import Iterate
from ..._verdict.tolerances import INACCURATE, ROUNDING
from ..shared.session import Session
from .barrier import BarrierProblem, State, to_boundary
from .filter import Filter
from .restoration import restoration
from .step import Stepper

_COLD, _WARM = (0.1, 1e-2), (1e-4, 1e-4)  # the first mu, and the start's margin from its bounds
_LAST_MU = 1e-20
_FALL = (5.0, 100.0)  # the range of the factor by which mu falls
_SOLVED = 10.0  # the residual, against mu, at which it does
_SETTLED = 1e-9  # a residual that is small enough for any mu, once the user's are small too
_SHARE = (0.99, 0.9999)  # the range of the share of a slack that a step may take
_LONG, _SHORT = 0.5, 0.02  # step lengths
_JAMMED, _HOPELESS = 4, 30  # short steps in a row
_FEASIBLE = 1e-10
_RESTORED = 0.1  # the share of the violation that restoration may leave
_SILENT = 10  # steps after which the caller sees an iterate, though mu has not fallen
_PATIENCE, _LAST_PATIENCE = 300, 12  # steps that do not halve the error, far from and near the end
_WILD = 1e3  # a first multiplier that is not believed, or a proximal weight
_RUNAWAY = 1e8  # a later one


def suits_interior_steps(session: Session) -> bool:
    model = session.model
    return model.is_large and not (model.rows.cones or session.conic.is_named)


class InteriorSteps:
    def __init__(self, session: Session, first: Iterate, warm: bool) -> None:
        """A `warm` run stays close to the first point and its multipliers."""
        mu, margin = _WARM if warm else _COLD
        self._barrier = barrier = BarrierProblem(first.point, margin)
        self._stepper = Stepper(session, barrier)
        # Where few coordinates carry the objective, the entropy of all the others would drown it.
        pull = abs(barrier.gradient(barrier.start)).sum() / max(barrier.slack.sum(), 1)
        self._mu = mu * math.sqrt(min(pull, 1.0) or 1.0)
        state = barrier.first(self._mu, first.y * warm)
        self._state = state if warm else self._with_fitted_multipliers(state)
        self._filter = Filter(barrier, self._state, self._mu)
        self._trusted = self._state.y * warm  # the multipliers after the last long step
        self._is_cramped = False
        self._drag = 0.0  # the proximal term's slope at the end of the last step

    def run(self) -> Iterator[Iterate]:
        """Iterates for as long as they get better."""
        barrier, least, length, idle, short = self._barrier, math.inf, 0.0, 0, 0
        lap = self._state
        for k in itertools.count():
            state, mu, is_near = self._state, self._mu, least <= INACCURATE
            jacobian = barrier.jacobian(state.point)
            stationarity = barrier.gradient(state.point) + jacobian.transposed_times(state.y)
            is_solved = length >= _LONG and self._is_solved(stationarity, is_near)
            if is_solved or is_near or (k and k % _SILENT == 0):
                yield (iterate := barrier.iterate(state, mu))
                if iterate.error < least / 2:
                    least, idle = iterate.error, 0
            if is_solved:
                self._aim(max(mu / float(np.clip(mu**-0.5, *_FALL)), _LAST_MU))
            if not self._is_cramped and self._has_run_away():
                self._is_cramped = True
                self._aim(self._mu)
            length, idle = self._step(jacobian, stationarity), idle + 1
            short = short + 1 if length < _SHORT else 0
            if idle > _PATIENCE or short == _HOPELESS:
                return
            if is_near and idle % _LAST_PATIENCE == 1:
                if idle > 1 and not self._is_leaving_a_saddle(lap):
                    return
                lap = state
            if short >= _JAMMED and largest(abs(self._state.residual)) > _FEASIBLE:
                if is_near or not self._restore():
                    return
                short = 0

    def _aim(self, mu: float) -> None:
        """Turns to the barrier problem of this weight."""
        self._mu = mu
        self._filter.reset(mu)
        if self._is_cramped:
            self._state = self._barrier.loosened(self._state, mu)

    def _is_leaving_a_saddle(self, earlier: State) -> bool:
        """The residuals then grow for a while, as on a singular arc that breaks into chattering."""
        now, then = (self._barrier.value(state, self._mu) for state in (self._state, earlier))
        return self._stepper.shift > 0 and now < then - ROUNDING * abs(then)

    def _has_run_away(self) -> bool:
        """Whether the inequalities' multipliers have, as they do where those leave no interior."""
        pull = largest(self._state.y * self._barrier.slack)
        return pull > _RUNAWAY or min(pull, self._stepper.shift) > _WILD

    def _step(self, jacobian: Sparse, stationarity: Array) -> float:
        """Moves on if it can, and returns the step's length."""
        barrier, stepper, state, mu = self._barrier, self._stepper, self._state, self._mu
        if not stepper.factor(state, barrier.hessian(state), jacobian):
            return 0.0
        solve = partial(stepper.solve, stationarity, -mu * state.s * barrier.entropy_slope(state))
        direction, share = solve(state.residual), min(max(1 - mu, _SHARE[0]), _SHARE[1])
        move = self._filter.search(state, direction, solve, share)
        if move is None:
            stepper.adapt(0.0, direction)
            return 0.0
        stepper.adapt(move.length / to_boundary(state.s, move.direction.ds, share), direction)
        self._state = barrier.with_multipliers(*move, mu, share)
        self._drag = stepper.shift * largest(abs(move.direction.dz))
        if move.length >= _LONG:
            self._trusted = self._state.y
        return move.length

    def _restore(self) -> bool:
        jammed = self._state
        self._filter.forbid(jammed)
        for state in restoration(self._barrier, self._stepper, jammed, self._mu, self._trusted):
            if state.violation <= _RESTORED * jammed.violation and self._filter.admits(state):
                self._state = state
                return True
        return False

    def _is_solved(self, stationarity: Array, is_near: bool) -> bool:
        """Whether mu may fall. Large multipliers excuse some error in the sums that they enter."""
        barrier, (_, s, y, residual), enough = self._barrier, self._state, _SOLVED * self._mu
        off_centre = abs(s * (y + self._mu * barrier.entropy_slope(self._state)))
        off_centre = np.maximum(off_centre, y * (abs(residual) - ROUNDING)) * barrier.slack
        scale = max(1.0, abs(y).sum() / max(len(y), 1) / 100)
        error = max(largest(abs(stationarity)) / scale, largest(abs(residual)), self._drag)
        floor = _SETTLED if is_near else ROUNDING
        return largest(off_centre) <= enough and error <= max(enough, floor)

    def _with_fitted_multipliers(self, state: State) -> State:
        """Those of the equalities by least squares, so that the first Hessian has their rows'."""
        barrier, ones = self._barrier, np.ones(len(state.y))
        equality = barrier.used & ~barrier.slack
        if not (equality & ~state.point.model.linear).any():
            return state
        jacobian, slack = barrier.jacobian(state.point), 1e8 * ones  # frees every inequality
        stationarity = barrier.gradient(state.point) + jacobian.transposed_times(state.y)
        identity = Sparse.zeros(state.point.model.tape.curvature.pattern).shifted(1.0)
        if not self._stepper.factor(state._replace(s=slack, y=ones), identity, jacobian):
            return state
        dy = self._stepper.solve(stationarity, slack, 0 * ones).dy * equality
        return state._replace(y=state.y + dy) if largest(abs(dy)) < _WILD else state
