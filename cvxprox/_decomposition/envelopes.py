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
from .._verdict.tolerances import CERTAIN, DIVERGED, FAKED, PRECISION
from .coordinator import Coordinator, Round
from .coupling import State
from .curvature import Curvatures, Master
from .layout import Layout

_GROWTH = 2.0  # of the penalty in one update
_FALL = 0.1  # the share of the disagreement that an update may leave without calling for that
_STAGNANT = 0.99  # the share of it that an update leaves if it has changed nothing
_HASTE = (2.0, 4.0, 20.0, 1e3)  # the growth after such updates in a row
_INEXACT = 0.03  # what may be left of the slope in x, against the disagreement
_ARMIJO, _WOLFE, _TRIALS = 1e-4, 0.9, 10
_WIDENING = 4.0  # of the trust radius, against a step that was taken
_EXACT = 1e6  # the growth of the penalty that stands for an equation in a Newton step
_FAR = 1e3  # a step against the residual, which shows a flat direction or too large a penalty
_CONTRACTION = 0.9
_TRIES = 4  # of one remedy


class _Envelopes:
    """Their sum at one x. Lengths are in the norm of the penalty."""

    def __init__(self, layout: Layout, prices: Array, answer: Round) -> None:
        self._layout, self._responses = layout, answer.responses
        self.state, self.failure, point = answer.state, answer.failure, answer.state.point
        self.x, self.rho, self.prices, self.slopes = point.x, point.rho, prices, point.slopes
        self.metric, self.gaps = layout.gather(point.rho), point.copies - layout.scatter(point.x)
        penalty = (layout.copy_weights * self.gaps) @ (prices + point.rho * self.gaps / 2)
        self.value, self.gradient = point.value + penalty, -layout.gather(self.slopes)
        self.gap, self.slope = self.norm(self.gaps), self.length(self.descent(self.gradient))
        self.residual = math.inf if self.failure else math.hypot(self.gap, self.slope)
        self.noise = PRECISION * self.norm(abs(point.copies) + abs(self.slopes) / self.rho)

    def norm(self, copies: Array) -> float:
        return math.sqrt((self._layout.copy_weights * self.rho) @ copies**2)

    def length(self, d: Array) -> float:
        return math.sqrt(self.metric @ d**2)

    def descent(self, gradient: Array) -> Array:
        """The projected gradient step, which progressive hedging would take."""
        return self._layout.projected(self.x - gradient / self.metric, self.metric)[0] - self.x

    @cached_property
    def curvatures(self) -> Curvatures:
        return Curvatures(self._layout, self._responses, self.rho)


_Steps = Generator[State, None, _Envelopes]  # yields after each round, and returns where it ends


