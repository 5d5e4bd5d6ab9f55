"""DQCP models end at their global optimum, say so, and have multipliers."""

import copy

import cvxpy as cp
import numpy as np
import pytest
from models import parsed

import cvxprox

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def problem_of(text):
    names = {
        "x": cp.Variable(),
        "y": cp.Variable(),
        "p": cp.Variable(nonneg=True),
        "q": cp.Variable(pos=True),
        "n": cp.Variable(nonpos=True),
        "m": cp.Variable(nonpos=True),
        "v": cp.Variable(2),
        "u": cp.Variable(2, pos=True),
        "w": cp.Variable(5),
        "A": cp.Variable((2, 2), symmetric=True),
        "B": cp.Variable((2, 2), PSD=True),
        "k": cp.Parameter(nonneg=True, value=2.0),
    }
    problem = parsed(text, names)
    assert problem.is_dqcp()
    assert not problem.is_dcp()
    return problem


OPTIMA = {
    "Max(p * q), p <= 12, q <= 6": 72,
    "Max(n * m), n >= -12, m >= -6": 72,
    "Min(p * n), p <= 7, n >= -6": -42,
    "Max(p * q), p + q <= 1e-4": 2.5e-9,
    "Max(p * q), p + k * q <= 4e3": 2e6,
    "Max(cp.sqrt(x) * cp.sqrt(y)), x <= 4, y <= 9": 6,
    "Max((cp.sqrt(x) + 2) * (cp.sqrt(y) + 4)), x <= 4, y <= 9": 28,
    "Min(x / p), x == 12, p <= 6": 2,
    "Max(x / n), x == 12, n >= -6": -2,
    "Max(cp.sqrt(x) / cp.exp(x))": np.sqrt(0.5 / np.e),
    "Min(-cp.sqrt(x) / q), cp.exp(x) <= q": -np.sqrt(0.5 / np.e),
    "Min((cp.square(x) + 1) / q), q <= x": 2,
    "Min(cp.norm(v - 1) / q), q <= 2, v <= 0": np.sqrt(0.5),
    "Min(cp.norm1(v - 1) / cp.sqrt(p)), p <= 4, v <= 0": 1,
    "Min(cp.sum_largest(w, 2) / q), q <= 2, cp.sum(w) == 5": 1,
    "Min(cp.lambda_max(A) / q), q <= 2, cp.trace(A) == 4": 1,
    "Min(cp.exp(x / q)), x >= 1, q <= 2": np.exp(0.5),
    "Min(cp.maximum(x / q, (3 - x) / p)), p <= 1, q <= 2": 1,
    "Max(cp.minimum(p * q, 3 - p)), q <= 2": 2,
    "Min(cp.max(cp.hstack([x, 3 - x]) / u)), u <= [2, 1]": 1,
    "Min(cp.sqrt(cp.abs(x - 1) + 1))": 1,
    "Min(cp.log(cp.square(x - 1) + 2))": np.log(2),
    "Min(cp.sqrt(x)), x >= 4": 2,
    "Max(cp.exp(x)), x <= 1": np.e,
    "Max(cp.square(p)), p <= 3": 9,
    "Max(cp.exp(-cp.square(x - 30)))": 1,
    "Min(cp.abs(1 / q)), q <= 4": 0.25,
    "Min(cp.sum(v)), v >= 0, (v[0] + 2) / q <= 1, q <= v[1]": 2,
    "Min(p + q), p * q >= 4": 4,
    "Min(cp.dist_ratio(v, np.ones(2), np.zeros(2))), v <= 0.8": 0.25,
    "Min(cp.gen_lambda_max(A, B)), A == np.diag([2.0, 1.0]), cp.trace(B) <= 1": 3,
    "Min(cp.condition_number(B)), B[0, 0] == 2, B[1, 1] == 3": 1.5,
    "Min(cp.ceil(x)), x >= 12, x <= 17": 12,
    "Min(cp.ceil(x) + 5), x >= 2.5": 8,
    "Max(cp.ceil(x)), x >= 12, x <= 17": 17,
    "Min(cp.floor(x)), x >= 11.8, x <= 17": 11,
    "Min(cp.floor(x)), x >= 12, x <= 17": 12,
    "Max(cp.floor(x)), x + y <= 3, y >= 1": 2,
    "Min(cp.ceil(x + y)), x + 2 * y >= 4, y <= 1": 3,
    "Min(cp.maximum(cp.ceil(x), cp.ceil(y))), x >= 12, x <= 17, y >= 17.4": 18,
    "Max(cp.minimum(cp.ceil(x), cp.ceil(y))), x >= 11.9, x <= 15.8, y >= 17.4": 16,
    "Min(cp.ceil(cp.norm(v))), cp.sum(v) >= 3": 3,
    "Min(cp.sign(x)), x >= -2, x <= 3": -1,
    "Max(cp.sign(x)), x >= -2, x <= 3": 1,
    "Min(cp.sign(x)), x >= 1": 1,
    "Min(cp.length(w)), w[0] == 2, w[1] == 1": 2,
    "Min(cp.length(w)), cp.sum_squares(w - [3, 2, 1, 0.1, 0.1]) <= 0.05": 3,
    "Max(x), cp.ceil(x) <= 5.5": 5,
    "Max(x), cp.ceil(x) <= k": 2,
    "Min(x), cp.inv_pos(cp.floor(x)) >= -5": 1,
    "Min(x), cp.inv_pos(cp.floor(x)) >= 0.2": 1,
    "Min(x), cp.sqrt(cp.floor(x)) <= 2": 0,
    "Min(x), cp.log(cp.floor(x)) <= 2": 1,
    "Min(x), cp.log1p(cp.floor(x)) <= 2": 0,
    "Min(x), cp.sqrt(cp.floor(x) - 1) <= 2": 1,
    "Min(x), cp.log(1e-7 * (cp.floor(x) - 1)) <= 2": 2,
    "Min(x), cp.log(cp.sqrt(cp.floor(x))) <= 2": 1,
    "Max(x), cp.log(-cp.ceil(x)) <= 2": -1,
    "Min(x), cp.ceil(cp.sqrt(x)) >= -1": 0,
    "Min(cp.sum(v)), cp.floor(v) >= [0.5, 2]": 3,
    "Min(cp.logistic(cp.ceil(x))), x >= -0.5": np.log(2),
    "Min(cp.pos(x / q) + 1), x >= 1, q <= 2": 1.5,
    "Min(3 / cp.floor(q)), q <= 6.5": 0.5,
    "Max(cp.square(p / q)), p <= 1, q >= 2": 0.25,
    "Min(cp.sum_squares(w - 1)), cp.length(w) <= 2": 3,
    "Max(p * q), cp.ceil(p) <= 2.5, q <= 3": 6,
}


