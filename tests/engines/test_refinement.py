"""One conic solve is enough, and a warm re-solve needs none."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import cvxprox


@pytest.mark.parametrize("seed", range(4))
def test_weakly_active_rows_need_no_second_solve(seed):
    random = np.random.default_rng(seed)
    rows, best = random.normal(size=(45, 30)), random.normal(size=30)
    slacks, prices = np.repeat([0, 0, 1.0], 15), np.repeat([1.0, 0, 0], 15)
    x = cp.Variable(30)
    cost = cp.sum_squares(x - best) - prices @ rows @ x
    result = cvxprox.solve(cp.Problem(cp.Minimize(cost), [rows @ x <= rows @ best + slacks]))
    assert (result.status, result.conic_solves) == (cp.OPTIMAL, 1)
    assert_allclose(x.value, best, atol=1e-10)


@pytest.mark.parametrize("is_convex", [True, False])
def test_a_warm_solve_follows_the_face_without_the_solver(is_convex):
    x, target = cp.Variable(3, nonneg=True), cp.Parameter(3, value=[3.0, 4.0, -0.1])
    ball = cp.sum_squares(x) <= 1 if is_convex else cp.sum_squares(x) == 1
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - target)), [ball])
    cvxprox.solve(problem)
    target.value = [3.0, 4.1, 0.1]
    result, length = cvxprox.solve(problem), np.linalg.norm(target.value)
    assert (result.status, result.iterations, result.conic_solves) == (cp.OPTIMAL, 1, 0)
    assert_allclose(x.value, target.value / length, rtol=1e-12)
    assert ball.dual_value == pytest.approx(length - 1)
