"""The proximal point method: its steps, its inequalities and its special cases."""

from itertools import pairwise

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from paths import path
from scipy.optimize import brentq
from scipy.special import expit, kl_div, logit, softmax

import cvxprox
from cvxprox import ProximalPoint, Relative, Summable
from cvxprox.distances import (
    Bregman,
    Burg,
    Euclidean,
    FermiDirac,
    Hellinger,
    KullbackLeibler,
    LogQuadratic,
    PhiDivergence,
    Power,
    ReverseKL,
)

A = np.array([0.5, 2.0, 0.01, -0.1])
START = np.array([1.0, 0.3, 2.0, 0.7])


def awkward(u):
    return cp.multiply(u, cp.log(cp.exp(u) - 1))


def awkward_slope(u):
    return np.log(np.expm1(u)) + u / -np.expm1(-u)


def inverse(slope, targets):
    return np.array([brentq(lambda u, t=t: slope(u) - t, 1e-30, 50, xtol=1e-300) for t in targets])


def power_slope(u):
    return 2 * u - 0.5 / np.sqrt(u)


def log_quadratic_step(x, ca):
    b = ca - x
    return (np.sqrt(b * b + 8 * x * x) - b) / 4


STEPS = {
    "euclidean": (Euclidean(), lambda x, ca: np.maximum(x - ca, 0)),
    "kl": (KullbackLeibler(), lambda x, ca: x * np.exp(-ca)),
    "burg": (Burg(), lambda x, ca: 1 / (1 / x + ca)),
    "reverse kl": (ReverseKL(), lambda x, ca: x / (1 + ca)),
    "hellinger": (Hellinger(), lambda x, ca: x / (1 + ca) ** 2),
    "log quadratic": (LogQuadratic(), log_quadratic_step),
    "power": (Power(2, 0.5), lambda x, ca: inverse(power_slope, power_slope(x) - ca)),
    "own h": (Bregman(awkward), lambda x, ca: inverse(awkward_slope, awkward_slope(x) - ca)),
    "own phi": (PhiDivergence(lambda t: t + 1 / t - 2), lambda x, ca: x / np.sqrt(1 + ca)),
}
DISTANCES = {name: distance for name, (distance, _) in STEPS.items()} | {"fermi": FermiDirac()}
every_distance = pytest.mark.parametrize("distance", DISTANCES.values(), ids=DISTANCES)


def least_squares(seed, n=5, **attributes):
    random = np.random.default_rng(seed)
    matrix, data = random.normal(size=(n + 2, n)), random.normal(size=n + 2)
    x = cp.Variable(n, **attributes)
    return x, cp.sum_squares(matrix @ x - data), random.uniform(0.2, 0.9, n)


def solution(problem, x):
    problem.solve(solver=cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)
    return x.value.copy()


def values(expression, x, points):
    found = []
    for point in points:
        x.value = point
        found.append(expression.value)
    return np.array(found)


@pytest.mark.parametrize("step", [0.7, lambda k: 1 / k], ids=["constant", "schedule"])
@pytest.mark.parametrize("name", STEPS)
def test_steps_on_a_linear_function(name, step):
    distance, formula = STEPS[name]
    x = cp.Variable(4, nonneg=True)
    points = path(cp.Problem(cp.Minimize(A @ x)), ProximalPoint(distance, step), x, START, 6)
    assert len(points) == 7
    for k, (before, after) in enumerate(pairwise(points), 1):
        expected = formula(before, A * (step(k) if callable(step) else step))
        assert_allclose(after, expected, rtol=1e-7, atol=1e-14)


@pytest.mark.parametrize("name", ["kl", "burg", "reverse kl", "hellinger", "log quadratic"])
@pytest.mark.parametrize("scale", [1e-12, 1e-6, 1e5])
@pytest.mark.parametrize("step", [1e-3, 20.0])
def test_steps_at_any_scale(name, scale, step):
    distance, formula = STEPS[name]
    x, a = cp.Variable(4, nonneg=True), abs(A)
    start = START * [scale, scale, 1, scale]
    points = path(cp.Problem(cp.Minimize(a @ x)), ProximalPoint(distance, step), x, start, 1)
    expected = formula(start, a * step)
    if name == "log quadratic":  # the same root, without cancellation
        b = a * step - start
        expected = np.where(b > 0, 2 * start**2 / (np.sqrt(b * b + 8 * start**2) + b), expected)
    assert_allclose(points[1], expected, rtol=1e-7)


