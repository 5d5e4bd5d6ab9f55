"""Statuses and guarantees say no more, and no less, than is true."""

import cvxpy as cp
import numpy as np
import pytest
from models import solve

import cvxprox
from cvxprox._conic.solver import ConicSolver

STATIONARY_AT_ZERO = {
    "maximum": (lambda x: (cp.sum_squares(x) - 1) ** 2, lambda x: [], 0),
    "saddle": (lambda x: x[0] ** 2 - x[1] ** 2 + x[1] ** 4, lambda x: [], -0.25),
    "product": (lambda x: x[0] * x[1], lambda x: [cp.sum_squares(x) <= 2], -1),
    "corner": (lambda x: -x[0] * x[1], lambda x: [x >= 0, x <= 1], -1),
    "on a curve": (lambda x: x[1], lambda x: [x[1] == x[0] ** 4 - 2 * x[0] ** 2], -1),
    "monkey saddle": (lambda x: x[0] * (x[0] ** 2 - 3 * x[1] ** 2), lambda x: [x @ x <= 1], -1),
    "flat maximum": (lambda x: x[0] ** 6 - 1.5 * x[0] ** 4 + x[1] ** 2, lambda x: [], -0.5),
    "flat in a box": (lambda x: -cp.sum(x**4), lambda x: [cp.abs(x) <= 1], -2),
    "flat in a disc": (lambda x: -((x[0] * x[1]) ** 2), lambda x: [cp.norm(x) <= 1], -0.25),
    "flat corner": (lambda x: -x[0] * x[1] * x[1], lambda x: [x >= 0, cp.sum(x) <= 3], -4),
    "kink": (lambda x: cp.sum_squares(x) - 2 * cp.norm1(x), lambda x: [], -2),
}


@pytest.mark.parametrize("name", STATIONARY_AT_ZERO)
def test_the_default_leaves_a_point_that_is_only_stationary(name):
    objective, constraints, least = STATIONARY_AT_ZERO[name]
    x = cp.Variable(2, value=np.zeros(2))
    result = solve(cp.Minimize(objective(x)), *constraints(x))
    assert result.status == cp.OPTIMAL
    assert result.value == pytest.approx(least, abs=1e-7)


def test_a_published_method_does_not_call_a_maximum_a_local_minimum():
    x = cp.Variable(value=0.0)
    result = solve(cp.Minimize(x**4 - x**2), algorithm=cvxprox.InertialDC(step=0.1))
    assert (x.value, result.guarantee) == (pytest.approx(0), "stationary")


def test_a_minimum_that_is_not_strict_is_not_called_local():
    x = cp.Variable(2)
    assert solve(cp.Minimize((x[0] * x[1] - 1) ** 2)).guarantee == "stationary"


@pytest.mark.parametrize("objective", [cp.sum_squares, cp.prod])
def test_conflicting_convex_constraints_are_proved_so_and_named(objective):
    x = cp.Variable(3)
    ball, plane = (cp.norm(x) <= 1).set_label("ball"), (cp.sum(x) == 5).set_label("plane")
    result = solve(cp.Minimize(objective(x)), ball, plane, (x[0] <= 9).set_label("idle"))
    assert (result.status, result.value, x.value) == (cp.INFEASIBLE, np.inf, None)
    assert [name in result.message for name in ("ball", "plane", "idle")] == [True, True, False]


def test_the_duals_of_an_infeasible_model_are_a_certificate():
    x = cp.Variable(2)
    low, high = x >= 1, cp.sum(x) <= 1
    assert solve(cp.Minimize(0), low, high).status == cp.INFEASIBLE
    assert high.dual_value > 0
    assert low.dual_value == pytest.approx([high.dual_value] * 2, rel=1e-5)


def test_a_nonconvex_conflict_is_local_evidence_only():
    x = cp.Variable(2)
    curve, disc = (x[0] * x[1] >= 4).set_label("curve"), (x @ x <= 1).set_label("disc")
    result = solve(cp.Maximize(x[0]), curve, disc)
    assert (result.status, result.value) == (cp.INFEASIBLE_INACCURATE, -np.inf)
    assert ["curve" in result.message, "disc" in result.message] == [True, True]
    assert curve.dual_value is None


