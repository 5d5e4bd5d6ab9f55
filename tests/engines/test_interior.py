"""Large smooth models, which interior steps solve without a conic solver."""

import cvxpy as cp
import numpy as np
import pytest
from models import solved

import cvxprox
from benchmarks.large import factorizations, trajectories
from benchmarks.suites import quadratic


@pytest.mark.parametrize(
    ("make", "published", "digits"),
    [
        (trajectories.orbit_raising, 1.525, 1e-3),  # Bryson and Ho
        (trajectories.hang_glider, 1248.0, 1e-3),  # Bulirsch and others
        (trajectories.catalyst_mixing, 0.0480557, 1e-4),  # Gunn and Thomas
    ],
)
def test_a_trajectory_has_its_published_value(make, published, digits):
    problem = make(1000)
    result = cvxprox.solve(problem)
    assert result.status == cp.OPTIMAL
    assert result.value == pytest.approx(published, rel=digits)
    assert max(np.max(c.violation()) for c in problem.constraints) <= 1e-6


@pytest.mark.parametrize("n", [400, 800])
def test_interior_steps_leave_the_saddle_of_a_singular_arc_by_themselves(n):
    result = cvxprox.solve(trajectories.catalyst_mixing(n))
    assert (result.status, result.conic_solves) == (cp.OPTIMAL, 0)
    assert result.value == pytest.approx(0.0480557, rel=1e-4)


def quickest_stop(n, distance, most, unit=1.0):
    """A mass with a bounded acceleration takes 2 sqrt(distance / most) from rest to rest."""
    x, v = trajectories.path(n, 0, distance), trajectories.path(n, 0, 0)
    a = trajectories.path(n, 0, 0, -most, most)
    span = cp.Variable(nonneg=True, value=unit)
    laws = trajectories.motion(span, (x, v), (v, a))
    ends = [x[0] == 0, v[0] == 0, v[n] == 0, x[n] == distance]
    return cp.Problem(cp.Minimize(span), laws + ends)


@pytest.mark.parametrize(("metre", "second"), [(1, 1), (1e6, 1e3), (1e-6, 1e-3), (1e-3, 1e2)])
def test_a_bang_bang_control_and_its_multiplier_in_any_units(metre, second):
    problem = quickest_stop(501, 9 * metre, metre / second**2, second)
    result = cvxprox.solve(problem)
    assert (result.status, result.conic_solves) == (cp.OPTIMAL, 0)
    assert result.value == pytest.approx(6 * second, rel=1e-5)
    price = result.shadow_price(problem.constraints[-1])
    assert price == pytest.approx(second / metre / 3, rel=1e-5)


def test_a_low_rank_fit_reaches_the_bound_of_eckart_and_young():
    random = np.random.default_rng(0)
    matrix = random.normal(size=(60, 3)) @ random.normal(size=(3, 40)) + random.random((60, 40))
    left, right = (cp.Variable(shape, value=random.random(shape)) for shape in [(60, 3), (3, 40)])
    result = solved(cp.Minimize(cp.sum_squares(left @ right - matrix)))
    assert result.value == pytest.approx((np.linalg.svdvals(matrix)[3:] ** 2).sum())


def test_a_large_saddle_is_left():
    x = cp.Variable(300, value=np.zeros(300))
    result = solved(cp.Minimize(cp.sum((x**2 - 1) ** 2)))
    assert result.value == pytest.approx(0, abs=1e-12)


def test_inequalities_that_leave_no_interior():
    # A flow that the limits on sulphur forbid is held at zero from both sides.
    result = cvxprox.solve(factorizations.pooling(30))
    assert (result.status, result.conic_solves) == (cp.OPTIMAL, 0)
    assert result.value > 1e4


def test_a_start_at_which_the_linearised_rows_conflict():
    # Waechter and Biegler's example, on which line searches alone fail.
    x, s, t = (cp.Variable(100, value=np.full(100, start)) for start in (-2.0, 3.0, 1.0))
    solved(cp.Minimize(cp.sum(x)), x**2 - s == 1, x - t == 0.5, s >= 0, t >= 0)
    assert x.value == pytest.approx(1)


def test_a_large_model_without_a_feasible_point():
    x = cp.Variable(300, value=np.linspace(1, 2, 300))
    result = cvxprox.solve(cp.Problem(cp.Minimize(cp.sum(x)), [x**2 == 4, cp.abs(x) <= 1]))
    assert result.status.startswith("infeasible")


def test_the_log_names_the_steps(capsys):
    cvxprox.solve(quickest_stop(101, 9, 1), verbose=True)
    assert "interior steps" in capsys.readouterr().out


def test_a_named_solver_still_gets_the_subproblems(capsys):
    result = cvxprox.solve(quickest_stop(101, 9, 1), solver="CLARABEL", verbose=True)
    assert result.status == cp.OPTIMAL and result.conic_solves > 0
    assert "interior steps" not in capsys.readouterr().out


def test_a_re_solve_keeps_the_active_set(capsys):
    problem, distance = quickest_stop(501, 9, 1), cp.Parameter(value=9.0)
    *rest, last = problem.constraints
    problem = cp.Problem(problem.objective, [*rest, last.args[0] == distance])
    cvxprox.solve(problem)
    distance.value = 9.3025
    result = cvxprox.solve(problem, verbose=True)
    assert result.value == pytest.approx(6.1, rel=1e-5) and result.iterations <= 4
    assert "interior steps" not in capsys.readouterr().out


def test_the_clock_is_read_before_each_factorisation(monkeypatch):
    from cvxprox._conic import solver
    from cvxprox._kkt.saddle import SaddlePoint

    count, factor, clock = [0], SaddlePoint.factor, solver.time.perf_counter

    def slow(*args, **options):
        count[0] += 1
        return factor(*args, **options)

    monkeypatch.setattr(SaddlePoint, "factor", slow)
    monkeypatch.setattr(solver.time, "perf_counter", lambda: clock() + 1000 * count[0])
    result = cvxprox.solve(trajectories.hang_glider(100), time_limit=4500)
    assert result.status == cp.USER_LIMIT and "time limit" in result.message
    assert count[0] in (5, 6)


def test_a_convex_model_with_hundreds_of_weakly_active_rows_is_finished():
    case = quadratic.model(quadratic.FAMILIES["degenerate"], 2000)
    result = cvxprox.solve(case.problem)
    assert result.status == cp.OPTIMAL and result.conic_solves <= 4
    assert case.error() <= 1e-9


def test_a_speed_limit_that_binds_weakly_along_an_arc():
    result = cvxprox.solve(trajectories.slalom(500))
    assert (result.status, result.conic_solves) == (cp.OPTIMAL, 0)
    assert result.value == pytest.approx(6.4837, rel=1e-4)  # IPOPT has 6.48385 on 300 intervals