def test_fermi_dirac_steps_are_linear_in_the_logit():
    x = cp.Variable(4, bounds=[-1, 3])
    points = path(cp.Problem(cp.Minimize(A @ x)), ProximalPoint(FermiDirac(), 1.5), x, START, 8)
    expected = 4 * expit(logit((START + 1) / 4) - 1.5 * np.arange(9)[:, None] * A) - 1
    assert_allclose(points, expected, atol=1e-9)


@pytest.mark.parametrize("metric", [[[2.0, 1], [1, 3]], [0.5, 4.0]])
def test_a_metric_preconditions_the_step(metric):
    x, a = cp.Variable(2), np.array([1.0, -2.0])
    points = path(cp.Problem(cp.Minimize(a @ x)), ProximalPoint(Euclidean(metric), 2), x, [0, 0], 1)
    matrix = np.diag(metric) if np.ndim(metric) == 1 else metric
    assert_allclose(points[1], -2 * np.linalg.solve(matrix, a), atol=1e-9)


def test_steps_on_a_norm_are_soft_thresholds():
    x = cp.Variable(3)
    points = path(cp.Problem(cp.Minimize(cp.norm1(x))), ProximalPoint(step=1), x, [2.5, -1, 0.2], 3)
    assert_allclose(points[1:], [[1.5, 0, 0], [0.5, 0, 0], [0, 0, 0]], atol=1e-9)


def test_steps_on_the_nuclear_norm_shrink_singular_values():
    start = np.random.default_rng(0).normal(size=(3, 2))
    x = cp.Variable((3, 2))
    left, singular, right = np.linalg.svd(start, full_matrices=False)
    step = singular.mean()
    points = path(cp.Problem(cp.Minimize(cp.normNuc(x))), ProximalPoint(step=step), x, start, 1)
    assert_allclose(points[1], left * np.maximum(singular - step, 0) @ right, atol=1e-7)


def test_a_symmetric_variable_has_the_frobenius_distance():
    x, cost = cp.Variable((2, 2), PSD=True), np.array([[1.0, 2.0], [2.0, -1.0]])
    problem = cp.Problem(cp.Minimize(cp.trace(cost @ x)))
    spectrum, basis = np.linalg.eigh(np.eye(2) - cost)
    points = path(problem, ProximalPoint(step=1), x, np.eye(2), 1)
    assert_allclose(points[1], basis * spectrum.clip(0) @ basis.T, atol=1e-7)


@pytest.mark.parametrize("shape", [{"shape": (2, 3)}, {"shape": (3, 3), "symmetric": True}])
def test_entropic_steps_on_a_matrix(shape):
    x = cp.Variable(**shape)
    cost = np.add.outer(np.arange(x.shape[0]), np.arange(3)) / 2
    problem = cp.Problem(cp.Maximize(-cp.sum(cp.multiply(cost, x))), [x >= 0])
    points = path(problem, ProximalPoint(KullbackLeibler(), 3), x, np.ones(x.shape), 4)
    assert_allclose(points[-1], np.exp(-12 * cost), rtol=1e-7)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("step", [0.3, lambda k: k / 5])
def test_descent_and_fejer_inequalities(seed, step):
    x, loss, start = least_squares(seed)
    objective = loss + cp.norm1(x) + cp.log_sum_exp(x)
    problem = cp.Problem(cp.Minimize(objective), [cp.norm(x) <= 3, x[0] >= 0.1])
    best = solution(problem, x)
    points = path(problem, ProximalPoint(step=step), x, start, 15, tol=1e-8)
    assert len(points) > 4
    assert (np.diff(values(objective, x, points)) <= 1e-9).all()
    for old, new in pairwise(points):
        assert sum((new - best) ** 2) <= sum((old - best) ** 2) - sum((new - old) ** 2) + 1e-7


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", ["kl", "burg", "power", "fermi", "own h"])
def test_bregman_fejer_inequality(name, seed):
    distance = DISTANCES[name]
    x, loss, start = least_squares(seed, bounds=[0, 1 if name == "fermi" else np.inf])
    objective = loss - 0.1 * cp.sum(cp.log(x) + cp.log(1 - x))  # for a minimiser inside
    problem = cp.Problem(cp.Minimize(objective))
    best = solution(problem, x)
    points = path(problem, ProximalPoint(distance, 0.5), x, start, 12)
    assert (points > 0).all()
    assert (np.diff(values(objective, x, points)) <= 1e-10).all()
    for old, new in pairwise(points):
        gain = distance(best, old).value - distance(best, new).value
        assert gain >= distance(new, old).value - 1e-6


