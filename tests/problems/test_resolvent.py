"""Resolvents, Yosida regularisations, and the subproblem of a result."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import wrightomega

import cvxprox
from cvxprox import ModelError, ProximalPoint, VariationalInequality, resolvent, yosida
from cvxprox import distances as d

POINTS = np.random.default_rng(0).normal(size=(6, 3)) * [[1], [3], [0.1], [0], [100], [1]]


@pytest.mark.parametrize(
    "model, prox",
    [
        (lambda x: (cp.norm1(x), []), lambda z: np.sign(z) * np.maximum(abs(z) - 0.7, 0)),
        (lambda x: (cp.norm(x), []), lambda z: z * (1 - 0.7 / max(np.linalg.norm(z), 0.7))),
        (lambda x: (-cp.sum(cp.log(x)), []), lambda z: (z + np.sqrt(z * z + 2.8)) / 2),
        (lambda x: (0, [cp.norm(x) <= 1]), lambda z: z / max(1, np.linalg.norm(z))),
        (
            lambda x: (-cp.sum(cp.entr(x)), []),
            lambda z: 0.7 * wrightomega(z / 0.7 - 1 - np.log(0.7)),
        ),
        (lambda x: (cp.sum(cp.pos(x)), []), lambda z: z - z.clip(0, 0.7)),
        (lambda x: (0, [cp.diag(x) >> 0]), lambda z: z.clip(0)),
        (lambda x: (cp.sum(x), [x >= 0, x <= 1]), lambda z: (z - 0.7).clip(0, 1)),
        (lambda x: (cp.sum_squares(x), [cp.sum(x) == 0]), lambda z: (z - z.mean()) / 2.4),
    ],
)
@pytest.mark.parametrize("sense", [cp.Minimize, lambda f: cp.Maximize(-f)])
def test_known_proximal_maps(model, prox, sense):
    x = cp.Variable(3)
    objective, constraints = model(x)
    problem = cp.Problem(sense(objective), constraints)
    resolve, gradient = resolvent(problem, 0.7), yosida(problem, 0.7)
    for z in POINTS:
        assert_allclose(resolve(z), prox(z), atol=1e-8)
        assert_allclose(gradient(z), (z - prox(z)) / 0.7, atol=1e-8)
    assert x.value is None and problem.status is None


def test_shapes_and_parameters():
    x, y, weight = cp.Variable((2, 2)), cp.Variable(), cp.Parameter(nonneg=True, value=1)
    z = np.array([[1.0, 2], [3, -4]])
    assert_allclose(resolvent(cp.Problem(cp.Minimize(0), [x >> 0]), 1)(np.eye(2)), np.eye(2))
    resolve = resolvent(cp.Problem(cp.Minimize(weight * cp.sum_squares(x))), 0.5)
    for weight.value in (1, 3):
        assert_allclose(resolve(z), z / (1 + weight.value))
    assert resolvent(cp.Problem(cp.Minimize(cp.abs(y))), 1)(3) == pytest.approx(2)
    both = resolvent(cp.Problem(cp.Minimize(y + cp.sum_squares(x) / 2)), 1)
    assert_allclose(both([5, 2, 4, 6, 8]), [4, 1, 2, 3, 4])


@pytest.mark.parametrize("function", [False, True])
def test_the_resolvent_of_a_linear_map(function):
    x, matrix = cp.Variable(3), np.array([[0.0, 2, 0], [-2, 0, 1], [0, -1, 0.5]])
    inequality = VariationalInequality((lambda v: matrix @ v) if function else matrix @ x, x)
    for z in POINTS:
        expected = np.linalg.solve(np.eye(3) + 2 * matrix, z)
        assert_allclose(resolvent(inequality, 2)(z), expected, atol=1e-8)
        assert_allclose(yosida(inequality, 2)(z), matrix @ expected, atol=1e-8)


def test_a_resolvent_is_firmly_nonexpansive():
    x, matrix = cp.Variable(3), np.array([[0.0, 2, 0], [-2, 0, 1], [0, -1, 0]])
    constraints = [cp.norm(x) <= 2, x[0] >= 0]
    inequality = VariationalInequality(matrix @ x + x**3, x, constraints, convex=cp.norm1(x))
    resolve = resolvent(inequality, 0.5)
    images = np.array([resolve(z) for z in POINTS])
    moved, apart = images[:, None] - images, POINTS[:, None] - POINTS
    assert ((moved * (apart - moved)).sum(axis=2) >= -1e-7).all() and moved.any()


def test_what_has_no_resolvent_is_refused():
    x = cp.Variable(2)
    convex = cp.Problem(cp.Minimize(cp.norm(x)))
    with pytest.raises(ModelError, match="DCP"):
        resolvent(cp.Problem(cp.Minimize(x[0] * x[1])), 1)
    with pytest.raises(ModelError, match="step"):
        yosida(convex, 0)
    for z in ([1, 2, 3], [1, np.nan], "ab"):
        for make in (resolvent, yosida):
            with pytest.raises(ModelError, match="shape"):
                make(convex, 1)(z)
    with pytest.raises(ModelError, match="cannot hold"):
        resolvent(cp.Problem(cp.Minimize(0), [x >= 1, cp.sum(x) <= 0]), 1)([0, 0])


METHODS = [
    ProximalPoint(step=0.5),
    ProximalPoint(d.Euclidean([1, 2, 3]), 0.5),
    *(
        ProximalPoint(distance, 0.5)
        for distance in (
            d.KullbackLeibler(),
            d.Burg(),
            d.Power(2, 0.5),
            d.ReverseKL(),
            d.Hellinger(),
            d.LogQuadratic(),
            d.Bregman(cp.exp),
            d.Bregman(lambda u: cp.multiply(u, cp.log(cp.exp(u) - 1))),
            d.PhiDivergence(lambda t: t - cp.log(t) - 1),
        )
    ),
    cvxprox.RescaledProximal(step=0.2),
    cvxprox.InteriorProximal(step=0.2),
    cvxprox.MethodOfMultipliers(0.5),
    cvxprox.ProximalMultipliers(0.5),
    cvxprox.InertialDC(0.5, 0.1, 0.5),
    None,
]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kind", ["convex", "nonconvex", "inequality"])
def test_the_subproblem_gives_the_last_iterate(method, kind):
    x, target = cp.Variable(3, name="x", value=[0.5, 0.6, 0.7]), cp.Parameter(3, value=[1, -1, 2])
    constraints = [x >= 0, cp.sum(x) == 2, cp.norm(x) <= 1.3]
    objective = cp.sum_squares(x - target) + cp.norm1(x - 0.5) / 5
    if kind == "inequality" and not isinstance(method, cvxprox.InertialDC):
        problem = VariationalInequality(x[::-1] / 2 + x - target, x, constraints)
    else:
        bend = x[0] * x[1] - cp.norm(x) if kind == "nonconvex" else 0
        problem = cp.Problem(cp.Minimize(objective + bend), constraints)
    result = cvxprox.solve(problem, method, max_iter=2 if method else None)
    target.value = np.zeros(3)
    subproblem = result.subproblem()
    assert subproblem.is_dcp() and "x" in str(subproblem)
    x.value = None
    subproblem.solve(solver=cp.CLARABEL)
    assert_allclose(x.value, result.primal(x), atol=3e-4)


@pytest.mark.parametrize("method", [METHODS[0], METHODS[2], *METHODS[-4:]])
@pytest.mark.parametrize("bend", [0, 0.2])
def test_the_subproblem_of_several_matrix_variables(method, bend):
    x, y = cp.Variable((2, 2), PSD=True), cp.Variable((1, 2), nonneg=True)
    objective = cp.sum_squares(x - np.array([[1, 3], [3, 2]])) + cp.sum(cp.exp(y))
    objective += bend * x[0, 1] * y[0, 0] if bend else 0
    problem = cp.Problem(cp.Minimize(objective), [cp.sum(y) == cp.trace(x)])
    result = cvxprox.solve(problem, method, max_iter=2 if method else None)
    x.value = y.value = None
    result.subproblem().solve(solver=cp.CLARABEL)
    assert_allclose([*x.value, *y.value], [*result.primal(x), *result.primal(y)], atol=1e-3)


def test_the_subproblem_of_a_convex_model_is_the_model_plus_the_distance():
    x = cp.Variable(2, value=[1.0, 2.0])
    problem = cp.Problem(cp.Maximize(-cp.norm1(x - 3)), [x >= 0])
    result = cvxprox.solve(problem, ProximalPoint(d.KullbackLeibler(), 0.25), max_iter=1)
    objective = result.subproblem().objective
    x.value = [0.5, 4.0]
    assert "kl_div" in str(objective)
    assert objective.value == pytest.approx(-3.5 - 4 * cp.kl_div(x, [1, 2]).value.sum())
