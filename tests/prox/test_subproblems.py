"""Each method's subproblem is a CVXPY problem, and a conic solver gets it."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from paths import path
from scipy.special import expit, logsumexp, softmax

import cvxprox
from cvxprox import (
    InertialDC,
    InteriorProximal,
    MethodOfMultipliers,
    ProximalMultipliers,
    ProximalPoint,
    RescaledProximal,
    Summable,
)
from cvxprox import distances as d
from cvxprox._conic.kept import KeptClarabel, KeptScs

BREGMAN = [
    d.Euclidean(),
    d.KullbackLeibler(),
    d.Burg(),
    d.FermiDirac(),
    d.Power(2, 0.5),
    d.Bregman(cp.exp),
]
DIVERGENCES = [
    d.ReverseKL(),
    d.Hellinger(),
    d.LogQuadratic(),
    d.PhiDivergence(lambda t: t + cp.inv_pos(t) - 2),
]
JOINT = [
    d.Euclidean(np.eye(4) + 0.3),
    d.Bregman(lambda u: cp.sum_squares(u) ** 2 / 4 + cp.sum_squares(u) / 2),
]
METHODS = [
    *(ProximalPoint(distance, 0.05) for distance in BREGMAN + DIVERGENCES + JOINT),
    *(RescaledProximal(distance, 0.05) for distance in BREGMAN + DIVERGENCES),
    *(InteriorProximal(distance, 0.01) for distance in BREGMAN),
    InertialDC(0.05, 0.1, rho=1.0),
    MethodOfMultipliers(0.3),
    ProximalMultipliers(0.3),
]
TIGHT = {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11}
START = np.array([0.5, 0.3, 0.7, 0.4])


def name(method):
    return f"{type(method).__name__}-{type(getattr(method, 'distance', None)).__name__}"


def convex_model():
    """With a smooth atom, a kink, a box, an equality, an inequality and a cone."""
    x = cp.Variable(4, bounds=[0, 1], value=START)
    cost = cp.sum(cp.exp(cp.multiply([1, -2, 2, -1], x))) + cp.abs(x[0] - x[1]) / 2
    constraints = [cp.sum(x) == 2, x[1] - x[2] <= 0.1, cp.SOC(cp.Constant(1.1), x)]
    return x, cp.Problem(cp.Minimize(cost), constraints)


@pytest.fixture
def handed(monkeypatch):
    """The cones of each call of Clarabel or SCS."""
    calls = []

    def noting(solve):
        def noted(self, data, *rest):
            calls.append(data.cones)
            return solve(self, data, *rest)

        return noted

    for kind in (KeptClarabel, KeptScs):
        monkeypatch.setattr(kind, "solve", noting(kind.solve))
    return calls


@pytest.mark.filterwarnings("error:.*not DPP")
@pytest.mark.parametrize("method", METHODS, ids=name)
def test_plain_cvxpy_solves_the_subproblem_to_the_step(method):
    x, problem = convex_model()
    result = cvxprox.solve(problem, method, max_iter=3)
    stated = result.subproblem()
    assert cp.exp in stated.atoms() and cp.abs in stated.atoms()
    assert result.history[-1].step_norm > 5e-3
    x.value = None
    stated.solve(solver=cp.CLARABEL, **TIGHT)
    assert_allclose(x.value, result.primal(x), atol=2e-5)


@pytest.mark.parametrize("method", METHODS, ids=name)
def test_a_named_solver_gets_every_iteration_and_the_same_path(method, handed):
    x, problem = convex_model()
    expected, counts = path(problem, method, x, START, 4), []
    handed.clear()
    x.value = START
    result = cvxprox.solve(
        problem,
        method,
        solver=cp.CLARABEL,
        max_iter=4,
        callback=lambda _: counts.append(sum(cones["exp"] >= 4 for cones in handed)),
    )
    assert len(counts) == 4 and np.diff([0, *counts]).min() >= 1
    assert result.conic_solves == len(handed)
    assert_allclose(x.value, expected[-1], atol=1e-10)


def simplex():
    x, cost = cp.Variable(3, nonneg=True, value=np.full(3, 1 / 3)), np.array([0.0, 1.0, 3.0])
    return x, cost, cp.Problem(cp.Minimize(cost @ x), [cp.sum(x) == 1])


@pytest.mark.parametrize("solver", [cp.CLARABEL, cp.SCS])
def test_the_entropy_reaches_the_solver_as_its_cones(solver, handed):
    x, cost, problem = simplex()
    cvxprox.solve(problem, ProximalPoint(d.KullbackLeibler(), 2.0), solver=solver, max_iter=6)
    assert len(handed) >= 6 and all(cones["exp"] == 3 for cones in handed)
    assert_allclose(x.value, softmax(-12 * cost), rtol=1e-9)


def test_without_a_name_every_step_goes_to_the_solver(handed):
    x, cost, problem = simplex()
    result = cvxprox.solve(problem, ProximalPoint(d.KullbackLeibler(), 0.5), max_iter=10)
    assert result.conic_solves == 10 and [cones["exp"] for cones in handed] == [3] * 10
    assert_allclose(x.value, softmax(-5 * cost), rtol=1e-10)


def test_a_solver_without_the_distances_cone_gets_quadratic_models():
    x, cost, problem = simplex()
    method = ProximalPoint(d.KullbackLeibler(), 0.5)
    result = cvxprox.solve(problem, method, solver=cp.OSQP, max_iter=3)
    assert result.conic_solves >= 3
    assert_allclose(x.value, softmax(-1.5 * cost), rtol=1e-8)


def test_a_changing_step_reaches_a_solver_that_is_kept():
    x = cp.Variable(2, value=[3.0, -4.0])
    problem = cp.Problem(cp.Minimize(cp.norm1(x)))
    result = cvxprox.solve(
        problem,
        ProximalPoint(step=lambda k: (0.5, 0.5, 1.0, 0.25)[k - 1]),
        solver=cp.CLARABEL,
        max_iter=4,
    )
    assert result.conic_solves == 4
    assert_allclose(x.value, [0.75, -1.75], rtol=1e-12)


def test_the_convex_part_of_a_difference_is_stated_in_its_own_atoms():
    x = cp.Variable(2, value=[1.0, 2.0])
    problem = cp.Problem(cp.Minimize(cp.sum(cp.exp(x)) - cp.norm(x)), [x >= -3])
    result = cvxprox.solve(problem, InertialDC(0.5), solver=cp.CLARABEL, max_iter=3)
    stated = result.subproblem()
    assert cp.exp in stated.atoms() and result.conic_solves >= 3
    stated.solve(solver=cp.CLARABEL, **TIGHT)
    assert_allclose(x.value, result.primal(x), atol=1e-5)


def test_a_subproblem_keeps_the_parameters_and_the_sense_that_it_had():
    x, target = cp.Variable(value=0.0), cp.Parameter(value=3.0)
    problem = cp.Problem(cp.Maximize(-cp.square(x - target) / 2))
    result = cvxprox.solve(problem, ProximalPoint(step=1.0), max_iter=2)
    target.value = -7.0
    cvxprox.solve(problem, ProximalPoint(step=5.0), max_iter=1)
    stated = result.subproblem()
    assert stated.solve() == pytest.approx(-(0.75**2), abs=1e-6)
    assert x.value == pytest.approx(2.25, abs=1e-6)


def test_a_subproblem_that_is_not_dcp_has_a_convex_model_with_its_solution():
    x = cp.Variable(2, value=[1.0, 0.5])
    problem = cp.Problem(cp.Minimize(cp.sum(cp.nlp.sin(x)) + x[0] * x[1]))
    result = cvxprox.solve(problem, ProximalPoint(step=0.2), max_iter=2)
    result.subproblem().solve(solver=cp.CLARABEL)
    assert_allclose(x.value, result.primal(x), atol=1e-6)


@pytest.mark.parametrize("solver", [None, cp.CLARABEL, cp.SCS])
@pytest.mark.parametrize("mass", [1e-12, 1e-40, 1e-200])
def test_a_block_of_small_mass_keeps_its_relative_accuracy(mass, solver):
    cost, masses = np.array([[0.0, 1, 2], [3, 1, 0]]), np.array([1.0, mass])
    x = cp.Variable((2, 3), nonneg=True, value=np.outer(masses, np.ones(3) / 3))
    problem = cp.Problem(cp.Minimize(cp.vdot(cost, x)), [cp.sum(x, axis=1) == masses])
    cvxprox.solve(problem, ProximalPoint(d.KullbackLeibler(), 1.0), solver=solver, max_iter=3)
    assert_allclose(x.value, masses[:, None] * softmax(-3 * cost, axis=1), rtol=1e-10)


def test_entropic_steps_between_marginals_with_thin_tails_are_sinkhorns():
    grid = np.linspace(0, 1, 16)
    a, b = softmax(-60 * (grid - 0.2) ** 2), softmax(-20 * (grid - 0.7) ** 2)
    cost, x = np.subtract.outer(grid, grid) ** 2, cp.Variable((16, 16), nonneg=True)
    marginals = [cp.sum(x, axis=1) == a, cp.sum(x, axis=0) == b]
    problem = cp.Problem(cp.Minimize(cp.vdot(cost, x)), marginals)
    plan = path(problem, ProximalPoint(d.KullbackLeibler(), 8.0), x, np.outer(a, b), 5)[-1]
    kernel, g = -40 * cost, np.zeros(16)
    for _ in range(500):
        f = np.log(a) - logsumexp(kernel + g, axis=1)
        g = np.log(b) - logsumexp(kernel + f[:, None], axis=0)
    assert plan.min() < 1e-25
    assert_allclose(plan, np.exp(kernel + f[:, None] + g), rtol=1e-7)


@pytest.mark.parametrize("distance", [d.KullbackLeibler(), d.Burg()], ids=["kl", "burg"])
def test_a_poisson_likelihood_with_zero_counts(distance):
    blur = sp.diags_array([0.2, 0.6, 0.2], offsets=[-1, 0, 1], shape=(12, 12)).tocsr()
    counts = np.array([0, 0, 9, 31, 12, 0, 0, 0, 4, 22, 7, 0.0])
    x = cp.Variable(12, nonneg=True, value=np.ones(12))
    problem = cp.Problem(cp.Minimize(cp.sum(cp.kl_div(counts, blur @ x))))
    result = cvxprox.solve(problem, ProximalPoint(distance))
    assert result.status == cp.OPTIMAL and "default" not in result.message
    assert result.value == pytest.approx(problem.solve(solver=cp.CLARABEL), abs=1e-6)


def test_a_distance_acts_on_the_bound_that_a_domain_implies():
    x = cp.Variable(2, value=[1.0, 2.0])
    problem = cp.Problem(cp.Minimize(-cp.sum(cp.entr(x))))
    cvxprox.solve(problem, ProximalPoint(d.KullbackLeibler(), 1.0), max_iter=1)
    assert_allclose(x.value, np.sqrt(np.array([1, 2]) / np.e), rtol=1e-10)


def test_a_distance_that_acts_on_nothing_is_warned_of():
    x = cp.Variable(value=4.0)
    with pytest.warns(UserWarning, match="Burg acts on nothing"):
        cvxprox.solve(cp.Problem(cp.Minimize(x**2 / 2)), ProximalPoint(d.Burg(), 1.0), max_iter=1)
    assert x.value == pytest.approx(2)


def test_the_error_of_a_step_is_a_usable_bound_or_none():
    x = cp.Variable(2, nonneg=True, value=[1e9, 1.0])
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - [1e9, -1])))
    for distance in (d.KullbackLeibler(), d.Burg(), d.Euclidean()):
        x.value = np.array([1e9, 1.0])
        method = RescaledProximal(distance, 1e3, Summable(1e-3))
        errors = [i.step_error for i in cvxprox.solve(problem, method, max_iter=8).history]
        assert all(error is None or 0 <= error <= 2e9 for error in errors)
    assert errors[0] is not None


def test_newton_steps_finish_a_degenerate_image_from_the_conic_answer(monkeypatch):
    """The blur is wide enough to get stand-ins, and flat areas make the kinks' rows redundant."""
    monkeypatch.delattr("cvxprox._prox.solver.Solver._by_engine")
    blur = sp.diags_array([0.1, 0.25, 0.3, 0.25, 0.1], offsets=range(-2, 3), shape=(20, 20))
    scene = np.kron([[1, 30], [50, 0.5]], np.ones((10, 10)))
    counts = np.random.default_rng(0).poisson(blur @ scene @ blur)
    x = cp.Variable((20, 20), nonneg=True, value=np.full((20, 20), 20.0))
    variation = sum(cp.sum(cp.abs(cp.diff(x, axis=axis))) for axis in (0, 1))
    problem = cp.Problem(cp.Minimize(cp.sum(cp.kl_div(counts, blur @ x @ blur)) + variation / 30))
    result = cvxprox.solve(problem, ProximalPoint(d.Burg()))
    assert result.status == cp.OPTIMAL and result.conic_solves <= 2 * result.iterations
    assert result.value == pytest.approx(problem.solve(solver=cp.CLARABEL), rel=1e-6)


def test_the_subgradient_of_h_passes_through_long_cumulative_sums():
    n = 400
    x, start = cp.Variable(n), np.cos(np.arange(n))
    objective = cp.sum_squares(x) / 2 - cp.sum(cp.logistic(cp.cumsum(x)))
    step = path(cp.Problem(cp.Minimize(objective)), InertialDC(1.0), x, start, 1)[1]
    assert_allclose(2 * step, start + expit(start.cumsum())[::-1].cumsum()[::-1], rtol=1e-10)
