"""The inertial proximal method for differences of convex functions."""

from itertools import pairwise

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from paths import path
from scipy.optimize import brentq

import cvxprox
from cvxprox import InertialDC

pytestmark = pytest.mark.filterwarnings("error:inertia")


def double_well(n):
    x = cp.Variable(n)
    return x, cp.Problem(cp.Minimize(cp.sum_squares(x) ** 2 / 4 - cp.sum_squares(x) / 2))


@pytest.mark.parametrize("gamma, rho", [(None, None), (0, 0), (0.4, None), (0.9, 1.0)])
@pytest.mark.parametrize("step", [0.5, lambda k: 1 + 1 / k])
def test_the_radius_follows_a_scalar_recurrence(gamma, rho, step):
    x, problem = double_well(3)
    direction = np.array([2.0, -1.0, 2.0]) / 3
    points = path(problem, InertialDC(step, gamma, rho), x, 2 * direction, 8)
    radii, gamma, rho = [2.0, 2.0], gamma or 0, rho or 0
    for k in range(1, 9):
        c, r = step(k) if callable(step) else step, radii[-1]
        y = r + c * ((1 + rho) * r + gamma * (r - radii[-2]))
        radii.append(brentq(lambda u, c=c, y=y: c * (u**3 + rho * u) + u - y, -9, 9, xtol=1e-15))
    assert_allclose(points, np.outer(radii[1:], direction), atol=1e-8)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("gamma", [0, 0.45])
def test_the_energy_inequality(seed, gamma):
    random = np.random.default_rng(seed)
    x, matrix, m, b = cp.Variable(5), random.normal(size=(8, 5)), 1.0, 0.8
    g = cp.sum_squares(matrix @ x - random.normal(size=8)) + cp.norm1(x) + cp.sum(x**4)
    objective = g - (cp.norm(x) + m * cp.sum_squares(x) / 2 + cp.max(x))
    problem = cp.Problem(cp.Minimize(objective), [cp.sum(x) <= 9])
    method = InertialDC(lambda k: b / (1 + k % 2), gamma)
    points = path(problem, method, x, random.normal(size=5), 300, tol=1e-8)
    assert problem.status == cp.OPTIMAL
    moves, values = [0, *(np.diff(points, axis=0) ** 2).sum(axis=1)], []
    for x.value in points:
        values.append(objective.value)
    for (old, new), (before, move) in zip(pairwise(values), pairwise(moves), strict=True):
        assert new + (1 / b + m / 4) * move <= old + m / 4 * before + 1e-9


@pytest.mark.parametrize("n", [3, 2000])
def test_zero_inertia_is_the_proximal_dc_algorithm(n):
    x, target = cp.Variable(n), 2 * np.random.default_rng(0).normal(size=n)
    objective = cp.sum_squares(x - target) / 2 + cp.norm1(x) - cp.norm(x)
    points = path(cp.Problem(cp.Minimize(objective)), InertialDC(0.5, 0), x, np.ones(n), 4)
    assert len(points) == 5
    for old, new in pairwise(points):
        y = old + 0.5 * (old / np.linalg.norm(old) + target)
        assert_allclose(new, np.sign(y) * np.maximum(abs(y) - 0.5, 0) / 1.5, atol=1e-8)


METHODS = [None, InertialDC(), InertialDC(inertia=0.3), InertialDC(rho=1), InertialDC(1, 0.2, 0.5)]


@pytest.mark.parametrize("method", METHODS[:-1])
def test_the_default_leaves_the_critical_point_of_the_double_well(method):
    x, problem = double_well(3)
    x.value = np.zeros(3)
    result = cvxprox.solve(problem, method)
    assert result.status == cp.OPTIMAL and result.value == pytest.approx(-0.25)
    assert np.linalg.norm(x.value) == pytest.approx(1, abs=1e-6)


def test_the_published_iteration_stays_at_a_critical_point():
    x, problem = double_well(3)
    x.value = np.zeros(3)
    result = cvxprox.solve(problem, InertialDC(1))
    assert result.value == 0 and result.guarantee in ("critical", "stationary")


@pytest.mark.parametrize("method", METHODS)
def test_cosh_minus_squares(method):
    x = cp.Variable(3, value=[0.5, -3, 0.1])
    objective = cp.sum(cp.exp(x) + cp.exp(-x)) / 2 - cp.sum_squares(x)
    assert cvxprox.solve(cp.Problem(cp.Minimize(objective)), method).status == cp.OPTIMAL
    assert_allclose(abs(x.value), brentq(lambda u: np.sinh(u) - 2 * u, 1, 3), atol=1e-6)


