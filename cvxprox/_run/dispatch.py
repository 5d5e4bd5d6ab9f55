"""Carries out a list of runs of one problem, here or on an executor."""

from __future__ import annotations

import math
import os
import pickle
import time
import warnings
from collections.abc import Callable, Generator, Mapping, Sequence
from concurrent.futures import BrokenExecutor, Executor, as_completed
from contextlib import closing
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from .. import _cvxpy
from .._errors import ModelError
from .._results.record import Iteration
from .._results.result import Result
from .._results.write_back import write_values
from .._verdict.residuals import UNDEFINED
from .cache import workspace_of
from .one_run import default_algorithm, solve_once
from .options import Options
from .report import empty_solution

SOLVED = (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)

Outcome = Result | Exception


class Task(NamedTuple):
    """One run. Without a `start` it goes on from where the run before it ended."""

    number: int
    start: Mapping[int, Any] | None = None  # variables' values, by id
    values: Sequence[Any] = ()  # of the job's Parameters


class Job(NamedTuple):
    """What all runs share."""

    problem: Any
    options: Options
    start: Mapping[int, Any]
    deadline: float  # by the wall clock, which all workers share
    solve: Callable[[Any, Options], Result] = solve_once
    parameters: Sequence[cp.Parameter] = ()


def dispatch(
    job: Job,
    tasks: Sequence[Task],
    executor: Executor | None,
    label: str,
    outcomes: dict[int, Outcome],
) -> None:
    """Fills `outcomes` by task number as runs finish, so that an interruption loses none."""
    if executor is not None and not callable(getattr(executor, "submit", None)):
        raise ModelError(f"`executor` must be a concurrent.futures.Executor, not {executor!r}.")
    if executor is not None and job.options.callback is not None:
        raise ModelError("A `callback` cannot run on an executor's workers. Leave out one of them.")
    verbose, job = job.options.verbose, job._replace(options=replace(job.options, verbose=False))
    runs = _here(job, tasks) if executor is None else _elsewhere(job, tasks, executor)
    with closing(runs):
        if verbose:
            from tqdm.auto import tqdm

            outcomes.update(tqdm(runs, desc=label, total=len(tasks), unit="run"))
        else:
            outcomes.update(runs)


def _here(job: Job, tasks: Sequence[Task]) -> Generator[tuple[int, Outcome], None, None]:
    source = workspace_of(job.problem).source
    resume = job.start
    for number, start, values in tasks:
        write_values(source, resume if start is None else start)
        for parameter, value in zip(job.parameters, values, strict=True):
            _cvxpy.store_value(parameter, value)
        seconds = min(job.options.seconds, max(job.deadline - time.time(), 1e-9))
        outcome = _attempt(job, replace(job.options, time_limit=seconds))
        if isinstance(outcome, Result) and outcome.status in SOLVED:
            resume = outcome._solution.values
        yield number, outcome


def _attempt(job: Job, options: Options) -> Outcome:
    """One run, or the error that ended it. An error in the callback ends all runs."""
    callback, calling = options.callback, False

    def watched(record: Iteration) -> Any:
        nonlocal calling
        assert callback
        calling = True
        answer, calling = callback(record), False
        return answer

    try:
        return job.solve(job.problem, replace(options, callback=callback and watched))
    except Exception as error:  # the user's F may raise anything
        if calling:
            raise
        return error


def results_of(job: Job, outcomes: Mapping[int, Outcome]) -> list[Result]:
    """In order, with `solver_error` for a run that failed. If all did, the first is raised."""
    ordered = [outcomes[number] for number in sorted(outcomes)]
    errors = [outcome for outcome in ordered if isinstance(outcome, Exception)]
    if len(errors) == len(ordered):
        raise errors[0]
    return [_failure(job, o) if isinstance(o, Exception) else o for o in ordered]


def _failure(job: Job, error: Exception) -> Result:
    source = workspace_of(job.problem).source
    algorithm = job.options.algorithm or default_algorithm(source)
    message, solution = f"{type(error).__name__}: {error}", empty_solution(source)
    return Result(
        cp.SOLVER_ERROR, None, message, np.nan, algorithm, 0, 0, 0.0, UNDEFINED, (), solution
    )


def _with(outcome: Outcome, **fields: Any) -> Any:
    """A result, and the runs that it lists, with other `fields`."""
    if isinstance(outcome, Exception):
        return outcome
    runs = {id(run): _with(run, **fields) for run in outcome.runs}
    optima = tuple(runs[id(run)] for run in outcome.optima)
    return replace(outcome, runs=tuple(runs.values()), optima=optima, **fields)


def _elsewhere(
    job: Job, tasks: Sequence[Task], executor: Executor
) -> Generator[tuple[int, Outcome], None, None]:
    """Sends the model once with each chunk of consecutive runs."""
    source = workspace_of(job.problem).source
    algorithm = job.options.algorithm or default_algorithm(source)
    parcel, ids = _packed(job), _cvxpy.next_id()
    constraints = tuple(source.user_constraints)
    futures = {}
    lost: list[tuple[Sequence[Task], Exception]] = []
    try:
        for chunk in _chunks(tasks):
            try:
                futures[executor.submit(_work, parcel, ids, chunk)] = chunk
            except BrokenExecutor as error:
                lost.append((chunk, error))
        for future in as_completed(futures):
            try:
                finished = future.result()
            except Exception as error:  # each executor has its own way to report a dead worker
                lost.append((futures[future], error))
                continue
            for number, outcome in finished:
                yield number, _with(outcome, algorithm=algorithm, _constraints=constraints)
    finally:
        for future in futures:
            future.cancel()
    if lost:
        warnings.warn(
            f"The executor lost {sum(len(chunk) for chunk, _ in lost)} of {len(tasks)} runs "
            f"({lost[0][1]!r}). They are made again in this process.",
            RuntimeWarning,
            stacklevel=2,
        )
    for chunk, _ in lost:
        yield from _here(job, chunk)


def _chunks(tasks: Sequence[Task]) -> list[Sequence[Task]]:
    """Enough chunks to balance the load, and few enough that compiling is a small part of it."""
    wanted = max(4 * (os.cpu_count() or 1), 2 * math.isqrt(len(tasks)))
    count = min(wanted, math.ceil(len(tasks) / 2))
    cuts = np.linspace(0, len(tasks), count + 1).round().astype(int)
    return [tasks[first:stop] for first, stop in pairwise(cuts)]


def _packed(job: Job) -> bytes:
    import cloudpickle  # unlike pickle, it takes step schedules and maps that are lambdas

    problem = job.problem
    if isinstance(problem, cp.Problem):  # without whatever a solver has cached on it
        problem = cp.Problem(problem.objective, problem.constraints)
    try:
        return cloudpickle.dumps(job._replace(problem=problem))
    except (pickle.PicklingError, RecursionError, TypeError) as error:
        raise ModelError(
            f"The model cannot be sent to workers ({error}). Use `executor=None`."
        ) from error


def _work(parcel: bytes, ids: int, tasks: Sequence[Task]) -> list[tuple[int, Outcome]]:
    """Runs on a worker. The results go back without the model, which the caller has."""
    _cvxpy.reserve_ids(ids)
    return [
        (number, _with(outcome, algorithm=None, _constraints=(), _subproblem=None))
        for number, outcome in _here(pickle.loads(parcel), tasks)
    ]