@pytest.mark.parametrize(
    "first, second",
    [
        (ProximalPoint(step=0.4), ProximalPoint(step=lambda k: 0.4, relaxation=1)),
        (ProximalPoint(step=0.4), ProximalPoint(Bregman(lambda u: u**2 / 2), 0.4)),
        (ProximalPoint(step=0.4), ProximalPoint(Euclidean(2 * np.eye(5)), 0.8)),
        (ProximalPoint(step=0.4), ProximalPoint(step=0.4, inexact=Summable(0))),
        *(
            (ProximalPoint(named, 0.4), ProximalPoint(own, 0.4))
            for named, own in [
                (KullbackLeibler(), Bregman(lambda u: -cp.entr(u))),
                (KullbackLeibler(), Bregman(lambda u: cp.multiply(u, cp.log(u)))),
                (KullbackLeibler(), PhiDivergence(lambda t: -cp.entr(t) - t + 1)),
                (KullbackLeibler(), Bregman(lambda u: u * cp.log(u) - u / 2 + 1)),
                (Burg(), Bregman(lambda u: -cp.log(u))),
                (Power(3, 0.5), Bregman(lambda u: u**3 - cp.sqrt(u))),
                (ReverseKL(), PhiDivergence(lambda t: t - cp.log(t) - 1)),
                (Hellinger(), PhiDivergence(lambda t: (cp.sqrt(t) - 1) ** 2)),
            ]
        ),
    ],
)
def test_special_cases_coincide(first, second):
    x, loss, start = least_squares(1, nonneg=True)
    problem = cp.Problem(cp.Minimize(loss), [cp.sum(x) <= 2])
    expected = path(problem, first, x, start, 10)
    assert_allclose(path(problem, second, x, start, 10), expected, rtol=1e-6, atol=1e-12)


STUDY = {
    "quartic": (lambda x: x**4 - 9 * x**3 + 31 * x**2 - 48 * x + 29, 2, (15, 8, 13, 19)),
    "exponential": (lambda x: -x / cp.exp(x), 1, (44, 13, 41, 67)),
    "rational": (lambda x: x / (1 + x**2), -1, (35, 12, 32, 51)),
}


@pytest.mark.parametrize("name", STUDY)
def test_one_variable_study(name):
    function, minimiser, counts = STUDY[name]
    weights = (lambda k: 1 + 1 / k, lambda k: 1 / k, lambda k: 1, lambda k: 2 - 1 / k)
    x = cp.Variable()
    problem = cp.Problem(cp.Minimize(function(x)))
    for weight, count in zip(weights, counts, strict=True):
        x.value = 0.0
        method = ProximalPoint(step=lambda k, weight=weight: 1 / (2 * weight(k)))
        result = cvxprox.solve(problem, method, callback=lambda it: it.step_norm <= 1e-4)
        assert result.iterations == count
        assert x.value == pytest.approx(minimiser, abs=2e-3)


@pytest.mark.parametrize("attribute", [True, False])
@pytest.mark.parametrize("step", [1.0, 10.0])
def test_small_coordinates_keep_their_relative_accuracy(attribute, step):
    x, a = cp.Variable(4, nonneg=attribute), np.array([0.0, 0.05, 1.0, 3.07])
    problem = cp.Problem(cp.Minimize(a @ x), [cp.sum(x) == 1] + [x >= 0] * (not attribute))
    points = path(problem, ProximalPoint(KullbackLeibler(), step), x, np.full(4, 0.25), 15)
    assert points[-1, -1] < 1e-20
    assert_allclose(points, softmax(-step * np.arange(16)[:, None] * a, axis=1), rtol=1e-6)