def test_a_local_minimum_of_the_violation_is_never_called_infeasible():
    x = cp.Variable(value=1.0)
    result = solve(cp.Minimize(x**2), x * x * x - 3 * x + 3 == 0)  # its only root is below -2
    assert result.status in (cp.OPTIMAL, cp.INFEASIBLE_INACCURATE)
    assert result.status != cp.OPTIMAL or x.value == pytest.approx(-2.1038034)


@pytest.mark.parametrize(
    ("term", "status"),
    [
        (lambda t: t, cp.UNBOUNDED),
        (lambda t: -cp.log(t), cp.UNBOUNDED_INACCURATE),
        (lambda t: -(t**2), cp.UNBOUNDED_INACCURATE),
        (lambda t: -cp.abs(t), cp.UNBOUNDED_INACCURATE),
        (lambda t: t + cp.nlp.tanh(t) / 2, cp.UNBOUNDED_INACCURATE),
    ],
)
def test_an_unbounded_model_names_what_diverges(term, status):
    runaway, tame = cp.Variable(name="runaway"), cp.Variable(name="tame")
    result = solve(cp.Minimize(term(runaway) + (tame - 1) ** 2))
    assert (result.status, result.value) == (status, -np.inf)
    assert ["runaway" in result.message, "tame" in result.message] == [True, False]
    assert result.iterations < 200


def test_a_minimiser_without_multipliers_is_not_called_optimal_at_a_wrong_value():
    """Problem 13 of Hock and Schittkowski, whose feasible set has a cusp at the solution."""
    x = cp.Variable(2, nonneg=True)
    gap = 1 - x[0]
    result = solve(cp.Minimize((x[0] - 2) ** 2 + x[1] ** 2), gap * gap * gap >= x[1])
    assert result.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)
    assert result.value == pytest.approx(1, abs=1e-6 if result.status == cp.OPTIMAL else 1e-2)


def test_complementarity_constraints():
    x = cp.Variable(2, nonneg=True)
    result = solve(cp.Minimize(cp.sum_squares(x - 1)), x[0] * x[1] == 0)
    assert (result.status, result.value) == (cp.OPTIMAL, pytest.approx(1))


STEEP = {"sqrt": cp.sqrt, "entr": cp.entr, "0.3": lambda u: u**0.3, "0.8": lambda u: u**0.8}
NEAR_AN_EDGE = [[3, 1], [3, 3 - 1e-14], [5, 4.99], [-2, -9]]


def along_an_edge(function, start, epigraph):
    """The least value is at u = 0, where an infinite slope must not hide the slope along v."""
    x, top = cp.Variable(2, value=np.array(start, dtype=float)), cp.Variable()
    u, v = x[0] - x[1], x[0] + x[1] - 1
    cost = 3 * function(u) + v**4 + v**2 + (u + 1) ** 2
    return x, solve(cp.Minimize(top), cost <= top) if epigraph else solve(cp.Minimize(cost))


@pytest.mark.parametrize("epigraph", [False, True])
@pytest.mark.parametrize("start", NEAR_AN_EDGE)
@pytest.mark.parametrize("name", STEEP)
def test_a_minimiser_on_the_steep_edge_of_a_domain(name, start, epigraph):
    x, result = along_an_edge(STEEP[name], start, epigraph)
    assert result.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)
    assert x.value == pytest.approx([0.5, 0.5], abs=1e-5)


@pytest.mark.parametrize("epigraph", [False, True])
@pytest.mark.parametrize("start", NEAR_AN_EDGE)
def test_the_pole_of_a_logarithm_is_no_minimiser(start, epigraph):
    assert along_an_edge(cp.log, start, epigraph)[1].status == cp.UNBOUNDED_INACCURATE


