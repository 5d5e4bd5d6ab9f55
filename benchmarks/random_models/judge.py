"""Judges what cvxprox says of a model by CVXPY's evaluation of its twin in units of 1."""

import warnings
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import cvxprox
from benchmarks.random_models.draw import Drawn, draw

DECADES = 6
LIMITS = {"max_iter": 100, "time_limit": 1.0}  # of one solve, which then claims nothing
TOLERANCES = {cp.OPTIMAL: 1e-5, cp.OPTIMAL_INACCURATE: 1e-3}  # of violations, in units of 1
REFERENCE_MARGIN = 10  # times that, for a comparison with the conic solver
LEAST_SCALE = 2e-8  # of a perspective, which is drawn in units of 1
OBJECTION = "CVXPY's own evaluation"


class Verdict(NamedTuple):
    kind: str
    status: str  # or "refused", or "crashed"
    fault: str | None  # what is wrong with the claim
    message: str

    @property
    def was_objected_to(self) -> bool:
        return OBJECTION in self.message


def trial(seed: int, decades: float = DECADES) -> Verdict:
    """One model in five is judged on a warm re-solve, after its Parameter has moved."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        drawn, twin = draw(seed, decades), draw(seed, 0)
    try:
        result = cvxprox.solve(drawn.problem, **LIMITS)
        if seed % 5 == 0:
            drawn.target.value = twin.target.value = 0.9 * drawn.target.value + 0.1
            twin.planted_value = np.nan
            result = cvxprox.solve(drawn.problem, **LIMITS)
    except (cvxprox.ModelError, cp.SolverError) as error:
        return Verdict(drawn.kind, "refused", None, str(error))
    except Exception as error:
        return Verdict(drawn.kind, "crashed", repr(error), "")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            found = fault(drawn, twin, result)
        except (ArithmeticError, AssertionError, ValueError) as error:
            found = f"CVXPY cannot evaluate the answer: {error!r}"
    return Verdict(drawn.kind, result.status, found, result.message)


def fault(drawn: Drawn, twin: Drawn, result: cvxprox.Result) -> str | None:
    if result.status == cp.INFEASIBLE and twin.is_feasible:
        return "the planted point is feasible"
    if result.status == cp.UNBOUNDED and drawn.kind == "convex":
        return "the model has a minimum"
    if result.status not in TOLERANCES:
        return None
    problem, tolerance = twin.problem, TOLERANCES[result.status]
    _lift_scales(drawn)
    for variable, own, unit in zip(twin.variables, drawn.variables, drawn.units, strict=True):
        variable.save_value(own.value / unit)
    sign = 1 if isinstance(problem.objective, cp.Minimize) else -1
    value = result.value / drawn.unit
    margin = tolerance * (1 + abs(value))
    # Values are taken from the model itself, as a change of units may round across a domain's edge.
    if not abs((actual := _value(drawn.problem) / drawn.unit) - value) <= margin:
        return f"the objective is {actual}, and not {value}"
    for own, constraint in zip(drawn.problem.constraints, problem.constraints, strict=True):
        if not all(np.isfinite(arg.value).all() for arg in own.args):
            return f"{own} has no value"
        if _violation(constraint) > tolerance:
            return f"{constraint} is violated by {_violation(constraint)}"
    if (distance := _from_domains(twin)) > tolerance:
        return f"an attribute or a domain is violated by {distance}"
    if (
        result.guarantee == "global"
        and twin.is_feasible
        and sign * (value - twin.planted_value) > margin
    ):
        return f"the planted point has {twin.planted_value}, which is better than {value}"
    if problem.is_dcp() and sign * (value - (best := _reference(twin))) > REFERENCE_MARGIN * margin:
        return f"Clarabel finds {best}, which is better than {value}"
    return None


def _lift_scales(drawn: Drawn) -> None:
    """CVXPY refuses to evaluate a perspective whose scale is within 1e-8 of zero."""
    nodes = [drawn.problem.objective, *drawn.problem.constraints]
    for node in nodes:
        nodes += node if isinstance(node, list) else node.args
        if isinstance(node, cp.perspective) and abs(node.args[0].value) < LEAST_SCALE:
            node.args[0].save_value(np.array(LEAST_SCALE))


def _dense(value) -> np.ndarray:
    return value.toarray() if sp.issparse(value) else np.asarray(value)


def _value(problem: cp.Problem) -> float:
    return np.real(problem.objective.value).item()


def _violation(constraint: cp.Constraint) -> float:
    """CVXPY's, relative to the constraint's sides where those are large."""
    if isinstance(constraint, cp.SOC):  # whose `violation` drops imaginary parts
        t, x = constraint.args
        constraint = cp.SOC(t, cp.Constant(abs(x.value)), constraint.axis)
    size = max(1.0, *(np.max(abs(arg.value)) for arg in constraint.args))
    violation = np.max(constraint.violation())
    return violation / size if np.isfinite(violation) else 0.0


def _from_domains(twin: Drawn) -> float:
    """CVXPY's domains are those of cvxprox only in a DCP model. Any other has values to go by."""
    distances = [abs(_dense(v.project(v.value)) - _dense(v.value)).max() for v in twin.variables]
    if twin.problem.is_dcp():
        parts = [twin.problem.objective, *twin.problem.constraints]
        domains = [c for part in parts for arg in part.args for c in arg.domain]
        distances += [_violation(c) for c in domains if c.expr.value is not None]
    return max(distances)


def _reference(twin: Drawn) -> float:
    """Clarabel's value, or NaN if it has no accurate one."""
    problem = twin.problem
    for variable in twin.variables:
        variable.save_value(None)
    try:
        problem.solve(solver=cp.CLARABEL, ignore_dpp=True, time_limit=LIMITS["time_limit"])
    except Exception:  # CVXPY cannot compile all that it can evaluate
        return np.nan
    return problem.solution.opt_val if problem.status == cp.OPTIMAL else np.nan
