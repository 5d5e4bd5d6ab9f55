"""The data of a solve, which summaries and plots are made from."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import cvxpy as cp

from .._linalg.sparse import Array
from .._methods import Method
from .._verdict.measures import Residuals


@dataclass(frozen=True)
class Iteration:
    """One outer iteration. `step_error` bounds |x+ - J(x)| under an inexact rule."""

    iteration: int
    value: float
    step_size: float
    step_norm: float
    residuals: Residuals
    seconds: float
    step_error: float | None = None


class Solution(NamedTuple):
    """Values, duals and bound duals by the id of their variable or constraint. None if absent."""

    values: Mapping[int, Any]
    duals: Mapping[int, Any]
    bound_duals: Mapping[int, tuple[Array, Array] | None]
    sign: int  # -1 for a maximisation


@dataclass(frozen=True, eq=False, repr=False)
class Record:
    """The fields of a `Result`."""

    status: str
    guarantee: str | None
    message: str
    value: float
    algorithm: Method
    iterations: int
    subproblems: int
    seconds: float
    residuals: Residuals
    history: tuple[Iteration, ...]
    _solution: Solution
    _constraints: tuple[cp.Constraint, ...] = ()
