"""Judges the derivatives of a drawn model's solution by solving it again on either side."""

import warnings
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import cvxprox
from benchmarks.random_models.draw import Drawn, draw
from benchmarks.random_models.judge import DECADES, LIMITS

STEPS = (1e-5, 1e-3)  # of each Parameter's size. The solves' own errors may spoil the first.
AGREED = 1e-3  # the difference between two slopes that are the same


class Finding(NamedTuple):
    """The outcome is "right", "wrong", "warned", "warned needlessly" or "not judged"."""

    outcome: str
    detail: str = ""


def trial(seed: int, decades: float = DECADES) -> Finding:
    first = _trial(seed, decades, STEPS[0])
    if first.outcome == "wrong" and (second := _trial(seed, decades, STEPS[1])).outcome == "right":
        return second
    return first


def _trial(seed: int, decades: float, step: float) -> Finding:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        drawn = draw(seed, decades)
    random, parameters = np.random.default_rng(seed), drawn.problem.parameters()
    if not parameters or (result := _solved(drawn)) is None:
        return Finding("not judged")
    changes = {p: _like(p, random) * np.abs(p.value).max() for p in parameters}
    weights = {v: _like(v, random) / u for v, u in zip(drawn.variables, drawn.units, strict=True)}
    weights = {
        v: w for v, w in weights.items() if v.id in {v.id for v in drawn.problem.variables()}
    }
    slopes = _slopes(drawn, result, changes, step)  # which leaves the Parameters changed
    with warnings.catch_warnings(record=True) as doubts:
        warnings.simplefilter("always")
        try:
            moves, gradients = result.forward(changes), result.backward(weights)
        except cvxprox.ModelError as error:
            doubts.append(warnings.WarningMessage(error, RuntimeWarning, "", 0))
            moves = None
    if slopes is None:
        return Finding("not judged")
    predicted = np.nan if moves is None else _in_units(drawn, moves)
    if doubts:
        is_right = all(_differ(predicted, slope) <= AGREED for slope in slopes)
        return Finding("warned needlessly" if is_right else "warned", str(doubts[0].message))
    forth = sum(np.vdot(w, _dense(moves[v])).real for v, w in weights.items())
    back = sum(np.vdot(gradients[p], change).real for p, change in changes.items())
    if not _differ(forth, back) <= 1e-6:
        return Finding("wrong", f"`forward` gives {forth} and `backward` {back}")
    if (error := _differ(predicted, np.mean(slopes, axis=0))) <= AGREED:
        return Finding("right")
    if error <= _differ(*slopes):
        return Finding("not judged")  # the active set changes within the step
    return Finding(
        "wrong", f"off by {error:.1e}, where the two sides differ by {_differ(*slopes):.1e}"
    )


def _solved(drawn: Drawn) -> cvxprox.Result | None:
    try:
        result = cvxprox.solve(drawn.problem, tol=1e-10, **LIMITS)
    except (cvxprox.ModelError, cp.SolverError):
        return None
    return result if result.status == cp.OPTIMAL else None


def _slopes(
    drawn: Drawn, result: cvxprox.Result, changes: dict, size: float
) -> list[np.ndarray] | None:
    """Of the solution, on either side."""
    variables, before = drawn.problem.variables(), {p: p.value for p in changes}
    centre, slopes = _in_units(drawn, {v: result.primal(v) for v in variables}), []
    for step in (size, -size):
        for parameter, change in changes.items():
            parameter.save_value(before[parameter] + step * change)
        for variable in variables:
            variable.save_value(result.primal(variable))
        if (moved := _solved(drawn)) is None:
            return None
        slopes.append((_in_units(drawn, {v: moved.primal(v) for v in variables}) - centre) / step)
    return slopes


def _like(leaf: cp.Expression, random: np.random.Generator) -> np.ndarray:
    real, imaginary = random.normal(size=(2, *leaf.shape))
    value = real + 1j * imaginary if leaf.is_complex() else real
    return (value + value.conj().T) / 2 if leaf.ndim == 2 and leaf.is_hermitian() else value


def _in_units(drawn: Drawn, values: dict) -> np.ndarray:
    pairs = zip(drawn.variables, drawn.units, strict=True)
    return np.concatenate([_dense(values[v]).ravel() / unit for v, unit in pairs if v in values])


def _dense(value) -> np.ndarray:
    return value.toarray() if sp.issparse(value) else np.asarray(value)


def _differ(a, b) -> float:
    return np.max(abs(a - b)) / max(1.0, np.max(np.abs(b)))
