"""Starts that say little, and starts that say much."""

import cvxpy as cp
import numpy as np
import pytest
from models import solved

import cvxprox
from cvxprox import atoms


def test_a_pool_that_starts_empty_is_filled():
    # Haverly's first problem, whose best profit is 400. No flow at all is a KKT point too.
    flows = cp.Variable(6, nonneg=True, value=np.zeros(6))
    a, b, pool_x, pool_y, c_x, c_y = (flows[k] for k in range(6))
    sulphur = cp.Variable(nonneg=True, value=0.0)
    x, y = pool_x + c_x, pool_y + c_y
    result = solved(
        cp.Maximize(9 * x + 15 * y - 6 * a - 16 * b - 10 * (c_x + c_y)),
        a + b == pool_x + pool_y,
        sulphur * (pool_x + pool_y) == 3 * a + b,
        sulphur * pool_x + 2 * c_x <= 2.5 * x,
        sulphur * pool_y + 2 * c_y <= 1.5 * y,
        x <= 100,
        y <= 200,
    )
    assert result.value == pytest.approx(400)


def test_a_start_that_was_chosen_keeps_its_own_minimum():
    x = cp.Variable(2, bounds=[-1, 2], value=[-1.0, -0.9])
    assert solved(cp.Maximize(cp.sum_squares(x))).value == pytest.approx(2)


def pendulum():
    """A controller that has solved once, its variables and its measured state."""
    measured = cp.Parameter(2, value=[2.0, 0.0])
    state = cp.Variable((31, 2), value=np.tile(measured.value, (31, 1)))
    torque = cp.Variable(30, bounds=[-1.2, 1.2], value=np.zeros(30))
    reached = atoms.flow(
        lambda x, u: [x[1], u - cp.nlp.sin(x[0])], state[:-1], torque, duration=0.2
    )
    rows = [state[0] == measured, state[1:] == reached, state[1:, 0] <= 2.5]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(state) + cp.sum_squares(torque) / 10), rows)
    cvxprox.solve(problem)
    return problem, state, torque, measured


def test_a_solution_shifted_by_one_stage_is_a_warm_start():
    problem, state, torque, measured = pendulum()
    measured.value = state.value[1]
    for variable in (state, torque):
        variable.value = np.concatenate([variable.value[1:], variable.value[-1:]])
    rest = cp.sum_squares(state).value + cp.sum_squares(torque).value / 10
    result = cvxprox.solve(problem)
    assert result.status == cp.OPTIMAL and result.subproblems <= 3
    assert result.value == pytest.approx(rest, rel=1e-3)  # Bellman's principle


def test_an_infeasible_step_is_reported_without_restarts():
    problem, state, _, measured = pendulum()
    measured.value = np.array([2.4, 3.0])
    result = cvxprox.solve(problem)
    assert result.status == cp.INFEASIBLE_INACCURATE and result.subproblems <= 150
    measured.value = np.zeros(2)
    state.value = np.ones(state.shape)
    assert cvxprox.solve(problem).value == pytest.approx(0, abs=1e-12)
