"""Geometric programs, against closed forms and CVXPY's `gp=True`."""

import cvxpy as cp
import numpy as np
import pytest
from models import cases, solve, solved

import cvxprox


def names():
    random = np.random.default_rng(0)
    variables = {
        name: cp.Variable(shape, name, pos=True)
        for name, shape in {"s": (), "x": (3,), "y": (3,), "X": (2, 3), "Z": (3, 3)}.items()
    }
    data = {"a": random.uniform(1, 2, 3), "A": random.uniform(1, 2, (2, 3)), "cp": cp, "np": np}
    parameters = {"w": cp.Parameter(3, pos=True, value=[1, 2, 3]), "k": cp.Parameter(value=-0.7)}
    return variables | data | parameters


CONVEX = cases("""
    x + s + 1; X @ x; x @ Z @ y; A @ Z; cp.multiply(X, w); x / y; cp.power(x, k); x**-1.5 * s; x**3
    cp.sum(X, axis=0); cp.sum(X, axis=1, keepdims=True); cp.trace(Z); cp.diag(Z); cp.upper_tri(Z)
    cp.prod(X, axis=1); cp.cumprod(x); cp.geo_mean(x, [1, 2, 3]); cp.geo_mean(X, axis=0); cp.exp(x)
    cp.xexp(x); cp.max(X, axis=0); cp.maximum(x, y, 0.5); cp.norm(x, 1); cp.norm(X, 2, axis=0)
    cp.pnorm(x, 2.7); cp.norm_inf(x); cp.quad_over_lin(X, s); cp.quad_form(x, A.T @ A)
    cp.gmatmul(A - 1.5, Z); cp.pf_eigenvalue(Z); cp.eye_minus_inv(Z / 3); cp.vstack([X, x])[::2].T
    1 / cp.min(x); 1 / cp.minimum(x, s); 1 / cp.log(x); 1 / cp.one_minus_pos(x / 2)
    1 / cp.diff_pos(s, x); cp.inv_pos(x); cp.harmonic_mean(x) ** -1; cp.resolvent(Z, 4)
""")


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("text", CONVEX)
def test_every_atom_in_the_objective_and_in_a_constraint(text):
    known = names()
    term = eval(text, known)
    pull = sum(cp.sum(v / 1.3 + 1.1 / v) for v in term.variables()) * known["s"] ** 0.1
    objective = cp.Minimize(pull + cp.sum(term) + 1 / known["s"])
    problem = cp.Problem(objective)
    expected = problem.solve(gp=True, solver=cp.CLARABEL)
    result = solved(objective)
    assert (result.value, result.guarantee) == (pytest.approx(expected, rel=1e-6), "global")

    limit = cp.Parameter(pos=True, value=0.97 * np.sum(term.value))
    problem = cp.Problem(objective, [cap := cp.sum(term) <= limit])
    expected = problem.solve(gp=True, solver=cp.CLARABEL)
    in_logarithms = cap.dual_value
    result = cvxprox.solve(problem)
    assert (result.value, result.guarantee) == (pytest.approx(expected, rel=1e-6), "global")
    assert cap.dual_value == pytest.approx(in_logarithms * expected / limit.value, rel=1e-2)


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_the_largest_box_has_the_duals_of_its_own_constraints(unit):
    """The volume is (area / 6)^1.5, in any unit and from any start."""
    sides, area = cp.Variable(3, pos=True, value=np.ones(3)), cp.Parameter(pos=True)
    surface = 2 * sides @ sides[[1, 2, 0]] <= area
    problem = cp.Problem(cp.Maximize(cp.prod(sides)), [surface])
    for side in (2 * unit, 2.1 * unit):
        area.value = 6 * side**2
        result = cvxprox.solve(problem)
        assert result.guarantee == "global"
        found = [result.value / side**3, surface.dual_value / side, *sides.value / side]
        assert found == pytest.approx([1, 0.25, 1, 1, 1])
    assert result.conic_solves == 0
    assert result.sensitivity(sides, area) * side == pytest.approx(np.full(3, 1 / 12))


def test_bounds_are_kept_and_have_multipliers():
    top = cp.Parameter(pos=True, value=2.0)
    x, y = cp.Variable(pos=True, bounds=[0, top]), cp.Variable(pos=True, bounds=[3, None])
    result = solved(cp.Minimize(y / x), x >= 0)
    assert (result.value, result.guarantee) == (pytest.approx(1.5), "global")
    assert [result.bound_duals(x)[1], result.bound_duals(y)[0]] == pytest.approx([0.75, 0.5])


def test_a_conflict_is_proved_and_named_as_written():
    x, y = cp.Variable(name="x", pos=True), cp.Variable(name="y", pos=True)
    result = solve(cp.Minimize(0), (x * y == 5).set_label("area"), x + y <= 4, x / y <= 9)
    assert result.status == cp.INFEASIBLE
    assert "area" in result.message and "x + y <= 4" in result.message
    assert "9" not in result.message


def test_models_without_a_positive_solution():
    x, y = cp.Variable(pos=True), cp.Variable(pos=True)
    for objective, status, value in (
        (cp.Maximize(x * y), cp.UNBOUNDED, np.inf),
        (cp.Minimize(1 / (x * y) + 1 / x), cp.UNBOUNDED, 0.0),
        (cp.Minimize(x * y), cp.OPTIMAL, 0.0),
    ):
        result = solve(objective, x <= 2 * y)
        assert (result.status, result.value) == (status, value)


def test_a_coefficient_that_turns_negative_ends_the_guarantee():
    x, y, c = cp.Variable(pos=True), cp.Variable(pos=True), cp.Parameter(value=1.0)
    problem = cp.Problem(cp.Minimize(x**2 + y**2 + c * x * y + 1 / x + 1 / y))
    assert cvxprox.solve(problem).guarantee == "global"
    c.value = -1.0
    result = cvxprox.solve(problem)
    assert (result.value, result.guarantee) == (pytest.approx(3), "local")


def test_the_domain_of_a_logarithm_is_mentioned():
    x, y = cp.Variable(name="x", pos=True), cp.Variable(pos=True)
    result = solved(cp.Maximize(cp.log(x) * y), x * y <= 1)
    assert result.value == pytest.approx(1 / np.e)
    assert "log(x) is positive" in result.message