@pytest.mark.parametrize("step", [0.5, 4.0])
def test_entropic_steps_on_an_entropy(step):
    x, prior = cp.Variable(3, nonneg=True), np.array([1.0, 1e-7, 1e-25])
    problem = cp.Problem(cp.Minimize(cp.sum(cp.kl_div(x, prior))))
    points = path(problem, ProximalPoint(KullbackLeibler(), step), x, np.ones(3), 6)
    expected = (points[:-1] * prior**step) ** (1 / (1 + step))
    assert_allclose(points[1:], expected, rtol=1e-6)


def test_entropic_steps_on_a_transport_plan_are_sinkhorns():
    random = np.random.default_rng(0)
    cost, supply, demand = random.uniform(0, 3, (3, 4)), np.array([1.0, 2, 4]), np.full(4, 1.75)
    x = cp.Variable((3, 4), nonneg=True)
    margins = [cp.sum(x, axis=1) == supply, cp.sum(x, axis=0) == demand]
    problem = cp.Problem(cp.Minimize(cp.sum(cp.multiply(cost, x))), margins)
    points = path(problem, ProximalPoint(KullbackLeibler(), 3), x, np.ones((3, 4)), 6)
    plan = np.exp(-18 * cost)
    for _ in range(3000):
        plan *= (supply / plan.sum(axis=1))[:, None]
        plan *= demand / plan.sum(axis=0)
    assert plan.min() < 1e-14
    assert_allclose(points[-1], plan, rtol=1e-6)


def test_complex_variables_and_parametric_bounds():
    z, floor = cp.Variable(complex=True, value=4j), cp.Parameter()
    cvxprox.solve(cp.Problem(cp.Minimize(cp.abs(z - 3))), ProximalPoint(step=1), max_iter=1)
    assert z.value == pytest.approx(0.6 + 3.2j)
    x = cp.Variable()
    problem = cp.Problem(cp.Minimize(x), [x >= floor])
    for floor.value in (0.0, 2.0):
        step = path(problem, ProximalPoint(KullbackLeibler(), 1), x, 3, 1)[1]
        assert step == pytest.approx(floor.value + (3 - floor.value) / np.e)


@pytest.mark.parametrize("distance", [Euclidean([1, 2]), KullbackLeibler(), Burg()])
def test_steps_of_the_packages_choosing_do_not_end_at_a_saddle(distance):
    x = cp.Variable(2, bounds=[-2, 2], value=[0.0, 1.0])
    problem = cp.Problem(cp.Minimize((x[0] ** 2 - 1) ** 2 / 1e3 + x[1] ** 2))
    assert cvxprox.solve(problem, ProximalPoint(distance)).guarantee == "local"
    assert_allclose(abs(x.value), [1, 0], atol=1e-5)


@pytest.mark.parametrize("tiny", [1e-9, 1e-30, 1e-100])
def test_a_tiny_coordinate_grows_again(tiny):
    x, a = cp.Variable(3, nonneg=True), np.array([1.0, 1.1, 0.0])
    problem = cp.Problem(cp.Minimize(a @ x), [cp.sum(x) == 1])
    start = np.array([0.5, 0.5, tiny])
    points = path(problem, ProximalPoint(KullbackLeibler(), 6), x, start, 60, tol=1e-8)
    expected = softmax(np.log(start) - 6 * np.arange(len(points))[:, None] * a, axis=1)
    assert_allclose(points, expected, rtol=1e-6)
    assert problem.status == cp.OPTIMAL
    assert_allclose(x.value, [0, 0, 1], atol=1e-7)


LOWER = np.array([1.0, -np.inf, -2.0, -np.inf, 0.0, -1.0])
UPPER = np.array([np.inf, 2.0, 3.0, np.inf, 1.0, np.inf])
INSIDE = np.array([2.0, 0.0, 0.0, 0.0, 0.5, 0.0])
TARGET = np.array([0.0, 4.0, 5.0, -3.0, -1.0, 1.0])


def boxed(attribute):
    if attribute:
        return cp.Variable(6, bounds=[LOWER, UPPER]), []
    x = cp.Variable(6)
    return x, [x[0] >= 1, x[1:3] <= [2, 3], -2 * x[2] <= 4, x[4:] >= [0, -1], x[4] <= 1]


