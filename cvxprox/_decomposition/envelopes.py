"""The default: the method of multipliers on "each copy equals x", with Newton steps.

What a block returns is its Moreau envelope. The envelope's gradient is the price at which its copy
is optimal, and its Hessian follows from the copy's response to that price. Damped steps in x
minimise the sum of the envelopes. Before the prices are updated, steps in x and the prices together
are tried, which converge quadratically once every block has found its active constraints.
"""

from __future__ import annotations

import math
from collections.abc import Generator, Iterator
from functools import cached_property

import cvxpy as cp
import numpy as np

from .._errors import Halt
from .._linalg.sparse import Array
from .._verdict.tolerances import DIVERGED, FAKED, ROUNDING
from .coordinator import Coordinator, Round
from .coupling import State
from .curvature import Curvatures, Master

_GROWTH, _FASTEST = 2.0, 1e3  # of the penalty in one update
_HASTE = (_GROWTH, 4.0, 20.0, _FASTEST)  # after updates in a row that have changed nothing
_FALL, _STAGNANT = 0.1, 0.99  # what an update leaves of the disagreement
_HELD = 0.999  # the share of it that is owed to constraints, if the blocks cannot agree
_PATIENCE = 4  # times that a remedy is tried in a row
_INEXACT = 0.03  # what is left of the slope in x, against the disagreement
_ARMIJO, _SHORTEST = 1e-4, 1e-9
_WIDENING = 4.0  # of the trust radius, against a step that was taken
_EXACT = 1e6  # the growth of the penalty that stands for an equation in a Newton step
_FARTHEST = 1e3  # Newton step, against the residual; a longer one means a wrong active set
_CONTRACTION = 0.5


class _Envelopes:
    """Their sum at one x. Lengths are in the norm of the first penalty."""

    def __init__(self, method: NewtonRounds, prices: Array, answer: Round) -> None:
        layout, point = method.layout, answer.state.point
        self._layout, self._responses, self.state = layout, answer.responses, answer.state
        self.x, self.rho, self.prices, self.slopes = point.x, point.rho, prices, point.slopes
        self.gaps = point.copies - layout.scatter(point.x)
        penalty = (layout.copy_weights * self.gaps) @ (prices + point.rho * self.gaps / 2)
        self.value, self.gradient = point.value + penalty, -layout.gather(self.slopes)
        self.gap = method.length(self.gaps)
        self.descent = method.descent(self.x, self.gradient, self.rho)
        self.slope = method.length(layout.scatter(self.descent))
        self.residual = math.hypot(self.gap, self.slope) if answer.failure is None else math.inf

    @cached_property
    def curvatures(self) -> Curvatures:
        return Curvatures(self._layout, self._responses, self.rho)


_Steps = Generator[State, None, _Envelopes]


