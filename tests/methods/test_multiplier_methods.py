"""The published iterations of the method of multipliers and of its proximal form."""

from itertools import pairwise

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import root

import cvxprox
from cvxprox import MethodOfMultipliers, ProximalMultipliers

both_methods = pytest.mark.parametrize("method", [MethodOfMultipliers, ProximalMultipliers])


def pairs(problem, method, x, start, steps, tol=1e-14):
    """The iterates (x, y), one a row, from runs of each length."""
    rows = []
    for count in range(1, steps + 1):
        x.value = np.array(start, dtype=float)
        cvxprox.solve(problem, method, max_iter=count, tol=tol)
        parts = [holder.value for c in problem.constraints for holder in c.dual_variables]
        rows.append(np.hstack([np.ravel(part) for part in (x.value, *parts)]))
    return np.array(rows)


def reference(method, gradient, h, jacobian, project, start, steps, box=(-np.inf, np.inf)):
    """The same, by finding a zero of each subproblem's projected gradient."""
    x, rows = np.array(start, dtype=float), []
    y = np.zeros(len(h(x)))
    for k in range(1, steps + 1):
        c = method.step(k) if callable(method.step) else method.step

        def residual(u, x=x, y=y, c=c):
            pull = isinstance(method, ProximalMultipliers) * (u - x) / c
            slope = gradient(u) + jacobian(u).T @ project(y + c * h(u)) + pull
            return u - np.clip(u - slope / 10, *box)

        x = root(residual, x, method="lm", tol=1e-15).x
        assert abs(residual(x)).max() < 1e-11
        y = project(y + c * h(x))
        rows.append(np.hstack([x, y]))
    return np.array(rows)


TARGET = np.array([2.0, -1.0, 1.5])


@both_methods
@pytest.mark.parametrize("step", [2.0, lambda k: 0.5 * k])
@pytest.mark.parametrize("box", [(-np.inf, np.inf), (-0.1, 0.9)])
def test_nonlinear_rows_and_attribute_bounds(method, step, box):
    x = cp.Variable(3, bounds=list(box))
    constraints = [x[0] * x[2] == 0.5, cp.sum_squares(x) <= 1.2, x[1] >= -0.05]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - TARGET)), constraints)
    expected = reference(
        method(step),
        lambda u: 2 * (u - TARGET),
        lambda u: np.array([u[0] * u[2] - 0.5, u @ u - 1.2, -0.05 - u[1]]),
        lambda u: np.array([[u[2], 0, u[0]], 2 * u, [0, -1, 0]]),
        lambda v: np.maximum(v, [-np.inf, 0, 0]),
        [0.8, 0, 0.6],
        5,
        box,
    )
    assert_allclose(pairs(problem, method(step), x, [0.8, 0, 0.6], 5), expected, atol=1e-7)


def on_second_order(v):
    norm = np.linalg.norm(v[1:])
    if norm <= abs(v[0]):
        return v * (v[0] > 0)
    return (v[0] + norm) / 2 * np.hstack([1, v[1:] / norm])


def on_semidefinite(v):
    spectrum, basis = np.linalg.eigh(v.reshape(2, 2))
    return (basis * spectrum.clip(0) @ basis.T).ravel()


@both_methods
@pytest.mark.parametrize(
    "cone, matrix, project",
    [
        (lambda x: cp.SOC(x[1], x[::2]), np.eye(3)[[1, 0, 2]], on_second_order),
        (
            lambda x: cp.bmat([[x[0], x[2]], [x[2], x[1]]]) >> 0,
            np.eye(3)[[0, 2, 2, 1]],
            on_semidefinite,
        ),
        (lambda x: cp.NonNeg(x), np.eye(3), lambda v: v.clip(0)),
    ],
)
def test_self_dual_cones(method, cone, matrix, project):
    x = cp.Variable(3)
    problem = cp.Problem(cp.Maximize(-cp.sum_squares(x - TARGET)), [cone(x)])
    functions = (lambda u: 2 * (u - TARGET), lambda u: -matrix @ u, lambda u: -matrix, project)
    expected = reference(method(1.5), *functions, np.ones(3), 4)
    assert_allclose(pairs(problem, method(1.5), x, np.ones(3), 4), expected, atol=1e-7)


