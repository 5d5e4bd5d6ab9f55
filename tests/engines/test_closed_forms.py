"""Kinds of model that trip up other solvers, on seeded data, each against its closed form."""

import cvxpy as cp
import numpy as np
import pytest
from models import solved
from scipy.optimize import brentq, linprog
from scipy.special import kl_div, logsumexp, softmax

pytestmark = pytest.mark.parametrize("seed", range(4))


@pytest.fixture
def rng(seed):
    return np.random.default_rng(seed)


def close(expected, tol=1e-7):
    return pytest.approx(expected, rel=tol, abs=tol)


def test_projection_on_a_simplex_has_the_multipliers_of_its_attribute(rng):
    point = 2 * rng.normal(size=7)
    level = brentq(lambda t: np.maximum(point - t, 0).sum() - 1, -20, 20, xtol=1e-14)
    x = cp.Variable(7, nonneg=True)
    total = cp.sum(x) == 1
    result = solved(cp.Minimize(cp.sum_squares(x - point) / 2), total)
    assert x.value == close(np.maximum(point - level, 0))
    assert total.dual_value == close(level)
    assert result.bound_duals(x)[0] == close(np.maximum(level - point, 0))


@pytest.mark.parametrize(("sense", "best", "sign"), [(cp.Minimize, min, -1), (cp.Maximize, max, 1)])
def test_the_sign_of_an_equality(rng, sense, best, sign):
    prices, x = rng.uniform(1, 9, 5), cp.Variable(5)
    total, floor = cp.sum(x) == 3, x >= 0
    result = solved(sense(prices @ x), total, floor)
    assert total.dual_value == close(sign * best(prices))
    assert result.shadow_price(total) == close(best(prices))
    assert floor.dual_value == close(abs(prices - best(prices)))


@pytest.mark.parametrize("kind", ["linear", "norm", "ratio", "sphere"])
def test_a_start_on_the_optimal_face_is_kept(rng, kind):
    start = rng.dirichlet(np.ones(4))
    x = cp.Variable(4, nonneg=True, value=start)
    objective, constraint = {
        "linear": (cp.sum(x), cp.sum(x) >= 1),
        "norm": (cp.norm1(x), cp.sum(x) == 1),
        "ratio": (cp.sum(x) / (cp.sum(x) + 1), cp.sum(x) >= 1),
        "sphere": (cp.sum_squares(x), cp.sum_squares(x) >= start @ start),
    }[kind]
    result = solved(cp.Minimize(objective), constraint)
    assert x.value == close(start)
    assert result.shadow_price(constraint) == close(0.25 if kind == "ratio" else 1)


def test_reweighting_in_kullback_leibler_distance(rng):
    """The objective is convex, so it lies above its tangent, whose minimum a vertex gives."""
    counts = rng.poisson(np.geomspace(30, 0.1, 7), (150, 7)).astype(float)
    goal, weights = np.full(7, counts.sum(axis=0).max()), cp.Variable(150, bounds=[1, 50])
    result = solved(cp.Minimize(cp.sum(cp.kl_div(counts.T @ weights, goal))))
    totals = counts.T @ weights.value
    slope = counts @ np.log(totals / goal)
    assert result.value == close(kl_div(totals, goal).sum())
    assert slope @ weights.value - linprog(slope, bounds=(1, 50)).fun <= 1e-7 * result.value


def test_the_tangency_portfolio(rng):
    loadings = rng.normal(size=(5, 5)) / 10
    covariance = loadings @ loadings.T + np.eye(5) / 50
    tangency = rng.dirichlet(np.ones(5))
    excess, w = 2 * covariance @ tangency, cp.Variable(5)
    budget = cp.sum(w) == 1
    ratio = ((excess + 0.01) @ w - 0.01) / cp.sqrt(cp.quad_form(w, covariance))
    solved(cp.Maximize(ratio), budget)
    assert w.value == close(tangency, 1e-6)
    assert budget.dual_value == close(0.01 / np.sqrt(tangency @ covariance @ tangency))