@pytest.mark.parametrize("ripple", [0, 1])
@pytest.mark.parametrize("log", [cp.log, cp.log1p])
def test_the_pole_of_a_quotient_is_no_maximiser(log, ripple):
    x, y = cp.Variable(pos=True), cp.Variable(pos=True)
    gain = log(x / y) + cp.nlp.sin(y) if ripple else log(x / y)
    result = cvxprox.solve(cp.Problem(cp.Maximize(gain), [x <= 3, y <= 4]))
    assert result.status == cp.UNBOUNDED_INACCURATE


HIDDEN_POLES = {
    "root": lambda u: cp.log(cp.sqrt(u)),
    "power": lambda u: cp.log(u**1.5),
    "square": lambda u: cp.log(u**2),
    "quotient": lambda u: -cp.log1p(cp.log1p(1 / cp.sqrt(u))),
    "faint": lambda u: -((1 / cp.sqrt(u)) ** 0.05),
}


@pytest.mark.parametrize("name", HIDDEN_POLES)
def test_a_pole_behind_a_power_is_no_minimiser(name):
    x, q = cp.Variable(), cp.Variable(bounds=[1, 3])
    u = x - q + 1.3
    assert solve(cp.Minimize(HIDDEN_POLES[name](u)), u <= 0.9).status == cp.UNBOUNDED_INACCURATE


@pytest.mark.parametrize("guard", [lambda u: u >= 1e-14, lambda u: cp.sqrt(u) >= 1e-7])
def test_a_constraint_next_to_a_pole_holds_the_minimiser(guard):
    u = cp.Variable()
    result = solve(cp.Minimize(cp.log(cp.sqrt(u)) + cp.nlp.sin(u)), u <= 0.9, guard(u))
    assert result.status == cp.OPTIMAL
    assert result.value == pytest.approx(np.log(1e-7))


@pytest.mark.parametrize("power", [0.05, 0.3])
def test_a_steep_root_gives_up_all_its_value_on_the_edge(power):
    u, q = cp.Variable(), cp.Variable(bounds=[1, 3])
    result = solve(cp.Minimize(u**power + q), u <= 0.9)
    assert (result.status, result.value) == (cp.OPTIMAL, pytest.approx(1, abs=1e-8))


@pytest.mark.parametrize("unit", [1, 1e-7])
def test_the_price_of_a_root_that_is_zero_may_be_anything(unit):
    u, price = cp.Variable(), cp.Variable(bounds=[1, 3])
    result = solve(cp.Minimize(price * cp.sqrt(u / unit)), u <= 0.9 * unit, max_iter=60)
    assert (result.status, result.value) == (cp.OPTIMAL, pytest.approx(0, abs=1e-8))


@pytest.mark.parametrize("affine", [False, True])
def test_slopes_outside_a_domain_give_no_units(affine):
    x, v, top = cp.Variable(), cp.Variable(bounds=[1, 1.2]), cp.Variable()
    u = x - v if affine else x
    result = solve(cp.Minimize(top), x <= (1.5 if affine else 0.9), cp.log(u**1.5 + 1e-9) <= top)
    assert (result.status, result.value) == (cp.OPTIMAL, pytest.approx(np.log(1e-9)))


@pytest.mark.parametrize("power", [1, 1.5])
def test_the_pole_of_a_reciprocal_is_no_minimiser(power):
    x, y = cp.Variable(bounds=[0, 3]), cp.Variable(bounds=[-1, 0.9])
    cost = (x - y + 0.5) * (1 - x) - cp.inv_pos((x + y) ** power)
    assert solve(cp.Minimize(cost)).status == cp.UNBOUNDED_INACCURATE


@pytest.mark.parametrize("start", [(-1.0, 1.0), (2.0, 1.0), (None, None)])
@pytest.mark.parametrize("slope", [0, 1])
def test_a_curvature_without_limit_hides_no_slope_along_its_edge(slope, start):
    x, y = (cp.Variable(value=value) for value in start)
    result = solve(cp.Minimize((x + y) ** 1.5 + slope * (x + y) + cp.nlp.sin(x - y)), max_iter=60)
    assert (result.status, result.value) == (cp.OPTIMAL, pytest.approx(-1, abs=1e-8))


