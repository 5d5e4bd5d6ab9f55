"""Puts a Result into the user's variables, constraints and problem."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping
from typing import Any

import cvxpy as cp

from .. import _cvxpy
from .._reading.source import Source
from .result import Result

INFINITE_VALUES = {
    cp.INFEASIBLE: math.inf,
    cp.INFEASIBLE_INACCURATE: math.inf,
    cp.UNBOUNDED: -math.inf,
    cp.UNBOUNDED_INACCURATE: -math.inf,
}


def write_values(source: Source, values: Mapping[int, Any]) -> None:
    for variable in (*source.variables, *source.twins):
        _cvxpy.store_value(variable, copy.copy(values.get(variable.id)))


def write_duals(source: Source, duals: Mapping[int, Any]) -> None:
    for constraint, key in zip(source.user_constraints, source.dual_keys, strict=True):
        dual, holders = duals.get(key), constraint.dual_variables
        parts = dual if type(dual) is list else [dual] * len(holders)
        for holder, part in zip(holders, parts, strict=True):
            holder.save_value(None if part is None else part.copy())


def write_back(problem: Any, source: Source, result: Result) -> None:
    """As CVXPY does, this leaves no values in a problem that is infeasible or unbounded."""
    values = {} if result.status in INFINITE_VALUES else result._solution.values
    write_values(source, values)
    write_duals(source, result._solution.duals)
    stats = {"solver_name": "CVXPROX", "solve_time": result.seconds, "num_iters": result.iterations}
    extra = {
        "subproblems": result.subproblems,
        "guarantee": result.guarantee,
        "message": result.message,
    }
    values = {key: copy.copy(value) for key, value in values.items()}
    duals = {}
    for constraint in reversed(source.user_constraints):  # an id stands for the first that has it
        dual = constraint.dual_value
        if type(dual) is not list:
            if dual is not None:
                duals[constraint.id] = dual
        elif dual[0] is not None and dual[0].size:
            duals[constraint.id] = _cvxpy.packed_dual(constraint, dual)
    stats["extra_stats"] = extra
    _cvxpy.store_outcome(problem, result.status, result.value, stats, values, duals)
