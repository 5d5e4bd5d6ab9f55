"""Carries out a list of runs of one problem, here or on an executor."""

from __future__ import annotations

import math
import os
import pickle
import time
import warnings
from collections.abc import Callable, Generator, Mapping, Sequence
from concurrent.futures import BrokenExecutor, Executor, as_completed
from contextlib import closing, suppress
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from .. import _cvxpy
from .._errors import ModelError, portable
from .._linalg.sparse import Array
from .._model.evaluation import Evaluation
from .._reading.source import Source
from .._results.record import Iteration
from .._results.result import Result
from .._results.write_back import write_values
from .._tape.forms import flat
from .._verdict.measures import UNDEFINED
from .cache import workspace_of
from .one_run import default_algorithm, solve_once
from .options import Options
from .report import empty_solution

SOLVED = (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)

_SAME = 1e-9  # of its largest value, between one function in two processes
_NEARBY = 0.999  # a point at which F does not cancel to rounding, as a multiple of a solution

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
    if executor is not None and hasattr(executor, "get_executor"):  # a Dask client
        executor = executor.get_executor(pure=False)
    if executor is not None and not callable(getattr(executor, "submit", None)):
        raise ModelError(
            f"`executor` must be a concurrent.futures.Executor or a Dask Client, not {executor!r}."
        )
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


def assign(parameters: Sequence[cp.Parameter], values: Sequence[Any]) -> None:
    for parameter, value in zip(parameters, values, strict=True):
        _cvxpy.store_value(parameter, value)


def _here(job: Job, tasks: Sequence[Task]) -> Generator[tuple[int, Outcome], None, None]:
    source = workspace_of(job.problem).source
    resume = job.start
    for number, start, values in tasks:
        write_values(source, resume if start is None else start)
        assign(job.parameters, values)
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
    futures, unconfirmed = {}, []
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
            for task, (outcome, readings) in zip(futures[future], finished, strict=True):
                outcome = _with(outcome, algorithm=algorithm, _constraints=constraints)
                if source.has_functions:  # to assign values now would disturb workers in threads
                    unconfirmed.append((task, outcome, readings))
                else:
                    yield task.number, outcome
    finally:
        for future in futures:
            future.cancel()
    for task, outcome, readings in unconfirmed:
        assign(job.parameters, task.values)
        _confirm(readings, _readings(source, outcome))
        yield task.number, outcome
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


def _work(parcel: bytes, ids: int, tasks: Sequence[Task]) -> list[tuple[Outcome, list[Array]]]:
    """Runs on a worker. The results go back without the model, which the caller has."""
    _cvxpy.reserve_ids(ids)
    job = pickle.loads(parcel)
    source = workspace_of(job.problem).source
    dropped = {"algorithm": None, "_constraints": (), "_subproblem": None, "_derivatives": None}
    runs = (portable(run) if isinstance(run, Exception) else run for _, run in _here(job, tasks))
    return [(_with(run, **dropped), _readings(source, run)) for run in runs]


def _readings(source: Source, outcome: Outcome) -> list[Array]:
    """What the user's own functions give where a run ended."""
    readings = []
    with suppress(Exception), np.errstate(all="ignore"):  # they may raise anything
        for parameter in source.parameters:
            if isinstance(parameter, cp.CallbackParam):
                value = parameter.value
                readings.append(np.ravel(value.tocoo().data if sp.issparse(value) else value))
        if source.functions and isinstance(outcome, Result):
            at = Evaluation(outcome._solution.values)
            readings += [np.ravel(at(function)) for function in source.functions]
        if source.field and source.field.function and isinstance(outcome, Result):
            x = np.concatenate([flat(outcome.primal(v)) for v in source.field.expressions])
            readings.append(source.field.function(x))
            readings[-1] = np.append(readings[-1], source.field.function(_NEARBY * x))
    return readings


def _confirm(theirs: list[Array], ours: list[Array]) -> None:
    """A function that is sent by its name reads its module's Parameters, and not the job's."""

    def is_same(a: Array, b: Array) -> bool:
        size = abs(a[np.isfinite(a)]).max(initial=0)
        return a.shape == b.shape and np.allclose(a, b, rtol=0, atol=_SAME * size, equal_nan=True)

    if len(theirs) != len(ours) or not all(map(is_same, theirs, ours)):
        raise ModelError(
            "F, a `function` or a CallbackParam has other values on the executor's workers than "
            "here. A function that is imported from a module does not see the Parameters that are "
            "sent with the model. Make it a closure over them, or use `executor=None`."
        )
