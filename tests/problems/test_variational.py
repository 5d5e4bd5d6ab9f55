"""Variational inequalities: how they are stated, the published methods, and the default."""

import math
from itertools import pairwise

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from paths import path

import cvxprox
from cvxprox import ModelError, ProximalPoint, Relative, Summable
from cvxprox import VariationalInequality as VI
from cvxprox import distances as d

ROTATION = np.array([[0.0, 1.0], [-1.0, 0.0]])


def monotone_matrix(random, n, rank):
    factor, skew = random.normal(size=(n, rank)), random.normal(size=(n, n))
    return factor @ factor.T + skew - skew.T


def planted(random, n):
    """A solution of a complementarity problem, degenerate in places, and the value of F there."""
    kind = random.integers(0, 5, n)
    return random.uniform(0.5, 2, n) * (kind < 2), random.uniform(0.5, 2, n) * (kind > 2)


@pytest.mark.parametrize("rho", [0.5, 1.0, 1.6])
@pytest.mark.parametrize("c", [0.5, 3.0])
def test_the_relaxed_iteration_and_its_rate_on_a_rotation(rho, c):
    x = cp.Variable(2)
    points = path(VI(ROTATION @ x, x), ProximalPoint(step=c, relaxation=rho), x, [1, 2], 8)
    step = (1 - rho) * np.eye(2) + rho * np.linalg.inv(np.eye(2) + c * ROTATION)
    assert_allclose(points[1:], points[:-1] @ step.T, atol=1e-10)
    norms = np.linalg.norm(points, axis=1)
    assert_allclose(norms[1:] / norms[:-1], np.sqrt(1 - rho * (2 - rho) * c * c / (1 + c * c)))


@pytest.mark.parametrize("c", [0.5, 1.5, 1.9, 2.1, 5.0])
def test_the_threshold_of_a_map_that_is_not_monotone(c):
    x = cp.Variable(2)
    inequality = VI(np.diag([1.0, -1.0]) @ x, x)
    points = path(inequality, ProximalPoint(step=c), x, [1, 1], 1000, tol=1e-8)
    assert_allclose(points[1:6], points[:5] / [1 + c, 1 - c], rtol=1e-8)
    assert inequality.status == (cp.OPTIMAL if c > 2 else cp.UNBOUNDED_INACCURATE)


def test_a_step_without_a_resolvent_is_reported_and_the_default_avoids_it():
    x = cp.Variable(2, value=[1.0, 1.0])
    inequality = VI(np.diag([1.0, -1.0]) @ x, x)
    result = inequality.solve(ProximalPoint(step=1))
    assert result.status == cp.USER_LIMIT and "step" in result.message
    for method in (None, ProximalPoint(relaxation=1.2), ProximalPoint(inexact=Relative(0.1))):
        x.value = [1.0, 1.0]
        assert inequality.solve(method).status == cp.OPTIMAL
        assert_allclose(x.value, 0, atol=1e-7)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("rho", [1.0, 1.5])
def test_fejer_monotonicity(seed, rho):
    random = np.random.default_rng(seed)
    x, matrix, (best, force) = cp.Variable(6), monotone_matrix(random, 6, 1), planted(random, 6)
    inequality = VI(matrix @ (x - best) + x**3 - best**3 + force, x, [x >= 0])
    points = path(inequality, ProximalPoint(step=0.4, relaxation=rho), x, np.full(6, 3), 15)
    assert len(points) == 16
    for old, new in pairwise(points):
        gain = sum((old - best) ** 2) - sum((new - best) ** 2)
        assert gain >= (2 - rho) / rho * sum((new - old) ** 2) - 1e-10


