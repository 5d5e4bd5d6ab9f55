"""The residuals of the rows that couple the blocks. Each block judges the rest of the model."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._linalg.sparse import Array, accumulate, largest
from .._verdict.measures import Residuals
from .._verdict.tolerances import CANCELLED, PRECISION
from .layout import Layout

_SETTLED = 1e-13  # the error that a block's solve leaves in its copies
_TINY = 1e-300  # makes 0 / 0 zero


class Point(NamedTuple):
    """Where the blocks stand after a round."""

    number: int
    x: Array
    rho: Array
    copies: Array
    slopes: Array  # the prices at which the copies are optimal with no proximal term
    value: float  # the weighted sum of the objectives; NaN if a block failed


class State(NamedTuple):
    """A point with multipliers of the whole model."""

    point: Point
    prices: Array  # the w of each copy, whose mean is 0, or which is its limit's price
    limit_prices: Array
    residuals: Residuals


class Coupling:
    """A violation is measured against its own terms, or against the largest that it has been.

    The second only tightens the test: copies of 1e9 and 1e9 + 1 do not agree if no two ever
    differed by more.
    """

    def __init__(self, layout: Layout, widest: Array | None = None) -> None:
        self._layout = layout
        self.widest = np.zeros(len(layout.name_of_entry)) if widest is None else widest

    def state(self, point: Point) -> State:
        prices, limit_prices = self.multipliers(point)
        errors, gain = self._violations(point)
        excess = errors[self._layout.shared_size :]
        residuals = Residuals(
            max(largest(errors), gain),
            self._dual_residual(point, prices),
            largest(-excess[limit_prices > 0]) + 0.0,
        )
        return State(point, prices, limit_prices, residuals)

    def multipliers(self, point: Point) -> tuple[Array, Array]:
        """Each slope changes by the same share, so a block that is indifferent keeps its 0."""
        layout, limit_prices = self._layout, 0 * self._layout.limits
        noise = PRECISION * point.rho * abs(point.copies)
        slopes = np.where(abs(point.slopes) > noise, point.slopes, 0.0)
        shares = layout.gather(slopes) / (layout.gather(abs(slopes)) + _TINY)
        prices = slopes - abs(slopes) * layout.scatter(shares)
        if point.rho.any():
            targets = layout.mean(point.copies + slopes / point.rho)
            _, limit_prices = layout.projected(targets, layout.gather(point.rho))
        prices[layout.is_use] = limit_prices[layout.row] / layout.copy_weights[layout.is_use]
        return prices, limit_prices

    def _violations(self, point: Point) -> tuple[Array, float]:
        """Each entry's disagreement or signed excess, and the share of the value owed to them."""
        layout, copies = self._layout, point.copies
        mean, sizes = layout.mean(copies), layout.mean(abs(copies))
        errors = layout.entry_max(abs(copies - layout.scatter(mean)))
        errors[layout.shared_size :] = layout.sums.times(mean) - layout.limits
        terms = layout.sums.times(sizes) + abs(layout.limits)
        sizes = np.append(sizes[: layout.shared_size], terms)
        self.widest = np.maximum(self.widest, abs(errors))
        # A copy that is zero has the rounding of the step that brought it there.
        steps = layout.entry_max(abs(point.slopes) / (point.rho + _TINY))
        noise = _SETTLED * (sizes + np.minimum(steps, self.widest))
        noise += PRECISION * layout.name_max(sizes)
        left = np.sign(errors) * np.maximum(abs(errors) - noise, 0)
        prices = accumulate(layout.entry, layout.copy_weights * abs(point.slopes), len(sizes))
        prices[layout.shared_size :] /= layout.sums.pattern.counts
        gain = prices @ np.maximum(errors - PRECISION * layout.name_max(sizes), 0)
        worth = abs(point.value) + prices @ self.widest
        return left / (np.minimum(sizes, self.widest) + _TINY), float(gain / (worth + _TINY))

    def _dual_residual(self, point: Point, prices: Array) -> float:
        """It only tells when to ask the blocks, so it may guess a size for prices that vanish."""
        layout = self._layout
        lengths = np.maximum(layout.entry_max(abs(point.copies)), self.widest)
        lengths = np.maximum(lengths, CANCELLED * layout.name_max(lengths))
        sizes = layout.entry_max(abs(point.slopes) + abs(prices))
        sizes = sizes[layout.entry] + CANCELLED * point.rho * lengths[layout.entry]
        return largest(abs(point.slopes - prices) / (sizes + _TINY))
