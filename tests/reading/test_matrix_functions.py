"""log_det, tr_inv and matrix_frac in nonconvex models."""

import cvxpy as cp
import numpy as np
import pytest
from models import solved
from scipy.optimize import minimize

from cvxprox._model.model import Model, Recipe
from cvxprox._reading.source import Source


def samples(order, count):
    return np.random.default_rng(order).normal(size=(order, count))


def compiled(cost):
    return Model(Source(cp.Minimize(cost), []), Recipe())


@pytest.mark.parametrize("unit", [1e-5, 1.0, 1e5])
def test_the_likeliest_covariance_is_that_of_the_sample(unit):
    data, S = unit * samples(8, 20), cp.Variable((8, 8), symmetric=True)
    cost = cp.log_det(S) + sum(cp.matrix_frac(y, S) for y in data.T) / 20
    solved(cp.Minimize(cost))
    assert S.value / unit**2 == pytest.approx(data @ data.T / 20 / unit**2, abs=1e-6)
    model = compiled(cost)
    assert (model.n, model.m, model.rows.cones) == (36, 1, [])


def test_a_mean_is_estimated_with_its_covariance():
    data, S, mean = samples(3, 15) + 2, cp.Variable((3, 3)), cp.Variable((3, 1))
    solved(cp.Minimize(15 * cp.log_det(S) + cp.matrix_frac(data - mean, S)))
    assert mean.value.ravel() == pytest.approx(data.mean(axis=1))
    assert S.value == pytest.approx(np.cov(data, bias=True), abs=1e-6)


def test_principal_components_by_their_likelihood():
    """Tipping and Bishop: the noise is the mean of the eigenvalues that are left out."""
    data = np.diag([4, 3, 1, 1, 1, 1]) @ samples(6, 50)
    loadings, noise = cp.Variable((6, 2)), cp.Variable(pos=True)
    covariance = loadings @ loadings.T + noise * np.eye(6)
    cost = cp.log_det(covariance) + cp.matrix_frac(data, covariance) / 50
    solved(cp.Minimize(cost))
    assert noise.value == pytest.approx(np.linalg.eigvalsh(data @ data.T / 50)[:4].mean())
    assert not compiled(cost).rows.equality.any()  # its symmetry needs no rows


def test_a_gaussian_process_has_a_hessian_in_its_three_parameters():
    times = np.linspace(0, 10, 60)
    y, gaps = np.sin(times) + samples(60, 1).ravel() / 5, (times[:, None] - times) ** 2
    height, width, noise = theta = [cp.Variable(pos=True) for _ in range(3)]
    kernel = height * cp.exp(-gaps / width) + noise * np.eye(60)
    cost = cp.log_det(kernel) + cp.matrix_frac(y, kernel)

    def reference(logs):
        matrix = np.exp(logs[0] - gaps / np.exp(logs[1])) + np.exp(logs[2]) * np.eye(60)
        return np.linalg.slogdet(matrix)[1] + y @ np.linalg.solve(matrix, y)

    best = minimize(reference, np.zeros(3), method="BFGS")
    assert solved(cp.Minimize(cost)).value == pytest.approx(best.fun)
    assert [part.value for part in theta] == pytest.approx(np.exp(best.x), rel=1e-3)
    assert len(compiled(cost).tape.curvature.landing) < 20 * 60**2


def test_a_small_matrix_of_many_weights_keeps_the_hessian_sparse():
    points, weights = samples(3, 2000), cp.Variable((2000, 1), nonneg=True)
    information = points @ cp.multiply(weights, points.T)
    assert len(compiled(cp.log_det(information)).tape.curvature.pattern) < 3000


def test_many_free_columns_keep_the_hessian_sparse():
    X, S = cp.Variable((2, 2000)), cp.Variable((2, 2), symmetric=True)
    assert len(compiled(cp.matrix_frac(X, S)).tape.curvature.pattern) < 10 * X.size


@pytest.mark.parametrize("order", [3, 14])
def test_a_start_is_found_inside_the_domain_and_the_constraints(order):
    X, angle = cp.Variable((order, order), symmetric=True), cp.Variable()
    result = solved(cp.Minimize(cp.tr_inv(X) + cp.nlp.sin(angle)), cp.trace(X) <= 1)
    assert result.value == pytest.approx(order**2 - 1)


def test_a_solution_may_be_singular():
    X, angle = cp.Variable((4, 4), symmetric=True), cp.Variable()
    cost = cp.matrix_frac(np.eye(4)[0], X) + cp.nlp.sin(angle)
    assert solved(cp.Minimize(cost), cp.trace(X) <= 2).value == pytest.approx(-0.5)


def test_a_small_barrier_needs_no_cone():
    X, x = cp.Variable((2, 2), symmetric=True), cp.Variable()
    assert not compiled(cp.nlp.sin(x) - cp.log_det(X) + cp.tr_inv(X + 1)).rows.cones


def test_a_singular_solution_is_returned_where_its_value_survives_rounding():
    X, y = cp.Variable((2, 2), symmetric=True), np.array([0.6, 0.8])
    fraction = cp.matrix_frac(y, X)
    solved(cp.Minimize(fraction), cp.trace(X) <= 1)
    for unit in (0.3, 1.7, 1e5):
        assert unit * y @ np.linalg.inv(unit * X.value) @ y == pytest.approx(1, rel=1e-6)
