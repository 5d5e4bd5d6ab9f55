"""One problem for a path of Parameter values."""

from __future__ import annotations

import math
import time
from collections.abc import Mapping
from concurrent.futures import Executor
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from .. import _cvxpy
from .._errors import ModelError, quote
from .._reading.source import Source
from .._results.result import Result
from .._results.write_back import write_back, write_values
from .dispatch import Job, Outcome, Task, assign, dispatch, results_of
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
    assign(parameters, path[0])
    try:
        with numerics():
            session, _ = open_session(problem, settings, time.perf_counter())
        _check_used(session.source, parameters)
        job = Job(problem, settings, session.source.current_values(), math.inf, solve, parameters)
        tasks = [Task(number, None, entry) for number, entry in enumerate(path)]
        dispatch(job, tasks, executor, "sweep", finished)
        results = results_of(job, finished)
    except ModelError:
        assign(parameters, before)
        if job:
            write_values(session.source, job.start)
        raise
    if session.source.has_functions:  # which may read Parameters that the model does not show
        for result, entry in zip(results, path, strict=True):
            if result._derivatives:
                result._derivatives.snapshot.include(dict(zip(parameters, entry, strict=True)))
    assign(parameters, path[-1])
    write_back(problem, session.source, results[-1])
    return results


def _check_used(source: Source, parameters: list[cp.Parameter]) -> None:
    if source.has_functions:  # which may read any Parameter
        return
    known = {id(leaf) for leaf in (*source.parameters, *source.written.survey.twins)}
    for stranger in (parameter for parameter in parameters if id(parameter) not in known):
        raise ModelError(f"The Parameter {stranger.name()} is not in the problem. Leave it out.")


def _path(values: Mapping[cp.Parameter, Any]) -> list[tuple[Any, ...]]:
    """The values of each entry, checked against the Parameters' shapes and attributes."""
    if not isinstance(values, Mapping) or not values:
        raise ModelError("`values` must be a dict from each Parameter to its sequence of values.")
    columns = {}
    for parameter, sequence in values.items():
        if not isinstance(parameter, cp.Parameter):
            raise ModelError(f"{quote(parameter)} is not a cp.Parameter, so it cannot be swept.")
        if isinstance(parameter, cp.CallbackParam):
            raise ModelError(
                f"{parameter.name()} is a CallbackParam, which cannot be assigned. Sweep the "
                "Parameters that its callback reads."
            )
        try:
            entries = sequence.to_numpy() if hasattr(sequence, "to_numpy") else sequence
            columns[id(parameter)] = [_cvxpy.validated(parameter, entry) for entry in entries]
            if any(map(_is_missing, columns[id(parameter)])):
                raise ValueError("One is missing or NaN.")
        except (TypeError, ValueError) as error:
            raise ModelError(f"The values for {parameter.name()} do not fit it: {error}") from error
    if len({len(column) for column in columns.values()}) > 1:
        raise ModelError("The Parameters of a sweep move together. Give each as many values.")
    return list(zip(*columns.values(), strict=True))


def _is_missing(value: Any) -> bool:
    return value is None or bool(
        np.isnan(value.tocoo().data if sp.issparse(value) else value).any()
    )
