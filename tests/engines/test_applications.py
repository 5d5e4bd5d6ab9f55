"""Models as practitioners write them, at awkward scales and mostly without a start."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
from models import solved
from scipy.optimize import brentq, curve_fit


@pytest.mark.parametrize("budget", [1e-3, 1.0, 1e5, 3e8])
@pytest.mark.parametrize("p", [-3, -1, 1.5, 4])
def test_a_budget_shared_among_power_costs(p, budget):
    """Marginal costs are equal at the optimum, whatever the size of the numbers."""
    if abs(p * np.log10(budget)) > 18:
        budget **= 0.5
    cost, x = np.linspace(1, 2, 8), cp.Variable(8)
    total = cp.sum(x) == budget
    result = solved(cp.Minimize(cost @ x**p), total)
    best = cost ** (1 / (1 - p))
    best *= budget / best.sum()
    assert x.value == pytest.approx(best, rel=1e-4)
    assert result.shadow_price(total) == pytest.approx(p * cost[0] * best[0] ** (p - 1), rel=1e-4)


def test_a_sparse_fit_with_a_capped_penalty():
    rng = np.random.default_rng(0)
    A, truth = rng.normal(size=(40, 80)) / 6, np.r_[2.0, -3.0, 2.5, np.zeros(77)]
    x = cp.Variable(80)
    penalty = cp.sum(cp.minimum(cp.abs(x), 0.3)) / 10
    solved(cp.Minimize(cp.sum_squares(A @ (x - truth)) / 2 + penalty))
    assert x.value == pytest.approx(truth, abs=1e-6)


def test_boolean_least_squares():
    rng = np.random.default_rng(0)
    A = rng.normal(size=(10, 10))
    b = A @ rng.choice([-1.0, 1.0], 10) + rng.normal(size=10) / 3
    x = cp.Variable(10)
    result = solved(cp.Minimize(cp.norm(A @ x - b)), cp.square(x) == 1)
    corners = np.array(list(itertools.product([-1, 1], repeat=10)))
    assert result.value == pytest.approx(np.linalg.norm(corners @ A.T - b, axis=1).min())


@pytest.mark.parametrize("start", [None, 1.0])
def test_a_hanging_chain_is_a_catenary(start):
    links = 100
    x, y = cp.Variable(links + 1), cp.Variable(links + 1)
    if start:
        x.value, y.value = start + np.random.default_rng(0).normal(size=(2, links + 1)) / 20
    lengths = cp.diff(x) ** 2 + cp.diff(y) ** 2 == (2 / links) ** 2
    solved(cp.Minimize(cp.sum(y)), lengths, x[0] == 0, y[0] == 0, x[-1] == 1, y[-1] == 0)
    a = brentq(lambda a: a * np.sinh(0.5 / a) - 1, 0.1, 1)
    assert y.value.min() == pytest.approx(a - a * np.cosh(0.5 / a), abs=2e-3)


def test_goddards_rocket():
    """The greatest height is 1.01283 (Dolan, More and Munson, COPS 3.0)."""
    t = np.linspace(0, 1, 101)
    h, v = cp.Variable(101, value=1 + 0 * t), cp.Variable(101, nonneg=True, value=t * (1 - t))
    m = cp.Variable(101, bounds=[0.6, 1], value=1 - 0.4 * t)
    thrust = cp.Variable(101, bounds=[0, 3.5], value=1.75 + 0 * t)
    step = cp.Variable(nonneg=True, value=0.01)
    drag = 310 * cp.multiply(v**2, cp.exp(-500 * (h - 1)))
    rates = [(h, v), (v, (thrust - drag) / m - 1 / h**2), (m, -2 * thrust)]
    motion = [cp.diff(state) == step * (rate[1:] + rate[:-1]) / 2 for state, rate in rates]
    ends = [h[0] == 1, v[0] == 0, m[0] == 1, m[-1] == 0.6, h >= 1]
    assert solved(cp.Maximize(h[-1]), *motion, *ends).value == pytest.approx(1.01283, abs=1e-5)


def test_a_sum_of_squares_is_never_called_unbounded():
    t = np.linspace(0, 100, 60)
    data = 5000 * np.exp(-0.05 * t) + 2000 + 50 * np.random.default_rng(0).normal(size=60)
    a, k, c = cp.Variable(), cp.Variable(), cp.Variable()
    solved(cp.Minimize(cp.sum_squares(a * cp.exp(-k * t) + c - data)))
    best = curve_fit(lambda t, a, k, c: a * np.exp(-k * t) + c, t, data, [5000, 0.05, 2000])[0]
    assert [a.value, k.value, c.value] == pytest.approx(best, rel=1e-5)


@pytest.mark.parametrize("height", [1, 1e3, 1e7])
@pytest.mark.parametrize("duration", [1e-6, 1e-2, 1e5])
def test_a_decay_is_fitted_without_a_start_in_any_units(duration, height):
    t, (a, k, c) = np.linspace(0.02, 1, 40), (cp.Variable() for _ in range(3))
    data = height * (5 * np.exp(-3 * t) + 2)
    solved(cp.Minimize(cp.sum_squares(a * cp.exp(-k * (duration * t)) + c - data)))
    assert [a.value / height, k.value * duration, c.value / height] == pytest.approx([5, 3, 2])


@pytest.mark.parametrize("duration", [1e-6, 1, 1e5])
def test_a_time_constant_is_fitted_without_a_start_in_any_units(duration):
    t, (a, tau, c) = np.linspace(0.02, 1, 40), (cp.Variable() for _ in range(3))
    data = 2 * (1 - np.exp(-t / 0.3)) + 0.5
    solved(cp.Minimize(cp.sum_squares(a * (1 - cp.exp(-(duration * t) / tau)) + c - data)))
    assert [a.value, tau.value / duration, c.value] == pytest.approx([2, 0.3, 0.5])


@pytest.mark.parametrize("scale", [1, 1e4])
@pytest.mark.parametrize("valley", [False, True])
def test_an_inflection_on_a_curve_is_passed(scale, valley):
    x, y = cp.Variable(value=2.0), cp.Variable(value=3.0 if valley else 4.0)
    cost, curve = (100 * (y - x**2) ** 2 + x**3, []) if valley else (x * y, [y == x**2])
    assert solved(cp.Minimize(scale * cost), x >= -1, *curve).value == pytest.approx(-scale)


@pytest.mark.parametrize("radius", [0.1, 10, 1000])
def test_a_concave_objective_on_a_disc_leaves_its_saddle_in_a_few_steps(radius):
    x = cp.Variable(2, value=[radius, 0])
    result = solved(cp.Maximize([1, 1.1] @ cp.square(x / radius)), cp.norm(x) <= radius)
    assert result.value == pytest.approx(1.1)
    assert result.subproblems < 50


def test_a_concave_objective_on_a_spectrahedron_ends_at_rank_one():
    C, X = np.random.default_rng(0).normal(size=(4, 4)), cp.Variable((4, 4), PSD=True)
    result = solved(cp.Maximize(cp.sum_squares(X) + cp.trace(C @ X)), cp.trace(X) <= 100)
    assert result.value == pytest.approx(1e4 + 100 * np.linalg.eigvalsh(C + C.T)[-1] / 2)


@pytest.mark.parametrize("variances", [(1e6, 1.0), (1e6, 1e3), (1e-3, 1e4)])
def test_a_covariance_in_uneven_units(variances):
    X = cp.Variable((2, 2), symmetric=True)
    solved(cp.Maximize(cp.log_det(X) - cp.diag(X) @ (1 / np.array(variances))))
    assert np.diag(X.value) == pytest.approx(variances, rel=1e-3)


def test_a_design_with_a_large_budget():
    X = cp.Variable((2, 2), symmetric=True)
    result = solved(cp.Minimize(cp.matrix_frac(np.array([1.0, 0]), X)), cp.trace(X) <= 1e6)
    assert result.value == pytest.approx(1e-6, rel=1e-2)