@pytest.mark.parametrize(
    "distance, pull",
    [
        (d.KullbackLeibler(), lambda u, x: np.log(u / x)),
        (d.Burg(), lambda u, x: 1 / x - 1 / u),
        (d.ReverseKL(), lambda u, x: 1 - x / u),
        (d.LogQuadratic(), lambda u, x: 2 * (u - x) + x - x * x / u),
    ],
)
@pytest.mark.parametrize("seed", range(3))
def test_each_step_with_a_distance_solves_its_equation(distance, pull, seed):
    random = np.random.default_rng(seed)
    x, matrix = cp.Variable(5, nonneg=True), monotone_matrix(random, 5, 2)
    offset = 3 * random.normal(size=5)
    points = path(VI(matrix @ x + offset, x), ProximalPoint(distance, 0.8), x, np.ones(5), 12)
    assert len(points) == 13
    for old, new in pairwise(points):
        balance = matrix @ new + offset + pull(new, old) / 0.8
        assert_allclose(balance[new > 1e-140], 0, atol=1e-6)


METHODS = [
    None,
    ProximalPoint(step=10),
    ProximalPoint(step=10, relaxation=1.3),
    ProximalPoint(step=10, inexact=Summable(0.1)),
    ProximalPoint(step=10, inexact=Relative(0.3)),
    ProximalPoint(d.KullbackLeibler()),
    ProximalPoint(d.LogQuadratic()),
    ProximalPoint(d.Hellinger()),
    cvxprox.RescaledProximal(),
    cvxprox.InteriorProximal(),
    cvxprox.MethodOfMultipliers(20),
    cvxprox.ProximalMultipliers(20),
    cvxprox.ProximalMultipliers(),
]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("form", ["expression", "function", "jacobian"])
def test_a_gradient_map_agrees_with_its_potential(method, form):
    x, target = cp.Variable(4, nonneg=True), np.array([4.0, -1.0, 3.0, 2.5])
    constraints, term = [cp.sum(x) == 1.5, cp.norm(x) <= 0.9], cp.abs(x[0] - x[2]) / 10
    problem = cp.Problem(cp.Minimize(cp.sum(cp.exp(x)) - target @ x + term), constraints)
    problem.solve(solver=cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)
    expected = np.hstack([x.value, *(c.dual_value for c in constraints)])
    x.value = None
    field = cp.exp(x) - target if form == "expression" else lambda v: np.exp(v) - target
    jacobian = (lambda v: sp.diags_array(np.exp(v))) if form == "jacobian" else None
    result = VI(field, x, constraints, convex=term, jacobian=jacobian).solve(method)
    assert result.status == cp.OPTIMAL
    assert_allclose(np.hstack([x.value, *(c.dual_value for c in constraints)]), expected, atol=1e-4)


@pytest.mark.parametrize("function", [False, True])
def test_several_variables_of_any_shape(function):
    s, m, level = cp.Variable(), cp.Variable((2, 3)), cp.Parameter(value=1.0)
    target, cap = np.arange(6.0).reshape(2, 3), m <= 3

    def field(s, m):
        return [s - level.value + m[0, 1] if function else s - level + m[0, 1], m - target - s]

    inequality = VI(field if function else field(s, m), [s, m], [cap])
    for level.value in (1.0, 2.0):
        assert inequality.solve().status == cp.OPTIMAL
        assert s.value == pytest.approx((level.value - 1) / 2, abs=1e-7)
        assert_allclose(m.value, np.minimum(target + s.value, 3), atol=1e-7)
        assert_allclose(cap.dual_value, np.maximum(target + s.value - 3, 0), atol=1e-7)


@pytest.mark.parametrize("function", [False, True])
@pytest.mark.parametrize("attribute", [False, True])
def test_a_semidefinite_complementarity_problem(function, attribute):
    x = cp.Variable((3, 3), **{"PSD" if attribute else "symmetric": True})
    skew, offset = np.array([[0.0, 1, 0], [-1, 0, 2], [0, -2, 0]]), np.diag([1.0, -2, 0.5])

    def field(x):
        return x + skew @ x - x @ skew + offset

    cone = [] if attribute else [x >> 0]
    assert VI(field if function else field(x), x, cone).solve().status == cp.OPTIMAL
    force = field(x.value)
    assert min(np.linalg.eigvalsh([x.value, force]).ravel()) >= -1e-7
    assert_allclose(x.value @ force, 0, atol=1e-6)
    assert attribute or np.allclose(cone[0].dual_value, force, atol=1e-6)


