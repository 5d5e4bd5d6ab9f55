"""Models with a planted answer, written in ways that mislead a test on guessed sizes."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

import cvxprox

DISGUISES = ("offset", "loose bounds", "penalty", "redundant", "contradictory", "complementarity")
ACCURACY = 1e-4  # of the point, in units of 1


@dataclass
class Disguised:
    disguise: str
    problem: cp.Problem
    point: cp.Expression  # in units of 1
    answer: np.ndarray | None  # None if there is no feasible point


def disguise_of(seed: int) -> str:
    return DISGUISES[seed // 2 % len(DISGUISES)]


def disguised(seed: int) -> Disguised:
    """The projection of a target on a polyhedron, of which half the rows are active.

    Every other model reaches its point through an increasing cubic, and so is not DCP.
    """
    random = np.random.default_rng(seed)
    disguise, n = disguise_of(seed), int(random.integers(3, 9))
    answer, normals = random.uniform(0.5, 2, n), random.normal(size=(n, n))
    is_active = np.arange(n) % 2 == 0
    target = answer + (random.uniform(0.5, 2, n) * is_active) @ normals
    limits = normals @ answer + random.uniform(0.5, 2, n) * ~is_active

    far = 10 ** random.uniform(3, 7) * (disguise == "offset")
    reach = 10 ** random.uniform(6, 19)
    x = cp.Variable(n, bounds=[-reach, reach] if disguise == "loose bounds" else None)
    u = x - far
    point = u + cp.multiply(u, cp.square(u)) / 10 if seed % 2 else u
    cost, excess = cp.sum_squares(point - target) / 2, normals @ point - limits
    rows = [excess <= 0]
    if disguise == "penalty":
        slack = cp.Variable(n, nonneg=True)
        cost, rows = cost + 10 * reach * cp.sum(slack), [excess <= slack]
    elif disguise == "redundant":
        rows += [3 * excess[0] <= 0, excess[0] + excess[2] <= 0]
    elif disguise == "contradictory":
        rows, answer = [*rows, excess[0] + excess[1] >= 10 ** random.uniform(-3, 0)], None
    elif disguise == "complementarity":  # a sum of two parts, of which one is zero
        plus, minus = cp.Variable(n, nonneg=True), cp.Variable(n, nonneg=True)
        rows += [point == plus - minus, cp.multiply(plus, minus) == 0]
        plus.value, minus.value = np.ones(n), np.zeros(n)
    return Disguised(disguise, cp.Problem(cp.Minimize(cost), rows), point, answer)


def outcome(seed: int, time_limit: float = 2.0) -> str:
    """`right`, `wrong` or `no claim`."""
    model = disguised(seed)
    status = cvxprox.solve(model.problem, time_limit=time_limit).status
    if model.answer is None:
        return "wrong" if status.startswith("optimal") else _said(status.startswith("infeasible"))
    if status in (cp.INFEASIBLE, cp.UNBOUNDED):
        return "wrong"
    if status == cp.OPTIMAL and abs(model.point.value - model.answer).max() > ACCURACY:
        # A local minimum at which both parts are zero is a KKT point too.
        is_pinned = model.disguise == "complementarity" and abs(model.point.value).min() < ACCURACY
        return "no claim" if is_pinned else "wrong"
    return _said(status == cp.OPTIMAL)


def _said(is_right: bool) -> str:
    return "right" if is_right else "no claim"
