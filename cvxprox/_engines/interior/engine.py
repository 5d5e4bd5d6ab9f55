"""Follows the barrier problem's solutions as the weight mu of the entropy falls.

Each step costs one factorisation, however many constraints change sides on the way.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from ..._cones import Cone, SecondOrder, Semidefinite
from ..._cones.semidefinite import LARGEST_TRIANGLE
from ..._linalg.sparse import Sparse, largest
from ..._verdict.residuals import Iterate
from ..._verdict.tolerances import INACCURATE, ROUNDING
from ..shared.session import Session
from .barrier import BarrierProblem, State
from .filter import Filter
from .restoration import restoration
from .step import Stepper

_COLD, _WARM = (0.1, 1e-2), (1e-4, 1e-4)  # the first mu, and the start's margin from its bounds
_FEW = 3.3  # the entropies of all curved rows, against the objective, at a first mu of 1
_LATE_MU, _LAST_MU = 1e-12, 1e-20
_FALL = (5.0, 100.0)  # the range of the factor by which mu falls
# Late, only weakly active rows are left to decide. Bold steps would jam them against their bounds,
# and without a proximal term rounding would drive the steps along flat directions.
_LATE_FALL, _LATE_SHARE, _LATE_SHIFT = 10.0, 0.99, 1e-12
_SOLVED = 10.0  # the residual, against mu, at which it does
_SETTLED = 1e-9  # a residual that is small enough for any mu, once the user's are small too
_SHARE = (0.99, 0.9999)  # the range of the share of a slack that a step may take
_LONG, _SHORT = 0.5, 0.02  # step lengths
_JAMMED, _HOPELESS = 4, 30  # short steps in a row
_FEASIBLE = 1e-10
_RESTORED = 0.1  # the share of the violation that restoration may leave
_SILENT = 10  # steps after which the caller sees an iterate, though mu has not fallen
_PATIENCE, _LAST_PATIENCE = 300, 12  # steps that do not halve the error, far from and near the end
_POLISHED, _POLISHING_STEPS = 1e-4, 8  # the share of tol that polishing aims at
_RESTRAINT = 1e-6  # the proximal weight of its last step
_TINY = 10  # entries of matrices whose semidefinite program costs no more than an interior step
_WILD = 1e3  # a first multiplier that is not believed, or a proximal weight
_RUNAWAY = 1e8  # a later one


def allows_interior_steps(session: Session) -> bool:
    return not session.conic.is_named and all(map(_has_barrier, session.model.rows.cones))


def suits_interior_steps(session: Session) -> bool:
    """A matrix inequality that is not linear would cost a semidefinite program a step."""
    model = session.model
    matrices = (c for c in model.rows.cones if isinstance(c, Semidefinite) and len(c.rows) > _TINY)
    is_costly = model.is_large or not all(model.linear[cone.rows].all() for cone in matrices)
    return is_costly and allows_interior_steps(session)


def _has_barrier(cone: Cone) -> bool:
    if isinstance(cone, Semidefinite):
        return bool(cone.sizes.max() <= LARGEST_TRIANGLE)
    return isinstance(cone, SecondOrder) and bool(cone.sizes.min() > 1)


def _first_share(barrier: BarrierProblem) -> float:
    """Of the first mu. Where few coordinates carry the objective, the entropy would drown it.

    That of curved rows may even fall without limit, as a path moves away from its obstacles.
    """
    slope = float(abs(barrier.gradient(barrier.start)).sum())
    if not slope:
        return 1.0
    curved = barrier.curved | barrier.start.model.rows.curved
    slacks, bends = (max(int(rows.sum()), 1) for rows in (barrier.slack, curved))
    return min(1.0, math.sqrt(slope / slacks), _FEW * slope / bends)


class InteriorSteps:
    def __init__(self, session: Session, first: Iterate, warm: bool) -> None:
        """A `warm` run stays close to the first point and its multipliers."""
        mu, margin = _WARM if warm else _COLD
        self._barrier = barrier = BarrierProblem(first.point, margin)
        self._stepper = Stepper(session, barrier)
        self._mu = mu * _first_share(barrier)
        state = barrier.first(self._mu, first.y * warm)
        self._state = state if warm else self._with_fitted_multipliers(state)
        self._filter = Filter(barrier, self._state, self._mu)
        self._trusted = self._state.y * warm  # the multipliers after the last long step
        self._is_cramped = False
        self._drag = 0.0  # the proximal term's slope at the end of the last step

    def run(self) -> Iterator[Iterate]:
        """Iterates for as long as they get better."""
        least, length, idle, short = math.inf, 0.0, 0, 0
        lap = self._state
        for k in itertools.count():
            state, mu, is_near = self._state, self._mu, least <= INACCURATE
            is_solved = length >= _LONG and self._is_solved(is_near)
            if is_solved or is_near or (k and k % _SILENT == 0):
                yield (iterate := self._polished())
                if iterate.error < least / 2:
                    least, idle = iterate.error, 0
            if is_solved:
                fall = _LATE_FALL if mu < _LATE_MU else float(np.clip(mu**-0.5, *_FALL))
                self._aim(max(mu / fall, _LAST_MU))
            if not self._is_cramped and self._has_run_away():
                self._is_cramped = True
                self._aim(self._mu)
            length, idle = self._step(), idle + 1
            short = short + 1 if length < _SHORT else 0
            if idle > _PATIENCE or short == _HOPELESS:
                return
            if is_near and idle % _LAST_PATIENCE == 1:
                if idle > 1 and not self._has_fallen_since(lap):
                    return
                lap = state
            if short >= _JAMMED and largest(abs(self._state.residual)) > _FEASIBLE:
                if is_near or not self._restore():
                    return
                short = 0

    def _polished(self) -> Iterate:
        """The iterate. Once mu is small enough, more steps go to its other residuals.

        Where Newton steps on a face are too ill-conditioned, this very point has to pass the test.
        """
        barrier, tol = self._barrier, self._barrier.program.tol
        iterate = barrier.iterate(self._state, self._mu)
        if barrier.slacks.cones or not iterate.seems_within(tol):  # cones have no more digits
            return iterate
        for _ in range(_POLISHING_STEPS):
            if (before := iterate.residuals.dual) <= _POLISHED * tol:
                break
            length, iterate = self._step(), barrier.iterate(self._state, self._mu)
            if not length or (length == 1 and not iterate.residuals.dual < before / 2):
                break
        if iterate.residuals.primal > ROUNDING:  # which moves along flat directions leave
            self._stepper.restrain(_RESTRAINT)
            self._step()
            iterate = barrier.iterate(self._state, self._mu)
        return iterate

    def _aim(self, mu: float) -> None:
        """Turns to the barrier problem of this weight."""
        self._mu = mu
        self._filter.reset(mu)
        if self._is_cramped:
            self._state = self._barrier.loosened(self._state, mu)

    def _has_fallen_since(self, earlier: State) -> bool:
        """Residuals may grow meanwhile, as on a singular arc that breaks into chattering."""
        now, then = (self._barrier.value(state, self._mu) for state in (self._state, earlier))
        return now < then - ROUNDING * abs(then)

    def _has_run_away(self) -> bool:
        """Whether the inequalities' multipliers have, as they do where those leave no interior."""
        most = largest(abs(self._state.y) * self._barrier.slack)
        return most > _RUNAWAY or min(most, self._stepper.shift) > _WILD

    def _step(self) -> float:
        """Moves on if it can, and returns the step's length."""
        barrier, stepper, state, mu = self._barrier, self._stepper, self._state, self._mu
        share = min(max(1 - mu, _SHARE[0]), _SHARE[1])
        if mu < _LATE_MU:
            share = _LATE_SHARE
            stepper.restrain(_LATE_SHIFT)
        jacobian, stationarity = barrier.linearized(state)
        if not stepper.factor(state, barrier.hessian(state), jacobian):
            return 0.0
        solve = partial(stepper.solve, stationarity, barrier.to_centre(state, mu))
        direction = solve(state.residual)
        move = self._filter.search(state, direction, solve, share)
        if move is None:
            stepper.adapt(0.0, direction)
            return 0.0
        stepper.adapt(
            move.length / barrier.slacks.to_boundary(state.s, move.direction.ds, share), direction
        )
        self._state = barrier.with_multipliers(*move, mu, share)
        self._drag = stepper.shift * (stepper.shift > _LATE_SHIFT) * largest(abs(move.direction.dz))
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

    def _is_solved(self, is_near: bool) -> bool:
        """Whether mu may fall. Large multipliers excuse some error in the sums that they enter."""
        barrier, (_, s, y, residual), enough = self._barrier, self._state, _SOLVED * self._mu
        off_centre = abs(
            barrier.slacks.products(s, y + self._mu * barrier.entropy_slope(self._state))
        )
        off_centre = np.maximum(off_centre, abs(y) * (abs(residual) - ROUNDING)) * barrier.slack
        stationarity = barrier.linearized(self._state)[1]
        scale = max(1.0, abs(y).sum() / max(len(y), 1) / 100)
        error = max(largest(abs(stationarity)) / scale, largest(abs(residual)))
        floor = _SETTLED if is_near else ROUNDING
        is_still = self._drag <= max(enough, ROUNDING)
        return is_still and largest(off_centre) <= enough and error <= max(enough, floor)

    def _with_fitted_multipliers(self, state: State) -> State:
        """Those of the equalities by least squares, so that the first Hessian has their rows'."""
        barrier, ones = self._barrier, self._barrier.slacks.identity
        equality = barrier.used & ~barrier.slack
        if not (equality & ~state.point.model.linear).any():
            return state
        jacobian, stationarity = barrier.linearized(state)
        slack = 1e8 * ones  # frees every inequality
        identity = Sparse.zeros(state.point.model.tape.curvature.pattern).shifted(1.0)
        if not self._stepper.factor(state._replace(s=slack, y=ones), identity, jacobian):
            return state
        dy = self._stepper.solve(stationarity, 0 * ones, 0 * ones).dy * equality
        return state._replace(y=state.y + dy) if largest(abs(dy)) < _WILD else state
