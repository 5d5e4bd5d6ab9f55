"""Untidy but ordinary models just work, whether they are convex or not."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from models import solved

import cvxprox

TARGET = np.array([3.0, -2.0, 1.0])
INF = np.inf


@pytest.fixture(params=["convex", "nonconvex"])
def distance(request):
    """The squared distance to TARGET, written so that CVXPY sees its convexity or does not."""
    if request.param == "convex":
        return lambda x: cp.sum_squares(x - TARGET)
    return lambda x: (x - TARGET) @ (x - TARGET)


CONSTRAINTS = {
    "infinite bounds": (lambda x: [x <= [1, INF, INF], x >= -INF], [1, -2, 1]),
    "infinite rows": (lambda x: [np.tri(3) @ x <= [2, INF, INF], cp.sum(x) >= -INF], [2, -2, 1]),
    "infinite radius": (lambda x: [cp.norm(x) <= INF, cp.exp(x) <= INF, x[0] <= 1], [1, -2, 1]),
    "infinite Parameter": (lambda x: [x <= cp.Parameter(3, value=[1, INF, INF])], [1, -2, 1]),
    "infinite clip": (lambda x: [cp.maximum(x, [-INF, 0, -INF]) <= 1], [1, -2, 1]),
    "huge bounds": (lambda x: [x <= [1, 1e20, 1e12], cp.sum(x) >= -1e15], [1, -2, 1]),
    "fixed": (lambda x: [x >= 1, x <= 1], [1, 1, 1]),
    "duplicates": (lambda x: [cp.sum(x) == 5, cp.sum(x) == 5, 2 * cp.sum(x) == 10], TARGET + 1),
    "redundant": (lambda x: [x[0] <= 1, x[0] <= 1, x[0] <= 2, cp.abs(x[0]) <= 1], [1, -2, 1]),
    "more rows than unknowns": (lambda x: [x == 1, cp.sum(x) == 3, x[0] == x[1]], [1, 1, 1]),
    "constant": (lambda x: [cp.Constant(1) <= 2, cp.Constant(1) == 1, True], TARGET),
    "constant cones": (lambda x: [cp.Constant(np.eye(2)) >> 0, cp.SOC(2, cp.hstack([1]))], TARGET),
    "of Parameters only": (lambda x: [cp.Parameter(value=1.0) >= 0], TARGET),
    "zero rows": (lambda x: [np.zeros((2, 3)) @ x == 0, 0 * x <= 1, x - x <= 0], TARGET),
    "empty": (lambda x: [x[:0] >= 1, np.zeros((0, 3)) @ x == np.zeros(0)], TARGET),
    "empty sum": (lambda x: [cp.sum(x[:0]) + x[0] <= 1], [1, -2, 1]),
}


@pytest.mark.parametrize("name", CONSTRAINTS)
def test_untidy_constraints(name, distance):
    x, (state, expected) = cp.Variable(3), CONSTRAINTS[name]
    problem = cp.Problem(cp.Minimize(distance(x)), state(x))
    assert cvxprox.solve(problem).status == cp.OPTIMAL
    assert x.value == pytest.approx(expected, abs=1e-7)
    for constraint in problem.constraints:
        assert all(np.isfinite(holder.value).all() for holder in constraint.dual_variables)


@pytest.mark.parametrize(
    "state",
    [
        lambda x: False,
        lambda x: cp.Constant(2) <= 1,
        lambda x: 0 * x == 1,
        lambda x: cp.Parameter(value=-1.0) >= 0,
    ],
)
def test_a_constraint_that_nothing_satisfies(state, distance):
    x = cp.Variable(3)
    problem = cp.Problem(cp.Minimize(distance(x)), [state(x)])
    assert problem.solve(method="cvxprox") == INF
    assert (problem.status, x.value) == (cp.INFEASIBLE, None)


def test_infinite_and_equal_bounds_as_attributes(distance):
    x = cp.Variable(3, bounds=[np.array([-INF, 0, 2]), np.array([INF, INF, 2])])
    solved(cp.Minimize(distance(x)))
    assert x.value == pytest.approx([3, 0, 2], abs=1e-7)


def test_no_variables():
    rate = cp.Parameter(value=2.0)
    assert solved(cp.Minimize(3)).value == 3
    assert solved(cp.Maximize(cp.exp(rate)), rate >= 1).value == pytest.approx(np.exp(2))
    assert cvxprox.solve(cp.Problem(cp.Minimize(0), [rate <= 1])).status == cp.INFEASIBLE


def test_no_objective():
    x = cp.Variable(2)
    solved(cp.Minimize(0), x[0] * x[1] == 2, x[0] - x[1] == 1, x >= 0)
    assert x.value == pytest.approx([2, 1])


def test_a_variable_that_does_not_matter(distance):
    x, idle = cp.Variable(3), cp.Variable(2)
    assert solved(cp.Minimize(distance(x) + 0 * cp.sum(idle))).value == pytest.approx(0, abs=1e-12)
    assert np.isfinite(idle.value).all()


@pytest.mark.parametrize(
    "kind",
    [
        np.array,
        lambda a: np.array(a, dtype=np.uint8),
        lambda a: np.array(a, dtype=bool),
        lambda a: np.array(a, dtype=np.float32),
        lambda a: cp.Constant(pd.DataFrame(a)),
        lambda a: pd.DataFrame(a).to_numpy(),
        lambda a: cp.Parameter((2, 3), value=np.array(a)),
        sp.csr_matrix,
        sp.coo_array,
        sp.lil_array,
        sp.dia_array,
    ],
)
def test_kinds_of_matrix(kind, distance):
    x, matrix = cp.Variable(3, value=np.arange(3)), kind([[1, 1, 0], [0, 0, 1]])
    solved(cp.Minimize(distance(x)), matrix @ x == np.array([3, 0]))
    assert x.value == pytest.approx([4, -1, 0], abs=1e-7)


def test_pandas_data_and_starts(distance):
    x, frame = cp.Variable(3), pd.DataFrame({"a": [1, 1, 0], "b": [0, 0, 1]}, index=list("uvw"))
    cap = cp.Parameter(2, value=pd.Series([-1, 0]).to_numpy())
    x.value = frame["a"].to_numpy()
    solved(cp.Minimize(distance(x)), x @ frame <= cap, x >= frame["b"] - 9)
    assert x.value == pytest.approx([2, -3, 0], abs=1e-7)


@pytest.mark.parametrize("objective", [1e-6, 1, 1e6])
@pytest.mark.parametrize("row", [1e-6, 1e6])
@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_scales(objective, row, unit, distance):
    x = cp.Variable(3)
    ball = row * cp.sum_squares(x / unit) <= row * 3.5
    solved(cp.Minimize(objective * distance(x / unit)), ball)
    assert x.value / unit == pytest.approx(TARGET / 2, rel=1e-5)
    assert ball.dual_value == pytest.approx(objective / row, rel=1e-5)


@pytest.mark.filterwarnings("ignore:.*too many subexpressions")
def test_a_sum_of_thousands_of_terms_built_in_a_loop():
    x, total = cp.Variable(1000), 0
    for i in range(1000):
        total += x[i] * x[i]
        total -= 2 * x[i]
    assert solved(cp.Minimize(total)).value == pytest.approx(-1000)


@pytest.mark.filterwarnings("ignore:.*too many subexpressions")
def test_a_recursion_that_shares_its_subexpressions():
    x = cp.Variable(value=0.3)
    state = x
    for _ in range(10):  # a tree with 3**10 leaves, but a small graph
        state = state + 0.1 * state * (1 - state)
    solved(cp.Minimize(cp.square(state - 0.5)), x >= 0, x <= 1)
    value = x.value
    for _ in range(10):
        value = value + 0.1 * value * (1 - value)
    assert value == pytest.approx(0.5)


def test_numpy_options_and_a_lower_case_solver():
    x = cp.Variable()
    options = {"tol": np.float32(1e-6), "max_iter": np.int64(50), "time_limit": INF}
    problem = cp.Problem(cp.Minimize(cp.square(x - 1) + 2))
    assert problem.solve(method="cvxprox", solver="scs", **options) == pytest.approx(2)
