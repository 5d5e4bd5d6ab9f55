"""What a method can ask of the blocks."""

from __future__ import annotations

import math
import time
from dataclasses import replace
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from .._errors import Halt
from .._linalg.budget import check_time
from .._linalg.sparse import Array
from .._run.options import Options
from .coupling import Coupling, Point, State
from .hosts import Hosts
from .layout import Layout
from .resident import Reply, Request

_SHORTEST = 1e-3  # seconds that a block is given


class Round(NamedTuple):
    state: State
    values: Array  # of each block's objective
    responses: list[Array | None]
    failure: Halt | None  # of the first block that was not solved


class Coordinator:
    """The blocks keep their solutions of the rounds that are `kept`, and of the `best`."""

    def __init__(
        self,
        hosts: Hosts,
        layout: Layout,
        coupling: Coupling,
        options: Options,
        deadline: float,
        kept: list[int],
    ) -> None:
        self.hosts, self.layout, self.coupling = hosts, layout, coupling
        self._options = Options(
            tol=options.tol, solver=options.solver, solver_options=options.solver_options
        )
        self._deadline, self._kept = deadline, kept
        self.best: State | None = None

    def step(self, prices: Array, x: Array, rho: Array, responds: bool = False) -> Round:
        """Each block minimises its objective + prices'u + rho'(u - x)^2 / 2."""
        check_time()
        layout, centres, number = self.layout, self.layout.scatter(x), next(self.hosts.rounds)
        kept = [*self._kept, self.best.point.number] if self.best else self._kept
        request = Request(number, kept, responds, self._timed())
        replies = self._ask("step", (prices, centres, rho), request)
        failures = [
            self._failure(k, reply) for k, reply in enumerate(replies) if math.isnan(reply.value)
        ]
        for failure in failures:
            if failure.status == cp.INFEASIBLE:  # which no price can change
                raise failure
            check_time()
        values = np.array([reply.value for reply in replies])
        copies = np.concatenate([reply.copies for reply in replies])
        slopes = prices + rho * (copies - centres)
        point = Point(number, x, rho, copies, slopes, float(layout.weights @ values))
        responses = [reply.response for reply in replies]
        return Round(self.coupling.state(point), values, responses, next(iter(failures), None))

    def is_optimal(self, state: State, tol: float) -> bool:
        """Whether the coupling rows hold, and every block is optimal with their multipliers.

        The state is that of the last round.
        """
        if math.isnan(state.point.value) or not state.residuals.largest <= tol:
            return False
        return all(self._ask("confirm", (self.coupling.multipliers(state.point)[0],), tol))

    def bound(self, state: State) -> float:
        """The dual function at a state's prices."""
        least = self._ask("bound", (state.prices,), self._options)
        return float(self.layout.weights @ least - state.limit_prices @ self.layout.limits)

    def nearest(self, x: Array, rho: Array) -> Array:
        """The copies nearest to x that the blocks can have, whatever they cost."""
        return np.concatenate(self._ask("nearest", (self.layout.scatter(x), rho), self._timed()))

    def _failure(self, number: int, reply: Reply) -> Halt:
        """A block's own ray proves nothing of the whole, and if it curves down, shows nothing."""
        status, key = reply.status, self.layout.keys[number]
        message = f"The block {key!r} ended as {status}. {reply.message}"
        if status not in (cp.UNBOUNDED, cp.UNBOUNDED_INACCURATE):
            return Halt(status, message)
        if self.layout.outlines[number].is_dcp:
            return Halt(cp.UNBOUNDED_INACCURATE, message)
        return Halt(cp.USER_LIMIT, f"{message} If other blocks limit it, bound it in this one too.")

    def _timed(self) -> Options:
        left = max(self._deadline - time.perf_counter(), _SHORTEST)
        return replace(self._options, time_limit=left) if math.isfinite(left) else self._options

    def _ask(self, method: str, arrays: tuple[Array, ...], *common: Any) -> list[Any]:
        parts = zip(*map(self.layout.by_block, arrays), strict=True)
        answers = self.hosts.ask({k: (method, *own, *common) for k, own in enumerate(parts)})
        return [answers[k] for k in range(len(answers))]
