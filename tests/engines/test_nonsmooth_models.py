"""Nonsmooth nonconvex models, accepted as they are written."""

import cvxpy as cp
import numpy as np
import pytest
from models import parsed

import cvxprox


def problem_of(text):
    names = {
        "sin": cp.nlp.sin,
        "ss": cp.sum_squares,
        "s": cp.Variable(name="s"),
        "t": cp.Variable(name="t", nonneg=True),
        "x": cp.Variable(2, name="x"),
        "y": cp.Variable(2, name="y"),
        "X": cp.Variable((2, 2), name="X"),
        "S": cp.Variable((2, 2), symmetric=True, name="S"),
        "P": cp.Variable((2, 2), PSD=True, name="P"),
        "z": cp.Variable(2, complex=True, name="z"),
        "a": np.array([3.0, 4.0]),
        "D": np.diag([2.0, 1.0]),
        "I": np.eye(2),
    }
    problem = parsed(text, names)
    assert not problem.is_dcp()
    return problem


# Each of these has one locally optimal value.
OPTIMA = {
    "Min(s**2 - cp.abs(s))": -0.25,
    "Min(ss(x) - cp.norm1(x))": -0.5,
    "Min(ss(x) - cp.norm(x))": -0.25,
    "Min(ss(x) - cp.norm_inf(x))": -0.25,
    "Min(ss(x) - cp.max(x))": -0.25,
    "Min(ss(x) + cp.min(x))": -0.25,
    "Min(ss(x) - cp.norm(x, 3))": -0.25,
    "Min(ss(X) - cp.sum_largest(X, 2))": -0.5,
    "Min(ss(x) - cp.dotsort(x, a))": -6.25,
    "Min(ss(X) - cp.sum(cp.norm(X, 2, axis=0)))": -0.5,
    "Min(ss(x) - cp.tv(x))": -0.5,
    "Min(ss(x) - cp.cummax(x)[1])": -0.25,
    "Min(s**4 - cp.huber(s))": -0.25,
    "Max(cp.norm(x - y)), x >= 0, x <= 1, y >= 0, y <= 1": 2**0.5,
    "Min(x[0] * x[1]), cp.norm(x) <= 1": -0.5,
    "Min(cp.minimum(cp.sum_largest(X, 2), 0.5)), X >= -1, X <= 0": -2,
    "Min(cp.minimum(cp.lambda_max(S), 0.5) + ss(S + I)), S << 0": -1.125,
    "Max(cp.maximum(cp.geo_mean(x), 2.5)), x >= 3, x <= 4": 4,
    "Max(cp.norm1(x)), cp.norm(x) <= 1": 2**0.5,
    "Min(cp.abs(s**2 - 2))": 0,
    "Min(cp.abs(cp.abs(s) - 1) + s**2)": 0.75,
    "Min(cp.norm1(cp.hstack([x[0] * x[1] - 1, x[0] - x[1]])))": 0,
    "Min(cp.abs(x[0] - 1) / 4 + cp.abs(x[1] - 2 * x[0] ** 2 + 1))": 0,
    "Min(cp.norm(cp.square(x) - a))": 0,
    "Min(cp.norm_inf(sin(x) - 2))": 1,
    "Min(cp.norm(sin(x) - 2, 3))": 2 ** (1 / 3),
    "Min(cp.sum_largest(sin(X), 3))": -3,
    "Max(cp.sum_smallest(sin(X), 3))": 3,
    "Min(cp.sum(cp.huber(sin(x) - 3)))": 6,
    "Min(cp.maximum(sin(s), cp.nlp.cos(s))), s >= -3, s <= 0": -(0.5**0.5),
    "Max(cp.minimum(x[0] * x[1], 4 - ss(x)))": 4 / 3,
    "Min(cp.pos(1 - ss(x)) + ss(x) / 2)": 0.5,
    "Min(cp.neg(cp.norm1(x) - 1) + ss(x))": 0.5,
    "Min(cp.square(cp.norm(x) - 1) + ss(x))": 0.5,
    "Min(cp.norm(x - a) * cp.exp(s**2)), x <= 0": 5,
    "Min(cp.norm1(x) / cp.norm(x)), cp.sum(x) == 1": 1,
    "Max(cp.geo_mean(cp.square(x))), ss(x) <= 2": 1,
    "Min(cp.geo_mean(x) + ss(x)), x >= 1": 3,
    "Min(cp.log_sum_exp(cp.abs(sin(x))))": np.log(2),
    "Min(cp.quad_over_lin(sin(x) - 2, t)), t <= 2": 1,
    "Min(cp.perspective(ss(x - a), t) + sin(s)), t == 1": -1,
    "Min(cp.transforms.indicator([cp.norm(x) <= 1]) + x[0] * x[1])": -0.5,
    "Min(ss(x - a)), cp.norm(x) == 1": 16,
    "Min(ss(x - a / 10)), cp.norm(x) == 1": 0.25,
    "Min(ss(x)), cp.norm(x - a) >= 6": 1,
    "Min(ss(x)), cp.norm1(x) == 1": 0.5,
    "Min(ss(x)), cp.norm_inf(x) == 1": 1,
    "Min(ss(x)), cp.norm(x, 4) == 1": 1,
    "Min(ss(x)), cp.abs(x) == a": 25,
    "Min(ss(x)), cp.max(x) >= 1": 1,
    "Min(ss(x)), cp.min(x) == -1": 1,
    "Min(ss(X)), cp.sum_largest(X, 2) == 2": 2,
    "Min(ss(x)), cp.geo_mean(x) == 1": 2,
    "Min(ss(x)), cp.pos(x[0] * x[1]) >= 1": 2,
    "Min(ss(x) + ss(y)), cp.norm(x) >= cp.norm1(y) + 1": 1,
    "Min(ss(x) + ss(y)), cp.norm(x) == cp.norm(y - a)": 12.5,
    "Min(ss(X)), cp.norm(X, 2, axis=1) >= a": 25,
    "Min(ss(x - 2)), cp.SOC(2 - ss(x), cp.hstack([x[0] * x[1], 0]))": 2 * (2 - (2 / 3) ** 0.5) ** 2,
    "Max(s), cp.ExpCone(s, 1, t), t == x[0] * x[1], ss(x) <= 4": np.log(2),
    "Min(ss(S) - cp.lambda_max(S))": -0.25,
    "Min(ss(S) + cp.lambda_min(S))": -0.25,
    "Min(ss(X) - cp.normNuc(X))": -0.5,
    "Min(ss(X) - cp.sigma_max(X))": -0.25,
    "Min(ss(S) - cp.lambda_sum_largest(S, 1))": -0.25,
    "Min(cp.normNuc(X) - cp.sigma_max(X) + ss(X - D))": 0.75,
    "Max(cp.lambda_max(P)), cp.trace(P) == 1": 1,
    "Max(ss(P)), cp.diag(P) == 1": 4,
    "Min(cp.log_det(P + I)), cp.trace(P) == 1": np.log(2),
    "Max(cp.tr_inv(P + I)), cp.trace(P) == 1": 1.5,
    "Max(cp.matrix_frac(a, P + I)), cp.trace(P) == 1": 25,
    "Min(cp.von_neumann_entr(P + I)), cp.trace(P) == 1": -2 * np.log(2),
    "Min(ss(S)), cp.lambda_max(S) >= 1": 1,
    "Min(ss(S - D)), cp.lambda_max(S) == 1.5": 0.25,
    "Min(ss(S - D)), cp.lambda_max(S) == 0": 5,
    "Min(ss(X - D)), cp.sigma_max(X) == 0.5": 2.5,
    "Min(ss(X)), cp.normNuc(X) == 2": 2,
    "Min(ss(X - D)), cp.normNuc(X) == 0.5": 3.25,
    "Min(cp.trace(P)), cp.log_det(P) == 0": 2,
    "Min(cp.lambda_max(D - cp.outer(x, x))), ss(x) <= 0.5": 1.5,
    "Min(cp.normNuc(cp.outer(x, y) - D))": 1,
    "Max(cp.log_det(X @ X.T + I)), ss(X) <= 2": 2 * np.log(2),
    "Min(ss(X)), X @ X.T >> D": 3,
    "Min(cp.norm1(S)), S >> 0, S[0, 0] * S[1, 1] == 1": 2,
    "Min(cp.trace(D @ P)), P == cp.outer(x, x), ss(x) == 1": 1,
    "Min(ss(z - 3j * a)), cp.abs(z) == 1": 185,
    "Max(cp.abs(cp.sum(z))), cp.norm(z) <= 1": 2**0.5,
}


