"""Distances as CVXPY expressions, and the checks of a user's own."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import cvxprox
from cvxprox import ModelError
from cvxprox import distances as d

U, X = np.array([0.2, 0.9, 0.5]), np.array([0.6, 0.3, 0.5])


def bregman(h):
    """With the slope of h from a complex step."""
    return lambda u, x: h(u) - h(x) - h(x + 1e-30j).imag / 1e-30 * (u - x)


def divergence(phi):
    return lambda u, x: x * phi(u / x)


FORMULAS = [
    (d.Euclidean(), bregman(lambda u: u * u / 2)),
    (d.Euclidean([1, 2, 3]), bregman(lambda u: [1, 2, 3] * u * u / 2)),
    (d.KullbackLeibler(), bregman(lambda u: u * np.log(u))),
    (d.Burg(), bregman(lambda u: -np.log(u))),
    (d.FermiDirac(), bregman(lambda u: u * np.log(u) + (1 - u) * np.log(1 - u))),
    (d.Power(1, 0.5), bregman(lambda u: u - u**0.5)),
    (d.Power(2.5, 0.3), bregman(lambda u: u**2.5 - u**0.3)),
    (d.ReverseKL(), divergence(lambda t: t - np.log(t) - 1)),
    (d.Hellinger(), divergence(lambda t: (np.sqrt(t) - 1) ** 2)),
    (
        d.LogQuadratic(3, 2),
        lambda u, x: 1.5 * (u - x) ** 2 + 2 * (x * x * np.log(x / u) + u * x - x * x),
    ),
    (d.Bregman(cp.exp), bregman(np.exp)),
    (d.PhiDivergence(lambda t: cp.square(t - 1)), divergence(lambda t: (t - 1) ** 2)),
]


@pytest.mark.parametrize("distance, formula", FORMULAS)
@pytest.mark.parametrize(
    "centre", [np.array, list, cp.Constant, lambda v: cp.Parameter(3, value=v)]
)
def test_an_expression_is_convex_and_has_the_published_value(distance, formula, centre):
    u = cp.Variable(3, value=U)
    expression = distance(u, centre(X))
    assert expression.is_convex() and expression.is_scalar()
    assert expression.value == pytest.approx(formula(U, X).sum(), rel=1e-12)
    assert distance(U, X).value == pytest.approx(expression.value)


@pytest.mark.parametrize("distance, _", FORMULAS)
def test_cvxpy_finds_an_expression_least_at_its_centre(distance, _):
    u = cp.Variable(3)
    assert cp.Problem(cp.Minimize(distance(u, X))).solve() == pytest.approx(0, abs=1e-7)
    assert_allclose(u.value, X, atol=1e-3)


@pytest.mark.parametrize("distance, formula", [FORMULAS[0], *FORMULAS[2:]])
@pytest.mark.parametrize("shape", [(), (2, 3)])
def test_scalars_and_matrices_with_a_scalar_centre(distance, formula, shape):
    u = cp.Variable(shape, value=np.full(shape, 0.3))
    assert distance(u, 0.6).value == pytest.approx(u.size * formula(0.3, 0.6))


def test_a_users_distance_need_not_be_dcp():
    distance = d.Bregman(lambda u: cp.multiply(u, cp.log(cp.exp(u) - 1)))
    u, centre = cp.Variable(3, value=U), cp.Parameter(3, value=X)
    formula = bregman(lambda u: u * np.log(np.exp(u) - 1))
    problem = cp.Problem(cp.Minimize(distance(u, centre)))
    assert problem.objective.value == pytest.approx(formula(U, X).sum())
    for value in (X, 2 * X):
        centre.value = value
        assert cvxprox.solve(problem).status == cp.OPTIMAL
        assert_allclose(u.value, value, atol=1e-6)


def test_fermi_dirac_reads_the_bounds_of_its_variable():
    u = cp.Variable(3, bounds=[-1, 2], value=U)
    formula = bregman(lambda u: (u + 1) * np.log(u + 1) + (2 - u) * np.log(2 - u))
    assert d.FermiDirac()(u, X).value == pytest.approx(formula(U, X).sum())


def test_fermi_dirac_with_one_bound_is_kullback_leibler():
    u = cp.Variable(3, bounds=[0, np.inf], value=U)
    assert d.FermiDirac()(u, X).value == pytest.approx(d.KullbackLeibler()(u, X).value)


@pytest.mark.parametrize(
    "h, slope",
    [
        (cp.exp, np.exp),
        (lambda u: u**4 + u**2, lambda u: 4 * u**3 + 2 * u),
        (lambda u: cp.exp(u) + cp.exp(-u), lambda u: 2 * np.sinh(u)),
        (lambda u: cp.exp(cp.square(u)), lambda u: 2 * u * np.exp(u * u)),
        (lambda u: cp.exp(50 * u) / 50 + u**2, lambda u: np.exp(50 * u) + 2 * u),
        (lambda u: cp.logistic(3 * u), lambda u: 3 / (1 + np.exp(-3 * u))),
        (lambda u: u**4, lambda u: 4 * u**3),
    ],
)
def test_a_kernel_on_the_whole_line_takes_mirror_steps(h, slope):
    x, a, start = cp.Variable(2), np.array([0.2, -0.4]), np.array([0.05, -0.6])
    x.value = start
    method = cvxprox.ProximalPoint(d.Bregman(h), 1)
    cvxprox.solve(cp.Problem(cp.Minimize(a @ x)), method, max_iter=1)
    assert_allclose(slope(x.value), slope(start) - a, atol=1e-8)


def test_a_kernel_with_its_own_interval():
    distance = d.Bregman(lambda u: -cp.entr(u) - cp.entr(1 - u))
    x, a = cp.Variable(2, bounds=[0, 1], value=[0.5, 0.5]), np.array([1.0, -2.0])
    cvxprox.solve(cp.Problem(cp.Minimize(a @ x)), cvxprox.ProximalPoint(distance, 1), max_iter=3)
    assert_allclose(x.value, 1 / (1 + np.exp(3 * a)), rtol=1e-7)


@pytest.mark.parametrize(
    "h",
    [
        lambda u: 2 * u,
        lambda u: -(u**2),
        cp.abs,
        cp.log,
        cp.huber,
        lambda u: cp.nlp.sin(u),
        lambda u: u**4 - u**2,
        cp.norm1,
        lambda u: cp.square(cp.sum(u)),
        lambda u: -cp.sum_squares(u),
        lambda u: np.exp(u),
        lambda u: 1.0,
        lambda u, v: u,
        "u**2",
    ],
)
def test_a_kernel_that_is_not_smooth_and_strictly_convex_is_refused(h):
    with pytest.raises(ModelError, match="`h` must"):
        d.Bregman(h)


@pytest.mark.parametrize(
    "make, name",
    [
        (lambda: d.PhiDivergence(cp.square), "phi"),
        (lambda: d.PhiDivergence(lambda t: -cp.entr(t)), "phi"),
        (lambda: d.PhiDivergence(lambda t: cp.abs(t - 1)), "phi"),
        (lambda: d.Power(0.5, 0.5), "alpha"),
        (lambda: d.Power(2, 1), "beta"),
        (lambda: d.LogQuadratic(1, 1), "nu"),
        (lambda: d.LogQuadratic(2, 0), "mu"),
        (lambda: d.Euclidean([[1, 2], [2, 1]]), "metric"),
        (lambda: d.Euclidean([[1, 1], [1, 1]]), "metric"),
        (lambda: d.Euclidean([[2, 1], [0, 2]]), "metric"),
        (lambda: d.Euclidean(np.ones((2, 3))), "metric"),
        (lambda: d.Euclidean([1, np.nan]), "metric"),
        (lambda: d.Euclidean([1, 2])(cp.Variable(3), X), "metric"),
    ],
)
def test_bad_arguments_are_named(make, name):
    with pytest.raises(ModelError, match=name):
        make()
