"""Progressive hedging.

Rockafellar and Wets (1991). It is the proximal point method on Spingarn's (1983) partial inverse.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from .. import _checks


@dataclass(frozen=True)
class ProgressiveHedging:
    """For a `Decomposition`. Each block s solves for its copy u of the shared x:

        u_s = argmin f_s(u) + w_s'u + |u - x|^2 / (2 c)
        x+ = mean of u_s,    w_s+ = w_s + (u_s - x+) / c

    The mean is by weight. What the blocks use is moved onto its limit in the same norm.

    Args:
        step: c, a positive number.
    """

    step: float

    def __post_init__(self) -> None:
        _checks.positive("step", self.step)

    @staticmethod
    def _subproblem(
        f: cp.Expression, constraints: Any, u: cp.Expression, w: Any, x: Any, root: Any
    ) -> cp.Problem:
        """`root` is 1 / sqrt(c), for each entry."""
        proximal = cp.sum_squares(cp.multiply(root, u - x)) / 2
        return cp.Problem(cp.Minimize(f + w @ u + proximal), constraints)

    def _rounds(self, blocks: Any, warm: Any) -> Iterator[Any]:
        """`blocks` is the coordinator. w and u hold the entries of one block after another."""
        layout, c = blocks.layout, self.step
        rho = np.full(len(layout.start), 1 / c)
        x, w = layout.mean(layout.start), 0 * rho
        if warm:
            x, w = layout.mean(warm.point.copies), warm.prices
        while True:
            answer = blocks.step(w, x, rho)
            if answer.failure:
                raise answer.failure
            u = answer.state.point.copies
            x, limit_prices = layout.projected(layout.mean(u + c * w), layout.gather(rho))
            w = w + (u - layout.scatter(x)) / c
            yield answer.state._replace(prices=w, limit_prices=limit_prices)
