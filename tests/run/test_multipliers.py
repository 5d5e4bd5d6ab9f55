"""Multipliers against closed forms, and against what perturbing a constraint does to the value."""

import cvxpy as cp
import numpy as np
import pytest
from models import solved

import cvxprox

Q = np.array([[1.0, 2.0, 0.0], [2.0, -1.0, 1.0], [0.0, 1.0, 3.0]])


@pytest.mark.parametrize(("sense", "which", "sign"), [(cp.Minimize, 0, -1), (cp.Maximize, -1, 1)])
def test_the_multiplier_of_a_sphere_is_an_eigenvalue(sense, which, sign):
    x = cp.Variable(3)
    sphere = cp.sum_squares(x) == 1
    result = solved(sense(cp.quad_form(x, Q)), sphere)
    eigenvalue = np.linalg.eigvalsh(Q)[which]
    assert isinstance(sphere.dual_value, float)
    assert sphere.dual_value == pytest.approx(sign * eigenvalue)
    assert result.shadow_price(sphere) == pytest.approx(eigenvalue)


def test_gibbs_distribution():
    p, energy = cp.Variable(4), np.array([0.0, 1.0, 2.0, 5.0])
    total = cp.sum(p) == 1
    solved(cp.Minimize(energy @ p - cp.sum(cp.entr(p))), total)
    assert total.dual_value == pytest.approx(np.log(np.exp(-energy).sum()) - 1, abs=1e-7)


def test_matrix_multiplier_of_orthonormal_columns():
    X, A = cp.Variable((3, 2)), Q[:, :2]
    orthonormal = X.T @ X - np.eye(2) == 0
    solved(cp.Maximize(cp.trace(A.T @ X)), orthonormal)
    dual = orthonormal.dual_value
    assert abs(X.value @ (dual + dual.T) - A).max() <= 1e-7


def test_a_slack_constraint_has_a_zero_multiplier():
    x = cp.Variable(2, nonneg=True)
    budget, slack = cp.sum(x) <= 4, x[0] * x[1] >= 1
    solved(cp.Maximize(x[0] * x[1] + x[0]), budget, slack)
    assert (budget.dual_value, slack.dual_value) == pytest.approx((2.5, 0), abs=1e-7)


SIDES = {
    "g <= b": lambda g, b: g <= b,
    "b >= g": lambda g, b: cp.Constant(0) + b >= g,
    "-g >= b": lambda g, b: -g >= b - 2,
    "b <= -g": lambda g, b: cp.Constant(-2) + b <= -g,
    "g == b": lambda g, b: g == b,
    "b == g": lambda g, b: cp.Constant(0) + b == g,
    "-g == b": lambda g, b: -g == b - 2,
    "NonNeg": lambda g, b: cp.NonNeg(1 - g - (b - 1)),
    "NonPos": lambda g, b: cp.NonPos(g - b),
    "Zero": lambda g, b: cp.Zero(g - b),
}


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("side", SIDES)
@pytest.mark.parametrize("maximize", [False, True])
@pytest.mark.parametrize("g", [cp.sum, cp.sum_squares, lambda x: x[0] * x[1] + 2 * x[0]])
def test_shadow_price_is_the_change_in_value(side, maximize, g):
    x, b = cp.Variable(2, value=[0.5, 0.6]), cp.Parameter(value=1.0)
    cost, constraint = cp.sum_squares(x - [2, 1]), SIDES[side](g(x), b)
    problem = cp.Problem(cp.Maximize(-cost) if maximize else cp.Minimize(cost), [constraint])
    price = cvxprox.solve(problem).shadow_price(constraint)
    values = []
    for b.value in (1.001, 0.999):
        values.append(cvxprox.solve(problem).value)
    assert abs(price) > 0.1
    assert price == pytest.approx((values[0] - values[1]) / 0.002, rel=1e-4)


@pytest.mark.parametrize(
    "state",
    [
        lambda X, B: X >> B,
        lambda X, B: X << B,
        lambda X, B: B >> X + X.T,
        lambda X, B: np.eye(3) + X >> B,
        lambda X, B: np.eye(3) + X << B,
        lambda X, B: B + np.eye(3) >> X,
        lambda X, B: B - np.eye(3) << X,
        lambda X, B: X <= B,
        lambda X, B: cp.multiply(X, X) <= B + 0.5,
    ],
)
def test_shadow_price_of_a_matrix_constraint(state):
    X, B = cp.Variable((3, 3), symmetric=True), cp.Parameter((3, 3), value=np.eye(3))
    constraint, move = state(X, B), 1e-4 * (Q @ Q)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - Q)), [constraint])
    price = cvxprox.solve(problem).shadow_price(constraint)
    values = []
    for B.value in (np.eye(3) + move, np.eye(3) - move):
        values.append(cvxprox.solve(problem).value)
    assert np.vdot(price, move) == pytest.approx((values[0] - values[1]) / 2, rel=1e-3)