@pytest.mark.parametrize("text", OPTIMA)
def test_model_is_solved_as_written(text):
    problem = problem_of(text)
    result = cvxprox.solve(problem, max_iter=200)
    assert result.status == cp.OPTIMAL, result.message
    assert result.value == pytest.approx(OPTIMA[text], abs=1e-6)
    for constraint in problem.constraints:
        assert np.max(constraint.violation()) <= 1e-6
        assert constraint.dual_value is not None


@pytest.mark.parametrize("text", OPTIMA)
def test_a_start_at_zero_where_every_kink_is(text):
    problem = problem_of(text)
    for variable in problem.variables():
        variable.value = np.zeros(variable.shape)
    result = cvxprox.solve(problem, max_iter=200)
    assert result.status == cp.OPTIMAL, result.message
    assert result.value == pytest.approx(OPTIMA[text], abs=1e-6)


@pytest.mark.parametrize(
    ("text", "multiplier"),
    [
        ("Min(ss(x - a)), cp.norm(x) == 1", 8),
        ("Min(ss(x - a / 10)), cp.norm(x) == 1", -1),
        ("Min(ss(x)), cp.norm1(x) == 1", -1),
        ("Min(ss(x - [3, 0.5])), cp.norm1(x) == 1", 4),
        ("Min(ss(x)), cp.max(x) >= 1", 2),
        ("Min(ss(S)), cp.lambda_max(S) >= 1", 2),
        ("Min(ss(S - D)), cp.lambda_max(S) == 0", 6),
    ],
)
def test_multiplier_of_a_nonsmooth_constraint(text, multiplier):
    problem = problem_of(text)
    cvxprox.solve(problem)
    assert problem.constraints[0].dual_value == pytest.approx(multiplier, abs=1e-6)


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("Min(cp.ceil(s) + sin(s))", r"ceil\(s\)"),
        ("Min(cp.length(x) - ss(x))", r"length\(x\)"),
        ("Max(cp.perspective(ss(x), t)), t <= 1", "perspective"),
    ],
)
def test_what_cannot_be_handled_is_shown(text, shown):
    problem = problem_of(text)
    with pytest.raises(cvxprox.ModelError, match=shown):
        cvxprox.solve(problem)
    assert all(variable.value is None for variable in problem.variables())