@both_methods
@pytest.mark.parametrize("cone", [cp.ExpCone, lambda *parts: cp.PowCone3D(*parts, 0.3)])
def test_other_cones_against_cvxpy(method, cone):
    x, u, s = cp.Variable(3), cp.Variable(3), cp.Variable(3)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - TARGET)), [cone(x[0], x[1], x[2])])
    old, c = np.hstack([np.ones(3), np.zeros(3)]), 1.5
    for new in pairs(problem, method(c), x, np.ones(3), 3):
        # |P(v)| is the distance from -v to the cone.
        total = cp.sum_squares(u - TARGET) + cp.sum_squares(old[3:] - c * u + s) / (2 * c)
        total += (method is ProximalMultipliers) * cp.sum_squares(u - old[:3]) / (2 * c)
        cp.Problem(cp.Minimize(total), [cone(s[0], s[1], s[2])]).solve()
        assert_allclose(new, np.hstack([u.value, old[3:] - c * u.value + s.value]), atol=2e-4)
        old = new


@both_methods
def test_a_variational_inequality(method):
    x, matrix = cp.Variable(3), np.array([[1.0, 2, 0], [-2, 1, 1], [0, -1, 0.5]])
    constraints = [cp.sum(x) == 1, cp.sum_squares(x) <= 0.6, cp.exp(x[2]) <= 1.5]
    inequality = cvxprox.VariationalInequality(matrix @ x - TARGET, x, constraints)
    expected = reference(
        method(2.0),
        lambda u: matrix @ u - TARGET,
        lambda u: np.array([u.sum() - 1, u @ u - 0.6, np.exp(u[2]) - 1.5]),
        lambda u: np.array([np.ones(3), 2 * u, [0, 0, np.exp(u[2])]]),
        lambda v: np.maximum(v, [-np.inf, 0, 0]),
        np.zeros(3),
        4,
    )
    assert_allclose(pairs(inequality, method(2.0), x, np.zeros(3), 4), expected, atol=1e-7)


@pytest.mark.parametrize("seed", range(4))
def test_the_distance_to_a_kkt_pair_does_not_increase(seed):
    random = np.random.default_rng(seed)
    x, rows = cp.Variable(4), random.normal(size=(3, 4))
    constraints = [rows[0] @ x == 0.2, rows[1:] @ x <= 0.1, cp.norm(x) <= 1]
    problem = cp.Problem(cp.Minimize(3 * random.normal(size=4) @ x + cp.norm1(x)), constraints)
    problem.solve(solver=cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11)
    best = np.hstack([x.value, *(c.dual_value for c in constraints)])
    found = pairs(problem, ProximalMultipliers(0.7), x, np.ones(4), 8)
    distances = np.linalg.norm(found - best, axis=1)
    assert (np.diff(distances) <= 1e-5).all() and distances[-1] < 0.9 * distances[0]


def degenerate():
    """At (1, 0, 0) the bound on x[1] is active without a multiplier."""
    x = cp.Variable(3)
    objective = -x[0] + x[1] ** 2 + x[1] * x[2] + x[2] ** 2
    return x, cp.Problem(cp.Minimize(objective), [cp.sum_squares(x) == 1, x[1] >= 0])


@both_methods
def test_linear_convergence_without_strict_complementarity(method):
    x, problem = degenerate()
    found = pairs(problem, method(3.0), x, [1.2, -0.3, 0.4], 7)
    errors = np.linalg.norm(found - [1, 0, 0, 0.5, 0], axis=1)
    assert all(new <= 0.5 * old + 1e-12 for old, new in pairwise(errors))


@both_methods
@pytest.mark.parametrize("step", [None, lambda k: 10.0**k])
def test_superlinear_convergence(method, step):
    x, problem = degenerate()
    x.value = [1.2, 0.3, 0.4]
    result = cvxprox.solve(problem, method(step), tol=1e-11)
    errors = [record.residuals.largest for record in result.history]
    assert (result.status, result.guarantee) == (cp.OPTIMAL, "local")
    assert len(errors) <= 10 and errors[-1] <= 2e-3 * errors[-2]


@both_methods
def test_a_fixed_step_reaches_the_solution_of_a_nonsmooth_model(method):
    x = cp.Variable(2, value=[2.0, 0.3])
    outside = cp.norm(x) >= 1
    problem = cp.Problem(cp.Minimize(cp.norm1(x - [0.5, 0])), [outside])
    assert cvxprox.solve(problem, method(5.0)).status == cp.OPTIMAL
    assert_allclose([*x.value, outside.dual_value], [1, 0, 1], atol=1e-6)


@both_methods
def test_conflicting_constraints_end_a_run(method):
    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x)), [cp.sum(x) >= 2, x <= 0.5])
    assert cvxprox.solve(problem, method(1.0)).status == cp.INFEASIBLE
    problem = cp.Problem(cp.Minimize(x[0] * x[1]), [cp.sum_squares(x) == -1])
    result = cvxprox.solve(problem, method(1.0))
    assert result.status == cp.INFEASIBLE_INACCURATE and result.iterations <= 200