def test_shadow_price_of_cones():
    x = cp.Variable(3)
    ball, exponential = cp.SOC(cp.Constant(2), x), cp.ExpCone(x[0], 1, x[2] + 9)
    result = solved(cp.Maximize(3 * x[0] + 4 * x[1]), ball, exponential)
    assert result.shadow_price(ball) == pytest.approx([5])
    with pytest.raises(cvxprox.ModelError, match="no constant side"):
        result.shadow_price(exponential)
    with pytest.raises(cvxprox.ModelError, match="not a constraint"):
        result.shadow_price(x >= 0)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("convex", [True, False])
@pytest.mark.parametrize(
    ("attributes", "lower", "upper"),
    [
        ({}, [0, 0, 0], [0, 0, 0]),
        ({"nonneg": True}, [4, 0, 0], [0, 0, 0]),
        ({"nonpos": True}, [0, 0, 0], [0, 1, 6]),
        ({"bounds": [-1, 1]}, [2, 0, 0], [0, 0, 4]),
        ({"bounds": [-1, 1], "nonneg": True}, [4, 0, 0], [0, 0, 4]),
        ({"bounds": [1, 1]}, [6, 1, 0], [0, 0, 4]),
        ({"bounds": [cp.Parameter(value=0.0), cp.Parameter(value=2.0)]}, [4, 0, 0], [0, 0, 2]),
    ],
)
def test_bound_duals(attributes, lower, upper, convex, sign):
    x = cp.Variable(3, **attributes)
    error = x - [-2, 0.5, 3]
    cost = cp.sum_squares(error) if convex else error @ error
    result = solved(cp.Minimize(cost) if sign > 0 else cp.Maximize(-cost))
    assert np.array(result.bound_duals(x)) == pytest.approx(np.array([lower, upper]), abs=1e-7)


def test_bound_duals_of_matrices():
    X, S = cp.Variable((2, 3), nonneg=True), cp.Variable((3, 3), symmetric=True, nonpos=True)
    result = solved(cp.Minimize(cp.sum_squares(X + Q[:2]) + cp.sum_squares(S - Q)))
    assert result.bound_duals(X)[0] == pytest.approx(2 * Q[:2].clip(0), abs=1e-6)
    assert result.bound_duals(S)[1] == pytest.approx(2 * Q.clip(0), abs=1e-6)


def test_a_constraint_listed_twice_keeps_its_whole_multiplier():
    x = cp.Variable()
    floor = x >= 1
    solved(cp.Minimize(3 * x), floor, floor)
    assert floor.dual_value == pytest.approx(3)


def test_duals_are_never_left_over():
    x, low = cp.Variable(), cp.Parameter(value=0.0)
    constraints = [x * x <= 1, x >= low]
    problem = cp.Problem(cp.Minimize(x), constraints)
    cvxprox.solve(problem)
    assert constraints[1].dual_value == pytest.approx(1)
    low.value = 2.0
    assert cvxprox.solve(problem).status == cp.INFEASIBLE_INACCURATE
    assert [c.dual_value for c in constraints] == [None, None]


def convex_models():
    x, S = cp.Variable(3), cp.Variable((3, 3), symmetric=True)
    return [
        (cp.Minimize(cp.sum_squares(x - Q[0])), [cp.sum(x) == 1, x >= 0.1]),
        (cp.Maximize(Q[0] @ x), [cp.norm(x) <= 1, x[0] <= 0.1]),
        (cp.Maximize(Q[1] @ x), [x <= 1, x >= -2]),
        (cp.Minimize(cp.norm1(x)), [Q[0] @ x == 1]),
        (cp.Minimize(cp.max(x) + cp.sum_largest(x, 2)), [abs(Q[1]) @ x >= 1, x >= 0]),
        (cp.Maximize(cp.sum(cp.log(x))), [abs(Q[1]) @ x <= 1]),
        (cp.Maximize(cp.geo_mean(x)), [abs(Q[1]) @ x <= 1]),
        (cp.Minimize(cp.trace(Q @ S)), [S >> 0, cp.trace(S) == 1]),
        (cp.Minimize(cp.lambda_max(Q + cp.diag(x))), [cp.sum(x) == 0]),
        (cp.Maximize(cp.log_det(S)), [cp.diag(S) <= [1, 2, 3]]),
        (cp.Minimize(1e6 * cp.sum_squares(x - Q[0])), [1e-3 * cp.sum(x) == 1e-3]),
    ]