@pytest.mark.parametrize("start", [None, 0.0, 1.0])
def test_a_bilinear_cap_breaks_the_symmetry(rng, start):
    """With s = (x + y) / 2 and d = (x - y) / 2, the best is s = a / 2 and |d|^2 = |s|^2 - cap."""
    a, x, y = rng.uniform(1, 2, 3), cp.Variable(3), cp.Variable(3)
    x.value = y.value = None if start is None else np.full(3, start)
    cap = x @ y <= a @ a / 8
    result = solved(cp.Minimize(cp.sum_squares(x - a) + cp.sum_squares(y - a)), cap)
    assert result.value == close(0.75 * a @ a)
    assert cap.dual_value == close(2, 1e-6)


def test_the_nearest_point_of_an_l1_sphere(rng):
    inner = rng.dirichlet(np.full(4, 5.0)) * rng.choice([-0.7, 0.7], 4)
    x = cp.Variable(4)
    sphere = cp.norm1(x) == 1
    solved(cp.Minimize(cp.sum_squares(x - inner)), sphere)
    assert x.value == close(inner + np.sign(inner) * 0.3 / 4)
    assert sphere.dual_value == close(-2 * 0.3 / 4)


@pytest.mark.parametrize("p", [1, 2, 3, np.inf])
def test_a_start_at_the_tip_of_a_norm_that_should_grow(rng, p):
    centre, reach = rng.normal(size=3), rng.uniform(1, 2)
    x = cp.Variable(3, value=centre)
    distance = cp.norm(x - centre, p)
    leash = distance <= reach
    assert solved(cp.Maximize(distance), leash).value == close(reach)
    assert leash.dual_value == close(1, 1e-6)


def test_a_generalised_rayleigh_quotient(rng):
    A, weights, x = rng.normal(size=(5, 5)), rng.uniform(1, 3, 5), cp.Variable(5)
    A += A.T
    ellipsoid = weights @ x**2 == 1
    result = solved(cp.Minimize(cp.quad_form(x, A)), ellipsoid)
    least = np.linalg.eigvalsh(A / np.sqrt(np.outer(weights, weights)))[0]
    assert (result.value, ellipsoid.dual_value) == close((least, -least))
    assert result.guarantee == "local"


def test_a_tilted_double_well_without_a_start(rng):
    well, tilt, x = rng.uniform(1, 4, 3), rng.uniform(0, 1, 3), cp.Variable(3)
    floor = x >= 0
    solved(cp.Minimize(cp.sum(x**4) - well @ x**2 - tilt @ x), floor)
    roots = [np.roots([4, 0, -2 * w, -t]).real.max() for w, t in zip(well, tilt, strict=True)]
    assert x.value == close(roots)
    assert floor.dual_value == close(np.zeros(3))


def test_the_multiplier_of_a_gibbs_distribution_has_nine_digits(rng):
    energy, p = 2 * rng.normal(size=6), cp.Variable(6)
    total = cp.sum(p) == 1
    solved(cp.Minimize(energy @ p - cp.sum(cp.entr(p))), total, tol=1e-10)
    assert p.value == close(softmax(-energy), 1e-9)
    assert total.dual_value == close(logsumexp(-energy) - 1, 1e-9)


@pytest.mark.parametrize("rank", [0, 5, 20])
def test_a_degenerate_quadratic_program_to_full_accuracy(rng, rank):
    """A planted solution with redundant rows, and active rows whose multiplier is zero."""
    factor, A, best = rng.normal(size=(rank, 20)), rng.normal(size=(40, 20)), rng.normal(size=20)
    P, A = factor.T @ factor, np.vstack([A, A[:5] + A[5:10]])
    y = np.r_[rng.uniform(0, 1, 10), np.zeros(35)]
    b = A @ best + np.r_[np.zeros(25), np.ones(15), np.zeros(5)]
    q, x = -P @ best - A.T @ y, cp.Variable(20)
    rows = A @ x <= b
    result = solved(cp.Minimize(cp.quad_form(x, P, True) / 2 + q @ x), rows, tol=1e-11)
    assert result.value == close(best @ P @ best / 2 + q @ best, 1e-10)
    assert abs(P @ x.value + q + A.T @ rows.dual_value).max() <= 1e-9
    assert abs(np.minimum(rows.dual_value, b - A @ x.value)).max() <= 1e-9
