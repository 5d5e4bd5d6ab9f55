"""A model in blocks, and the driver of its rounds."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import cvxpy as cp
import numpy as np

from .._errors import Halt, Interrupted, ModelError
from .._linalg.budget import until
from .._methods.hedging import ProgressiveHedging
from .._results.log import Log
from .._results.record import Iteration
from .._results.write_back import INFINITE_VALUES
from .._run.driver import is_true
from .._run.one_run import numerics
from .._run.options import Options
from .._verdict.measures import UNDEFINED
from .block import Block
from .coordinator import Coordinator, State
from .envelopes import newton_rounds
from .hosts import Hosts, hosts_on
from .layout import Layout
from .result import DecompositionResult

_ROUNDS = 1000


class Decomposition:
    """Optimises the weighted sum of the objectives of some blocks.

    Args:
        build: makes the `Block` of a key. It runs once, where that block will stay.
        keys: one for each block.
        limits: by name, the most that the blocks may use together.
    """

    def __init__(
        self,
        build: Callable[[Any], Block],
        keys: Iterable[Any],
        limits: Mapping[str, Any] | None = None,
    ) -> None:
        if not callable(build):
            raise ModelError(f"`build` must be a function from a key to a Block, not {build!r}.")
        if not (isinstance(keys, Iterable) and (keys := list(keys))):
            raise ModelError("`keys` must name at least one block, as range(10) names ten.")
        if not isinstance(limits or {}, Mapping):
            raise ModelError(f"`limits` must be a dict by name, not {limits!r}.")
        self._build, self._keys, self.limits = build, keys, dict(limits or {})
        self._hosts: Hosts | None = None
        self._warm: State | None = None
        self._runs = 0

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_hosts": None}

    def solve(
        self, algorithm: ProgressiveHedging | None = None, *, executor: Any = None, **options: Any
    ) -> DecompositionResult:
        """Takes the options of `cvxprox.solve`. A second call starts warm.

        Args:
            algorithm: `ProgressiveHedging(step)`, or None for Newton steps, which need no setting.
            executor: a Dask Client or a process pool for the blocks. None is this process.
        """
        began, settings = time.perf_counter(), Options.of(**options)
        if not isinstance(algorithm, (ProgressiveHedging, type(None))):
            raise ModelError(f"`algorithm` must be ProgressiveHedging or None, not {algorithm!r}.")
        if settings.starts > 1 or settings.multipliers:
            raise ModelError("A Decomposition takes neither `starts` nor `multipliers`.")
        if self._hosts is None or self._hosts.executor is not executor:
            self._hosts = hosts_on(self._build, self._keys, executor)
        numbers = range(len(self._keys))
        outlines = self._hosts.ask(dict.fromkeys(numbers, ("outline",)))
        layout = Layout(self._keys, [outlines[k] for k in numbers], self.limits)
        passed = {name: getattr(settings, name) for name in ("tol", "solver", "solver_options")}
        blocks = Coordinator(self._hosts, layout, passed, began + settings.seconds)
        warm = self._warm if settings.warm_start else None
        self._runs += 1
        run = _Run(blocks, settings, began, self._runs)
        run.keeps_best = algorithm is None
        with numerics(), until(began + settings.seconds):
            run.follow(
                algorithm._rounds(blocks, warm) if algorithm else newton_rounds(blocks, warm)
            )
        if run.status == cp.OPTIMAL and run.best and run.first_stiffness is not None:
            self._warm = run.best._replace(stiffness=run.first_stiffness)
        with numerics():
            return run.result(algorithm)


class _Run:
    keeps_best = True

    def __init__(self, blocks: Coordinator, options: Options, began: float, number: int) -> None:
        self._blocks, self._options, self._began, self._number = blocks, options, began, number
        self.status, self.message = cp.USER_LIMIT, "The run was interrupted."
        self.best: State | None = None
        self.first_stiffness: Any = None
        self._history: list[Iteration] = []
        self._bound, self._is_interrupted = -math.inf, False

    def follow(self, states: Iterator[State]) -> None:
        options, log, x = self._options, Log(self._options.verbose), None
        log.columns()
        try:
            for state in states:
                log.iteration(record := self._record(state, state.x if x is None else x))
                x, is_optimal = state.x, self._blocks.is_optimal(state, options.tol)
                self._note(state, is_optimal)
                if options.callback and is_true(options.callback(record)):
                    raise Interrupted(cp.USER_LIMIT, "The callback asked to stop.")
                if is_optimal:
                    raise Halt(cp.OPTIMAL, f"The KKT residuals are within {options.tol:g}.")
                if record.iteration >= (limit := options.max_iter or _ROUNDS):
                    message = f"The limit of {limit} rounds was reached. Raise `max_iter`."
                    raise Interrupted(cp.USER_LIMIT, message)
        except Halt as halt:
            self.status, self.message = halt.status, halt.message
        except KeyboardInterrupt:  # the best point has no other way to reach the user
            self._is_interrupted = True

    def _record(self, state: State, last: Any) -> Iteration:
        value, step = self._blocks.layout.sign * state.value, 1 / state.stiffness.max(initial=0)
        seconds, move = time.perf_counter() - self._began, float(np.linalg.norm(state.x - last))
        number = len(self._history) + 1
        self._history.append(
            Iteration(number, value, float(step), move, state.residuals, seconds, None)
        )
        return self._history[-1]

    def _note(self, state: State, is_optimal: bool) -> None:
        """Keeps the best state or, of a published method, the last."""
        if not state.stiffness.any():
            self._bound = np.fmax(self._bound, state.value)  # of the blocks alone
        elif self.first_stiffness is None:
            self.first_stiffness = state.stiffness
        least = self.best.residuals.largest if self.best and self.keeps_best else math.inf
        if is_optimal or not state.residuals.largest > least:
            self.best = state
            numbers = range(len(self._blocks.layout.keys))
            self._blocks.hosts.ask(dict.fromkeys(numbers, ("keep", self._number)))

    def result(self, algorithm: Any) -> DecompositionResult:
        layout, status = self._blocks.layout, self.status
        state = None if status in INFINITE_VALUES else self.best
        value = state.value if state else INFINITE_VALUES.get(status, math.nan)
        is_dcp, bound = all(outline.is_dcp for outline in layout.outlines), self._bound
        if status == cp.OPTIMAL:
            bound = value
        elif is_dcp and state and not self._is_interrupted:
            bound = max(bound, self._blocks.bound(state))
        return DecompositionResult(
            status,
            ("global" if is_dcp else "stationary") if status == cp.OPTIMAL else None,
            self.message,
            layout.sign * value + 0.0,
            layout.sign * float(bound) + 0.0 if is_dcp else None,
            algorithm,
            len(self._history),
            time.perf_counter() - self._began,
            state.residuals if state else UNDEFINED,
            tuple(self._history),
            layout,
            state,
            self._blocks.hosts,
            self._number,
        )
