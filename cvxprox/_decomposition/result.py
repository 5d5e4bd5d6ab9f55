"""The record of a solve of a `Decomposition`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from .._errors import ModelError
from .._results.plots import convergence
from .._results.record import Iteration
from .._verdict.measures import Residuals
from .coordinator import State
from .hosts import Hosts
from .layout import Layout

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NO_BLOCK: Any = object()


@dataclass(frozen=True, eq=False, repr=False)
class DecompositionResult:
    """The fields of a `Result`, for the whole model. An iteration is a round.

    Attributes:
        bound: for DCP blocks, the best dual bound on the value that was found; otherwise None.
    """

    status: str
    guarantee: str | None
    message: str
    value: float
    bound: float | None
    algorithm: Any
    iterations: int
    seconds: float
    residuals: Residuals
    history: tuple[Iteration, ...]
    _layout: Layout
    _state: State | None
    _hosts: Hosts | None
    _run: int

    def primal(self, name: str, block: Any = _NO_BLOCK) -> Any:
        """The value of a shared name, the sum that is used of a limit, or a block's variable."""
        layout, state = self._layout, self._state
        if block is not _NO_BLOCK:
            return self._from_block(name, block, is_dual=False)
        self._check(name, {**layout.shared, **layout.limited}, "shared or limited")
        if state is None:
            return None
        weights = np.where(layout.is_use, 1.0, layout.copy_weights)
        totals = np.bincount(layout.entry, weights * state.copies)
        if name in layout.limited:
            return totals[layout.shared_size + layout.limited[name]]
        return (totals / np.bincount(layout.entry, weights))[layout.shared[name]]

    def dual(self, name: str, block: Any = _NO_BLOCK) -> Any:
        """That of a limit, or of a block's labelled constraint, or its w for a shared name."""
        layout, state = self._layout, self._state
        if block is _NO_BLOCK:
            self._check(name, layout.limited, "limited")
            return state and state.limit_prices[layout.limited[name]]
        if name in layout.outlines[number := self._number(block)].shared:
            return state and layout.of_block(state.prices, number, name).copy()[()]
        return self._from_block(name, block, is_dual=True)

    def shadow_price(self, name: str) -> Any:
        """The change in the value for each unit by which a limit rises."""
        dual = self.dual(name)
        return None if dual is None else -self._layout.sign * dual + 0.0

    def plot(self) -> Figure:
        """The value and the residuals by round."""
        return convergence(self)  # type: ignore[arg-type]

    def _check(self, name: str, known: dict[str, Any], kind: str) -> None:
        if name not in known:
            raise ModelError(f"{name!r} is not a {kind} name. For a block's own, pass `block=`.")

    def _number(self, key: Any) -> int:
        if key not in self._layout.keys:
            raise ModelError(f"There is no block {key!r}.")
        return self._layout.keys.index(key)

    def _from_block(self, name: str, key: Any, is_dual: bool) -> Any:
        number = self._number(key)
        if self._state is None:
            return None
        if self._hosts is None:
            raise ModelError("A block's own values stay with it, and not in a pickle. Solve again.")
        return self._hosts.ask({number: ("look_up", self._run, name, is_dual)})[number]

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_hosts": None}

    def __repr__(self) -> str:
        return f"<Result: {self.status}, value {self.value:.9g}, {self.iterations} rounds>"
