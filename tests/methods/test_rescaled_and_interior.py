"""The methods of Silva, Eckstein and Humes on a box."""

from itertools import pairwise

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from paths import path

import cvxprox
from cvxprox import InteriorProximal, Relative, RescaledProximal, Summable
from cvxprox import distances as d

A = np.array([0.5, 0.1, -0.1])
START = np.array([2.0, 0.5, 0.8])
both_methods = pytest.mark.parametrize("method", [RescaledProximal, InteriorProximal])


def linear(a=A):
    x = cp.Variable(3, nonneg=True)
    return x, cp.Problem(cp.Minimize(a @ x))


@pytest.mark.parametrize(
    "method, formula",
    [
        (RescaledProximal(step=0.5), lambda x: x * np.exp(-0.5 * A * np.maximum(1, 1 / x))),
        (InteriorProximal(step=0.5), lambda x: x * np.exp(-0.5 * A * max(1, *(1 / x)))),
        (RescaledProximal(d.Burg(), 0.5), lambda x: 1 / (1 / x + A * np.maximum(1, x**-2) / 2)),
        (InteriorProximal(d.Burg(), 0.5), lambda x: 1 / (1 / x + A * max(1, *x**-2) / 2)),
        (RescaledProximal(d.ReverseKL(), 0.5), lambda x: x / (1 + A * np.maximum(1, 1 / x) / 2)),
        (RescaledProximal(d.Euclidean(), 0.5), lambda x: x - A / 2),
    ],
)
def test_steps_on_a_linear_function(method, formula):
    x, problem = linear()
    points = path(problem, method, x, START, 3)
    assert_allclose(points[1:], [formula(point) for point in points[:3]], rtol=1e-7)


def test_rescaled_iterates_survive_underflow():
    a = np.array([1.0, 0.01, 0.02])
    x, problem = linear(a)
    points = path(problem, RescaledProximal(step=1), x, [0.5, 1, 1], 12)
    assert (points > 0).all() and points[-1, 0] < 1e-200
    for old, new in pairwise(points):
        assert_allclose(new, old * np.exp(-a * np.maximum(1, 1 / old)), rtol=1e-6, atol=1e-290)


@both_methods
@pytest.mark.parametrize("tiny", [1e-12, 1e-200])
def test_a_tiny_coordinate_recovers(method, tiny):
    x = cp.Variable(3, nonneg=True, value=[tiny, 1, 1])
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - [2, -1, 0.5])))
    assert cvxprox.solve(problem, method(step=1), max_iter=200).status == cp.OPTIMAL
    assert_allclose(x.value, [2, 0, 0.5], atol=1e-6)


@both_methods
@pytest.mark.parametrize("distance", [d.KullbackLeibler(), d.Burg(), d.Power(2, 0.5)])
@pytest.mark.parametrize("step", [None, 1.0])
@pytest.mark.parametrize("seed", range(3))
def test_a_quadratic_over_a_box(method, distance, step, seed):
    random = np.random.default_rng(seed)
    matrix, data = random.normal(size=(10, 6)), 3 * random.normal(size=10)
    x = cp.Variable(6)
    bounds = [x[:5] >= -0.2, x[2:] <= 0.3]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(matrix @ x - data)), bounds)
    problem.solve(solver=cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12)
    expected = np.hstack([x.value, *(bound.dual_value for bound in bounds)])
    x.value = np.zeros(6)
    assert cvxprox.solve(problem, method(distance, step), max_iter=300).status == cp.OPTIMAL
    assert_allclose(np.hstack([x.value, *(b.dual_value for b in bounds)]), expected, atol=1e-5)


@both_methods
@pytest.mark.parametrize("step", [None, 1.0])
def test_further_constraints_and_kinks(method, step):
    x = cp.Variable(4, nonneg=True)
    objective = cp.sum_squares(x - [1, -1, 0.5, 0.2]) + cp.norm1(x - 0.3) / 4
    problem = cp.Problem(cp.Minimize(objective), [cp.sum(x) == 1, cp.norm(x) <= 0.7])
    value = problem.solve()
    x.value = None
    assert cvxprox.solve(problem, method(step=step), max_iter=300).status == cp.OPTIMAL
    assert problem.value == pytest.approx(value, abs=1e-6)


@both_methods
@pytest.mark.parametrize("step", [None, 1.0])
@pytest.mark.parametrize("rule", [None, Relative(0.5), Summable(0.1)])
@pytest.mark.parametrize("seed", range(3))
def test_a_skew_map_over_a_box(method, step, rule, seed):
    random = np.random.default_rng(seed)
    matrix, offset = random.normal(size=(4, 4)), random.normal(size=4)
    matrix -= matrix.T
    x = cp.Variable(4, bounds=[-1, 1], value=np.zeros(4))
    inequality = cvxprox.VariationalInequality(matrix @ x + offset, x)
    result = inequality.solve(method(step=step, inexact=rule), max_iter=400)
    assert result.status == cp.OPTIMAL
    force = matrix @ x.value + offset
    assert_allclose(x.value, (x.value - force).clip(-1, 1), atol=1e-6)
    assert_allclose(result.bound_duals(x), [force.clip(0), (-force).clip(0)], atol=1e-6)


@pytest.mark.parametrize(
    "method",
    [
        RescaledProximal(step=0.5, inexact=Relative(0.5)),
        RescaledProximal(step=0.5, inexact=Relative(0.1, s=1e-2, z=1e-2)),
        InteriorProximal(step=0.5, inexact=Summable(0.1)),
    ],
)
def test_errors_keep_to_their_rule(method):
    x, target = cp.Variable(3, nonneg=True), np.array([2.0, 3.0, 4.0])
    problem = cp.Problem(cp.Minimize(cp.sum(cp.exp(x)) - target @ x))
    sizes = []
    for k, (old, new) in enumerate(pairwise(path(problem, method, x, [3, 0.1, 2], 6)), 1):
        scales = np.maximum(1, 1 / old)
        alpha = 0.5 * (scales if isinstance(method, RescaledProximal) else scales.max())
        pull, rule = np.log(new / old) / alpha, method.inexact
        e = np.exp(new) - target + pull
        if isinstance(rule, Relative):
            extra = min(rule.s / np.linalg.norm(new - old), rule.z) / k**2
            assert (abs(e) <= rule.sigma * abs(pull) + extra + 1e-10).all()
        else:
            assert alpha * np.linalg.norm(e) <= rule.eps / k**2
        sizes.append(abs(e).max())
    assert max(sizes) > 1e-6


def test_unsuitable_distances_are_refused():
    with pytest.raises(cvxprox.ModelError, match="Bregman"):
        InteriorProximal(d.Hellinger())
    with pytest.raises(cvxprox.ModelError, match="separable"):
        cvxprox.solve(linear()[1], RescaledProximal(d.Euclidean(np.eye(3) + 1), 1))
