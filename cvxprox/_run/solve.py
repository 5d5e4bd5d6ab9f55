"""The entry point: check the options, choose a method, run it, and write the answer back."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from typing import Any

import cvxpy as cp

from .._methods import Method
from .._reading.source import FieldProblem
from .._results.record import Iteration
from .._results.result import Result
from .multistart import multistart
from .one_run import solve_once
from .options import Options


def solve(
    problem: cp.Problem | FieldProblem,
    algorithm: Method | str | None = None,
    *,
    tol: float = 1e-8,
    max_iter: int | None = None,
    time_limit: float | None = None,
    solver: str | None = None,
    solver_options: Mapping[str, Any] | None = None,
    warm_start: bool = True,
    multipliers: Mapping[cp.Constraint, Any] | None = None,
    starts: int = 1,
    seed: int = 0,
    executor: Executor | None = None,
    callback: Callable[[Iteration], Any] | None = None,
    verbose: bool = False,
    gp: bool = False,
    qcp: bool = False,
    nlp: bool = False,
    ignore_dpp: bool = False,
    **unknown: Any,
) -> Result:
    """Solves a problem, and fills in its status, its variables' values and its duals.

    Args:
        problem: a `cp.Problem`, convex or not, or a `VariationalInequality`.
        algorithm: the method and its settings. None reads the model and chooses. As in CVXPY, a
            name here is the `solver`.
        tol: the bound on the scaled KKT residuals of `problem`.
        max_iter: the most outer iterations.
        time_limit: the most seconds.
        solver: the conic solver for subproblems. None is Clarabel, and SCS where that fails.
        solver_options: the options of `solver`, or of Clarabel.
        warm_start: whether to reuse the last solve's multipliers. Values are always the start.
        multipliers: the first multipliers of some constraints, each like its `dual_value`.
        starts: the number of runs to take the best of. The first is from the given start.
        seed: of the other starts.
        executor: where those runs take place.
        callback: called with each `Iteration`, which is in the variables and the duals. True stops
            the run.
        verbose: whether to print progress.
        gp, qcp, nlp, ignore_dpp: CVXPY's keywords. They are accepted, and change nothing.
        unknown: CVXPY's other keywords and, if a `solver` is named, that solver's options.

    Raises:
        ModelError: for a model or an option that cannot be handled. Nothing has changed.
        cp.SolverError: if every conic solver failed before there was an iterate.
    """
    options = Options.of(
        algorithm=algorithm,
        tol=tol,
        max_iter=max_iter,
        time_limit=time_limit,
        solver=solver,
        solver_options=solver_options,
        warm_start=warm_start,
        multipliers=multipliers,
        starts=starts,
        seed=seed,
        callback=callback,
        verbose=verbose,
        gp=gp,
        qcp=qcp,
        nlp=nlp,
        ignore_dpp=ignore_dpp,
        **unknown,
    )
    if starts == 1 and executor is None:
        return solve_once(problem, options)
    return multistart(problem, options, executor)
