"""A run that is stopped leaves its last iterate, and can be taken up again."""

import signal
import time

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import cvxprox
from cvxprox import distances


@pytest.fixture(
    params=[
        None,
        cvxprox.ProximalPoint(distances.KullbackLeibler(), 1),
        cvxprox.ProximalMultipliers(1),
        cvxprox.InertialDC(1),
        "inequality",
    ]
)
def case(request):
    """A function that solves a model, its variable and its constraint. The solution is (1, 1)."""
    x = cp.Variable(2, nonneg=True, value=[6.0, 3.0])
    cap, method = cp.sum_squares(x) <= 2, request.param
    problem = cp.Problem(cp.Minimize(cp.sum(cp.exp(x)) - 5 * cp.sum(x) - x[0] * x[1]), [cap])
    if method == "inequality":
        problem, method = cvxprox.VariationalInequality(cp.exp(x) - 5 + x**5 - 1, x, [cap]), None
    yield lambda **options: cvxprox.solve(problem, method, **options), problem, x
    assert cvxprox.solve(problem, method).status == cp.OPTIMAL
    assert_allclose(x.value, 1, atol=1e-6)


def recording(x, points, action):
    def callback(record):
        points.append(x.value.copy())
        return action() if record.iteration == 2 else None

    return callback


@pytest.mark.parametrize("options", [{"max_iter": 2}, {}])
def test_a_limit_or_a_callback_stops_a_run(case, options):
    (solve, problem, x), points = case, []
    result = solve(callback=recording(x, points, lambda: not options), **options)
    assert result.status == problem.status == cp.USER_LIMIT and result.iterations == 2
    assert result.guarantee is None
    assert_allclose([x.value, result.primal(x)], [points[-1]] * 2)


def test_the_time_limit_stops_a_run(case):
    (solve, _, x), points = case, []
    result = solve(callback=recording(x, points, lambda: time.sleep(0.3)), time_limit=0.3)
    assert result.status == cp.USER_LIMIT and "time" in result.message
    assert_allclose(x.value, points[-1] if points else [6, 3])


def test_a_time_limit_before_the_first_iterate_leaves_the_start(case):
    solve, _, x = case
    assert solve(time_limit=1e-9).status == cp.USER_LIMIT
    assert_allclose(x.value, [6, 3])


@pytest.mark.parametrize(
    "action, error",
    [(lambda: signal.raise_signal(signal.SIGINT), KeyboardInterrupt), (lambda: [][0], IndexError)],
)
def test_an_exception_leaves_the_last_iterate(case, action, error):
    (solve, problem, x), points = case, []
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(error):
            solve(callback=recording(x, points, action))
    finally:
        signal.signal(signal.SIGINT, previous)
    assert problem.status == cp.USER_LIMIT
    assert_allclose(x.value, points[-1])


def test_an_interruption_inside_a_step_leaves_the_last_iterate():
    x, points = cp.Variable(2, value=[5.0, 4.0]), []

    def field(v):
        if len(points) == 2:
            raise KeyboardInterrupt
        return np.exp(v) - 1

    inequality = cvxprox.VariationalInequality(field, x)
    with pytest.raises(KeyboardInterrupt):
        inequality.solve(callback=recording(x, points, lambda: None))
    assert_allclose(x.value, points.pop())
    assert inequality.solve().status == cp.OPTIMAL
