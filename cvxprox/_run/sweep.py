"""One problem for a path of Parameter values."""

from __future__ import annotations

import math
import time
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

import cvxpy as cp
import numpy as np

from .. import _cvxpy
from .._engines.shared.session import Session
from .._errors import ModelError, quote
from .._results.result import Result
from .._results.write_back import write_back, write_values
from .._tape.forms import flat
from .._tape.operators import FunctionOperator
from .dispatch import Job, Outcome, Task, dispatch, results_of
from .multistart import multistart
from .one_run import numerics, open_session, solve_once
from .options import Options


def sweep(
    problem: Any,
    values: Mapping[cp.Parameter, Any],
    executor: Executor | None = None,
    **options: Any,
) -> list[Result]:
    """Solves a problem for each entry of a path, each time from the solution before.

    Afterwards the Parameters hold the last entry, and the problem its result.

    Args:
        problem: a `cp.Problem` or a `VariationalInequality`.
        values: for each Parameter that varies, its sequence of values. All have one length.
        executor: where the runs take place. The path is cut into stretches, and each begins at
            the variables' present values.
        **options: those of `solve`, for each run.
    """
    settings = Options.of(**options)
    path, parameters = _path(values), list(values)
    if not path:
        return []
    before = [_cvxpy.stored_value(parameter) for parameter in parameters]
    solve = solve_once if settings.starts == 1 else multistart
    finished: dict[int, Outcome] = {}
    job = None
    _assign(parameters, path[0])
    try:
        with numerics():
            session, _ = open_session(problem, settings, time.perf_counter())
        _check_used(session, parameters, executor)
        job = Job(problem, settings, session.source.current_values(), math.inf, solve, parameters)
        tasks = [Task(number, None, entry) for number, entry in enumerate(path)]
        dispatch(job, tasks, executor, "sweep", finished)
        results = results_of(job, finished)
    except ModelError:
        _assign(parameters, before)
        if job:
            write_values(session.source, job.start)
        raise
    _assign(parameters, path[-1])
    write_back(problem, session.source, results[-1])
    return results


def _check_used(
    session: Session, parameters: list[cp.Parameter], executor: Executor | None
) -> None:
    """A function F may read any Parameter, but on a worker it may see another copy of it."""
    if isinstance(session.model.operator, FunctionOperator) and executor is None:
        return
    known = {parameter.id for parameter in session.source.parameters}
    for stranger in (parameter for parameter in parameters if parameter.id not in known):
        raise ModelError(f"The Parameter {stranger.name()} is not in the problem. Leave it out.")


def _assign(parameters: list[cp.Parameter], entry: Sequence[Any]) -> None:
    for parameter, value in zip(parameters, entry, strict=True):
        _cvxpy.store_value(parameter, value)


def _path(values: Mapping[cp.Parameter, Any]) -> list[tuple[Any, ...]]:
    """The values of each entry, checked against the Parameters' shapes and attributes."""
    if not isinstance(values, Mapping) or not values:
        raise ModelError("`values` must be a dict from each Parameter to its sequence of values.")
    columns = {}
    for parameter, sequence in values.items():
        if not isinstance(parameter, cp.Parameter):
            raise ModelError(f"{quote(parameter)} is not a cp.Parameter, so it cannot be swept.")
        try:
            entries = sequence.to_numpy() if hasattr(sequence, "to_numpy") else sequence
            columns[parameter.id] = [_cvxpy.validated(parameter, entry) for entry in entries]
            if any(
                entry is None or np.isnan(flat(abs(entry))).any() for entry in columns[parameter.id]
            ):
                raise ValueError("One is missing or NaN.")
        except (TypeError, ValueError) as error:
            raise ModelError(f"The values for {parameter.name()} do not fit it: {error}") from error
    if len({len(column) for column in columns.values()}) > 1:
        raise ModelError("The Parameters of a sweep move together. Give each as many values.")
    return list(zip(*columns.values(), strict=True))