@pytest.mark.parametrize("text", OPTIMA)
@pytest.mark.parametrize("start", [None, 0.0])
def test_global_optimum(text, start):
    problem = problem_of(text)
    for variable in problem.variables():
        variable.value = None if start is None else np.full(variable.shape, start)
    attributes = [copy.copy(variable.attributes) for variable in problem.variables()]
    result = cvxprox.solve(problem)
    assert (result.status, result.guarantee) == (cp.OPTIMAL, "global"), result.message
    assert result.value == pytest.approx(OPTIMA[text], rel=1e-6, abs=1e-8)
    assert problem.objective.value == pytest.approx(result.value, rel=1e-6)
    assert max(np.max(c.violation()) for c in [*problem.constraints, cp.Constant(0) <= 0]) <= 1e-6
    assert [variable.attributes for variable in problem.variables()] == attributes


@pytest.mark.parametrize(
    "text",
    [
        "Max(p * q), p + q <= -1",
        "Min(p), p * q >= 4, p + q <= 1",
        "Min(cp.ceil(x)), x >= 2, x <= 1",
        "Min(x), cp.power(cp.ceil(p), 2) <= -5",
        "Min(x), cp.exp(cp.ceil(x)) <= -5",
    ],
)
def test_infeasible(text):
    assert cvxprox.solve(problem_of(text)).status == cp.INFEASIBLE


