"""Warm solves along a path of Parameter values start from an extrapolated solution."""

import cvxpy as cp
import numpy as np
import pytest

import cvxprox
from cvxprox._engines.shared.prediction import Station, extended, predict


def followed(times, parameters, solution):
    path = ()
    for t in times:
        path = extended(path, Station(parameters(t), solution(t), np.ones(1)))
    return path


def test_a_quartic_is_extrapolated_exactly_from_uneven_steps():
    def quartic(t):
        return np.array([1 + t + t**2 - t**3 + t**4, 5 - t])

    path = followed([0, 0.01, 0.03, 0.04, 0.06], lambda t: np.array([1e9 * t, 2 - t]), quartic)
    guess = predict(path, np.array([1e9 * 0.07, 2 - 0.07]), np.ones(2))
    assert guess.z == pytest.approx(quartic(0.07), abs=1e-13)


@pytest.mark.parametrize("parameters", [[1.4, 1.4], [1.3, 1.3], [1.5, 1.4], [9.0, 9.0]])
def test_nothing_is_predicted_off_the_path(parameters):
    path = followed([1.1, 1.2, 1.3, 1.4], lambda t: np.full(2, t), lambda t: np.exp([t]))
    assert predict(path, np.array([1.5, 1.5]), np.ones(1)).z == pytest.approx(np.exp(1.5), 1e-3)
    assert predict(path, np.array(parameters), np.ones(1)) is None


@pytest.mark.parametrize("is_equilibrium", [False, True])
def test_a_smooth_sweep_takes_fewer_steps_than_its_first_solves(is_equilibrium):
    x, p = cp.Variable(value=1.0), cp.Parameter()
    cost = cp.Minimize(cp.exp(x) + cp.nlp.sin(x) / 9 - p * x)
    F = cp.exp(x) + cp.nlp.cos(x) / 9 - p
    problem = cvxprox.VariationalInequality(F, x) if is_equilibrium else cp.Problem(cost)
    path = np.linspace(2, 4, 21)
    results = cvxprox.sweep(problem, {p: path})
    found = np.array([result.primal(x) for result in results])
    assert np.exp(found) + np.cos(found) / 9 == pytest.approx(path, rel=1e-7)
    assert max(result.subproblems for result in results[6:]) < results[1].subproblems


def test_a_prediction_outside_of_the_domain_is_not_used():
    x, p = cp.Variable(value=1.0), cp.Parameter()
    problem = cvxprox.VariationalInequality(lambda u: np.log(u) - p.value, x, [x <= p + 9])
    path = [0.0, -0.1, -0.2, -0.3, -0.4, -0.5, -2.6, -2.7]
    found = [result.primal(x) for result in cvxprox.sweep(problem, {p: path})]
    assert found == pytest.approx(np.exp(path))