@pytest.mark.parametrize("attribute", [True, False])
def test_a_distance_is_shifted_and_mirrored_to_each_bound(attribute):
    x, constraints = boxed(attribute)
    a = np.array([1.0, -1.0, 0.5, 2.0, -0.3, -0.2])
    problem = cp.Problem(cp.Minimize(a @ x), constraints)
    step = path(problem, ProximalPoint(KullbackLeibler(), 1), x, INSIDE, 1)[1]
    two_sided = 5 * expit(logit(0.4) - 0.5) - 2
    expected = [1 + np.exp(-1), 2 - 2 * np.exp(-1), two_sided, -2, expit(0.3), np.exp(0.2) - 1]
    assert_allclose(step, expected, atol=1e-9)


@every_distance
@pytest.mark.parametrize("attribute", [True, False])
def test_the_multipliers_of_bounds_are_recovered(distance, attribute):
    x, constraints = boxed(attribute)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - TARGET) / 2), constraints)
    x.value, points = INSIDE, []
    result = cvxprox.solve(
        problem, ProximalPoint(distance), callback=lambda _: points.append(x.value)
    )
    assert (result.status, result.guarantee) == (cp.OPTIMAL, "global")
    assert_allclose(x.value, TARGET.clip(LOWER, UPPER), atol=1e-6)
    if distance != Euclidean():
        assert ((points > LOWER) & (points < UPPER)).all()
    if attribute:
        assert_allclose(result.bound_duals(x), [[1, 0, 0, 0, 1, 0], [0, 2, 2, 0, 0, 0]], atol=1e-6)
    else:
        duals = np.hstack([constraint.dual_value for constraint in constraints])
        assert_allclose(duals, [1, 2, 2, 0, 1, 0, 0], atol=1e-6)


FURTHER = {
    "linear": lambda x: [cp.sum(x) == 1, x[0] - x[1] >= 0.1],
    "second order": lambda x: [cp.norm(x - 0.4) <= 0.7, cp.norm1(x - 0.2) <= 1.1],
    "exponential": lambda x: [cp.ExpCone(x[0], cp.Constant(1), x[1] + 0.5), cp.sum(cp.exp(x)) <= 7],
    "semidefinite": lambda x: [cp.bmat([[x[0], 0.5], [0.5, x[1]]]) >> 0],
}


@every_distance
@pytest.mark.parametrize("further", FURTHER)
def test_further_convex_constraints(distance, further):
    x, loss, _ = least_squares(3, nonneg=True)
    constraints = FURTHER[further](x)
    problem = cp.Problem(cp.Minimize(loss), constraints)
    best, dual = solution(problem, x), np.hstack([*np.ravel(constraints[0].dual_value)])
    x.value = None
    assert cvxprox.solve(problem, ProximalPoint(distance)).status == cp.OPTIMAL
    assert_allclose(x.value, best, atol=1e-5)
    assert_allclose(np.ravel(constraints[0].dual_value), dual, rtol=1e-3, atol=1e-4)


@every_distance
@pytest.mark.parametrize("step", [None, lambda k: 0.2 * 2.0**k])
def test_a_nonconvex_model(distance, step):
    x = cp.Variable(3, nonneg=True)
    sphere = cp.sum_squares(x) == 2
    problem = cp.Problem(cp.Minimize(x[2] - x[0] * x[1]), [sphere])
    x.value = [0.5, 1.2, 0.4]
    result = cvxprox.solve(problem, ProximalPoint(distance, step))
    assert (result.status, result.guarantee) == (cp.OPTIMAL, "local")
    assert_allclose(x.value, [1, 1, 0], atol=1e-6)
    assert sphere.dual_value == pytest.approx(0.5, abs=1e-6)
    assert_allclose(result.bound_duals(x)[0], [0, 0, 1], atol=1e-6)


@every_distance
def test_a_start_on_the_boundary_is_moved_inside(distance):
    x = cp.Variable(3, bounds=[0, 2])
    x.value = [0, 2, 0]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - [1, 1, -1])))
    assert cvxprox.solve(problem, ProximalPoint(distance)).status == cp.OPTIMAL
    assert_allclose(x.value, [1, 1, 0], atol=1e-6)


def test_a_box_without_an_inside_is_refused():
    x = cp.Variable(2, name="x")
    problem = cp.Problem(cp.Minimize(cp.sum(x)), [x >= 0, x[0] <= 0])
    with pytest.raises(cvxprox.ModelError, match="inside the bounds"):
        cvxprox.solve(problem, ProximalPoint(KullbackLeibler(), 1))
    assert x.value is None