def test_a_convex_valley_that_falls_like_a_logarithm_has_no_minimiser():
    x = cp.Variable(2, nonneg=True)
    result = solve(cp.Minimize((x[0] - x[1]) ** 2 - cp.log1p(x[1])))
    assert result.status in (cp.USER_LIMIT, cp.UNBOUNDED_INACCURATE)


def test_a_fit_that_tends_to_a_line_is_not_called_optimal():
    t, (a, k, c) = np.linspace(0, 1, 40), (cp.Variable(value=v) for v in (-5.0, -1.0, 5.0))
    misfit = a * cp.exp(-k * t) + c - 5 * np.exp(-3 * t)
    assert solve(cp.Minimize(cp.sum_squares(misfit)), max_iter=400).status != cp.OPTIMAL


def test_a_divisor_without_a_start_gets_no_runaway_unit():
    x, y = cp.Variable(bounds=[0.1, 0.9]), cp.Variable(nonneg=True)
    result = solve(cp.Minimize((x / (1e6 * y) + 1) ** 2 + 1e6 * y + x))
    ratio = np.roots([2, 2, 0, -0.1]).real.max()  # x / (1e6 y), from the stationarity in y
    assert result.status == cp.OPTIMAL
    assert result.value == pytest.approx((ratio + 1) ** 2 + 0.1 / ratio + 0.1)


def test_the_shift_of_a_log_sum_exp_is_no_constant_to_take_a_unit_from():
    x, y = cp.Variable(nonneg=True), cp.Variable(bounds=[0, 3e-6])
    soft = cp.log_sum_exp(cp.hstack([1e6 * (x + y) + 3, 1e6 * y]))
    assert solve(cp.Minimize(soft**1.5 + cp.log(1e6 * y))).status == cp.UNBOUNDED_INACCURATE


@pytest.mark.parametrize("start", [None, 1.5, 10.0])
def test_a_domain_that_is_only_touched_holds_nothing_back(start):
    x = cp.Variable(value=start)
    result = solve(cp.Minimize(cp.sqrt((x - 1) * (x - 1)) / 2 + x + x**2 / 20))
    assert (result.status, x.value) == (cp.OPTIMAL, pytest.approx(-5))


def test_a_bound_that_lies_on_a_pole_holds_no_minimiser():
    x, y = cp.Variable(), cp.Variable()
    cost = cp.pos(x / 1e-6 - y + 0.5) ** 1.5 * (x / 1e-6) + 1 - cp.inv_pos(cp.nlp.tanh(y))
    result = solve(cp.Minimize(cost), x >= 0, y >= 0, y <= 0.9, cp.log(x / 1e-6) + y <= 0.2)
    assert result.status == cp.UNBOUNDED_INACCURATE


def test_a_variable_takes_its_unit_from_what_it_is_added_to():
    x, y = cp.Variable(), cp.Variable(nonneg=True)
    result = solve(cp.Minimize(cp.abs(x + 1e-6) * x**2 - x + (x - 1e6 * y) ** 2))
    assert result.status == cp.OPTIMAL
    assert x.value == pytest.approx(3**-0.5, rel=1e-5)


@pytest.mark.parametrize("start", [None, [-3.0, 2.0], [0.0, 0.0], [1.0, 5.0]])
def test_every_iterate_is_inside_the_domains(start):
    x, seen = cp.Variable(2, value=start), []
    cost = x[0] * x[1] + x[0] - cp.log(x[0] - x[1]) - cp.log(x[1])
    result = solve(cp.Minimize(cost), callback=lambda _: seen.append(cost.value))
    a, b = x.value
    assert result.status == cp.OPTIMAL
    assert np.isfinite(seen).all()
    assert (b + 1 - 1 / (a - b), a + 1 / (a - b) - 1 / b) == pytest.approx((0, 0), abs=1e-7)


@pytest.mark.parametrize("side", [1, -1])
def test_a_divisor_keeps_the_sign_of_its_start(side):
    x = cp.Variable(value=5.0 * side)
    solve(cp.Minimize((x + 4 / x) ** 2))
    assert x.value == pytest.approx(2 * side)


