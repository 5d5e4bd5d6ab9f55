"""Seeded random models: `optimal` survives a check that uses nothing but CVXPY's own values."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import lsq_linear

import cvxprox

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

SMOOTH = [
    lambda a, b: a + b,
    lambda a, b: a - 2 * b,
    cp.multiply,
    lambda a, b: a / (1 + cp.square(b)),
    lambda a, b: cp.nlp.sin(a),
    lambda a, b: cp.nlp.tanh(a) - b,
    lambda a, b: cp.exp(a / 4),
    lambda a, b: cp.square(a),
    lambda a, b: cp.log(2 + cp.square(a)),
    lambda a, b: cp.logistic(a),
    lambda a, b: cp.log_sum_exp(a) - b,
    lambda a, b: cp.cumsum(a)[::-1],
    lambda a, b: (a @ b) * a / 4,
]
KINKED = [
    cp.maximum,
    cp.minimum,
    lambda a, b: cp.abs(a),
    lambda a, b: -cp.pos(a),
    lambda a, b: cp.norm(a) - b,
    lambda a, b: b - cp.norm1(a),
    lambda a, b: cp.max(a) + b,
    lambda a, b: cp.sum_largest(a, 2) - b,
    lambda a, b: cp.huber(a),
]
STATUSES = {*cp.settings.SOLUTION_PRESENT, *cp.settings.INF_OR_UNB}


def tree(random, x, depth, atoms):
    if not depth:
        return random.normal(size=(3, x.size)) @ x / 2 + random.normal(size=3) / 2
    a, b = (tree(random, x, d, atoms) for d in (depth - 1, random.integers(depth)))
    return atoms[random.integers(len(atoms))](a, b)


def value_at(expression, x, point):
    x.save_value(point)
    return np.atleast_1d(expression.value)


def jacobian_at(expression, x, point):
    moves = 1e-6 * np.eye(x.size)
    changes = [
        value_at(expression, x, point + d) - value_at(expression, x, point - d) for d in moves
    ]
    return np.column_stack(changes) / 2e-6


def lagrangian_of(problem, result, x):
    """The Lagrangian, once feasibility, signs and complementarity have been checked."""
    assert result.value == pytest.approx(problem.objective.value, rel=1e-6, abs=1e-6)
    lagrangian = problem.objective.expr
    for constraint in problem.constraints:
        dual = constraint.dual_value
        assert np.max(constraint.violation()) <= 1e-6
        assert np.max(abs(dual * constraint.expr.value)) <= 1e-5 * (1 + np.max(abs(dual)))
        assert isinstance(constraint, cp.constraints.Equality) or np.min(dual) >= 0
        lagrangian += cp.sum(cp.multiply(dual, constraint.expr))
    return lagrangian


def random_problem(seed, atoms):
    random, x = np.random.default_rng(seed), cp.Variable(4)
    f, g, h = (tree(random, x, random.integers(1, 4), atoms) for _ in range(3))
    inside = random.uniform(-1, 1, 4)
    constraints = [g[:2] <= value_at(g, x, inside)[:2] + 0.1, h[0] == value_at(h, x, inside)[0]]
    x.value = random.normal(size=4) if seed % 2 else None
    objective = cp.Minimize(cp.sum(f) + cp.sum_squares(x) / 10)
    return cp.Problem(objective, [x >= -3, x <= 3, *constraints[: seed % 3]]), x


@pytest.mark.parametrize("seed", range(30))
def test_smooth_trees(seed):
    problem, x = random_problem(seed, SMOOTH)
    result = cvxprox.solve(problem)
    assert result.status == cp.OPTIMAL, result.message
    point, lagrangian = x.value, lagrangian_of(problem, result, x)
    scale = 1 + abs(jacobian_at(problem.objective, x, point)).max()
    assert abs(jacobian_at(lagrangian, x, point)).max() <= 1e-5 * scale


@pytest.mark.parametrize("seed", [*range(30), 100])
def test_kinked_trees(seed):
    problem, x = random_problem(seed, SMOOTH + 2 * KINKED)
    result = cvxprox.solve(problem)
    if result.status == cp.INFEASIBLE_INACCURATE and seed % 3:
        return  # a local method may miss a nonconvex feasible set, and says that it is not sure
    assert result.status == cp.OPTIMAL, result.message
    point, lagrangian = x.value, lagrangian_of(problem, result, x)
    # Zero is in the convex hull of the Lagrangian's gradients around a stationary point.
    random, gradients = np.random.default_rng(0), []
    scale = 1 + abs(jacobian_at(problem.objective, x, point)).max()
    direction = random.normal(size=4)
    for _ in range(60):
        near = point + 1e-4 * (direction / np.linalg.norm(direction) + random.normal(size=4) / 9)
        gradients.append(jacobian_at(lagrangian, x, near)[0] / scale)
        hull = np.vstack([np.transpose(gradients), np.full(len(gradients), 1e3)])
        direction = -(hull @ lsq_linear(hull, [0, 0, 0, 0, 1e3], (0, 1), "bvls").x)[:4]
        if np.linalg.norm(direction) <= 2e-2:
            break
    assert np.linalg.norm(direction) <= 2e-2


@pytest.mark.parametrize("seed", range(30))
def test_a_planted_kkt_point_is_found_with_its_multipliers(seed):
    random, x = np.random.default_rng(seed), cp.Variable(6)
    planted = random.normal(size=6)
    f, g, h = (tree(random, x, 2, SMOOTH) + tree(random, x, 0, SMOOTH) for _ in range(3))
    below = g <= value_at(g, x, planted) + np.array([0, 0, 1])
    equal = h[:2] == value_at(h, x, planted)[:2]
    duals = np.array([*random.uniform(0.5, 2, 2), 0]), random.normal(size=2)
    lagrangian = cp.sum(f) + duals[0] @ below.expr + duals[1] @ equal.expr
    tilt = jacobian_at(lagrangian, x, planted)[0]
    objective = cp.Minimize(cp.sum(f) - tilt @ x + 200 * cp.sum_squares(x - planted))
    x.value = planted + random.normal(size=6) / 20
    result = cvxprox.solve(cp.Problem(objective, [below, equal]))
    assert result.status == cp.OPTIMAL, result.message
    assert x.value == pytest.approx(planted, abs=1e-6)
    assert below.dual_value == pytest.approx(duals[0], abs=1e-4)
    assert equal.dual_value == pytest.approx(duals[1], abs=1e-4)


@pytest.mark.parametrize("seed", [*range(20), 85, 128, 144])
def test_nothing_escapes_from_wild_models_but_the_documented_errors(seed):
    partial = [lambda a, b, f=f: f(a) for f in (cp.log, cp.sqrt, cp.entr, cp.inv_pos, cp.exp)]
    atoms = [*SMOOTH, *KINKED, *partial, cp.kl_div, lambda a, b: a / b]
    random, x = np.random.default_rng(seed), cp.Variable(4)
    f, g = (tree(random, x, random.integers(4), atoms) for _ in range(2))
    problem = cp.Problem(cp.Minimize(cp.sum(f)), [[], [g <= 0], [g[0] == 1]][seed % 3])
    try:
        result = cvxprox.solve(problem, max_iter=60)
    except (cvxprox.ModelError, cp.SolverError):
        assert x.value is None
        return
    assert result.status in STATUSES
    if result.status == cp.OPTIMAL:
        lagrangian_of(problem, result, x)
