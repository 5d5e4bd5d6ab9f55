"""What the coordinator can do: a round of the blocks, a step in the unknowns, and the verdict."""

from __future__ import annotations

import math
import time
from dataclasses import astuple
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from .._cones import Rows
from .._conic.solver import ConicSolver, Outcome
from .._errors import Halt
from .._kkt.newton import Newton
from .._kkt.quadratic import Quadratic, Scaling, Step
from .._linalg.budget import check_time
from .._linalg.sparse import Array, Sparse, accumulate, largest
from .._verdict.measures import Residuals
from .._verdict.tolerances import ROUNDING
from .block import Reply
from .hosts import Hosts
from .layout import Layout

_ROUNDS = 8  # changes of the limits that bind, before a conic solve
_TINY = 1e-300


class Answers(NamedTuple):
    value: float  # the weighted sum of the objectives
    copies: Array
    replies: list[Reply]


class State(NamedTuple):
    """After a round. `prices` are the w of each copy, and meet the conditions on them exactly."""

    value: float
    copies: Array
    x: Array
    prices: Array
    limit_prices: Array
    stiffness: Array
    residuals: Residuals
    disagreements: Array  # of each copy, which the primal residual is the largest of


class Coordinator:
    """Arrays over copies hold the entries of one block after another."""

    def __init__(
        self, hosts: Hosts, layout: Layout, options: dict[str, Any], deadline: float
    ) -> None:
        self.hosts, self.layout, self._options, self._deadline = hosts, layout, options, deadline
        self.start = np.concatenate([outline.start for outline in layout.outlines])
        self._guess = np.zeros(len(layout.limits))

    def spread(self, x: Array) -> Array:
        return x[self.layout.unknown]

    def gathered(self, values: Array) -> Array:
        """For each unknown, the weighted sum over its copies."""
        layout = self.layout
        return accumulate(layout.unknown, layout.copy_weights * values, layout.size)

    def mean(self, copies: Array) -> Array:
        return self.gathered(copies) / self.gathered(np.ones(len(copies)))

    def _ask(self, method: str, arrays: tuple[Array, ...], *rest: Any) -> list[Any]:
        parts = zip(*(np.split(array, self.layout.cuts) for array in arrays), strict=True)
        answers = self.hosts.ask({k: (method, *own, *rest) for k, own in enumerate(parts)})
        return [answers[k] for k in range(len(answers))]

    def step(self, prices: Array, x: Array, stiffness: Array, responds: bool = False) -> Answers:
        """One round. Without a proximal term, a block may have no minimum."""
        check_time()
        left = max(self._deadline - time.perf_counter(), 1e-3)
        options = self._options | ({"time_limit": left} if math.isfinite(left) else {})
        replies = self._ask("step", (prices, self.spread(x), stiffness), responds, options)
        for key, (status, message, value, *_) in zip(self.layout.keys, replies, strict=True):
            if math.isnan(value) and (stiffness.any() or status.startswith(cp.INFEASIBLE)):
                check_time()
                raise Halt(status, f"The block {key!r} ended as {status}. {message}")
        value = float(self.layout.weights @ [reply.value for reply in replies])
        return Answers(value, np.concatenate([reply.copies for reply in replies]), replies)

    def agreement(self, targets: Array, stiffness: Array) -> tuple[Array, Array]:
        """The x within the limits that is nearest to some targets, and the limits' prices."""
        weights = self.gathered(stiffness)
        x = self.gathered(stiffness * targets) / weights
        d, prices = self.minimiser(sp.diags_array(weights), 0 * x, x)
        return x + d, prices

    def minimiser(self, hessian: Any, gradient: Array, x: Array) -> tuple[Array, Array]:
        """The step from x that minimises a quadratic within the limits, and their prices."""
        layout, zero = self.layout, 0 * self._guess
        h, rows = layout.sums @ x - layout.limits, Rows(zero > 0)
        curved, sums = Sparse.from_scipy(hessian), Sparse.from_scipy(layout.sums)
        plain = Quadratic(curved, gradient, sums, h, rows, self._guess, zero)
        if not layout.size:
            return x, zero
        col = hessian.diagonal() ** -0.5
        norms = sums.scaled(zero + 1, col).row_norms()
        size = max(largest(abs(gradient) * col), largest(h / norms)) or 1.0
        scaling = Scaling(col * size, 1 / (norms * size), size * size)
        qp, newton = scaling.apply(plain), Newton()
        step = newton.refine(qp, Step(0 * x, qp.anchor), _ROUNDS, check=False)
        if not (step and step.exact):
            outcome, rough = ConicSolver(None, {}, self._deadline).solve(qp, 1e-10)
            if outcome is not Outcome.SOLVED:
                raise Halt(cp.USER_LIMIT, "The coordinator's own step could not be solved.")
            step = newton.refine(qp, qp.cleaned(rough), _ROUNDS, check=False)
            step = step if step and step.exact else rough
        d, prices, _ = scaling.undo(step)
        self._guess = np.maximum(prices, 0)
        return d, self._guess

    def state(
        self, answers: Answers, x: Array, slopes: Array, limit_prices: Array, stiffness: Array
    ) -> State:
        """`slopes` are the prices at which the copies are optimal, or nearly so."""
        layout, copies = self.layout, answers.copies
        prices = slopes - self.spread(self.mean(slopes))
        prices[layout.is_use] = limit_prices[layout.row] / layout.copy_weights[layout.is_use]
        mean, sizes = self.mean(copies), self.mean(abs(copies))
        # A copy is as exact as the centre that it was drawn to.
        noise = ROUNDING * np.nan_to_num(abs(slopes) / stiffness, posinf=0) + ROUNDING * abs(
            self.spread(x)
        )
        apart = np.maximum(abs(copies - self.spread(mean)) - noise, 0) / (
            self.spread(sizes) + _TINY
        )
        excess = (layout.sums @ mean - layout.limits) / (
            layout.sums @ sizes + abs(layout.limits) + _TINY
        )
        apart[layout.is_use] = np.maximum(excess, 0)[layout.row]
        forces = abs(slopes) + abs(prices)
        forces = accumulate(layout.entry, forces, len(layout.name_of_entry)) / np.bincount(
            layout.entry
        )
        typical = np.zeros(len(layout.names))
        np.maximum.at(typical, layout.name_of_entry, forces)
        dual = abs(slopes - prices) - ROUNDING * stiffness * abs(copies)
        dual = largest(dual / (typical[layout.name_of_entry][layout.entry] + _TINY))
        residuals = Residuals(largest(apart), dual, largest(-excess * (limit_prices > 0)))
        return State(answers.value, copies, x, prices, limit_prices, stiffness, residuals, apart)

    def is_optimal(self, state: State, tol: float) -> bool:
        """The coupling rows hold, and each block passes the test with their multipliers."""
        primal, dual, slack = astuple(state.residuals)
        if not (max(primal, slack) <= tol and dual <= math.sqrt(tol)):
            return False
        return all(self._ask("confirm", (state.prices,), tol))

    def bound(self, state: State) -> float:
        """The dual function at a state's prices."""
        least = self._ask("bound", (state.prices,), self._options)
        return float(self.layout.weights @ least - state.limit_prices @ self.layout.limits)
