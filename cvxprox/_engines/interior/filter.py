"""The filter line search of Waechter and Biegler (2006), with second-order corrections."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

from ..._linalg.sparse import Array
from ..._verdict.tolerances import ROUNDING
from .barrier import BarrierProblem, Direction, State

_MARGIN = 1e-5  # by which a point must improve on the filter, against its violation
_ARMIJO = 1e-8
_SWITCH = (2.3, 1.1)  # the exponents of the slope and the violation in the switching condition
_RANGE = 1e4  # of violations around the first: above it none is taken, below it values must fall
_CORRECTIONS = 4
_SHORTEST = 1e-3  # against the longest step that the slacks allow


class Move(NamedTuple):
    state: State
    direction: Direction
    length: float


class Filter:
    """The pairs of a violation and a value that later points have to beat in one or the other."""

    def __init__(self, barrier: BarrierProblem, first: State, mu: float) -> None:
        self._barrier = barrier
        scale = max(first.violation, 1.0)
        self._small, self._largest = scale / _RANGE, scale * _RANGE
        self.reset(mu)

    def reset(self, mu: float) -> None:
        self._mu, self._entries = mu, [(self._largest, -math.inf)]

    def admits(self, state: State) -> bool:
        return self._admits(state.violation, self._barrier.value(state, self._mu))

    def _admits(self, violation: float, value: float) -> bool:
        return all(violation < most or value < highest for most, highest in self._entries)

    def forbid(self, state: State) -> None:
        if violation := state.violation:
            value = self._barrier.value(state, self._mu) - _MARGIN * violation
            self._entries.append(((1 - _MARGIN) * violation, value))

    def search(
        self, state: State, direction: Direction, solve: Callable[[Array], Direction], share: float
    ) -> Move | None:
        """`solve` gives the direction for other residuals of the rows."""
        barrier, accepts = self._barrier, self._test(state, direction)
        length = longest = barrier.slacks.to_boundary(state.s, direction.ds, share)
        while length >= _SHORTEST * longest:
            trial = barrier.moved(state, direction, length)
            if trial and accepts(trial, length):
                return Move(trial, direction, length)
            if trial and length == longest and trial.violation > state.violation:
                for move in self._corrections(state, Move(trial, direction, length), solve, share):
                    if accepts(move.state, length):
                        return move
            length /= 2
        return None

    def _corrections(
        self, state: State, move: Move, solve: Callable[[Array], Direction], share: float
    ) -> Iterator[Move]:
        """Steps that also undo what the rows' curvature added, for as long as that helps."""
        residual = state.residual
        for _ in range(_CORRECTIONS):
            bent = solve(residual := move.length * residual + move.state.residual)
            length = self._barrier.slacks.to_boundary(state.s, bent.ds, share)
            trial = self._barrier.moved(state, bent, length)
            if not (trial and trial.violation < 0.99 * move.state.violation):
                return
            yield (move := Move(trial, bent, length))

    def _test(self, state: State, direction: Direction) -> Callable[[State, float], bool]:
        """Whether a trial point will do. One that does so by its violation extends the filter."""
        barrier, mu, point = self._barrier, self._mu, state.point
        violation, value = state.violation, barrier.value(state, mu)
        slope = float(barrier.gradient(point) @ direction.dz)
        slope += mu * float(barrier.entropy_slope(state) @ direction.ds)
        terms = (abs(point.gradient) @ abs(point.z) + abs(point.value)) / barrier.size
        noise = ROUNDING * (abs(value) + terms + abs(state.y).sum())

        def accepts(trial: State, length: float) -> bool:
            reached, gain = trial.violation, value - barrier.value(trial, mu) + noise
            is_for_value = slope < 0 and length * (-slope) ** _SWITCH[0] > violation ** _SWITCH[1]
            is_better = is_enough = gain >= -_ARMIJO * length * slope
            if not (is_for_value and violation <= min(self._small, 2 * reached)):
                is_better = reached <= (1 - _MARGIN) * violation or gain >= _MARGIN * violation
            if not (is_better and self._admits(reached, value - gain) and trial.point.is_regular):
                return False
            if not (is_for_value and is_enough):
                self.forbid(state)
            return True

        return accepts
