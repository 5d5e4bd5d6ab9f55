"""What reaches the conic solver, CVXPY's habits, and distances that differ by variable."""

import pickle
from concurrent.futures import ProcessPoolExecutor

import cvxpy as cp
import numpy as np
import pytest
import scs
from numpy.testing import assert_allclose

import cvxprox
from cvxprox import ProximalPoint, atoms
from cvxprox.distances import Bregman, Burg, Euclidean, KullbackLeibler, ReverseKL


def budget():
    """The answer is (0.75, 0.25, 0), with the value 1.125."""
    x = cp.Variable(3, nonneg=True, value=np.full(3, 1 / 3))
    return cp.Problem(cp.Minimize(cp.sum_squares(x - [1, 0.5, -1])), [cp.sum(x) == 1])


def first_step(problem, method):
    cvxprox.solve(problem, method, max_iter=1)
    return np.concatenate([np.ravel(variable.value) for variable in problem.variables()])


@pytest.mark.parametrize(
    "method",
    [
        ProximalPoint(Burg(), 0.05),
        cvxprox.ProximalMultipliers(0.05),
        cvxprox.RescaledProximal(step=0.05),
    ],
    ids=repr,
)
def test_each_step_of_a_published_method_is_a_conic_solve(method):
    result = cvxprox.solve(budget(), method, max_iter=5)
    assert result.conic_solves >= result.iterations == 5


def test_a_named_solver_gets_each_step_of_the_default_and_each_warm_solve():
    x, radius = cp.Variable(2, value=[2.0, 1]), cp.Parameter(value=1.0)
    problem = cp.Problem(cp.Minimize(cp.sum(x)), [cp.sum_squares(x) == radius])
    for radius.value in (1.0, 1.1):
        result = cvxprox.solve(problem, solver="CLARABEL")
        assert result.status == cp.OPTIMAL and result.conic_solves >= result.iterations


def test_scs_is_set_up_once_and_starts_from_its_last_iterate(monkeypatch):
    solve, calls = scs.SCS.solve, []

    def noting(self, warm_start=True, **start):
        calls.append((self, warm_start and set(start) == set("xys")))
        return solve(self, warm_start, **start)

    monkeypatch.setattr(scs.SCS, "solve", noting)
    cvxprox.solve(budget(), ProximalPoint(step=0.05), solver="SCS", max_iter=5)
    assert all(solver is calls[-5][0] and is_warm for solver, is_warm in calls[-4:])


@pytest.mark.parametrize(
    ("arguments", "options"),
    [
        (("SCS",), {"eps": 1e-7}),
        ((), {"solver": "OSQP", "eps_abs": 1e-7, "canon_backend": "SCIPY"}),
        ((), {"solver_path": ["NO_SUCH_SOLVER", ("CLARABEL", {"tol_feas": 1e-9})]}),
    ],
)
def test_a_call_of_cvxpys_works_with_the_method_added(arguments, options):
    assert budget().solve(*arguments, method="cvxprox", **options) == pytest.approx(1.125)


@pytest.mark.parametrize("solver", ["HIGHS", "OSQP", "SCIPY"])
def test_another_solvers_verdict_names_the_rows(solver):
    x = cp.Variable(2, nonneg=True)
    rows = [(cp.sum(x) <= 1).set_label("stock"), (x[0] + 2 * x[1] >= 5).set_label("orders")]
    result = cvxprox.solve(cp.Problem(cp.Minimize(x[0]), rows), solver=solver)
    assert (
        result.status == cp.INFEASIBLE and "stock" in result.message and "orders" in result.message
    )


def test_a_solver_of_quadratic_programs_takes_huber():
    x = cp.Variable()
    problem = cp.Problem(cp.Minimize(cp.huber(x - 4) + cp.square(x)))
    assert cvxprox.solve(problem, solver="OSQP").value == pytest.approx(6)


def test_plain_cvxpy_takes_cosh():
    assert cp.Problem(cp.Minimize(atoms.cosh(cp.Variable() - 2))).solve() == pytest.approx(1)