def test_the_default_start_is_repeatable():
    def run():
        x = cp.Variable(4)
        return solve(cp.Minimize(cp.sum(cp.nlp.sin(7 * x)) + cp.prod(x) ** 2)).primal(x)

    assert (run() == run()).all()


@pytest.fixture
def failing(monkeypatch):
    """The names of the conic solvers that are to fail."""
    names, working = set(), ConicSolver._direct

    def direct(self, name, *arguments, **options):
        if name in names:
            raise RuntimeError("out of order")
        return working(self, name, *arguments, **options)

    monkeypatch.setattr(ConicSolver, "_direct", direct)
    return names


@pytest.mark.parametrize("convex", [True, False])
def test_scs_takes_over_from_clarabel(failing, convex):
    failing.add(cp.CLARABEL)
    x = cp.Variable(2)
    disc = cp.norm(x) <= 1 if convex else cp.sum_squares(x) == 1
    result = solve(cp.Maximize(3 * x[0] + 4 * x[1] - cp.norm1(x - 9)), disc)
    assert (result.status, result.value) == (cp.OPTIMAL, pytest.approx(41**0.5 - 18))


@pytest.mark.parametrize("objective", [cp.norm1, cp.prod])
def test_a_solver_error_when_both_fail(failing, objective):
    failing.update([cp.CLARABEL, cp.SCS])
    x = cp.Variable(2, value=[3.0, 1.0])
    with pytest.raises(cp.SolverError, match="CLARABEL and SCS failed"):
        solve(cp.Minimize(objective(x)), cp.norm(x - 2) <= 1)
    assert list(x.value) == [3, 1]


def test_a_solver_that_claims_too_much_is_not_believed():
    x = cp.Variable(3)
    sloppy = {"tol_feas": 0.1, "tol_gap_abs": 0.1, "tol_gap_rel": 0.1}
    result = solve(cp.Minimize(cp.log_sum_exp(x) + cp.norm(x - 1)), x >= 2, solver_options=sloppy)
    assert result.value == pytest.approx(2 + np.log(3) + 3**0.5, abs=1e-8)


def test_a_fit_whose_gradient_drowns_in_rounding_is_kept():
    """Meyer's thermistor data, and its certified least sum of squares."""
    resistance = [34780, 28610, 23650, 19630, 16370, 13720, 11540, 9744]
    resistance += [8261, 7030, 6005, 5147, 4427, 3820, 3307, 2872]
    x, temperature = cp.Variable(3, value=[0.02, 4000.0, 250.0]), 50.0 + 5 * np.arange(16)
    fitted = x[0] * cp.exp(x[1] / (temperature + x[2]))
    result = solve(cp.Minimize(cp.sum_squares(fitted - np.array(resistance))))
    assert result.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)
    assert result.value == pytest.approx(87.945855171, rel=1e-9)


def test_a_minimiser_at_the_tip_of_a_root_of_squares():
    """A point that weighs more than all the others together is the Fermat-Weber point."""
    a, b = cp.Variable(), cp.Variable()
    towns = [(0, 0, 5), (1, 0, 1), (0, 1, 1), (3, 4, 1)]
    result = solve(cp.Minimize(sum(w * cp.sqrt((a - p) ** 2 + (b - q) ** 2) for p, q, w in towns)))
    assert (result.status, result.value) == (cp.OPTIMAL, pytest.approx(7, abs=1e-7))


def test_a_minimiser_at_the_tip_of_a_norm_in_an_equality():
    x, t = cp.Variable(2), cp.Variable()
    graph = t == cp.norm(x - 1)
    result = solve(cp.Minimize(t + x[0] / 10), graph)
    assert (result.status, result.value) == (cp.OPTIMAL, pytest.approx(0.1))
    assert graph.dual_value == pytest.approx(-1)


