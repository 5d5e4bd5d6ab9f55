"""The engine for large convex models, against Clarabel and against closed forms."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import cvxprox
from benchmarks.large.convex import MODELS
from cvxprox._engines.semismooth.pieces import InSecondOrder, LogSumExp
from cvxprox._engines.semismooth.spectral import Definite, Nuclear


def by_the_engine(problem):
    result = cvxprox.solve(problem)
    assert (result.status, result.guarantee, result.conic_solves) == (cp.OPTIMAL, "global", 0)
    return result


def data(rows=80, columns=400):
    random = np.random.default_rng(1)
    features = random.normal(size=(rows, columns))
    return features, features[:, :5].sum(axis=1) + random.normal(size=rows)


@pytest.mark.parametrize("build", MODELS, ids=lambda build: build.__name__)
def test_the_value_and_the_duals_are_clarabels(build):
    problem = build(0.5)
    value, duals = by_the_engine(problem).value, [c.dual_value for c in problem.constraints]
    assert value == pytest.approx(problem.solve(solver=cp.CLARABEL), rel=1e-6, abs=1e-7)
    for constraint, dual in zip(problem.constraints, duals, strict=True):
        assert_allclose(dual, constraint.dual_value, atol=1e-3 * max(abs(dual).max(), 1))


def lasso(form, x, weight):
    features, target = data()
    if form == "plain":
        return cp.Problem(cp.Minimize(cp.sum_squares(features @ x - target) + weight * cp.norm1(x)))
    misfit, size = cp.Variable(80), cp.Variable(400)
    rows = [misfit == features @ x - target, x <= size, -size <= x]
    return cp.Problem(cp.Minimize(cp.sum(cp.square(misfit)) + weight * cp.sum(size)), rows)


@pytest.mark.parametrize("form", ["plain", "with slacks"])
def test_a_lasso_meets_its_conditions_with_exact_zeros_warm_or_cold(form):
    (features, target), x, weight = data(), cp.Variable(400), cp.Parameter(nonneg=True)
    problem = lasso(form, x, weight)
    for weight.value in (40.0, 35.0):
        by_the_engine(problem)
        slopes, used = 2 * features.T @ (target - features @ x.value), x.value != 0
        assert 0 < used.sum() < 80 and abs(slopes[~used]).max() < weight.value
        assert_allclose(slopes[used], weight.value * np.sign(x.value[used]), rtol=1e-8)


def test_a_lasso_has_its_sensitivity():
    (features, _), x, weight = data(), cp.Variable(400), cp.Parameter(nonneg=True, value=40.0)
    change, used = by_the_engine(lasso("plain", x, weight)).sensitivity(x, weight), x.value != 0
    active = features[:, used]
    assert_allclose(change[used], np.linalg.solve(-2 * active.T @ active, np.sign(x.value[used])))


def test_the_nearest_semidefinite_matrix_drops_the_negative_eigenvalues():
    given = data(60, 60)[0]
    given, matrix = given + given.T, cp.Variable((60, 60), symmetric=True)
    cone, (values, vectors) = matrix >> 0, np.linalg.eigh(given)
    by_the_engine(cp.Problem(cp.Minimize(cp.sum_squares(matrix - given) / 2), [cone]))
    assert_allclose(matrix.value, vectors * np.maximum(values, 0) @ vectors.T, atol=1e-8)
    assert_allclose(cone.dual_value, matrix.value - given, atol=1e-8)


def test_an_infeasible_model_goes_on_to_a_conic_solver_for_its_proof():
    (features, target), x = data(), cp.Variable(400, bounds=[0, 1e-4])
    result = cvxprox.solve(cp.Problem(cp.Minimize(cp.sum(x)), [features @ x == target]))
    assert result.status == cp.INFEASIBLE


def triangle(u):
    rows, columns = np.tril_indices(6)
    places = np.zeros((6, 6), dtype=int)
    places[rows, columns] = places[columns, rows] = np.arange(21)
    return cp.multiply(u[places], np.where(np.eye(6), 1, 0.5**0.5))


def runs(u):
    return u[:3], u[3:9], u[9:]


PIECES = {
    InSecondOrder(np.array([3, 6, 12])): lambda u: (0, [cp.SOC(r[0], r[1:]) for r in runs(u)]),
    LogSumExp(np.array([3, 6, 12]), np.array([1.0, 2, 3])): lambda u: (
        sum(k * cp.log_sum_exp(run) for k, run in enumerate(runs(u), 1)),
        [],
    ),
    Definite(6): lambda u: (0, [triangle(u) >> 0]),
    Definite(6, 0.4): lambda u: (-0.4 * cp.log_det(triangle(u)), []),
    Nuclear((3, 7), 2.5): lambda u: (2.5 * cp.normNuc(cp.reshape(u, (3, 7), order="C")), []),
}


@pytest.mark.parametrize("piece", PIECES, ids=lambda piece: type(piece).__name__)
@pytest.mark.parametrize("seed", range(3))
def test_a_proximal_map_is_clarabels_and_has_its_derivative(piece, seed):
    (v, w), steps, x = (
        np.random.default_rng(seed).normal(size=(2, 21)),
        np.ones(21),
        cp.Variable(21),
    )
    u, (diagonal, columns, weights, product) = piece.prox(v, steps)
    cost, constraints = PIECES[piece](x)
    cp.Problem(cp.Minimize(cost + cp.sum_squares(x - v) / 2), constraints).solve(cp.CLARABEL)
    assert_allclose(u, x.value, atol=1e-3)
    change = product(w) if product else diagonal * w + columns @ (weights * (columns.T @ w))
    assert_allclose(change, (piece.prox(v + 1e-7 * w, steps)[0] - u) / 1e-7, atol=1e-5)


def test_a_ratio_with_many_kinks_is_least_at_the_best_of_them():
    demand, size = np.random.default_rng(0).uniform(1, 9, 500), cp.Variable(nonneg=True)
    ratio = (30 + size) / cp.sum(cp.minimum(size * (1 / demand), 1))
    result = cvxprox.solve(cp.Problem(cp.Minimize(ratio)))
    least = min((30 + kink) / np.minimum(kink / demand, 1).sum() for kink in demand)
    assert (result.guarantee, result.value) == ("global", pytest.approx(least))


def test_a_constant_inside_an_atom_is_kept():
    (features, target), x = data(1500, 100), cp.Variable(100)
    by_the_engine(cp.Problem(cp.Minimize(cp.sum(cp.logistic(features @ x + target)))))
    assert_allclose(features.T @ expit(features @ x.value + target), 0, atol=1e-7)


def test_a_dense_form_beside_logarithms_gives_equal_risks():
    factors, x = data(400, 250)[0], cp.Variable(250)
    covariance = factors.T @ factors / 400
    risk = cp.quad_form(x, covariance, assume_PSD=True)
    by_the_engine(cp.Problem(cp.Minimize(risk / 2 - cp.sum(cp.log(x)))))
    assert_allclose(x.value * (covariance @ x.value), 1, rtol=1e-7)


@pytest.mark.parametrize("exponent", [0.5, 1.5, 3, -1])
def test_a_budget_is_shared_out_over_powers(exponent):
    worth, x = np.geomspace(1e-7 if exponent == 0.5 else 0.1, 1, 3000), cp.Variable(3000)
    sign = -1 if exponent == 0.5 else 1
    by_the_engine(cp.Problem(cp.Minimize(sign * worth @ x**exponent), [cp.sum(x) == 3000]))
    shares = worth ** (1 / (1 - exponent))
    assert_allclose(x.value, 3000 * shares / shares.sum(), rtol=1e-6, atol=1e-9)


def test_a_sparse_smooth_model_takes_interior_steps_in_place_of_cones():
    x = cp.Variable(6000)
    pairs = x[::2] + 2 * x[1::2] <= 2
    by_the_engine(cp.Problem(cp.Maximize(cp.sum(cp.log(x))), [pairs]))
    assert_allclose(x.value, np.tile([1, 0.5], 3000))
    assert_allclose(pairs.dual_value, 1)


def test_a_power_of_a_magnitude_is_one_atom():
    (features, target), x = data(500, 60), cp.Variable(60)
    by_the_engine(cp.Problem(cp.Minimize(cp.sum(cp.abs(features @ x - target) ** 1.5))))
    misfits = features @ x.value - target
    assert_allclose(features.T @ (np.sign(misfits) * abs(misfits) ** 0.5), 0, atol=1e-6)


def test_a_log_determinant_has_its_sensitivity():
    factors, matrix = data(40, 15)[0], cp.Variable((15, 15), symmetric=True)
    covariance, weight = factors.T @ factors / 40, cp.Parameter(nonneg=True, value=2.0)
    cost = weight * cp.trace(covariance @ matrix) - cp.log_det(matrix)
    change = by_the_engine(cp.Problem(cp.Minimize(cost))).sensitivity(matrix, weight)
    assert_allclose(change, -np.linalg.inv(covariance) / 4, atol=1e-7)
