"""The best of many runs from different starts."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from itertools import islice
from typing import Any

import cvxpy as cp
import numpy as np

from .._engines.shared.start import read_start
from .._errors import ModelError
from .._linalg.sparse import Array, largest
from .._model.program import Point
from .._results.result import Result
from .._results.write_back import write_back, write_values
from .._tape.forms import flat
from .._verdict.tolerances import CERTAIN, INACCURATE
from .dispatch import SOLVED, Job, Outcome, Task, dispatch, results_of
from .one_run import numerics, open_session
from .options import Options

_SAME_POINT = 1e-4
_STRATA = 9
_REACH = (0.5, 8.0)  # of a start from the given one, relative to that one's size


def multistart(problem: Any, options: Options, executor: Executor | None = None) -> Result:
    began = time.perf_counter()
    with numerics():
        session, _ = open_session(problem, options, began)
        source = session.source
        given = source.current_values()
        first = session.program.at(session.model.box.clip(read_start(session, warm=False).z))
        starts = [given, *_starts(first, options.starts - 1, options.seed)]
    # No run may depend on the one before it, or the answer would depend on the executor.
    single = replace(options, starts=1, warm_start=False)
    job = Job(problem, single, given, time.time() + options.seconds)
    tasks = [Task(*numbered) for numbered in enumerate(starts)]
    finished: dict[int, Outcome] = {}
    try:
        dispatch(job, tasks, executor, "starts", finished)
        result = _summary(results_of(job, finished), first, time.perf_counter() - began)
    except (ModelError, cp.SolverError):
        write_values(source, given)
        raise
    except BaseException:
        solved = [r for r in finished.values() if isinstance(r, Result) and r.status in SOLVED]
        if solved:
            write_back(problem, source, _ranked(solved)[0])
        raise
    finally:
        session.workspace.memory = None
    write_back(problem, source, result)
    if options.verbose:
        print(result)
    return result


def _starts(first: Point, count: int, seed: int) -> Iterator[dict[int, Any]]:
    """Uniform in `sample_bounds`, or else in the box, or else around the given start."""
    model, centre = first.model, first.z
    lower, upper = model.box.lower.copy(), model.box.upper.copy()
    for placement in model.placements.values():
        if placement.variable.sample_bounds is not None:
            low, high = (part[placement.entries] for part in _sample_bounds(placement.variable))
            own = placement.coordinates
            lower[own], upper[own] = (np.clip(b, lower[own], upper[own]) for b in (low, high))
    bounded, centre = np.isfinite(upper - lower), centre.clip(lower, upper)
    for shares in islice(_latin_hypercubes(1 + model.n, seed), count):
        reach = (
            np.maximum(abs(centre), first.units) * _REACH[0] * (_REACH[1] / _REACH[0]) ** shares[0]
        )
        low = np.where(bounded, lower, np.maximum(lower, centre - reach))
        high = np.where(bounded, upper, np.minimum(upper, centre + reach))
        values = model.values(low + (high - low) * shares[1:])
        for variable in model.source.variables:
            if variable.attributes["PSD"] or variable.attributes["NSD"]:
                values[variable.id] = variable.project(values[variable.id])
        yield values


def _latin_hypercubes(size: int, seed: int) -> Iterator[Array]:
    """Points of the unit cube. In each batch, every coordinate visits each of its strata once."""
    random = np.random.default_rng(seed)
    while True:
        strata = random.permuted(np.tile(np.arange(_STRATA)[:, None], size), axis=0)
        yield from (strata + random.random(strata.shape)) / _STRATA


def _sample_bounds(variable: cp.Variable) -> tuple[Array, Array]:
    try:
        low, high = (flat(np.broadcast_to(b, variable.shape)) for b in variable.sample_bounds)
        if (low <= high).all():
            return low, high
    except (TypeError, ValueError):
        pass
    raise ModelError(
        f"The `sample_bounds` of {variable.name()} must be (low, high) with low <= high, each a "
        "number or an array of the variable's shape."
    )


def _ranked(runs: Sequence[Result]) -> list[Result]:
    """Proofs come first, then solutions and other feasible points by value, and then the rest."""
    first_steps = [abs(run.history[0].value) for run in runs if run.history]
    unit = float(np.median([value for value in first_steps if math.isfinite(value)] or [0.0]))
    return sorted(runs, key=lambda run: _rank(run, unit))


def _rank(run: Result, unit: float) -> tuple[int, float]:
    value = run._solution.sign * run.value
    if run.status in (cp.INFEASIBLE, cp.UNBOUNDED):
        return 0, 0.0
    is_feasible = run.status == cp.OPTIMAL or run.residuals.primal <= CERTAIN
    if run.status in SOLVED:  # an inaccurate value has to be clearly better
        doubt = (run.status != cp.OPTIMAL) * INACCURATE * max(unit, 100 * abs(value))
        return 1 if is_feasible else 3, value + doubt
    if is_feasible:
        return 2, value
    return 4 + (run.status == cp.SOLVER_ERROR), run.residuals.primal


def _summary(runs: Sequence[Result], first: Point, seconds: float) -> Result:
    ranked, model, own = _ranked(runs), first.model, slice(first.model.variables)
    solved = [run for run in ranked if run.status in SOLVED]
    optima: list[Result] = []
    points: list[Array] = []
    for run in solved:
        point = model.coordinates(run._solution.values)[own]
        margin = _SAME_POINT * np.maximum(abs(point), first.units[own])
        if all(largest(abs(point - other) / margin) > 1 for other in points):
            optima.append(run)
            points.append(point)
    places = "one point" if len(optima) == 1 else f"{len(optima)} distinct points"
    note = f" {len(solved)} of {len(runs)} starts were solved, at {places}."
    if diverged := sum(run.status == cp.UNBOUNDED_INACCURATE for run in runs):
        note += f" {diverged} diverged, so the problem may be unbounded."
    return replace(
        ranked[0],
        message=ranked[0].message + note,
        subproblems=sum(run.subproblems for run in runs),
        conic_solves=sum(run.conic_solves for run in runs),
        seconds=seconds,
        runs=tuple(runs),
        optima=tuple(optima),
    )
