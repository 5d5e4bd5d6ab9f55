"""Turns the end of a run into a Result."""

from __future__ import annotations

import math
import time

import cvxpy as cp
import numpy as np

from .._linalg.sparse import Array
from .._methods import Algorithm
from .._methods.restatement import Restatement
from .._model.model import Model
from .._reading.source import Source
from .._results.record import Solution
from .._results.result import Result
from .._results.write_back import INFINITE_VALUES
from .._verdict.caveats import caveats
from .._verdict.residuals import UNDEFINED, Iterate
from .driver import Run


def report(run: Run, algorithm: Algorithm) -> Result:
    session, source, last = run.session, run.session.source, run.last
    if run.status in (cp.INFEASIBLE, cp.UNBOUNDED):
        solution, value = _certified(source, run.certificate), math.nan
    elif last is None:  # nothing but the start
        point = session.program.at(session.model.box.clip(run.previous))
        solution = empty_solution(source)._replace(values=session.model.values(point.z))
        value = point.value
    else:
        solution, value = (
            solution_at(source, last, run.status not in INFINITE_VALUES),
            last.point.value,
        )
        if last.point.model.loose and run.status != cp.OPTIMAL:  # its epigraphs may be far off
            exact = last.point.model.objective_at(last.z)
            value = exact if math.isfinite(exact) else value
    return Result(
        run.status,
        run.guarantee,
        run.message + caveats(source, run.status, last),
        source.sign * float(INFINITE_VALUES.get(run.status, value)) + 0.0,
        algorithm,
        len(run.history),
        session.conic.subproblems,
        time.perf_counter() - run.began,
        last.residuals if last else UNDEFINED,
        tuple(run.history),
        solution,
        tuple(source.user_constraints),
        Restatement(last, run.previous) if last else None,
        conic_solves=session.conic.solves,
    )


def empty_solution(source: Source) -> Solution:
    values = dict.fromkeys(variable.id for variable in source.variables)
    return Solution(values, dict.fromkeys(c.id for c in source.user_constraints), {}, source.sign)


def _certified(source: Source, certificate: tuple[Model, Array] | None) -> Solution:
    """No values and, as in CVXPY, a Farkas certificate for duals if there is one."""
    solution = empty_solution(source)
    if certificate is None or certificate[0].source is not source:
        return solution
    model, y = certificate
    return solution._replace(duals={**solution.duals, **model.dual_values(np.zeros(model.n), y)})


def solution_at(source: Source, iterate: Iterate, with_duals: bool = True) -> Solution:
    model, z, y = iterate.point.model, iterate.z, iterate.y
    solution = empty_solution(source)._replace(values=model.values(z))
    if not with_duals:
        return solution
    bounds = {key: p.bound_duals(y) for key, p in model.placements.items() if p.bounds}
    return solution._replace(
        duals={**solution.duals, **model.dual_values(z, y)}, bound_duals=bounds
    )
