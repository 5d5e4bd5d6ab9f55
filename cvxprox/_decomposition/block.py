"""A block as the user states it, and as it lives on its worker."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from .. import _checks, _cvxpy
from .._errors import ModelError, quote
from .._linalg.sparse import Array
from .._methods.hedging import ProgressiveHedging
from .._results.result import Result
from .._run.solve import solve
from .._tape.forms import flat

_KEPT = 4  # solves of the whole model whose values a block remembers


@dataclass(frozen=True, eq=False)
class Block:
    """One part of a `Decomposition`.

    Args:
        problem: any `cp.Problem` that `cvxprox.solve` takes.
        shared: affine expressions by name. Those of one name are equal in all blocks that have it.
        uses: affine expressions by name. Those of one name add up to at most its limit.
        weight: of this objective in the sum, such as a scenario's probability.
    """

    problem: cp.Problem
    shared: Mapping[str, cp.Expression] = field(default_factory=dict)
    uses: Mapping[str, cp.Expression] = field(default_factory=dict)
    weight: float = 1.0

    def __post_init__(self) -> None:
        if not isinstance(self.problem, cp.Problem):
            raise ModelError(f"A Block needs a cp.Problem, not {quote(self.problem)}.")
        _checks.positive("weight", self.weight)
        for kind in ("shared", "uses"):
            object.__setattr__(self, kind, parts := getattr(self, kind) or {})
            if not isinstance(parts, Mapping):
                raise ModelError(f"`{kind}` must be a dict of expressions by name.")
            for name, part in parts.items():
                if not (isinstance(part, cp.Expression) and part.is_affine() and part.is_real()):
                    raise ModelError(
                        f"`{kind}` needs real affine expressions, and {name!r} is {quote(part)}. "
                        "Give it a variable of its own, and tie that to it by a constraint."
                    )


class Outline(NamedTuple):
    """What the coordinator knows of a block. Its copies are what it shares, then what it uses."""

    shared: dict[str, tuple[int, ...]]
    uses: dict[str, tuple[int, ...]]
    weight: float
    sign: int
    is_dcp: bool
    start: Array


class Reply(NamedTuple):
    status: str
    message: str
    value: float  # of the block's own objective, as one to minimise
    copies: Array
    response: Array | None = None  # minus the derivative of the copies in their prices


class Resident:
    """Each public method answers one kind of message. The model is compiled once."""

    def __init__(self, block: Block) -> None:
        self._block, own = block, block.problem
        parts = [cp.vec(part, order="F") for part in (*block.shared.values(), *block.uses.values())]
        self._copies = cp.hstack(parts) if parts else cp.Constant(np.zeros(0))
        self._sign = -1 if isinstance(own.objective, cp.Maximize) else 1
        self._cost = own.objective.expr if self._sign > 0 else -own.objective.expr
        self._data = prices, centre, roots = [
            cp.Parameter(self._copies.size or 1) for _ in range(3)
        ]
        self._problem = cp.Problem(cp.Minimize(self._cost), own.constraints)
        if parts:
            arguments = (self._cost, own.constraints, self._copies, prices, centre, roots)
            self._problem = ProgressiveHedging._subproblem(*arguments)
        self._last: Result | None = None
        self._kept: dict[int, tuple[dict[str, Any], dict[str, Any]]] = {}

    def outline(self) -> Outline:
        block = self._block
        shared, uses = ({k: e.shape for k, e in d.items()} for d in (block.shared, block.uses))
        blank = [(v, np.zeros(v.shape)) for v in self._copies.variables() if v.value is None]
        start = flat(_cvxpy.value_at(self._copies, blank))
        return Outline(shared, uses, block.weight, self._sign, block.problem.is_dcp(), start)

    def step(
        self,
        prices: Array,
        centre: Array,
        stiffness: Array,
        responds: bool,
        options: dict[str, Any],
    ) -> Reply:
        """Minimises the objective + prices'u + stiffness'(u - centre)^2 / 2."""
        self._assign(prices, centre, np.sqrt(stiffness))
        held = [(v, _cvxpy.stored_value(v)) for v in self._problem.variables()]
        self._last = result = solve(self._problem, **options)
        if result.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            for variable, value in held:
                _cvxpy.store_value(variable, value)
            return Reply(result.status, result.message, np.nan, centre)
        copies, value = flat(self._copies.value), flat(self._cost.value).item()
        response = self._response(result) if responds and len(centre) else None
        return Reply(result.status, result.message, value, copies, response)

    def _response(self, result: Result) -> Array | None:
        """Where it is one-sided or missing, the coordinator's line search makes up for that."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)
            try:
                return -np.nan_to_num(result.sensitivity(self._copies, self._data[0]))
            except ModelError:
                return None

    def confirm(self, prices: Array, tol: float) -> bool:
        """Whether the last point passes the test at these prices, with no proximal term."""
        if not (self._last and self._last._derivatives and self._last.status == cp.OPTIMAL):
            return False
        self._assign(prices, 0 * prices, 0 * prices)
        return self._last._derivatives.holds_now(tol)

    def bound(self, prices: Array, options: dict[str, Any]) -> float:
        """The least of the objective + prices'u."""
        self._assign(prices, 0 * prices, 0 * prices)
        with _cvxpy.holding([(v, _cvxpy.stored_value(v)) for v in self._problem.variables()]):
            result = solve(self._problem, **options)
        return result.value if result.status == cp.OPTIMAL else -np.inf

    def keep(self, run: int) -> None:
        """Remembers the last point and its duals as those of a solve of the whole model."""
        if last := self._last:
            own = self._block.problem
            values = {v.name(): last.primal(v) for v in own.variables()}
            self._kept[run] = values, {c.label: last.dual(c) for c in own.constraints if c.label}
            self._kept.pop(run - _KEPT, None)

    def look_up(self, run: int, name: str, is_dual: bool) -> Any:
        if run not in self._kept:
            raise ModelError("its values of that solve are no longer kept. Solve again.")
        table, kind = self._kept[run][is_dual], "constraint labelled" if is_dual else "variable"
        if name not in table:
            raise ModelError(f"it has no {kind} {name!r}. It has {sorted(table)}.")
        return table[name]

    def _assign(self, *values: Array) -> None:
        for parameter, value in zip(self._data, values, strict=True):
            _cvxpy.store_value(parameter, value if len(value) else np.zeros(1))
