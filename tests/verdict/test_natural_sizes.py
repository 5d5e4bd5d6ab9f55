"""Ties, tips, edges and the reach of a multistart have no unit of their own."""

import cvxpy as cp
import numpy as np
import pytest
from models import solved

import cvxprox

pytestmark = pytest.mark.parametrize("unit", [1e-13, 1e-6, 1.0, 1e9])


def test_a_smooth_piece_is_not_taken_for_a_tie(unit):
    x = cp.Variable(value=2 * unit)
    result = solved(cp.Minimize(cp.square(x - unit) / unit - cp.abs(x)))
    assert (x.value / unit, result.guarantee) == (pytest.approx(1.5), "local")


def test_a_tie_is_left_by_its_better_piece(unit):
    x = cp.Variable(value=-unit, bounds=[-unit, unit])
    solved(cp.Minimize(cp.square(x) / unit - cp.maximum(x, 0)))
    assert x.value / unit == pytest.approx(0.5)


def test_a_norm_is_not_taken_to_be_at_its_tip(unit):
    x = cp.Variable(2, value=np.full(2, unit))
    result = solved(cp.Minimize(cp.sum_squares(x - [3 * unit, 4 * unit]) / unit - cp.norm(x)))
    assert (x.value / unit, result.guarantee) == (pytest.approx([3.3, 4.4]), "local")


def test_a_root_has_its_true_slope(unit):
    x = cp.Variable(value=unit)
    solved(cp.Minimize(cp.square(x - 4 * unit) / unit**1.5 + 4 * cp.sqrt(3 * x)), x >= 2 * unit)
    assert x.value / unit == pytest.approx(3)


def test_a_multistart_finds_and_counts_the_same_optima(unit):
    x = cp.Variable(value=unit)
    wells = cp.square(cp.square(x / unit) - 1) + x / unit / 10
    result = solved(cp.Minimize(unit * wells), starts=8)
    found = [run.primal(x) / unit for run in result.optima]
    assert found == pytest.approx(np.sort(np.roots([4, 0, -4, 0.1]))[[0, 2]])


def test_a_map_without_a_jacobian_is_differenced_in_its_unit(unit):
    x = cp.Variable(value=unit)
    problem = cvxprox.VariationalInequality(lambda t: np.tanh(t / unit - 2), x)
    assert problem.solve().status == cp.OPTIMAL
    assert x.value / unit == pytest.approx(2)


def test_the_domain_of_a_cube_is_mentioned_only_where_it_binds(unit):
    for target, binds in ((1, False), (-1, True)):
        x = cp.Variable()
        result = solved(cp.Minimize(x**3 / unit + cp.square(x - target * unit)))
        assert ("binds" in result.message) == binds


def test_a_geometric_mean_of_sizes_twelve_decades_apart(unit):
    x = cp.Variable(2)
    result = solved(cp.Maximize(cp.geo_mean(x)), x <= unit * np.array([1e6, 1e-6]))
    assert result.value / unit == pytest.approx(1)