FAR_OUT = {
    "exp": (lambda x, y: (cp.exp(x), [x >= 30]), np.exp(30)),
    "cube": (lambda x, y: (x**3, [x >= 1e4]), 1e12),
    "square": (lambda x, y: (y, [x**2 <= y, x >= 1e7]), 1e14),
    "root": (lambda x, y: (-x, [x**2 <= y, y <= 1e16]), -1e8),
    "log": (lambda x, y: (x, [cp.log(x) >= 25]), np.exp(25)),
    "inverse": (lambda x, y: (cp.inv_pos(x), [x <= 1e-6]), 1e6),
    "tiny inverse": (lambda x, y: (cp.inv_pos(x), [x <= 1e-8]), 1e8),
}


@pytest.mark.parametrize("name", FAR_OUT)
def test_convex_models_whose_cones_hold_huge_numbers(name):
    """Clarabel calls these infeasible, or solves them to two digits."""
    model, least = FAR_OUT[name]
    objective, constraints = model(cp.Variable(), cp.Variable())
    result = solve(cp.Minimize(objective), *constraints)
    assert (result.status, result.value) == (cp.OPTIMAL, pytest.approx(least, rel=1e-7))


def test_a_linear_program_whose_feasible_points_are_far_away():
    x = cp.Variable(20)
    result = solve(cp.Minimize(x[-1]), x[0] >= 1, x[1:] >= 4 * x[:-1])
    assert (result.status, result.value) == (cp.OPTIMAL, pytest.approx(4.0**19))


def test_a_small_term_beside_a_huge_one():
    x, y = cp.Variable(), cp.Variable()
    assert solve(cp.Minimize(cp.exp(x) + (y - 2) * (y - 2)), x >= 30).status == cp.OPTIMAL
    assert y.value == pytest.approx(2)


@pytest.mark.parametrize("atom", [cp.log, cp.sqrt, lambda x: -(x**6)])
def test_a_domain_that_is_in_conflict_is_named(atom):
    x = cp.Variable()
    result = solve(cp.Maximize(atom(x)), x <= -1)
    assert result.status == cp.INFEASIBLE
    assert "the domain of" in result.message


def test_the_reading_of_a_cube_is_explained_when_it_makes_a_model_infeasible():
    x = cp.Variable()
    assert "Write the power as a product" in solve(cp.Minimize(x**2), x**3 <= -8).message


@pytest.mark.parametrize("start", [None, [0.0, 0.0, 1.0]])
def test_a_quasinorm_on_a_simplex_ends_at_a_vertex(start):
    x, weights = cp.Variable(3, value=start), np.array([1, 2, 3])
    result = solve(cp.Minimize(cp.pnorm(x, 0.5)), weights @ x == 1, x >= 0)
    assert result.status == cp.OPTIMAL
    assert np.sort(weights * x.value) == pytest.approx([0, 0, 1], abs=1e-9)


def test_l1_minus_l2_leaves_zero_along_an_axis():
    x = cp.Variable(50, value=np.zeros(50))
    result = solve(cp.Minimize(cp.sum_squares(x) + cp.norm1(x) - 1.5 * cp.norm2(x)))
    assert result.value == pytest.approx(-1 / 16)


def test_a_linear_program_with_a_distant_optimum_is_not_called_unbounded():
    x = cp.Variable(35, nonneg=True)
    result = solve(cp.Maximize(x[-1]), x[0] <= 1, x[1:] <= 2 * x[:-1])
    assert (result.status, result.value) == (cp.OPTIMAL, pytest.approx(2.0**34))


def test_a_bound_just_short_of_infinity_holds():
    x = cp.Variable()
    result = solve(cp.Maximize(x), x <= 5e19)
    assert (result.status, result.value) == (cp.OPTIMAL, pytest.approx(5e19))


@pytest.mark.parametrize("bound", [1e20, 6e23, np.inf])
def test_a_bound_that_is_taken_for_infinite_is_named(bound):
    x = cp.Variable()
    result = solve(cp.Maximize(x), (x <= bound).set_label("mole"))
    assert result.status == (cp.UNBOUNDED if bound == np.inf else cp.UNBOUNDED_INACCURATE)
    assert ("mole" in result.message) == (bound < np.inf)


