"""Random nests of atoms in one variable, against the values on a grid.

A sign, a slope or a curvature that is trusted where it does not hold shows as a wrong minimum.
"""

import cvxpy as cp
import numpy as np
import pytest

import cvxprox

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore::UserWarning")

REACH = 2.0
UNARY = [
    *(cp.abs, cp.pos, cp.neg, cp.square, cp.sqrt, cp.exp, cp.log, cp.log1p, cp.entr, cp.inv_pos),
    *(cp.xexp, cp.logistic, cp.huber, cp.nlp.sin, cp.nlp.tanh, cp.nlp.asinh, cp.nlp.normcdf),
    *(lambda e, p=p: e**p for p in (-3, -2, 1.5, 3, 4, 5, 6)),
    *(lambda e, p=p: cp.power(e, p, approx=False) for p in (3, 6)),
    *(lambda e: -e, lambda e: e - 0.7, lambda e: cp.abs(e) - 0.6, lambda e: -cp.abs(e)),
]
BINARY = [cp.maximum, cp.minimum, cp.multiply, lambda a, b: a + b, lambda a, b: a - b]


def nest(random, x, k, depth):
    """Each atom acts on entries, so one tree for a vector gives the values on a whole grid."""
    if not depth:
        return x - random.uniform(-1, 1)
    choice, inner = random.random(), nest(random, x, k, depth - 1)
    if choice < 0.7:
        return UNARY[random.integers(len(UNARY))](inner)
    if choice < 0.85:
        return k ** random.choice([1, 3]) * inner
    return BINARY[random.integers(len(BINARY))](inner, nest(random, x, k, depth - 1))


def cost(seed, x, k):
    random = np.random.default_rng(seed)
    term = random.choice([-1, 1]) * nest(random, x, k, random.integers(2, 5))
    return term + random.choice([0, 1]) * cp.square(x - random.uniform(-2, 2))


def values_at(points, seed, k, is_disciplined):
    """NaN outside the domain, which is CVXPY's in a DQCP model."""
    f = cost(seed, cp.Variable(len(points), value=points), k)
    values = np.broadcast_to(f.value, points.shape).astype(float)
    stack = [f]
    while stack:
        atom = stack.pop()
        stack += atom.args
        is_inverse = hasattr(atom, "p") and atom.p.value == -1
        if atom.args and not atom.is_constant():
            values[~np.isfinite(atom.value)] = np.nan
            for part in atom.domain if is_disciplined else atom.domain[: int(is_inverse)]:
                if not part.expr.is_constant():
                    values[~(part.violation() <= 0)] = np.nan
    return values


@pytest.mark.parametrize("seed", range(40))
def test_a_claimed_minimum_is_one(seed):
    x, k = cp.Variable(bounds=[-REACH, REACH], value=seed % 7 / 2 - 1.45), cp.Parameter(value=1.3)
    problem = cp.Problem(cp.Minimize(cost(seed, x, k)))
    for k.value in (1.3, -0.8):
        try:
            result = cvxprox.solve(problem, max_iter=60)
        except cvxprox.ModelError as error:  # many nests have no domain at all
            assert "No start was found" in str(error)
            continue
        assert "own evaluation" not in result.message
        points = np.linspace(-REACH, REACH, 401)
        if result.status == cp.INFEASIBLE:
            assert np.isnan(values_at(points, seed, k, problem.is_dqcp())).sum() >= len(points) - 1
        if result.status != cp.OPTIMAL:
            continue
        assert result.value == pytest.approx(problem.objective.value, rel=1e-12, abs=1e-12)
        if result.guarantee != "global":
            points = np.clip(x.value + np.array([-1e-6, 1e-6]), -REACH, REACH)
        lower = values_at(points, seed, k, problem.is_dqcp()) < result.value
        lower &= ~np.isclose(values_at(points, seed, k, False), result.value, rtol=1e-6, atol=2e-7)
        assert not lower.any() or result.guarantee == "critical", (str(problem), result)