class NewtonRounds:
    """Iterating yields the state after each round. `rho` is the first penalty, once it is known."""

    def __init__(self, blocks: Coordinator, warm: State | None) -> None:
        self._blocks, self.layout, self._warm = blocks, blocks.layout, warm
        self._master = Master(blocks.layout)
        self.rho = warm.point.rho if warm else np.zeros(0)
        self._radius = self._size = 0.0
        self._gap, self._stagnant, self._idle = math.inf, 0, 0
        self._failure: Halt | None = None  # of the last round

    def __iter__(self) -> Iterator[State]:
        at = yield from self._first()
        while True:
            at = yield from self._minimised(at)
            at = yield from self._accelerated(at)
            growth = self._next_growth(at)
            at = yield from self._solved(self._predicted(at, growth), at.slopes, growth * at.rho)

    def length(self, copies: Array) -> float:
        return math.sqrt((self.layout.copy_weights * self.rho) @ copies**2)

    def descent(self, x: Array, gradient: Array, rho: Array) -> Array:
        """The projected gradient step, which progressive hedging would take."""
        metric = self.layout.gather(rho)
        return self.layout.projected(x - gradient / metric, metric)[0] - x

    def _noise(self, at: _Envelopes) -> float:
        return ROUNDING * self.length(abs(at.state.point.copies) + abs(at.slopes) / at.rho)

    def _first(self) -> _Steps:
        """Unless the start is warm, the blocks are first solved alone, which shows their sizes."""
        layout, prices = self.layout, 0 * self.layout.start
        if self._warm:
            copies, prices = self._warm.point.copies, self._warm.prices
        else:
            alone = self._blocks.step(prices, layout.mean(layout.start), 0 * prices)
            yield alone.state
            if not layout.size:
                raise alone.failure or Halt(cp.USER_LIMIT, "The blocks are not solved accurately.")
            copies, self.rho = alone.state.point.copies, self._first_penalty(alone)
        x, _ = layout.projected(layout.mean(copies), layout.gather(self.rho))
        for _ in range(_PATIENCE):
            self._size = self._radius = self.length(abs(copies) + abs(layout.scatter(x)))
            at = yield from self._solved(x, prices, self.rho)
            share = at.residual / (self.length(copies - layout.scatter(x)) or math.nan)
            if self._warm or not 0 < share < 1 / _FASTEST:
                break
            self.rho = self.rho * share / _FALL  # a constant in the objective has misled
        self._size = self._radius = self._size + at.residual
        return at

    def _first_penalty(self, alone: Round) -> Array:
        """That for which moving an entry by its size costs about as much as a block's objective."""
        layout = self.layout
        sizes = layout.entry_max(abs(alone.state.point.copies))
        of_name = layout.name_max(sizes)
        sizes = np.where(sizes > FAKED * of_name, sizes, np.where(of_name, of_name, 1.0))
        cost = np.average(np.nan_to_num(abs(alone.values)), weights=layout.weights) or 1.0
        return cost / sizes[layout.entry] ** 2

    def _next_growth(self, at: _Envelopes) -> float:
        """A larger penalty brings agreement sooner, but the envelopes bend more sharply."""
        last, self._gap = self._gap, at.gap
        if at.residual <= self._noise(at):
            # The prices have the rounding of rho x, which may be why no block confirms them.
            self._idle += 1
            if self._idle == _PATIENCE:
                raise Halt(cp.USER_LIMIT, "The rounds make no more progress. Try a larger `tol`.")
            return 1 / _FASTEST
        if not _STAGNANT * last < at.gap < last / _STAGNANT:
            self._stagnant = 0
            return _GROWTH if at.gap > _FALL * last else 1.0
        self._stagnant += 1
        if self._stagnant >= _PATIENCE:
            self._check_agreement(at)
        return _HASTE[min(self._stagnant, len(_HASTE)) - 1]

    def _tried(self, x: Array, prices: Array, rho: Array) -> _Steps:
        answer = self._blocks.step(prices, x, rho, responds=True)
        self._failure = answer.failure
        yield answer.state
        return _Envelopes(self, prices, answer)

    def _solved(self, x: Array, prices: Array, rho: Array) -> _Steps:
        """A block that curves down has a minimum only under a penalty that is large enough."""
        for count in range(_PATIENCE):
            at = yield from self._tried(x, prices, rho * (_FASTEST / 10) ** count)
            if self._failure is None:
                return at
        raise self._failure

    def _damped_step(self, at: _Envelopes, gradient: Array, growth: float = 1.0) -> Array:
        """Levenberg and Marquardt's, which is no longer than the trust radius."""
        layout, rho = self.layout, growth * at.rho
        descent = self.descent(at.x, gradient, rho)
        share = max(self.length(layout.scatter(descent)) / self._radius, FAKED)
        _, hessian = self._master.model(at.curvatures, growth, share * layout.gather(rho))
        step = self._master.step(hessian, gradient, at.x, at.state.limit_prices)
        return descent if step is None else step

    def _predicted(self, at: _Envelopes, growth: float) -> Array:
        """Where x will be least, once the prices are updated and the penalty has grown."""
        if growth < 1:
            return at.x
        parts, _ = self._master.model(at.curvatures, growth, 0 * at.x)
        gradient = at.gradient - self.layout.gather(parts.times(at.gaps))
        return at.x + self._damped_step(at, gradient, growth)

    def _minimised(self, at: _Envelopes) -> _Steps:
        """Steps in x, until the slope no longer matters beside the disagreement."""
        while at.slope > max(_INEXACT * at.gap, self._noise(at)):
            d, length = self._damped_step(at, at.gradient), 1.0
            slope = float(at.gradient @ d)
            while True:
                trial = yield from self._tried(at.x + length * d, at.prices, at.rho)
                rise = trial.value - at.value
                is_level = abs(rise) <= FAKED * abs(at.value)  # where only slopes can tell
                if (
                    trial.gradient @ d <= -slope / 2
                    if is_level
                    else rise <= _ARMIJO * length * slope
                ):
                    break
                length *= _shorter(length * slope, rise, length * float(trial.gradient @ d))
                if length < _SHORTEST:
                    return at
            at, taken = trial, length * self.length(self.layout.scatter(d))
            self._radius = max(_WIDENING * taken, self._radius * (length == 1))
            if taken > DIVERGED * self._size:
                raise self._divergence(d)
            if taken <= self._noise(at):
                break
        return at

    def _accelerated(self, at: _Envelopes) -> _Steps:
        """Newton steps in x and the prices, for as long as they contract."""
        layout = self.layout
        while at.residual > self._noise(at):
            parts, hessian = self._master.model(
                at.curvatures, _EXACT, layout.gather(at.rho) / _EXACT
            )
            gradient = at.gradient - layout.gather(parts.times(at.gaps))
            d = self._master.step(hessian, gradient, at.x, at.state.limit_prices)
            if d is None:
                break
            change = parts.times(at.gaps - layout.scatter(d))
            if self.length(np.hypot(layout.scatter(d), change / at.rho)) > _FARTHEST * at.residual:
                break
            trial = yield from self._tried(at.x + d, at.slopes + change, at.rho)
            if not trial.residual <= _CONTRACTION * at.residual:
                break
            at = trial
        return at

    def _check_agreement(self, at: _Envelopes) -> None:
        """Halts if it is the blocks' constraints, and not their costs, that keep them from x."""
        gaps = self._blocks.nearest(at.x, self.rho) - self.layout.scatter(at.x)
        if self.length(gaps) < _HELD * at.gap:
            return
        worst = int((self.rho * gaps**2).argmax())
        name, key = self.layout.owners(worst)
        what = "keep to the limit of" if self.layout.is_use[worst] else "agree on"
        raise Halt(
            cp.INFEASIBLE_INACCURATE,
            f"The blocks cannot {what} {name!r}. The constraints of {key!r} keep it farthest away.",
        )

    def _divergence(self, d: Array) -> Halt:
        name, _ = self.layout.owners(int((self.rho * self.layout.scatter(d) ** 2).argmax()))
        return Halt(cp.UNBOUNDED_INACCURATE, f"The objective improves without end along {name!r}.")


def _shorter(first: float, rise: float, last: float) -> float:
    """The share of a failed step to try next, from its rise and its slopes at both ends.

    Piecewise quadratic functions have their minimum before that of the parabola through both ends,
    before the two tangents meet, or after a straight part where the last parabola begins.
    """
    if not (last > 0 and rise > first):
        return _FALL
    parabola, meeting = first / (2 * (first - rise)), (last - rise) / (last - first)
    return float(np.clip(max(min(parabola, meeting), 1 - 2 * rise / last), 1e-3, 0.9))