def test_a_fixed_entry_does_not_stop_an_interior_method():
    x = cp.Variable(3, nonneg=True)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - 1)), [x[0] == 0, x[1] == 3])
    assert cvxprox.solve(problem, ProximalPoint(Burg())).status == cp.OPTIMAL
    assert_allclose(x.value, [0, 3, 1], atol=1e-6)


@pytest.mark.parametrize("distance", [Euclidean(), KullbackLeibler(), Burg()])
def test_models_without_a_solution(distance):
    x, method = cp.Variable(2, nonneg=True), ProximalPoint(distance, 1.0)
    for constraints in ([cp.sum(x) <= -1], [x >= 2, x <= 1]):
        x.value = None
        problem = cp.Problem(cp.Minimize(cp.sum(x)), constraints)
        assert cvxprox.solve(problem, method).status == cp.INFEASIBLE
    assert cvxprox.solve(cp.Problem(cp.Maximize(cp.sum(x))), method).status == cp.UNBOUNDED


@pytest.mark.parametrize("rho", [0.5, 1.0, 1.7])
def test_relaxation(rho):
    x, target = cp.Variable(3, name="x"), np.array([1.0, -2.0, 3.0])
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - target) / 2), [x >= 0])
    points = path(problem, ProximalPoint(step=2, relaxation=rho), x, [4, 4, 4], 200, tol=1e-8)
    for old, new in pairwise(points):
        assert_allclose(new, (1 - rho) * old + rho * np.maximum(old + 2 * target, 0) / 3, atol=1e-8)
    assert problem.status == cp.OPTIMAL
    assert_allclose(problem.constraints[0].dual_value, [0, 2, 0], atol=1e-6)


@pytest.mark.parametrize("rho", [0.5, 1.7])
@pytest.mark.parametrize("distance", [Euclidean(), KullbackLeibler()])
def test_relaxation_converges_with_kinks_and_domains(rho, distance):
    x = cp.Variable(3, nonneg=True)
    objective = cp.norm(x - [1, -2, 3]) + cp.norm1(x - 1) / 3 - cp.sum(cp.log(x)) / 10
    problem = cp.Problem(cp.Minimize(objective + cp.lambda_max(cp.diag(x)) / 10))
    best = solution(problem, x)
    x.value = [5, 5, 5]
    assert cvxprox.solve(problem, ProximalPoint(distance, 8, rho)).status == cp.OPTIMAL
    assert_allclose(x.value, best, atol=1e-4)


RULES = [
    (Summable(0.1), lambda k, move: 0.1 / k**2),
    (Summable(lambda k: 0.5**k), lambda k, move: 0.5**k),
    (Relative(0.5), lambda k, move: 0.5 * move),
    (Relative(lambda k: 1 / k**2), lambda k, move: move / k**2),
]


@pytest.mark.parametrize("rule, allowed", RULES)
@pytest.mark.parametrize("distance", [Euclidean(), KullbackLeibler()])
@pytest.mark.parametrize("kind", ["smooth", "conic"])
def test_inexact_steps_are_loose_but_within_their_rule(rule, allowed, distance, kind):
    x, loss, start = least_squares(2, nonneg=True)
    extra = cp.sum(cp.exp(2 * x)) if kind == "smooth" else cp.norm(x - 1) + cp.norm1(x - 0.3)
    problem = cp.Problem(cp.Minimize(loss + extra), [cp.sum(x) >= 1])
    points = path(problem, ProximalPoint(distance, 1, inexact=rule), x, start, 8, tol=1e-8)
    errors = []
    for k, (old, new) in enumerate(pairwise(points), 1):
        exact = path(problem, ProximalPoint(distance, 1), x, old, 1)[1]
        errors.append(np.linalg.norm(new - exact))
        assert errors[-1] <= allowed(k, np.linalg.norm(new - old)) + 1e-9
    assert max(errors) > 1e-7
    x.value = start
    assert cvxprox.solve(problem, ProximalPoint(distance, 5, inexact=rule)).status == cp.OPTIMAL


