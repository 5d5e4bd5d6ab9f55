"""A model in blocks."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple
from weakref import WeakSet

from .._errors import ModelError
from .._linalg.budget import until
from .._linalg.sparse import Array
from .._methods.hedging import ProgressiveHedging
from .._run.one_run import numerics
from .._run.options import Options
from .block import Block
from .coordinator import Coordinator
from .coupling import Coupling, State
from .driver import Run
from .envelopes import NewtonRounds
from .hosts import Hosts, hosts_on
from .layout import Layout
from .result import DecompositionResult


class _Warm(NamedTuple):
    """What a solve leaves for the next."""

    state: State
    widest: Array  # see `Coupling`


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
        if not isinstance(limits, (Mapping, type(None))):
            raise ModelError(f"`limits` must be a dict by name, not {limits!r}.")
        self._build, self._keys, self.limits = build, keys, dict(limits or {})
        self._hosts: Hosts | None = None
        self._warm: _Warm | None = None
        self._results: WeakSet[DecompositionResult] = WeakSet()

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_hosts": None, "_results": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _results=WeakSet())

    def solve(
        self, algorithm: ProgressiveHedging | None = None, *, executor: Any = None, **options: Any
    ) -> DecompositionResult:
        """Takes the options of `cvxprox.solve`. A second call starts warm.

        Args:
            algorithm: `ProgressiveHedging(step)`, or None for Newton steps, which need no setting.
            executor: a Dask Client or a process pool for the blocks. None is this process.
        """
        began, settings = time.perf_counter(), _settings(algorithm, options)
        blocks = self._coordinator(executor, settings, began)
        warm = self._warm.state if self._warm and settings.warm_start else None
        rounds = algorithm._rounds(blocks, warm) if algorithm else NewtonRounds(blocks, warm)
        run = Run(blocks, algorithm, settings, began)
        with numerics():
            with until(began + settings.seconds):
                run.follow(rounds)
            result = run.result()
        self._results.add(result)
        self._warm = None
        if (state := result._state) and state.point.rho.any():
            if isinstance(rounds, NewtonRounds):  # whose last penalty is too large to begin with
                state = state._replace(point=state.point._replace(rho=rounds.first_penalty))
            self._warm = _Warm(state, blocks.coupling.widest)
        return result

    def _coordinator(self, executor: Any, options: Options, began: float) -> Coordinator:
        """Builds the blocks, unless they live on this executor already."""
        if self._hosts is None or self._hosts.executor is not executor:
            self._hosts = hosts_on(self._build, self._keys, executor)
        hosts, numbers = self._hosts, range(len(self._keys))
        try:
            outlines = hosts.ask(dict.fromkeys(numbers, ("outline",)))
            layout = Layout(self._keys, [outlines[k] for k in numbers], self.limits)
        except Exception:
            self._hosts = None  # so that the next call finds the same fault, or the mended blocks
            raise
        if self._warm and len(self._warm.state.prices) != len(layout.start):
            self._warm = None
        coupling = Coupling(
            layout, self._warm.widest if self._warm and options.warm_start else None
        )
        kept = [r._state.point.number for r in self._results if r._state and r._hosts is hosts]
        return Coordinator(hosts, layout, coupling, options, began + options.seconds, kept)


def _settings(algorithm: Any, options: dict[str, Any]) -> Options:
    if not isinstance(algorithm, (ProgressiveHedging, type(None))):
        raise ModelError(f"`algorithm` must be ProgressiveHedging or None, not {algorithm!r}.")
    settings = Options.of(**options)
    if settings.starts > 1 or settings.multipliers:
        raise ModelError("A Decomposition takes neither `starts` nor `multipliers`.")
    return settings