@pytest.mark.parametrize(
    "cone",
    [
        lambda x: cp.SOC(x[0], x[1:]),
        lambda x: cp.ExpCone(x[0], x[1], x[2]),
        lambda x: cp.PowCone3D(x[0], x[1], x[2], 0.4),
    ],
)
@pytest.mark.parametrize("seed", range(4))
def test_the_multiplier_of_a_cone_is_the_force(cone, seed):
    random = np.random.default_rng(seed)
    x, matrix = cp.Variable(3), monotone_matrix(random, 3, 3)
    field, constraint = matrix @ x + random.normal(size=3), cone(x)
    assert VI(field, x, [constraint]).solve().status == cp.OPTIMAL
    dual = np.hstack([np.ravel(part) for part in constraint.dual_value])
    assert_allclose(dual, field.value, atol=1e-6)
    assert dual @ x.value == pytest.approx(0, abs=1e-6)


FAMILIES = {
    "linear": lambda u, matrix: matrix @ u,
    "cubic": lambda u, matrix: matrix @ u + u**3,
    "saturating": lambda u, matrix: matrix @ u / 100 + np.arctan(10 * u),
    "exponential": lambda u, matrix: matrix @ u + np.expm1(3 * u),
    "kinked": lambda u, matrix: matrix @ u + np.maximum(5 * u, 0),
}


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("rank", [0, 2])
@pytest.mark.parametrize("scale", [1e-4, 1, 1e5])
def test_the_default_solves_monotone_problems(family, rank, scale):
    for seed in range(3):
        random = np.random.default_rng(seed)
        matrix, (best, force) = monotone_matrix(random, 9, rank), planted(random, 9)

        def field(v, matrix=matrix, best=best, force=force):
            return FAMILIES[family](v - best, matrix) + force

        x = cp.Variable(9, nonneg=True, value=random.uniform(0, 8, 9))
        assert VI(lambda v, field=field: scale * field(v), x).solve().status == cp.OPTIMAL
        assert_allclose(np.minimum(x.value, field(x.value)), 0, atol=max(1e-6, 1e-8 / scale))


@pytest.mark.parametrize("seed", range(8))
def test_rounding_far_out_does_not_pass_for_a_solution(seed):
    random = np.random.default_rng(seed)
    ray = random.uniform(0, 1, 6)
    across = np.eye(6) - np.outer(ray, ray) / (ray @ ray)
    matrix, x = across @ monotone_matrix(random, 6, 6) @ across, cp.Variable(6, nonneg=True)
    assert VI(matrix @ x - ray, x).solve().status == cp.UNBOUNDED_INACCURATE


@pytest.mark.parametrize(
    "field, expected",
    [
        (lambda x: cp.sqrt(x) + np.array([1, -2]), [0, 4]),
        (lambda x: cp.sqrt(x) + np.array([0, -1e-3]), [0, 1e-6]),
        (lambda x: x**1.5 + cp.pos(x - 1) - np.array([-1, 11]), [0, 4]),
        (lambda x: cp.maximum(x, 3 * x - 2) - np.array([1, 4]), [1, 2]),
        (lambda x: np.array([1, 4]) - 1 / x, [1, 0.25]),
        (lambda x: cp.square(x - 1) - np.array([1.01, 4]), [1 + 1.01**0.5, 3]),
    ],
)
@pytest.mark.parametrize("start", [None, [0, 0], [50, 50]])
def test_maps_with_roots_kinks_poles_and_dips(field, expected, start):
    x = cp.Variable(2, nonneg=True, value=start)
    assert VI(field(x), x).solve().status == cp.OPTIMAL
    assert_allclose(x.value, expected, atol=1e-7)


