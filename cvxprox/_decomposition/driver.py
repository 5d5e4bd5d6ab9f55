"""Follows the rounds of a method: limits, history, the callback and interruptions."""

from __future__ import annotations

import math
import time
from collections.abc import Iterable
from contextlib import suppress

import cvxpy as cp
import numpy as np

from .._errors import Halt, Interrupted
from .._linalg.sparse import largest
from .._methods.hedging import ProgressiveHedging
from .._results.log import Log
from .._results.record import Iteration
from .._results.write_back import INFINITE_VALUES
from .._run.driver import is_true
from .._run.options import Options
from .._verdict.measures import UNDEFINED
from .._verdict.tolerances import INACCURATE
from .coordinator import Coordinator
from .coupling import State
from .result import DecompositionResult

_ROUNDS = 1000


class Run:
    """After `follow`, the coordinator holds the best state, or a published method's last."""

    def __init__(
        self,
        blocks: Coordinator,
        algorithm: ProgressiveHedging | None,
        options: Options,
        began: float,
    ) -> None:
        self._blocks, self._algorithm, self._options = blocks, algorithm, options
        self._began, self._log = began, Log(options.verbose)
        self._status, self._message = cp.USER_LIMIT, "The run was interrupted."
        self._history: list[Iteration] = []
        self._last: State | None = None
        self._bound, self._is_interrupted = -math.inf, False

    def follow(self, states: Iterable[State]) -> None:
        self._log.columns()
        try:
            for state in states:
                self._record(state)
                self._check(state)
        except Halt as halt:
            self._status, self._message = halt.status, halt.message
            is_stalled = halt.status == cp.USER_LIMIT and not isinstance(halt, Interrupted)
            if is_stalled and self._last and self._blocks.is_optimal(self._last, INACCURATE):
                self._status, self._blocks.best = cp.OPTIMAL_INACCURATE, self._last
        except KeyboardInterrupt:  # the best point has no other way to reach the user
            self._is_interrupted = True

    def _record(self, state: State) -> None:
        point, blocks = state.point, self._blocks
        move = np.linalg.norm(point.x - (self._last or state).point.x)
        record = Iteration(
            len(self._history) + 1,
            blocks.layout.sign * point.value + 0.0,
            1 / largest(point.rho) if point.rho.any() else math.inf,
            float(move),
            UNDEFINED if math.isnan(point.value) else state.residuals,
            time.perf_counter() - self._began,
        )
        self._history.append(record)
        self._log.iteration(record)
        self._last = state
        if math.isnan(point.value):
            return
        if not point.rho.any():
            self._bound = point.value  # of the blocks alone
        best = None if self._algorithm else blocks.best
        if best is None or state.residuals.largest <= best.residuals.largest:
            blocks.best = state

    def _check(self, state: State) -> None:
        """Halts if this round is the last."""
        options, record = self._options, self._history[-1]
        stops = options.callback and is_true(options.callback(record))
        if self._blocks.is_optimal(state, options.tol):
            self._blocks.best = state
            raise Halt(cp.OPTIMAL, f"The KKT residuals are within {options.tol:g}.")
        if stops:
            raise Interrupted(cp.USER_LIMIT, "The callback asked to stop.")
        if record.iteration >= (limit := options.max_iter or _ROUNDS):
            message = f"The limit of {limit} rounds was reached. Raise `max_iter`."
            raise Interrupted(cp.USER_LIMIT, message)

    def result(self) -> DecompositionResult:
        layout, status = self._blocks.layout, self._status
        state = None if status in INFINITE_VALUES else self._blocks.best
        value = state.point.value if state else INFINITE_VALUES.get(status, math.nan)
        guarantee = "global" if layout.is_dcp else "stationary"
        return DecompositionResult(
            status=status,
            guarantee=guarantee if status == cp.OPTIMAL else None,
            message=self._message,
            value=layout.sign * value + 0.0,
            bound=layout.sign * self._best_bound(state) + 0.0 if layout.is_dcp else None,
            algorithm=self._algorithm,
            iterations=len(self._history),
            seconds=time.perf_counter() - self._began,
            residuals=state.residuals if state else UNDEFINED,
            history=tuple(self._history),
            _layout=layout,
            _state=state,
            _hosts=self._blocks.hosts,
        )

    def _best_bound(self, state: State | None) -> float:
        """A solution minimises the Lagrangian. Elsewhere that takes one more round."""
        if state and self._status == cp.OPTIMAL:
            layout, point = self._blocks.layout, state.point
            paid = layout.copy_weights * state.prices
            gaps = point.copies - layout.scatter(layout.mean(point.copies)) * ~layout.is_use
            return float(point.value + paid @ gaps - state.limit_prices @ layout.limits)
        if state and state.point.rho.any() and not self._is_interrupted:
            with suppress(KeyboardInterrupt):
                return max(self._bound, self._blocks.bound(state))
        return self._bound
