"""The solution of a differential equation over an interval, as an atom."""

from __future__ import annotations

from collections.abc import Callable
from importlib import import_module
from typing import Any

import cvxpy as cp
import numpy as np

from .. import _checks
from .._errors import ModelError, quote
from ._base import OwnAtom

METHODS = ("rk4", "radau")


def flow(
    rate: Callable[..., Any],
    x: Any,
    *inputs: Any,
    duration: Any,
    steps: int = 1,
    method: str = "rk4",
) -> cp.Expression:
    """The state that dx/dt = rate(x, *inputs) reaches after `duration`, with constant inputs.

    Args:
        rate: written for one instant, in CVXPY. It returns a vector or a list of scalars, and may
            use other Variables and Parameters.
        x: one state, or a row for each interval. Then each input has a row or an entry for each.
        duration: a number or an expression: one, or one for each row.
        steps: how many equal steps are taken. Values and derivatives are exactly theirs.
        method: "rk4", the classical Runge-Kutta method, or "radau", Radau IIA of order 5, for
            stiff equations.
    """
    _checks.whole("steps", steps, 1)
    if method not in METHODS:
        raise ModelError(f"`method` must be 'rk4' or 'radau', not {method!r}.")
    x, duration, *given = (_expression(part) for part in (x, duration, *inputs))
    if x.ndim > 2 or not x.size:
        raise ModelError(
            f"`x` must be a state, or have one in each row, and has the shape {x.shape}."
        )
    rows = x.shape[:1] if x.ndim == 2 else ()
    for part in given:
        if part.shape[: len(rows)] != rows:
            raise ModelError(
                f"{quote(part)} has the shape {part.shape}, but `x` has {x.shape[0]} rows. "
                "Give an input as many. `rate` may itself use what is the same for all."
            )
    if duration.size != 1 and duration.shape != rows:
        raise ModelError(
            f"`duration` must be one number, or one for each row, not of shape {duration.shape}."
        )
    instant = [cp.Variable(part.shape[len(rows) :]) for part in (x, *given)]
    body = _rate_of(rate, instant)
    own = {variable.id for variable in instant}
    others = [leaf for leaf in (*body.variables(), *body.parameters()) if leaf.id not in own]
    stand_ins = [cp.Variable(leaf.shape) for leaf in others]
    body = _replaced(body, {leaf.id: new for leaf, new in zip(others, stand_ins, strict=True)}, {})
    dynamics = Dynamics(body, [*instant, *stand_ins], len(instant), steps, method)
    return Flow(duration, x, *given, *others, dynamics)


def _expression(part: Any) -> cp.Expression:
    if isinstance(part, (list, tuple)):
        is_data = not any(isinstance(entry, cp.Expression) for entry in part)
        return cp.Constant(np.array(part, dtype=float)) if is_data else cp.hstack(part)
    return cp.Expression.cast_to_const(part)


def _rate_of(rate: Callable[..., Any], instant: list[cp.Variable]) -> cp.Expression:
    try:
        body = _expression(rate(*instant))
    except (IndexError, TypeError, ValueError) as error:
        shapes = ", ".join(str(variable.shape) for variable in instant)
        raise ModelError(
            f"`rate` failed on CVXPY expressions of one instant, with the shapes {shapes}: {error}"
        ) from error
    if body.size != instant[0].size or body.ndim > 1:
        raise ModelError(
            f"`rate` must return one entry for each of the {instant[0].size} of the state, and "
            f"returned the shape {body.shape}."
        )
    return body


def _replaced(node: Any, leaves: dict[int, Any], done: dict[int, Any]) -> Any:
    if not node.args:
        return node if isinstance(node, cp.Constant) else leaves.get(node.id, node)
    if id(node) not in done:
        args = [_replaced(arg, leaves, done) for arg in node.args]
        is_same = all(new is old for new, old in zip(args, node.args, strict=True))
        done[id(node)] = node if is_same else node.copy(args)
    return done[id(node)]


class Dynamics:
    """The rate in its own `variables`. The first few of them differ from row to row."""

    def __init__(
        self,
        body: cp.Expression,
        variables: list[cp.Variable],
        varying: int,
        steps: int,
        method: str,
    ) -> None:
        self.body, self.variables, self.varying = body, variables, varying
        self.steps, self.method = steps, method


class Flow(OwnAtom):
    """Its arguments are the duration, and then one for each of the dynamics' variables."""

    def __init__(self, *args: Any) -> None:
        self.dynamics: Dynamics = args[-1]
        super().__init__(*args[:-1])

    def get_data(self) -> list[Dynamics]:
        return [self.dynamics]

    def name(self) -> str:
        return f"flow({', '.join(arg.name() for arg in self.args[1 : 1 + self.dynamics.varying])})"

    def shape_from_args(self) -> tuple[int, ...]:
        return self.args[1].shape

    def numeric(self, values: list[Any]) -> Any:
        # The reader, which compiles the rate, knows this class.
        return import_module(".._reading.smooth.flow", __package__).value(self, values)

    def _grad(self, values: list[Any]) -> list[Any]:
        return import_module(".._reading.smooth.flow", __package__).gradients(self, values)
