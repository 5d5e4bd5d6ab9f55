"""Turns the end of a run into a Result."""

from __future__ import annotations

import time

import cvxpy as cp
import numpy as np

from .._linalg.sparse import Array
from .._methods import Method
from .._methods.restatement import Restatement
from .._model.model import Model
from .._reading.source import Source
from .._results.record import Solution
from .._results.result import Result
from .._results.write_back import INFINITE_VALUES
from .._sensitivity.derivatives import Derivatives
from .._verdict.caveats import caveats
from .._verdict.measures import UNDEFINED
from .._verdict.residuals import Iterate
from .._verdict.witness import Candidate, testify
from .driver import Run


def report(run: Run, algorithm: Method) -> Result:
    session, source, last = run.session, run.session.source, run.last
    point = last.point if last else session.program.at(session.model.box.clip(run.previous))
    candidate = Candidate(point, last.y if last else None, point.lengths)
    status, values, value, objection = testify(source, run.status, candidate, session.tol)
    if status in (cp.INFEASIBLE, cp.UNBOUNDED):
        solution = _certified(source, run.certificate)
    elif last is None or status in INFINITE_VALUES:
        solution = empty_solution(source)._replace(values=values)
    else:
        solution = solution_at(source, last)._replace(values=values)
    if status in INFINITE_VALUES:
        value = source.sign * INFINITE_VALUES[status]
        if status == cp.UNBOUNDED and source.log_form:  # only its logarithm falls without limit
            value = max(value, 0.0)
    message = run.message
    if objection:
        message = (
            f"The run ended as {run.status}, but CVXPY's own evaluation of the point does not "
            f"confirm that: {objection}. Try a smaller `tol`, or another way to write that part."
        )
    return Result(
        status,
        _guarantee(source, run.guarantee) if status == cp.OPTIMAL else None,
        message + caveats(source, status, last),
        value + 0.0,
        algorithm,
        len(run.history),
        session.conic.subproblems,
        time.perf_counter() - run.began,
        last.residuals if last else UNDEFINED,
        tuple(run.history),
        solution,
        tuple(source.user_constraints),
        Restatement(last, run.previous) if last else None,
        _derivatives=Derivatives(last.point, last.y) if last else None,
        conic_solves=session.conic.solves,
    )


def _guarantee(source: Source, found: str | None) -> str | None:
    """What the run found at the point, with what the model's atoms add to that or take away."""
    if source.is_convex and not source.field:
        return "global"
    is_estimated = any(function.routine.hessian is None for function in source.functions)
    return "stationary" if found == "local" and is_estimated else found


def empty_solution(source: Source) -> Solution:
    values = dict.fromkeys(variable.id for variable in source.variables)
    return Solution(values, dict.fromkeys(source.dual_keys), {}, source.sign)


def _certified(source: Source, certificate: tuple[Model, Array] | None) -> Solution:
    """No values and, as in CVXPY, a Farkas certificate for duals if there is one."""
    solution = empty_solution(source)
    if certificate is None or certificate[0].source is not source:
        return solution
    model, y = certificate
    return solution._replace(duals={**solution.duals, **model.dual_values(np.zeros(model.n), y)})


def solution_at(source: Source, iterate: Iterate) -> Solution:
    model, z, y = iterate.point.model, iterate.z, iterate.y
    solution = empty_solution(source)._replace(values=model.values(z))
    bounds = {key: p.bound_duals(y) for key, p in model.placements.items() if p.bounds}
    return solution._replace(
        duals={**solution.duals, **model.dual_values(z, y)}, bound_duals=bounds
    )