@pytest.mark.parametrize("unit", [1e-12, 1e-7, 1.0, 1e9])
@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("Max({} * cp.ceil(cp.log(x))), x <= 8.5", 3),
        ("Min({} * cp.exp(cp.floor(-x))), x <= 8.5, x >= -5", np.exp(-9)),
        ("Min({} * cp.floor(x)), x >= -1, x <= 2", -1),
        ("Min({} * cp.maximum(cp.ceil(x), -x - 9))", -4),
    ],
)
def test_a_staircase_ends_on_its_best_step_in_any_unit(text, value, unit):
    result = cvxprox.solve(problem_of(text.format(unit)))
    assert (result.status, result.guarantee) == (cp.OPTIMAL, "global"), result.message
    assert result.value / unit == pytest.approx(value)


@pytest.mark.parametrize("step", [10**6, 10**7 + 3, 7 * 10**7 + 1])
def test_a_high_step_is_not_lost_to_rounding(step):
    result = cvxprox.solve(problem_of(f"Max(x), cp.ceil(x) + 1 <= {step + 1}"))
    assert result.value == pytest.approx(step, abs=0.1)


@pytest.mark.parametrize(
    "text",
    ["Max(p * q)", "Min(cp.ceil(x))", "Min(x / q), q >= 1", "Max(cp.log(cp.ceil(x))), x >= 3"],
)
def test_unbounded(text):
    assert cvxprox.solve(problem_of(text)).status in (cp.UNBOUNDED, cp.UNBOUNDED_INACCURATE)


def test_multipliers_of_a_ratio():
    x, y = cp.Variable(), cp.Variable(pos=True)
    floor, cap = x >= 12, y <= 6
    cvxprox.solve(cp.Problem(cp.Minimize(x / y), [floor, cap]))
    assert (floor.dual_value, cap.dual_value) == pytest.approx((1 / 6, 1 / 3))


def test_sharpe_ratio():
    mean, deviation = np.array([0.1, 0.2, 0.15]), np.array([0.1, 0.3, 0.2])
    x = cp.Variable(3, nonneg=True)
    budget = cp.sum(x) == 1
    problem = cp.Problem(cp.Maximize(mean @ x / cp.norm(cp.multiply(deviation, x))), [budget])
    result = cvxprox.solve(problem)
    assert result.value == pytest.approx(np.linalg.norm(mean / deviation))
    assert budget.dual_value == pytest.approx(0, abs=1e-7)  # the ratio does not depend on the scale


@pytest.mark.parametrize("start", [None, 0.0, 1.0])
def test_a_flat_stationary_point_is_passed(start):
    x = cp.Variable(value=start)
    floor = x >= -1
    result = cvxprox.solve(cp.Problem(cp.Minimize(x * x * x), [floor]))
    assert (result.value, floor.dual_value) == pytest.approx((-1, 3))
    assert result.guarantee != "global"  # the model is not DQCP, so nothing has shown it


def test_a_cube_keeps_the_domain_that_cvxpy_gives_it():
    x = cp.Variable(name="x")
    for objective in (x**3, cp.sqrt(x**3 + 1)):
        result = cvxprox.solve(cp.Problem(cp.Minimize(objective), [x >= -1]))
        assert x.value == pytest.approx(0, abs=1e-2)
        assert "domain" in result.message
    assert "domain" not in cvxprox.solve(cp.Problem(cp.Minimize(x**3), [x >= 1])).message


def test_a_cube_is_a_polynomial_in_any_other_model():
    x, y = cp.Variable(), cp.Variable()
    result = cvxprox.solve(cp.Problem(cp.Minimize(x**3), [x * y == 1, x >= -2, x <= -1]))
    assert result.value == pytest.approx(-8)
