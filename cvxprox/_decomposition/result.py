"""The record of a solve of a `Decomposition`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from .._errors import ModelError, listing
from .._results.plots import convergence
from .._results.record import Iteration
from .._verdict.measures import Residuals
from .coupling import State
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

    def primal(self, name: str, block: Any = _NO_BLOCK) -> Any:
        """The value of a shared name, the sum that is used of a limit, or a block's variable."""
        layout, state = self._layout, self._state
        if block is not _NO_BLOCK:
            return self._from_block(name, block, is_dual=False)
        self._check(name, {**layout.shared, **layout.limited}, "shared or limited")
        if state is None:
            return None
        mean = layout.mean(state.point.copies)
        if name in layout.limited:
            return layout.sums.times(mean)[layout.limited[name]]
        return mean[layout.shared[name]]

    def dual(self, name: str, block: Any = _NO_BLOCK) -> Any:
        """That of a limit, or of a block's labelled constraint, or its w for a shared name."""
        layout, state = self._layout, self._state
        if block is _NO_BLOCK:
            self._check(name, layout.limited, "limited")
            return state and state.limit_prices[layout.limited[name]]
        if name in layout.outlines[number := self._number(block)].shared:
            return state and layout.of_block(state.prices, number, name)[()]
        return self._from_block(name, block, is_dual=True)

    def shadow_price(self, name: str) -> Any:
        """The change in the value for each unit by which a limit rises."""
        dual = self.dual(name)
        return None if dual is None else -self._layout.sign * dual + 0.0

    def plot(self) -> Figure:
        """The value and the residuals by round."""
        figure = convergence(self)  # type: ignore[arg-type]
        figure.suptitle(f"{self.algorithm or 'Newton steps'}: {self.status}")
        return figure

    def _check(self, name: str, known: dict[str, Any], kind: str) -> None:
        if name not in known:
            names = listing([repr(other) for other in known], separator=", ")
            raise ModelError(
                f"{name!r} is not among the {kind} names [{names}]. "
                "For a block's own, pass `block=`."
            )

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
        message = ("look_up", self._state.point.number, name, is_dual)
        return self._hosts.ask({number: message})[number]

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_hosts": None}

    def __repr__(self) -> str:
        return f"<Result: {self.status}, value {self.value:.9g}, {self.iterations} rounds>"
