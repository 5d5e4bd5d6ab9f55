"""The answer, the status and the multipliers are the same in any units."""

import cvxpy as cp
import numpy as np
import pytest
from models import solve, solved

from cvxprox._model.model import Model, Recipe
from cvxprox._model.units import natural_units
from cvxprox._run.cache import workspace_of

UNITS = [1e-9, 1e-4, 1.0, 1e5, 1e9]


def at(value, **attributes):
    return cp.Variable(np.shape(value), value=value, **attributes)


@pytest.mark.parametrize("metre", [1e-6, 1.0, 1e6])
@pytest.mark.parametrize("row", [1e-8, 1e8])
@pytest.mark.parametrize("money", [1e-10, 1e10])
def test_a_nonconvex_model_and_its_multiplier(metre, row, money):
    x, units = cp.Variable(2), np.array([metre, 1 / metre])
    x.value, u = units * [1.0, 0.2], x / units
    circle = row * cp.sum_squares(u) == row * 2
    result = solved(cp.Minimize(-money * u[0] * u[1]), circle)
    assert x.value / units == pytest.approx([1, 1])
    assert result.dual(circle) * row / money == pytest.approx(0.5)


@pytest.mark.parametrize("volt", UNITS)
@pytest.mark.parametrize("second", [1e-9, 1.0, 1e4])
def test_a_perfect_fit_is_optimal(volt, second):
    t = np.linspace(0, 10, 30) * second
    height, lifetime = at(volt), at(second)
    misfit = height * cp.exp(-t / lifetime) - 2 * volt * np.exp(-t / (3 * second))
    solved(cp.Minimize(cp.sum_squares(misfit)))
    assert [height.value / volt, lifetime.value / second] == pytest.approx([2, 3])


@pytest.mark.parametrize("unit", UNITS)
def test_a_likelihood(unit):
    data = np.random.default_rng(0).normal(5, 2, 40)
    mean, variance = at(unit), at(unit**2, pos=True)
    solved(cp.Minimize(40 * cp.log(variance) + cp.sum_squares(unit * data - mean) / variance))
    assert [mean.value / unit, variance.value / unit**2] == pytest.approx([data.mean(), data.var()])


@pytest.mark.parametrize("acid", [1e-2, 1e-5, 1e-8])
def test_the_ions_of_water_without_a_start(acid):
    h, oh = cp.Variable(nonneg=True), cp.Variable(nonneg=True)
    solved(cp.Minimize(0), h * oh == 1e-14, h == acid + oh)
    exact = acid / 2 + np.sqrt(acid**2 / 4 + 1e-14)
    assert [h.value / exact, oh.value * exact / 1e-14] == pytest.approx([1, 1])


@pytest.mark.parametrize("unit", UNITS)
def test_a_narrow_feasible_set_is_told_from_an_empty_one(unit):
    x = cp.Variable()
    assert solve(cp.Minimize(x), x >= 1.001 * unit, x <= unit).status == cp.INFEASIBLE
    result = solved(cp.Minimize(x), x >= unit, x <= 1.001 * unit)
    assert result.value / unit == pytest.approx(1)


@pytest.mark.parametrize("unit", UNITS)
def test_a_faint_slope_is_followed_to_its_bound(unit):
    x = cp.Variable(2, bounds=[0, 1 / unit])
    solved(cp.Maximize(unit * (x[0] + 2 * x[1])), cp.sum(x) <= 1.5 / unit)
    assert x.value * unit == pytest.approx([0.5, 1])


@pytest.mark.parametrize("unit", UNITS)
def test_a_slope_without_end_takes_few_steps(unit):
    x = at(unit)
    result = solve(cp.Minimize(2 * x / unit + cp.nlp.cos(x / unit)))
    assert result.status == cp.UNBOUNDED_INACCURATE and result.iterations <= 50


def test_a_plateau_is_no_optimum():
    centre = at(60.0)
    result = solve(cp.Maximize(cp.exp(-(centre**2)) + 0 * centre**3))
    assert (result.status, centre.value) == (cp.OPTIMAL, pytest.approx(0, abs=1e-6))


@pytest.mark.parametrize("unit", UNITS)
@pytest.mark.parametrize("seed", range(4))
def test_right_hand_sides_that_are_zero_up_to_rounding(seed, unit):
    # A flow along a path, and a side branch that has to carry nothing.
    noise = np.random.default_rng(seed).normal(size=40) * 1e-16 * unit
    flow, branch = cp.Variable(40, nonneg=True), cp.Variable(2, nonneg=True)
    rows = [cp.diff(flow) == noise[1:], cp.sum(branch) == -abs(noise[0])]
    result = solved(cp.Maximize(flow[-1]), *rows, flow[0] + branch[0] <= 3 * unit, tol=1e-10)
    assert result.value / unit == pytest.approx(3)


def test_starts_that_are_rounding_give_no_unit_to_their_neighbours():
    x = cp.Variable(4, value=[0.0, 3e-15, 4e-15, 2e-15])
    problem = cp.Problem(cp.Minimize(cp.sum(cp.nlp.sin(x))), [cp.square(x - 2) <= 9, x >= -0.5])
    model = Model(workspace_of(problem).source, Recipe())
    model.refresh()
    with np.errstate(all="ignore"):
        assert natural_units(model, x.value)[0] > 0.1
