"""One Newton step on the barrier problem's optimality conditions, with both proximal terms.

    [ H + r I       J'     ] [dz]     [ g + J'y    ]
    [    J     -s/y - d I  ] [dy] = - [ h + mu / y ]

The matrix is quasi-definite once r is large enough, so it factors without pivoting, and its pivots
show whether r is. The weight d is the penalty's in restoration, and otherwise next to nothing.
The rows of a cone are rotated first, so that its s/y is diagonal too.
"""

from __future__ import annotations

import math

import numpy as np

from ..._kkt.regularized import Regularized
from ..._linalg.sparse import Array, Sparse
from ..shared.session import Session
from .barrier import BarrierProblem, Direction, State

_FIRST_SHIFT = (1e-4, 1e3)  # at most, and against mu
_LEAST_SHIFT, _MOST_SHIFT = 1e-12, 1e20
_GROWTH, _DECAY = 4.0, 3.0
_EASY = 5  # steps in a row whose first r was enough, after which none is tried
_SHORTER = 0.9  # the most that a larger r may leave of such a step
_CUT = 0.3  # a step that the line search cuts below this share was too long


class Stepper:
    """Finds directions. Each step starts from the last one's r, so that most factor only once."""

    def __init__(self, session: Session, barrier: BarrierProblem) -> None:
        self._barrier, self._conic = barrier, session.conic
        self._system = Regularized(session.newton)
        self.shift = 0.0  # r
        self._needed = 0.0  # the last r that was not 0
        self._floor = 0.0  # the least r, as a trust region
        self._easy = 0
        self._too_long = math.inf, 0.0  # the size of the last step if it was cut, and its least r

    def factor(
        self, state: State, hessian: Sparse, jacobian: Sparse, softness: Array | float = 0.0
    ) -> bool:
        """With about the least r that leaves a minimum, and with d = `softness`."""
        barrier = self._barrier
        if not barrier.slacks.are_clear(state.s, state.y):
            return False
        self._hessian, self._softness = hessian, softness
        self._rotation = barrier.slacks.rotation(state.s, state.y, jacobian)
        jacobian, inverse_penalty = self._rotation.jacobian, self._rotation.inverse_penalty
        inverse_penalty = inverse_penalty + ~barrier.used + softness
        shift = self.shift / _DECAY if self._easy < _EASY else 0.0
        shift = max(shift * (shift > _LEAST_SHIFT), self._floor)
        self._system.prepare(hessian.shifted(barrier.fixed + 0.0), jacobian, inverse_penalty, shift)
        self._easy += 1
        while shift < _MOST_SHIFT:
            self._conic.check_time()
            if self._system.factor(shift):
                self.shift, self._needed = shift, shift or self._needed
                self._conic.subproblems += 1
                return True
            if shift:
                shift *= _GROWTH if self._needed and self._easy else _GROWTH**2
            elif self._needed:
                shift = max(self._needed / _DECAY, _LEAST_SHIFT)
            else:  # a saddle that only shows at a small mu curves down by about so little
                mu = state.s @ state.y / barrier.slack.sum() if barrier.slack.any() else 1.0
                shift = float(np.clip(_FIRST_SHIFT[1] * mu, _LEAST_SHIFT, _FIRST_SHIFT[0]))
            self._easy = 0
        return False

    def restrain(self, shift: float) -> None:
        """Gives the next step at least this r."""
        self._floor = max(self._floor, shift)

    def adapt(self, share: float, direction: Direction) -> None:
        """A step that was cut to a `share` of its length raises r to about what would cut it so."""
        dz, ds, _ = direction
        size, (last_size, last_floor) = float(np.linalg.norm(dz)), self._too_long
        self._too_long = (size if share < _CUT else math.inf), self._floor
        if share < _CUT and size > _SHORTER * last_size:
            # The rows ask for that length, and a larger r would only inflate their multipliers.
            self._floor = min(self._floor, last_floor)
        elif share < _CUT and size:
            entropy = self._rotation.times(ds) ** 2 / self._rotation.inverse_penalty
            curvature = dz @ self._hessian.times(dz) + entropy[self._barrier.slack].sum()
            curvature = curvature / (dz @ dz) + self.shift
            self._floor = self.shift + max(curvature, _LEAST_SHIFT) / max(share, 0.01)
        else:
            self._floor /= 10 if share > 0.9 else 2
            self._floor *= self._floor > _LEAST_SHIFT

    def solve(self, stationarity: Array, to_centre: Array, residual: Array) -> Direction:
        """The step that cancels the two residuals, and has ds + (s / y) dy = `to_centre`."""
        rotation, inverse_penalty = self._rotation, self._rotation.inverse_penalty
        to_centre, residual = rotation.times(to_centre), rotation.times(residual)
        both = self._system.solve(-np.concatenate([stationarity, residual + to_centre]))
        dz, dy = both[: len(stationarity)], both[len(stationarity) :]
        # Each formula is the one without cancellation on its side.
        by_rows = self._softness * dy - residual - rotation.jacobian.times(dz)
        ds = (
            np.where(inverse_penalty < 1, to_centre - inverse_penalty * dy, by_rows)
            * self._barrier.slack
        )
        return Direction(dz, rotation.undone(ds), rotation.undone(dy))
