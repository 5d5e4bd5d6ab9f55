"""A start for a polyhedral model, on which semismooth steps would find the face kink by kink.

These are the same proximal steps with Burg's entropy on every gap to a bound or a kink, and so
with the same linear systems: Mehrotra's (1992) predictor and corrector, regularised as in
Pougkakiotis and Gondzio (2021). A kink is x = p - q, whose multipliers add up to its slope.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._linalg.budget import check_time
from ..._linalg.sparse import Array, accumulate, largest
from .pieces import Kink
from .splitting import Slope, Splitting
from .system import System

_SHARE = 0.995  # of a gap or a multiplier that a step may take
_STRONGEST, _WEAKEST = 1e-6, 1e-9  # proximal term
_MOST_STEPS = 60
_PATIENCE, _PROGRESS = 10, 0.7  # so many steps have to shrink the residuals to this share
_NEAR, _END = 1e-8, 1e-11  # the errors at which rounding may end the path, and at which it is left


class Units(NamedTuple):
    """Typical sizes, whose product is the same for each coordinate and each row."""

    x: Array
    rows: Array
    work: float


class _Move(NamedTuple):
    x: Array
    y: Array
    gaps: Array  # to the bounds, and then each p and each q
    prices: Array


class CentralPath:
    def __init__(self, splitting: Splitting, system: System, units: Units) -> None:
        self._splitting, self._system, self._units = splitting, system, units
        slopes, upper = np.zeros(system.shape[1]), splitting.upper.copy()
        for places, piece in zip(splitting.places, splitting.pieces, strict=True):
            if isinstance(piece, Kink):
                slopes[places] = piece.slopes
        upper = np.where(slopes == np.inf, np.minimum(upper, 0), upper)
        below, above = (np.flatnonzero(np.isfinite(side)) for side in (splitting.lower, upper))
        self._bounded = np.concatenate([below, above])
        self._signs = np.repeat([1.0, -1.0], [len(below), len(above)])
        self._limits = np.concatenate([splitting.lower[below], upper[above]])
        self._kinked = kinked = np.flatnonzero((slopes > 0) & (slopes < np.inf))
        self._slopes = slopes[kinked]
        self._cuts = [len(self._bounded), len(self._bounded) + len(kinked)]
        x = np.clip(0.0, splitting.lower, upper)
        gaps = np.maximum(self._signs * (x[self._bounded] - self._limits), units.x[self._bounded])
        parts = [np.maximum(sign * x[kinked], 0) + units.x[kinked] for sign in (1, -1)]
        prices = np.concatenate([units.work / gaps, *[self._slopes / 2] * 2])
        self._at = _Move(x, np.zeros(system.shape[0]), np.concatenate([gaps, *parts]), prices)

    def end(self) -> tuple[Array, Array, float]:
        """The best x on the path, the multipliers of the rows, and their relative error."""
        best, error, least = self._at, math.inf, [math.inf] * _PATIENCE
        for count in range(_MOST_STEPS if len(best.gaps) else 0):
            check_time()
            residual = self._step(is_first=not count)
            x, _, gaps, prices = self._at
            gap, splitting = float(gaps @ prices) / self._units.work, self._splitting
            value = abs(splitting.cost) @ abs(x) + (splitting.curvature * x) @ x
            value += self._slopes @ abs(x[self._kinked])
            if (found := max(residual, gap / max(value / self._units.work, 1.0))) < error:
                best, error = self._at, found
            least.append(min(least[-1], max(residual, gap)))
            is_stuck = not least[-1] < _PROGRESS * least[-2 if error < _NEAR else -1 - _PATIENCE]
            if error <= _END or (count and is_stuck):
                break
        return best.x, best.y, error if len(best.gaps) else 0.0

    def _step(self, is_first: bool) -> float:
        """Returns the largest residual of the equations after it."""
        splitting, system, units = self._splitting, self._system, self._units
        bounded, kinked, signs, (x, y, gaps, prices) = (
            self._bounded,
            self._kinked,
            self._signs,
            self._at,
        )
        (a, p, q), (z, zp, zq) = np.split(gaps, self._cuts), np.split(prices, self._cuts)
        dual = splitting.cost + splitting.curvature * x + system.transposed_times(y)
        dual -= accumulate(bounded, signs * z, len(x))
        dual[kinked] += zq
        primal = system.times(x) + splitting.offset
        off_bounds, off_kinks = signs * (x[bounded] - self._limits) - a, x[kinked] - p + q
        mu = float(gaps @ prices) / len(gaps)
        weight = max(min(mu / units.work, 1.0) * _STRONGEST, _WEAKEST)
        of_bounds, of_kinks = z / a, 1 / (p / zp + q / zq)
        stiffness = splitting.curvature + weight * units.work / units.x**2
        stiffness += accumulate(bounded, of_bounds, len(x))
        stiffness[kinked] += of_kinks
        solve = system.factored(Slope(1 / stiffness, []), weight * units.rows**2 / units.work)

        def direction(changes: Array) -> _Move:
            """The one that changes each product of a gap and its price by so much."""
            ta, tp, tq = np.split(changes, self._cuts)
            by_bounds, by_kinks = (
                ta / a - of_bounds * off_bounds,
                of_kinks * (off_kinks - tp / zp + tq / zq),
            )
            right = accumulate(bounded, signs * by_bounds, len(x)) - dual
            right[kinked] -= by_kinks
            dy = solve(system.times(right / stiffness) + primal)
            dx = (right - system.transposed_times(dy)) / stiffness
            da, dzq = signs * dx[bounded], of_kinks * dx[kinked] + by_kinks
            dgaps = [da + off_bounds, (tp + p * dzq) / zp, (tq - q * dzq) / zq]
            dprices = [by_bounds - of_bounds * da, -dzq, dzq]
            return _Move(dx, dy, np.concatenate(dgaps), np.concatenate(dprices))

        move = direction(-gaps * prices)
        if is_first:
            self._restart(move)
            return math.inf
        along, across = self._lengths(move)
        reached = float((gaps + along * move.gaps) @ (prices + across * move.prices)) / len(gaps)
        move = direction(mu * min(reached / mu, 1) ** 3 - gaps * prices - move.gaps * move.prices)
        along, across = self._lengths(move)
        lengths = (along, across, along, across)
        self._at = _Move(*(a + t * b for a, t, b in zip(self._at, lengths, move, strict=True)))
        errors = (
            (1 - along) * abs(primal) / units.rows,
            (1 - across) * abs(dual) * units.x / units.work,
        )
        return max(map(largest, errors))

    def _restart(self, move: _Move) -> None:
        """From a whole step, whose gaps and prices show how large they have to be at first."""
        x, y, gaps, prices = (a + b for a, b in zip(self._at, move, strict=True))
        gaps, prices = (
            np.maximum(abs(gaps), self._at.gaps),
            np.maximum(abs(prices), self._at.prices),
        )
        prices[self._cuts[0] :] = self._at.prices[self._cuts[0] :]
        self._at = _Move(x, y, np.maximum(gaps, float(gaps @ prices) / len(gaps) / prices), prices)

    def _lengths(self, move: _Move) -> tuple[float, float]:
        """Of the primal step and of the dual one, which curvature ties together."""
        along, across = (
            _SHARE / max(largest(-change / values), _SHARE)
            for values, change in zip(self._at[2:], move[2:], strict=True)
        )
        return (min(along, across),) * 2 if self._splitting.curvature.any() else (along, across)