class NewtonRounds:
    """Iterating yields the state after each round."""

    def __init__(self, blocks: Coordinator, warm: State | None) -> None:
        self._blocks, self._layout, self._warm = blocks, blocks.layout, warm
        self._master = Master(blocks.layout)
        self.first_penalty = warm.point.rho if warm else np.zeros(0)  # as far as it is known
        self._sizes = self._reach = np.zeros(0)  # of x, and a step as long as the trust radius
        self._stagnant = self._idle = 0

    def __iter__(self) -> Iterator[State]:
        at = yield from self._first()
        last = None
        while True:
            at = yield from self._minimised(at, is_first=last is None)
            at = yield from self._accelerated(at)
            x, rho = self._updated(at, last)
            last, at = at, (yield from self._solved(x, at.slopes, rho))

    def _first(self) -> _Steps:
        """Unless the start is warm, the blocks are first solved alone, which shows their sizes."""
        layout, prices = self._layout, 0 * self._layout.start
        if self._warm:
            copies, prices = self._warm.point.copies, self._warm.prices
            sizes = self._sizes_of(copies)
        else:
            alone = self._blocks.step(prices, layout.mean(layout.start), 0 * prices)
            yield alone.state
            if not layout.size:
                raise alone.failure or Halt(cp.USER_LIMIT, "The blocks are not solved accurately.")
            # Moving an entry by its size is to cost about as much as a block's objective.
            cost = np.average(np.nan_to_num(abs(alone.values)), weights=layout.weights) or 1.0
            sizes = self._sizes_of(copies := alone.state.point.copies)
            self.first_penalty = cost / sizes**2
        self._sizes = self._reach = layout.mean(sizes)
        x, _ = layout.projected(layout.mean(copies), layout.gather(self.first_penalty))
        return (yield from self._solved(x, prices, self.first_penalty))

    def _sizes_of(self, copies: Array) -> Array:
        layout = self._layout
        sizes = layout.entry_max(abs(copies))
        of_name = layout.name_max(sizes)
        return np.where(sizes > FAKED * of_name, sizes, np.where(of_name, of_name, 1))[layout.entry]

    def _tried(self, x: Array, prices: Array, rho: Array) -> _Steps:
        answer = self._blocks.step(prices, x, rho, responds=True)
        yield answer.state
        return _Envelopes(self._layout, prices, answer)

    def _solved(self, x: Array, prices: Array, rho: Array) -> _Steps:
        """A block that curves down has a minimum only under a penalty that is large enough."""
        for count in range(_TRIES):
            at = yield from self._tried(x, prices, rho * _FAR**count)
            if (failure := at.failure) is None:
                return at
        assert failure
        raise failure

    def _minimised(self, at: _Envelopes, is_first: bool) -> _Steps:
        """Steps in x, until the slope no longer matters beside the disagreement."""
        while at.slope > max(_INEXACT ** (1 + self._stagnant) * at.gap, at.noise):
            trial = yield from self._searched(at, self._damped_step(at, at.gradient))
            taken = at.length(step := trial.x - at.x)
            if taken <= at.noise:
                return trial
            self._check_divergence(trial, step)
            at = trial
            if is_first and not self._warm and taken > _FAR * at.residual > _FAR * at.noise:
                # The envelopes hardly smooth the blocks' kinks, as after a huge constant cost.
                self.first_penalty = at.residual / taken / _FALL * at.rho
                at = yield from self._solved(at.x, at.slopes, self.first_penalty)
        return at

    def _searched(self, at: _Envelopes, d: Array) -> _Steps:
        """Wolfe's line search, which sets the trust radius. It may stay where it is.

        A step that ends just short of a kink would leave the next model as blind to it as this one.
        """
        slope, length = float(at.gradient @ d), 1.0
        (low, best), (high, beyond) = (0.0, at), (1.0, at)
        for _ in range(_TRIALS):
            trial = yield from self._tried(at.x + length * d, at.prices, at.rho)
            rise, last = trial.value - at.value, float(trial.gradient @ d)
            is_level = abs(rise) <= FAKED * abs(at.value)  # where only slopes can tell
            if last <= -slope / 2 if is_level else rise <= _ARMIJO * length * slope:
                low, best = length, trial
                if length == 1 or last >= _WOLFE * slope:
                    break
            else:
                high, beyond = length, trial
            slopes = (float(end.gradient @ d) * (high - low) for end in (best, beyond))
            length = low + (high - low) * _interpolated(beyond.value - best.value, *slopes)
        if low < 1 or _WIDENING * at.length(d) > at.length(self._reach):
            self._reach = _WIDENING * low * d
        return best

    def _damped_step(self, at: _Envelopes, gradient: Array, growth: float = 1.0) -> Array:
        """Levenberg and Marquardt's, which is no longer than the trust radius."""
        descent = at.descent(gradient / growth)
        share = max(at.length(descent) / max(at.length(self._reach), at.residual), FAKED)
        _, hessian = self._master.model(at.curvatures, growth, share * growth * at.metric)
        step = self._master.step(hessian, gradient, at.x, at.state.limit_prices)
        return descent if step is None else step

    def _accelerated(self, at: _Envelopes) -> _Steps:
        """Newton steps in x and the prices, for as long as they contract."""
        layout = self._layout
        while at.residual > at.noise:
            parts, hessian = self._master.model(at.curvatures, _EXACT, at.metric / _EXACT)
            gradient = at.gradient - layout.gather(parts.times(at.gaps))
            d = self._master.step(hessian, gradient, at.x, at.state.limit_prices)
            if d is None:
                break
            change = parts.times(at.gaps - layout.scatter(d))
            if math.hypot(at.length(d), at.norm(change / at.rho)) > _FAR * at.residual:
                break
            trial = yield from self._tried(at.x + d, at.slopes + change, at.rho)
            if not trial.residual <= _CONTRACTION * at.residual:
                break
            at = trial
        return at

    def _updated(self, at: _Envelopes, last: _Envelopes | None) -> tuple[Array, Array]:
        """The next x and penalty. A larger one brings agreement sooner, but sharper bends."""
        if at.residual <= at.noise:
            # The prices have the rounding of rho x, which may be why no block confirms them.
            self._idle += 1
            if self._idle == _TRIES:
                raise Halt(cp.USER_LIMIT, "The rounds make no more progress. Try a larger `tol`.")
            return at.x, at.rho / _FAR
        before = at.norm(last.gaps) if last else 0.0
        is_stagnant = _STAGNANT * before < at.gap < before / _STAGNANT
        self._stagnant = min(self._stagnant + 1, len(_HASTE)) if is_stagnant else 0
        if self._stagnant > 1:
            return at.x, self._hastened(at)
        growth = _GROWTH if at.gap > _FALL * before else 1.0
        parts, _ = self._master.model(at.curvatures, growth, 0 * at.x)
        gradient = at.gradient - self._layout.gather(parts.times(at.gaps))  # at the new prices
        return at.x + self._damped_step(at, gradient, growth), growth * at.rho

    def _hastened(self, at: _Envelopes) -> Array:
        """A far larger penalty for the entries on which the blocks do not give way."""
        if self._stagnant == len(_HASTE):
            self._check_agreement(at)
        gaps = self._layout.entry_max(np.sqrt(at.rho) * abs(at.gaps))[self._layout.entry]
        growth = np.where(gaps > _FALL * gaps.max(), _HASTE[self._stagnant - 1], 1.0)
        self.first_penalty = growth * self.first_penalty
        return growth * at.rho

    def _check_agreement(self, at: _Envelopes) -> None:
        """Halts if the blocks cannot reach x at any cost, and no other x would be nearer."""
        gaps = self._blocks.nearest(at.x, at.rho / at.rho.max()) - self._layout.scatter(at.x)
        descent = at.descent(-self._layout.gather(at.rho * gaps))
        if at.norm(gaps) > at.gap / 2 and at.length(descent) <= CERTAIN * at.gap:
            name, key = self._layout.owners(worst := int((at.rho * gaps**2).argmax()))
            what = "keep to the limit of" if self._layout.is_use[worst] else "agree on"
            raise Halt(
                cp.INFEASIBLE_INACCURATE,
                f"The blocks cannot {what} {name!r}. The block {key!r} stays farthest away.",
            )

    def _check_divergence(self, at: _Envelopes, step: Array) -> None:
        shares = self._layout.scatter(abs(step) / self._sizes)
        if shares.max() > DIVERGED and at.gradient @ step < -_FALL * at.slope * at.length(step):
            name, _ = self._layout.owners(int(shares.argmax()))
            message = f"The objective improves without end along {name!r}. Bound it."
            raise Halt(cp.UNBOUNDED_INACCURATE, message)


def _interpolated(rise: float, first: float, last: float) -> float:
    """Where to look for the minimum between 0 and 1, from the rise and the slopes at both ends.

    Piecewise quadratic functions have their minimum before that of the parabola through both ends,
    before the two tangents meet, or after a straight part where the last parabola begins.
    """
    if not (last > 0 and rise > first):
        return _FALL
    parabola, meeting = first / (2 * (first - rise)), (last - rise) / (last - first)
    return float(np.clip(max(min(parabola, meeting), 1 - 2 * rise / last), 1e-3, 0.9))