def test_the_set_may_be_written_with_other_variables():
    links, routes = cp.Variable(3), cp.Variable(2, nonneg=True)
    demand, incidence = cp.sum(routes) == 3, np.array([[1, 0], [0, 1], [1, 1]])
    times = cp.hstack([links[0] + links[1] / 2, 2 * links[1] + 0.5, links[2]])
    assert VI(times, links, [links == incidence @ routes, demand]).solve().status == cp.OPTIMAL
    assert_allclose([*routes.value, demand.dual_value], [2, 1, -5.5], atol=1e-7)


def test_the_default_is_superlinear():
    x = cp.Variable(2, nonneg=True, value=[4.0, 3.0])
    result = VI(ROTATION @ x + cp.exp(x) - [4, 2], x).solve(tol=1e-12)
    errors = [record.residuals.largest for record in result.history]
    assert result.status == cp.OPTIMAL and len(errors) <= 10
    assert errors[-1] <= 1e-3 * errors[-2]


@pytest.mark.parametrize("seed", range(10))
def test_the_default_solves_problems_that_are_not_monotone(seed):
    random = np.random.default_rng(seed)
    x, matrix, offset = cp.Variable(5, bounds=[-1, 1]), *np.split(random.normal(size=(6, 5)), [5])
    field = matrix @ x + cp.nlp.sin(2 * x[::-1]) + offset[0]
    assert VI(field, x).solve().status == cp.OPTIMAL
    assert_allclose(x.value, (x.value - field.value).clip(-1, 1), atol=1e-6)


def test_a_large_sparse_problem():
    n = 20_000
    matrix = sp.diags_array([-2.5, 2.0, 0.5], offsets=[-1, 0, 1], shape=(n, n), format="csr")
    x, offset = cp.Variable(n, nonneg=True), np.random.default_rng(0).normal(size=n)
    inequality = VI(
        lambda v: matrix @ v + v**3 + offset,
        x,
        jacobian=lambda v: matrix + sp.diags_array(3 * v * v),
    )
    assert inequality.solve().status == cp.OPTIMAL
    assert_allclose(np.minimum(x.value, matrix @ x.value + x.value**3 + offset), 0, atol=1e-7)


@pytest.mark.parametrize("method", [None, ProximalPoint(step=1), cvxprox.ProximalMultipliers(1)])
@pytest.mark.parametrize(
    "field",
    [lambda x: 0 * x - 1, lambda x: ROTATION @ x - 1, lambda x: lambda v: np.arctan(v) - 2],
    ids=["constant", "skew", "bounded"],
)
def test_divergence_is_evidence_that_there_is_no_solution(method, field):
    x = cp.Variable(2, name="price", nonneg=True)
    result = VI(field(x), x).solve(method)
    assert result.status == cp.UNBOUNDED_INACCURATE and result.iterations <= 300
    assert "no solution" in result.message and "price" in result.message


def test_an_empty_set_is_infeasible():
    x = cp.Variable(2)
    for constraints in ([x >= 1, cp.sum(x) <= 1], [cp.norm(x) <= 1, x >= 2], [cp.exp(x) <= x]):
        assert VI(x, x, constraints).solve().status == cp.INFEASIBLE


@pytest.mark.parametrize("method", [None, ProximalPoint(step=5), cvxprox.RescaledProximal()])
@pytest.mark.parametrize("start", [None, [-3.0, 9.0], [0.0, 1.0], [0.9, 0.1]])
def test_a_map_that_is_undefined_outside_the_set(method, start):
    def field(v):
        if min(v) < 0 or sum(v) > 1 + 1e-9:
            raise ValueError("outside")
        return np.array([math.sqrt(v[0]) + 1, v[1] ** 1.5 - 3])

    x = cp.Variable(2, value=start)
    budget = cp.sum(x) <= 1
    assert VI(field, x, [x >= 0, budget]).solve(method).status == cp.OPTIMAL
    assert_allclose([*x.value, budget.dual_value], [0, 1, 2], atol=1e-6)