def test_exponential_minus_a_norm_has_a_critical_point():
    x = cp.Variable(value=2.0)
    result = cvxprox.solve(cp.Problem(cp.Minimize(cp.exp(x) - cp.abs(x))), InertialDC(1), tol=1e-6)
    assert result.status == cp.OPTIMAL and result.guarantee != "global"
    assert_allclose([x.value, result.value], [0, 1], atol=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_exponential_minus_a_norm_has_no_minimum(method):
    x = cp.Variable(2, value=[-1.0, -2.0])
    problem = cp.Problem(cp.Minimize(cp.sum(cp.exp(x)) - cp.norm(x)))
    assert cvxprox.solve(problem, method).status == cp.UNBOUNDED_INACCURATE


W = np.array([1.0, 2.0])


@pytest.mark.parametrize(
    "objective",
    [
        lambda x: cp.Minimize(W @ cp.exp(x) - W @ cp.square(x)),
        lambda x: cp.Minimize(W @ (cp.exp(x) - cp.square(x))),
        lambda x: cp.Minimize(cp.sum(cp.multiply(W, cp.exp(x) - cp.square(x)))),
        lambda x: cp.Minimize(cp.sum((cp.exp(x) - cp.square(x))[[0, 1, 1]])),
        lambda x: cp.Minimize(cp.sum(cp.hstack([W @ cp.exp(x), -(W @ cp.square(x))]))),
        lambda x: cp.Minimize(cp.sum(W * 1.0 @ cp.exp(x) / 2 - cp.multiply(W, cp.square(x)))),
        lambda x: cp.Minimize(cp.sum(cp.multiply(W, cp.exp(x)) - W @ cp.square(x) / 2)),
        lambda x: cp.Minimize(np.hstack([W, -W]) @ cp.hstack([cp.exp(x), cp.square(x)])),
        lambda x: cp.Minimize(cp.trace(cp.diag(W) @ cp.diag(cp.exp(x) - cp.square(x)))),
        lambda x: cp.Minimize(W @ cp.exp(x) + cp.Parameter(value=-1.0) * (W @ cp.square(x))),
        lambda x: cp.Minimize(W @ cp.exp(x) - W @ cp.multiply(x, x)),
        lambda x: cp.Maximize(2 * (W @ cp.square(x) - W @ cp.exp(x)) / 2),
        lambda x: cp.Maximize(cp.quad_form(x, np.diag(W)) - W @ cp.exp(x)),
    ],
)
def test_the_split_is_the_one_that_was_written(objective):
    x, start = cp.Variable(2), np.array([0.5, 1.0])
    step = path(cp.Problem(objective(x)), InertialDC(0.3, 0.2), x, start, 2)[1]
    assert_allclose(W * np.exp(step) + (step - start) / 0.3, 2 * W * start, atol=1e-8)


def test_weights_of_both_signs_split_a_convex_vector():
    x, start = cp.Variable(2), np.array([0.5, 1.0])
    step = path(cp.Problem(cp.Minimize([1, -2] @ cp.square(x))), InertialDC(1), x, start, 1)[1]
    assert_allclose(step, [0.5 / 3, 5], atol=1e-8)


def test_the_magnitude_of_a_difference():
    x = cp.Variable(2, value=[2.0, 0.5])
    objective = cp.abs(cp.sum_squares(x) - 1) + cp.sum_squares(x - [0.5, 0]) / 10
    assert cvxprox.solve(cp.Problem(cp.Minimize(objective)), InertialDC(2)).status == cp.OPTIMAL
    assert_allclose(x.value, [1, 0], atol=1e-6)


@pytest.mark.parametrize(
    "kind", [cp.Constant, lambda v: cp.Parameter((3, 3), symmetric=True, value=v)]
)
def test_an_indefinite_quadratic_over_a_ball(kind):
    matrix = np.array([[1.0, 2, 0], [2, -1, 1], [0, 1, 0.5]])
    x = cp.Variable(3, value=[0.1, 0.2, 0.3])
    ball = cp.sum_squares(x) <= 1
    problem = cp.Problem(cp.Minimize(cp.quad_form(x, kind(matrix))), [ball])
    result = cvxprox.solve(problem, InertialDC(5))
    least = np.linalg.eigvalsh(matrix)[0]
    assert result.status == cp.OPTIMAL
    assert_allclose([result.value, ball.dual_value], [least, -least], atol=1e-6)
    assert (np.diff([record.value for record in result.history]) <= 1e-9).all()


@pytest.mark.parametrize("method", METHODS)
def test_a_nonconvex_constraint_from_an_infeasible_start(method):
    x = cp.Variable(2, value=[0.3, 0.1])
    outside = cp.sum_squares(x) >= 4
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - [1, 0]) - cp.norm(x)), [outside])
    assert cvxprox.solve(problem, method).status == cp.OPTIMAL
    assert_allclose([*x.value, outside.dual_value], [2, 0, 0.25], atol=1e-6)


def test_a_matrix_variable():
    x, target = cp.Variable((2, 2), PSD=True, value=np.eye(2)), np.array([[2.0, 1], [1, 2]])
    objective = cp.sum_squares(x - target) + 3 * (cp.trace(x) - cp.lambda_max(x))
    assert cvxprox.solve(cp.Problem(cp.Minimize(objective)), InertialDC(2)).status == cp.OPTIMAL
    assert_allclose(x.value, np.full((2, 2), 1.5), atol=1e-6)


@pytest.mark.parametrize("gamma, rho", [(0.5, None), (0.8, 0.5), (3, 0)])
def test_too_much_inertia_is_warned_of(gamma, rho):
    _, problem = double_well(2)
    with pytest.warns(UserWarning, match="inertia"):
        cvxprox.solve(problem, InertialDC(1, gamma, rho), max_iter=2)


def test_inertia_without_a_strongly_convex_part_is_warned_of():
    x = cp.Variable(2)
    for h in (cp.norm(x), cp.square(x[0] + x[1]), 0):
        with pytest.warns(UserWarning, match="rho"):
            problem = cp.Problem(cp.Minimize(cp.sum(x**4) - h))
            cvxprox.solve(problem, InertialDC(1, 1e-3), max_iter=2)


@pytest.mark.parametrize("settings", [{"inertia": -0.1}, {"rho": np.nan}, {"step": -1}])
def test_bad_settings_are_named(settings):
    with pytest.raises(cvxprox.ModelError, match=next(iter(settings))):
        InertialDC(**settings)