def test_slices_have_their_own_distances():
    x = cp.Variable(4, nonneg=True, value=np.full(4, 3.0))
    distance = {x[0]: KullbackLeibler(), x[2:3]: Burg(), x[3]: ReverseKL()}
    found = first_step(cp.Problem(cp.Minimize(cp.sum(x))), ProximalPoint(distance, 2.0))
    assert_allclose(found, [3 * np.exp(-2), 1, 3 / 7, 1])


def test_a_kernel_of_the_whole_line_may_act_on_one_variable():
    u, v = cp.Variable(value=0.0), cp.Variable(value=0.0)
    method = ProximalPoint({u: Bregman(atoms.cosh), v: Euclidean()}, 2.0)
    assert_allclose(first_step(cp.Problem(cp.Minimize(u + v)), method), [np.arcsinh(-2), -2])


def test_a_key_that_is_no_slice_is_refused():
    x = cp.Variable(2, nonneg=True, value=[1.0, 1])
    with pytest.raises(cvxprox.ModelError, match="slice"):
        first_step(cp.Problem(cp.Minimize(cp.sum(x))), ProximalPoint({2 * x: Burg()}, 1.0))


def test_each_coordinate_may_have_its_own_step():
    x = cp.Variable(2, value=[1.0, 1])
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x) / 2))
    assert_allclose(first_step(problem, ProximalPoint(step=[1, 3])), [1 / 2, 1 / 4])


def test_a_kernel_may_have_a_length_of_its_own():
    x, metric = cp.Variable(4, value=np.zeros(4)), np.eye(4) + 1
    method = ProximalPoint(Bregman(lambda u: cp.quad_form(u, metric) / 2), 5.0)
    assert_allclose(first_step(cp.Problem(cp.Minimize(cp.sum(x))), method), -np.ones(4))


def test_the_constraint_of_a_zone_gets_its_multiplier():
    x = cp.Variable(2, value=np.zeros(2))
    disc = cp.sum_squares(x) <= 4
    method = ProximalPoint(Bregman(lambda u: -cp.log(4 - cp.sum_squares(u))), 1e3)
    result = cvxprox.solve(cp.Problem(cp.Minimize(x[0]), [disc]), method, tol=1e-4)
    assert result.status == cp.OPTIMAL and disc.dual_value == pytest.approx(0.25, abs=1e-3)


@pytest.mark.parametrize("method", [None, cvxprox.ProximalMultipliers(5.0)], ids=repr)
def test_a_variational_inequality_on_a_circle(method):
    x = cp.Variable(2, value=[0.2, 0.9])
    circle = cp.sum_squares(x) == 1
    F = np.array([[1, 0.5], [-0.5, 1]]) @ x - [0.5, 3]
    assert cvxprox.VariationalInequality(F, x, [circle]).solve(method).status == cp.OPTIMAL
    assert_allclose([*x.value, circle.dual_value], [0, 1, 1], atol=1e-6)


def test_the_yosida_map_pickles_after_use():
    gradient = cvxprox.yosida(cp.Problem(cp.Minimize(cp.abs(cp.Variable()))), 1.0)
    assert gradient(0.5) == pytest.approx(0.5)
    assert pickle.loads(pickle.dumps(gradient))(3.0) == pytest.approx(1)


class Overheated(Exception):
    def __init__(self, degrees, where):
        super().__init__(f"{degrees} degrees in the {where}")


def furnace(t):
    if t > 1:
        raise Overheated(t, "core")
    return t * t


def test_an_error_that_cannot_be_unpickled_ends_one_run_and_not_the_pool():
    t = cp.Variable(bounds=[-2, 4], value=-1.0)
    with ProcessPoolExecutor(1) as pool:
        problem = cp.Problem(cp.Minimize(atoms.function(furnace, t)))
        result = cvxprox.solve(problem, starts=6, executor=pool)
    assert result.status == cp.OPTIMAL and any("core" in run.message for run in result.runs)
