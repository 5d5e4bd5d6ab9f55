"""One run of one problem, from the values that its variables hold."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import cvxpy as cp
import numpy as np

from .._conic.solver import ConicSolver
from .._engines.shared.session import Session
from .._engines.shared.start import read_start, remember
from .._errors import ModelError
from .._linalg.budget import until
from .._methods import InertialDC, Method, ProximalMultipliers, ProximalPoint
from .._reading.source import Source
from .._reading.survey import KINK, TOO_DEEP
from .._results.log import Log
from .._results.result import Result
from .._results.write_back import write_back, write_duals, write_values
from .cache import workspace_of
from .driver import Run
from .first_multipliers import first_multipliers
from .options import Options
from .report import report


@contextmanager
def numerics() -> Iterator[None]:
    """Trial points overflow and leave domains as a matter of course; the code checks for it."""
    try:
        with np.errstate(all="ignore"):
            yield
    except RecursionError:
        raise ModelError(TOO_DEEP) from None
    except MemoryError as error:
        raise ModelError(
            f"The model does not fit in memory ({error}). Make it smaller or sparser."
        ) from None


def default_algorithm(source: Source) -> Method:
    if source.is_dcp:
        return ProximalPoint()
    if source.constraints:
        return ProximalMultipliers()
    return InertialDC() if source.survey.found & KINK else ProximalPoint()


def open_session(problem: Any, options: Options, began: float) -> tuple[Session, Method]:
    """Compiles the model if it has to, and raises whatever is wrong with it or the options."""
    workspace = workspace_of(problem)
    algorithm = options.algorithm or default_algorithm(workspace.source)
    conic = ConicSolver(options.solver, options.solver_options or {}, began + options.seconds)
    session = Session(workspace, algorithm._recipe(workspace.source), conic, options.tol)
    model = session.model
    is_linear = model.recipe.conic and not model.operator and algorithm._is_automatic
    conic.check_suitable(model.rows, is_linear and model.degree <= 1)
    return session, algorithm


def _current_duals(source: Source) -> list[tuple[cp.Variable, Any]]:
    return [(holder, holder.value) for c in source.user_constraints for holder in c.dual_variables]


def solve_once(problem: Any, options: Options) -> Result:
    began = time.perf_counter()
    with numerics():
        session, algorithm = open_session(problem, options, began)
        source, workspace = session.source, session.workspace
        start = read_start(session, options.warm_start and algorithm._is_automatic)
        if options.multipliers:
            start = start._replace(y=first_multipliers(session.model, options.multipliers, start.y))
        before, duals = source.current_values(), _current_duals(source)
        log = Log(options.verbose)
        log.header(session, algorithm)
        run = Run(session, options, start.z, began)
        try:
            with until(began + options.seconds):
                run.follow(algorithm, start, log)
        except BaseException as error:
            workspace.memory = None
            if isinstance(error, (ModelError, RecursionError, MemoryError)):
                write_values(source, before)
                for holder, value in duals:
                    holder.save_value(value)
            elif run.last is not None:
                with suppress(Exception):  # a function of the user's may fail once more
                    write_back(problem, source, report(run, algorithm))
            else:
                write_duals(source, {})
            raise
        last = run.last
        if last and run.status == cp.OPTIMAL:
            workspace.memory = remember(session, start, last)
        else:
            workspace.memory = None
        result = report(run, algorithm)
    write_back(problem, source, result)
    log.summary(result)
    return result