@pytest.mark.filterwarnings("error:This is not a KKT point")
@pytest.mark.parametrize("which", range(len(convex_models())))
def test_recover_duals_after_a_plain_solve(which):
    problem = cp.Problem(*convex_models()[which])
    problem.solve(solver=cp.SCS, eps=1e-10)
    values = [variable.value.copy() for variable in problem.variables()]
    duals = [constraint.dual_value for constraint in problem.constraints]
    for constraint in problem.constraints:
        constraint.dual_variables[0].value = None
    assert cvxprox.recover_duals(problem).dual <= 1e-6
    for constraint, dual in zip(problem.constraints, duals, strict=True):
        assert constraint.dual_value == pytest.approx(dual, rel=1e-4, abs=1e-4)
    for variable, value in zip(problem.variables(), values, strict=True):
        assert np.array_equal(variable.value, value)


@pytest.mark.filterwarnings("error:This is not a KKT point")
@pytest.mark.parametrize("which", range(len(convex_models())))
def test_recover_duals_accepts_the_default_accuracy_of_clarabel(which):
    problem = cp.Problem(*convex_models()[which])
    problem.solve(solver=cp.CLARABEL)
    duals = [constraint.dual_value for constraint in problem.constraints]
    cvxprox.recover_duals(problem)
    for constraint, dual in zip(problem.constraints, duals, strict=True):
        assert constraint.dual_value == pytest.approx(dual, rel=1e-3, abs=1e-3)


@pytest.mark.filterwarnings("error:This is not a KKT point")
def test_recover_duals_after_bisection():
    x, y = cp.Variable(nonneg=True), cp.Variable(nonneg=True)
    caps = [x <= 12, y <= 6]
    problem = cp.Problem(cp.Maximize(x * y), caps)
    problem.solve(qcp=True, solver=cp.CLARABEL)
    cvxprox.recover_duals(problem)
    assert [cap.dual_value for cap in caps] == pytest.approx([6, 12], rel=1e-4)


@pytest.mark.parametrize("which", range(3))
def test_recover_duals_at_any_kkt_point_of_a_nonconvex_model(which):
    values, vectors = np.linalg.eigh(Q)
    x = cp.Variable(3, value=vectors[:, which])
    sphere = cp.sum_squares(x) == 1
    residuals = cvxprox.recover_duals(cp.Problem(cp.Minimize(cp.quad_form(x, Q)), [sphere]))
    assert max(residuals.primal, residuals.dual, residuals.complementarity) <= 1e-8
    assert sphere.dual_value == pytest.approx(-values[which])


@pytest.mark.parametrize(
    ("point", "residual"), [([1, 0, 0], "dual"), ([0, 0, 0], "primal"), ([3, 2, 1], "primal")]
)
def test_recover_duals_says_when_the_point_is_no_kkt_point(point, residual):
    x = cp.Variable(3, value=point)
    problem = cp.Problem(cp.Minimize(cp.quad_form(x, Q)), [cp.sum_squares(x) == 1])
    with pytest.warns(UserWarning, match="not a KKT point"):
        residuals = cvxprox.recover_duals(problem)
    assert getattr(residuals, residual) > 0.1
    assert x.value.tolist() == point


@pytest.mark.parametrize("point", [0.01, 0.5, 1.0, -1.0])
def test_a_multiplier_on_a_slack_bound_does_not_make_a_kkt_point(point):
    x = cp.Variable(value=point)
    with pytest.warns(UserWarning, match="not a KKT point"):
        cvxprox.recover_duals(cp.Problem(cp.Minimize(x), [x >= 0, x <= 1]))


def test_recover_duals_needs_a_point_in_the_domain():
    x = cp.Variable(name="x")
    problem = cp.Problem(cp.Maximize(cp.log(x)), [x <= 1])
    with pytest.raises(cvxprox.ModelError, match="x has no value"):
        cvxprox.recover_duals(problem)
    x.value = -1
    with pytest.raises(cvxprox.ModelError, match="not defined"):
        cvxprox.recover_duals(problem)


def test_the_price_of_a_matrix_constraint_without_a_constant_side():
    X, t = cp.Variable((2, 2), symmetric=True), cp.Variable()
    above = X >> t * np.eye(2)
    result = solved(cp.Minimize(cp.trace(X) + t**2), above)
    assert result.shadow_price(above) == pytest.approx(-np.eye(2), abs=1e-7)