def test_a_matrix_inequality_with_a_distant_solution_is_not_proved_infeasible():
    X = cp.Variable((2, 2), symmetric=True)
    result = solve(cp.Minimize(X[1, 1]), X >> 0, X[0, 1] == 1e6, X[0, 0] <= 1)
    assert result.value == pytest.approx(1e12)


ABOVE_A_PARABOLA = {
    "cone": lambda x, y: cp.SOC(y + 1, cp.hstack([y - 1, 2 * x])),
    "norm": lambda x, y: cp.norm(cp.hstack([y - 1, 2 * x])) <= y + 1,
    "mean": lambda x, y: cp.geo_mean(cp.hstack([y, 1])) >= x,
}


@pytest.mark.parametrize("far", [1e6, 1e8, 1e11])
@pytest.mark.parametrize("name", ABOVE_A_PARABOLA)
def test_a_rotated_cone_with_a_distant_solution_is_not_proved_infeasible(name, far):
    x, y = cp.Variable(), cp.Variable()
    result = solve(cp.Minimize(y), ABOVE_A_PARABOLA[name](x, y), x >= far)
    if name == "mean":
        assert (result.status, result.value) == (cp.OPTIMAL, pytest.approx(far**2))
    else:  # the cone that the user wrote has lost the digits that tell y + 1 from y - 1
        assert result.status in (cp.USER_LIMIT, cp.INFEASIBLE_INACCURATE)


@pytest.mark.parametrize("gap", [1e-4, 1.0, 1e6])
def test_a_plane_that_misses_a_ball_is_proved_to(gap):
    """Some entries of this certificate are tiny, and are no tilts."""
    x, normal = cp.Variable(50), np.geomspace(1e-4, 1, 50)
    beyond = normal @ x >= (1 + gap) * np.linalg.norm(normal)
    assert solve(cp.Minimize(cp.sum(x)), cp.norm(x) <= 1, beyond).status == cp.INFEASIBLE


def test_a_conflict_in_a_corner_of_a_matrix_is_proved():
    X = cp.Variable((5, 5), PSD=True)
    corner = [X[0, 1] == 0.9, X[1, 2] == 0.9, X[0, 2] == 0]
    assert solve(cp.Minimize(cp.sum(X)), cp.diag(X) == 1, *corner).status == cp.INFEASIBLE


def test_an_optimal_start_needs_no_help_from_the_solver():
    x = cp.Variable(2, value=[1.0, 2.0])
    assert solve(cp.Minimize(cp.sum_squares(x - [1, 2])), x <= 1e19).status == cp.OPTIMAL


@pytest.mark.parametrize(
    ("model", "infimum"),
    [
        (lambda x, y: [cp.Minimize(1 + x), x * y >= 1, y >= 0], 1),
        (lambda x, y: [cp.Minimize(x**2 + (x * y - 1) ** 2)], 0),
        (lambda x, y: [cp.Minimize(cp.log_sum_exp(cp.hstack([0, -y])))], 0),
        (lambda x, y: [cp.Minimize(cp.inv_pos(y))], 0),
    ],
)
def test_an_infimum_that_is_not_attained(model, infimum):
    result = solve(*model(cp.Variable(value=1.0), cp.Variable(name="far", value=2.0)))
    assert result.status == cp.USER_LIMIT and result.iterations <= 200
    assert result.message.startswith("far") and "not attained" in result.message
    assert result.value == pytest.approx(infimum, abs=1e-5)


def test_a_decay_rate_that_no_lyapunov_matrix_attains():
    jordan, rate = np.array([[0, 1.0], [0, 0]]), cp.Variable(value=5.0)
    P = cp.Variable((2, 2), symmetric=True, value=np.eye(2))
    result = solve(cp.Minimize(rate), jordan.T @ P + P @ jordan << 2 * rate * P, P >> np.eye(2))
    assert result.status == cp.USER_LIMIT and "not attained" in result.message
    assert 0 < result.value < 0.01


def test_a_limit_of_ones_own_lets_a_creeping_run_go_on():
    x, y = cp.Variable(value=1.0), cp.Variable(value=2.0)
    assert solve(cp.Minimize(x**2 + (x * y - 1) ** 2), max_iter=450).iterations == 450
