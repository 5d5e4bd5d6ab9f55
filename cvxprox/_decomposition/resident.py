"""A block as it lives on its worker, with its compiled model and its warm start."""

from __future__ import annotations

import copy
import math
from collections.abc import Collection, Iterator
from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.atoms.atom import Atom

from .. import _cvxpy
from .._errors import ModelError
from .._linalg.sparse import Array, finite
from .._methods.hedging import ProgressiveHedging
from .._model.domains import domain
from .._results.result import Result
from .._run.dispatch import SOLVED
from .._run.one_run import numerics, solve_once
from .._run.options import Options
from .._sensitivity.parameters import is_same
from .._tape.forms import flat
from .block import Block


class Outline(NamedTuple):
    """What the coordinator knows of a block. Its copies are what it shares, then what it uses."""

    shared: dict[str, tuple[int, ...]]
    uses: dict[str, tuple[int, ...]]
    weight: float
    sign: int
    is_dcp: bool
    start: Array


class Request(NamedTuple):
    """What a round asks of every block alike."""

    number: int
    kept: Collection[int]  # earlier rounds whose solutions may still be looked up
    responds: bool
    options: Options


class Reply(NamedTuple):
    status: str
    value: float  # of the block's own objective, as one to minimise; NaN after a failure
    copies: Array
    response: Array | None = None  # minus the derivative of the copies by their prices
    message: str = ""  # of a failure


class Resident:
    """Each public method answers one kind of message."""

    def __init__(self, block: Block) -> None:
        self._block, own = block, block.problem
        parts = [cp.vec(part, order="F") for part in (*block.shared.values(), *block.uses.values())]
        self._copies = cp.hstack(parts) if parts else cp.Constant(np.zeros(0))
        self._sign = -1 if isinstance(own.objective, cp.Maximize) else 1
        self._cost = own.objective.expr if self._sign > 0 else -own.objective.expr
        self._terms = [cp.Parameter(self._copies.size) for _ in range(3 if parts else 0)]
        self._problem = self._subproblem(self._cost, own.constraints)
        self._as_built = [(p, copy.copy(_cvxpy.stored_value(p))) for p in own.parameters()]
        self._last: Result | None = None
        self._solutions: dict[int, tuple[dict[str, Any], dict[str, Any]]] = {}

    def outline(self) -> Outline:
        block, as_built, self._as_built = self._block, self._as_built, []
        for parameter, value in as_built:
            if value is not None and not is_same(value, _cvxpy.stored_value(parameter)):
                raise ModelError(
                    f"The builder of another block has changed its Parameter {parameter.name()}. "
                    "Make a new Parameter for each block."
                )
        shared, uses = ({k: e.shape for k, e in d.items()} for d in (block.shared, block.uses))
        blank = [(v, np.zeros(v.shape)) for v in self._copies.variables() if v.value is None]
        start = flat(_cvxpy.value_at(self._copies, blank))
        return Outline(shared, uses, block.weight, self._sign, block.problem.is_dcp(), start)

    def step(self, prices: Array, centre: Array, rho: Array, request: Request) -> Reply:
        """Minimises the objective + prices'u + rho'(u - centre)^2 / 2."""
        self._assign(prices, centre, rho)
        self._solutions = {k: s for k, s in self._solutions.items() if k in request.kept}
        start, self._last = self._values(), None
        try:
            result = solve_once(self._problem, request.options)
            status, message = result.status, result.message
        except cp.SolverError as error:
            if isinstance(error, ModelError):
                raise
            status, message = cp.SOLVER_ERROR, str(error)
        if status not in SOLVED:
            for variable, value in start:
                _cvxpy.store_value(variable, value)
            return Reply(status, math.nan, centre, message=message)
        own, self._last = self._block.problem, result
        values = {variable.name(): value for variable, value in self._values()}
        duals = {c.label: result.dual(c) for c in own.constraints if c.label}
        self._solutions[request.number] = values, duals
        copies = flat(self._copies.value)
        response = self._response(result) if request.responds and len(copies) else None
        return Reply(status, flat(self._cost.value).item(), copies, response)

    def confirm(self, prices: Array, tol: float) -> bool:
        """Whether the last point is optimal at these prices, with no proximal term."""
        if not (self._last and self._last._derivatives):
            return False
        self._assign(prices, 0 * prices, 0 * prices)
        with numerics():
            return self._last._derivatives.holds_now(tol)

    def bound(self, prices: Array, options: Options) -> float:
        """The least of the objective + prices'u."""
        self._assign(prices, 0 * prices, 0 * prices)
        with _cvxpy.holding(self._values()), suppress(cp.SolverError):
            if (result := solve_once(self._problem, options)).status == cp.OPTIMAL:
                return result.value
        return -math.inf

    def nearest(self, centre: Array, rho: Array, options: Options) -> Array:
        """The copies nearest to `centre` that the block can have, or `centre` if none are found."""
        self._assign(0 * centre, centre, rho)
        with _cvxpy.holding(self._values()), suppress(cp.SolverError):
            if len(centre) and solve_once(self._projection, options).status in SOLVED:
                return flat(self._copies.value)
        return centre

    def look_up(self, number: int, name: str, is_dual: bool) -> Any:
        """A variable's value or a constraint's dual, after the round of that number."""
        if number not in self._solutions:
            raise ModelError("It has no values of that solve, or lost them with its worker.")
        values, duals = self._solutions[number]
        table, kind = (duals, "constraint labelled") if is_dual else (values, "variable")
        if name not in table:
            raise ModelError(f"It has no {kind} {name!r}. It has {sorted(table)}.")
        return copy.deepcopy(table[name])

    def _subproblem(self, cost: cp.Expression, constraints: list[cp.Constraint]) -> cp.Problem:
        if not self._terms:
            return cp.Problem(cp.Minimize(cost), constraints)
        return ProgressiveHedging._subproblem(cost, constraints, self._copies, *self._terms)

    @cached_property
    def _projection(self) -> cp.Problem:
        own = self._block.problem
        domains = [row for atom in _atoms(self._cost) for row in domain(atom, own.is_dcp())]
        return self._subproblem(cp.Constant(0.0), own.constraints + domains)

    def _response(self, result: Result) -> Array | None:
        """Where it is one-sided or missing, the coordinator's line search makes up for that."""
        with suppress(ModelError, cp.SolverError):
            if derivatives := result._derivatives:
                with derivatives.answering():
                    return finite(derivatives.response(self._copies))
        return None

    def _values(self) -> list[tuple[cp.Variable, Any]]:
        return [(v, _cvxpy.stored_value(v)) for v in self._problem.variables()]

    def _assign(self, prices: Array, centre: Array, rho: Array) -> None:
        for parameter, value in zip(self._terms, (prices, centre, np.sqrt(rho)), strict=False):
            _cvxpy.store_value(parameter, value)


def _atoms(expression: cp.Expression) -> Iterator[Atom]:
    seen, stack = set(), [expression]
    while stack:
        if isinstance(node := stack.pop(), Atom) and id(node) not in seen:
            seen.add(id(node))
            stack += node.args
            yield node
