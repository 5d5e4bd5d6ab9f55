"""Restoration by the method of multipliers, for where the linearised rows allow no useful step.

    minimise  f(z) + y'(h + s) + |h + s|^2 / (2 d) - mu sum(log s)

A step on this subproblem always exists, and it keeps the objective in view. Bounds stay exact.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._linalg.sparse import Array, largest
from .barrier import BarrierProblem, Direction, State
from .step import Stepper

_FIRST_PULL = 10.0  # of the penalty, against the multipliers
_SLOW = 0.8  # a long step that leaves more of the violation calls for a stiffer penalty
_STIFFENING, _STIFFEST = 5.0, 1e-14
_FLAT, _IN_VAIN = 1e-2, 1e5  # a change of the violation, and a stiffening that has to cause one
_ARMIJO = 1e-4
_HALVINGS = 20
_SHARE = 0.99  # of a slack that a step may take
_MOST_STEPS = 200


def restoration(
    barrier: BarrierProblem, stepper: Stepper, state: State, mu: float, anchor: Array
) -> Iterator[State]:
    """Newton steps around the multipliers `anchor`, until the violation can fall no further."""
    soft = barrier.used & ~barrier.kept
    anchor = anchor * soft
    softness = largest(abs(state.residual)) / (_FIRST_PULL * max(largest(abs(anchor)), 1.0))
    plateau = state.violation, softness  # where the violation last changed
    for count in range(_MOST_STEPS):
        if not math.isclose(state.violation, plateau[0], rel_tol=_FLAT):
            plateau = state.violation, softness
        if not softness > max(_STIFFEST, plateau[1] / _IN_VAIN):
            return
        penalty = _Penalty(barrier, mu, softness, anchor)
        exact = penalty.multipliers(state := penalty.relaxed(state))
        state = state if count else state._replace(y=exact)
        jacobian, gradient = barrier.jacobian(state.point), barrier.gradient(state.point)
        if not stepper.factor(state, barrier.hessian(state), jacobian, softness * soft):
            return
        direction = stepper.solve(
            gradient + jacobian.transposed_times(state.y),
            barrier.slacks.centre(state.y, mu) - state.s,
            state.residual - softness * soft * (state.y - anchor),
        )
        slope = float((gradient + jacobian.transposed_times(exact)) @ direction.dz)
        longest = barrier.slacks.to_boundary(state.s, direction.ds * barrier.kept, _SHARE)
        trial, length = penalty.search(state, direction, longest, slope)
        stepper.adapt(length / longest, direction)
        if (length > 0.5 or not length) and trial.violation > _SLOW * state.violation:
            softness /= _STIFFENING
        yield (state := barrier.with_multipliers(trial, direction, length, mu, _SHARE))


class _Penalty(NamedTuple):
    barrier: BarrierProblem
    mu: float
    softness: float  # d
    anchor: Array  # y

    def relaxed(self, state: State) -> State:
        """With the best slacks for its point: the positive roots of s (h + d y + s) = d mu."""
        barrier, product = self.barrier, self.softness * self.mu

        def root(room: Array) -> Array:
            larger = (abs(room) + np.sqrt(room * room + 4 * product)) / 2
            return np.where(room > 0, larger, product / larger)

        room, unit = (
            -barrier.rows(state.point) - self.softness * self.anchor,
            np.sqrt(barrier.slacks.weights),
        )
        best = unit * barrier.slacks.mapped(room / unit, root)
        return barrier.state(state.point, np.where(barrier.kept, state.s, best), state.y)

    def multipliers(self, state: State) -> Array:
        updated = self.anchor + state.residual / self.softness
        return np.where(self.barrier.slack, self.barrier.slacks.centre(state.s, self.mu), updated)

    def merit(self, state: State) -> float:
        prices = self.anchor + state.residual / (2 * self.softness)
        return self.barrier.value(state, self.mu) + float(prices @ state.residual)

    def search(
        self, state: State, direction: Direction, length: float, slope: float
    ) -> tuple[State, float]:
        level = self.merit(state)
        for _ in range(_HALVINGS):
            if trial := self.barrier.moved(state, direction, length):
                trial = self.relaxed(trial)
                if self.merit(trial) <= level + _ARMIJO * length * slope and trial.point.is_regular:
                    return trial, length
            length /= 2
        return state, 0.0