def test_the_history_bounds_the_error_of_each_inexact_step():
    x, loss, start = least_squares(5)
    problem = cp.Problem(cp.Minimize(loss + cp.sum(cp.exp(x)) + cp.norm1(x)))
    exact, points = cvxprox.resolvent(problem, 2), [start]
    x.value = start
    method = ProximalPoint(step=2, inexact=Relative(0.3))
    result = cvxprox.solve(problem, method, callback=lambda _: points.append(x.value))
    for record, (old, new) in zip(result.history, pairwise(points), strict=True):
        assert np.linalg.norm(new - exact(old)) <= record.step_error + 1e-10
        assert record.step_error <= 0.3 * record.step_norm + 1e-7


@pytest.mark.parametrize("step", [1.0, lambda k: 1.5**k], ids=["bounded", "growing"])
@pytest.mark.parametrize("seed", range(3))
def test_the_entropy_like_method_on_a_quasiconvex_function(step, seed):
    random = np.random.default_rng(seed)
    x, target = cp.Variable(3, nonneg=True), np.array([1.0, -0.5, 2.0])
    squares = cp.sum_squares(x - target)
    objective = squares / (1 + squares)
    problem, best = cp.Problem(cp.Minimize(objective)), target.clip(0)
    points = path(
        problem, ProximalPoint(ReverseKL(), step), x, random.uniform(0.1, 3, 3), 500, tol=1e-8
    )
    assert problem.status == cp.OPTIMAL
    assert_allclose(points[-1], best, atol=1e-6)
    assert (np.diff(values(objective, x, points)) <= 1e-12).all()
    assert (np.diff(kl_div(best, points).sum(axis=1)) <= 1e-10).all()


@pytest.mark.parametrize("step", [None, 3.0, lambda k: 2.0**k])
def test_the_entropy_like_method_on_a_dqcp_model(step):
    x = cp.Variable(2, pos=True)
    floor = cp.exp(x[0]) <= x[1]
    problem = cp.Problem(cp.Minimize(-cp.sqrt(x[0]) / x[1]), [floor])
    result = cvxprox.solve(problem, ProximalPoint(ReverseKL(), step))
    assert (result.status, result.guarantee) == (cp.OPTIMAL, "global")
    assert_allclose(x.value, [0.5, np.exp(0.5)], atol=1e-6)
    assert floor.dual_value == pytest.approx(np.sqrt(0.5) / np.e, abs=1e-6)


@pytest.mark.parametrize("step", [None, lambda k: 2.0**k])
@pytest.mark.parametrize("start", [0.0, 1.0])
def test_growing_steps_pass_a_flat_stationary_point(step, start):
    x = cp.Variable()
    x.value = start
    problem = cp.Problem(cp.Minimize(x * x * x), [x >= -1])
    assert cvxprox.solve(problem, ProximalPoint(ReverseKL(), step)).status == cp.OPTIMAL
    assert x.value == pytest.approx(-1, abs=1e-6)


@pytest.mark.parametrize(
    "settings",
    [
        {"step": 0},
        {"step": "1"},
        {"step": lambda k: -k},
        {"step": lambda: 1},
        {"relaxation": 2},
        {"relaxation": 0},
        {"distance": KullbackLeibler},
        {"inexact": 0.1},
    ],
)
def test_bad_settings_are_named(settings):
    with pytest.raises(cvxprox.ModelError, match=next(iter(settings))):
        ProximalPoint(**settings)


def test_a_schedule_that_fails_later_leaves_the_start():
    x = cp.Variable(value=3.0)
    with pytest.raises(cvxprox.ModelError, match=r"step\(3\)"):
        method = ProximalPoint(step=lambda k: 3 - k)
        cvxprox.solve(cp.Problem(cp.Minimize(x**2)), method, callback=lambda _: None)
    assert x.value == 3


@pytest.mark.parametrize("scale", [1e-3, 1.0])
def test_the_error_of_an_inexact_step_is_bounded_whatever_the_units(scale):
    x = cp.Variable(2, value=np.zeros(2))
    u = x / scale
    cost = cp.sum_squares(u - [3, 4]) + 0.3 * cp.norm1(u)
    algorithm = cvxprox.ProximalPoint(step=scale**2, inexact=cvxprox.Relative(0.01))
    result = cvxprox.solve(
        cp.Problem(cp.Minimize(cost), [cp.sum_squares(u) <= 1]), algorithm, max_iter=1
    )
    exact = scale * np.array([5.7, 7.7]) / np.hypot(5.7, 7.7)
    assert np.linalg.norm(x.value - exact) <= result.history[0].step_error <= 0.0101 * scale