@pytest.mark.parametrize("function", [False, True])
def test_a_map_with_a_pole_on_the_boundary(function):
    x, offset = cp.Variable(3, nonneg=True), np.array([0.0, 3.0, 12.0])
    field = (lambda v: np.log(v) + offset) if function else cp.log(x) + offset
    assert VI(field, x).solve().status == cp.OPTIMAL
    assert_allclose(x.value, np.exp(-offset), rtol=1e-6)


def test_a_map_that_is_undefined_outside_a_ball():
    x, target = cp.Variable(2), np.array([3.0, 4.0])
    ball = cp.norm(x) <= 1
    inequality = VI(lambda v: v - target + 0 * np.sqrt(1 + 1e-8 - v @ v), x, [ball])
    assert inequality.solve().status == cp.OPTIMAL
    assert_allclose([*x.value, ball.dual_value], [0.6, 0.8, 4], atol=1e-6)


def test_a_wrong_jacobian_cannot_make_a_wrong_answer_optimal():
    x = cp.Variable(2)
    result = VI(lambda v: v - [1, 2], x, jacobian=lambda v: 1e16 * np.eye(2)).solve(max_iter=30)
    assert result.status == cp.USER_LIMIT and "limit of 30" in result.message


@pytest.mark.parametrize(
    "make, words",
    [
        (lambda x: VI(x[:2], x), "shape"),
        (lambda x: VI(lambda v: v[:2], x), "shape"),
        (lambda x: VI(lambda v: None, x), "shape"),
        (lambda x: VI(lambda v: v, x, jacobian=lambda v: np.eye(2)), "jacobian"),
        (lambda x: VI(x, x, jacobian=lambda v: np.eye(3)), "jacobian"),
        (lambda x: VI(x, x, [cp.norm1(x) >= 1]), "DCP or smooth"),
        (lambda x: VI(x, x, convex=-cp.norm(x)), "convex"),
        (lambda x: VI(x, x, convex=x), "scalar"),
        (lambda x: VI(x, 2 * x), "Variable"),
        (lambda x: VI([x, x], [x, x]), "twice"),
        (lambda x: VI(x + cp.Variable(3), x), "unknowns"),
        (lambda x: VI(x + cp.Parameter(3), x), "no value"),
        (lambda x: VI(lambda v: v * np.nan, x), "NaN"),
        (lambda x: VI(lambda v: np.sqrt(v - 5), x), "NaN"),
        (lambda x: VI(lambda v: np.sqrt(v - 5), x, convex=cp.normNuc(cp.diag(x))), "NaN"),
        (lambda x: VI(lambda v: np.ones((2, 2)) @ v, x), "mismatch"),
    ],
)
def test_bad_input_is_named_and_changes_nothing(make, words):
    x = cp.Variable(3, value=[1.0, 2.0, 3.0])
    with pytest.raises(ModelError, match=words):
        make(x).solve()
    assert_allclose(x.value, [1, 2, 3])


def test_inertial_dc_needs_an_objective():
    x = cp.Variable()
    with pytest.raises(ModelError, match="objective"):
        VI(x, x).solve(cvxprox.InertialDC())


def test_differences_resolve_a_pole_next_to_a_bound():
    x, cost = cp.Variable(3), np.array([1.0, 5.0, 30.0])
    logit = cvxprox.VariationalInequality(lambda z: np.log(z) + cost, x, [x >= 0, cp.sum(x) == 1])
    assert logit.solve().status == cp.OPTIMAL
    assert x.value == pytest.approx(np.exp(-cost) / np.exp(-cost).sum(), rel=1e-6, abs=1e-10)
