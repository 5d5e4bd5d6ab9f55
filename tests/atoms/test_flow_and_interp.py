"""Differential equations and tables, against their stability functions, NumPy and SciPy."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline

import cvxprox
from cvxprox import ModelError, atoms

GROWTH = {  # of one step on dx/dt = z x
    "rk4": lambda z: 1 + z + z**2 / 2 + z**3 / 6 + z**4 / 24,
    "radau": lambda z: (1 + 2 * z / 5 + z**2 / 20) / (1 - 3 * z / 5 + 3 * z**2 / 20 - z**3 / 60),
}
XP, FP = np.array([0.0, 1, 2.5, 4]), np.array([1.0, 3, 2, 5])


@pytest.mark.parametrize("method", GROWTH)
def test_a_linear_flow_is_the_stability_function(method):
    rates, durations = np.array([-3.0, 0.5, -40]), np.array([1, 2, 0.1])
    x = cp.Variable((3, 1), value=np.ones((3, 1)))
    moved = atoms.flow(lambda x, k: k * x, x, rates, duration=durations, steps=4, method=method)
    assert_allclose(moved.value[:, 0], GROWTH[method](rates * durations / 4) ** 4, rtol=1e-13)
    assert_allclose(pickle.loads(pickle.dumps(moved)).value, moved.value)


@pytest.mark.parametrize("method", GROWTH)
def test_both_derivatives_are_those_of_the_steps(method):
    """The k that minimises R(k)^2 - p k moves with p as 1 / (R^2)''."""
    k, p = cp.Variable(value=0.0), cp.Parameter(value=3.0)
    grown = atoms.flow(lambda x: k * x, 1.0, duration=1, steps=2, method=method)
    result = cvxprox.solve(cp.Problem(cp.Minimize(cp.square(grown) - p * k)))
    values = GROWTH[method]((k.value + np.array([-1e-4, 0, 1e-4])) / 2) ** 4
    assert (values[2] - values[0]) / 2e-4 == pytest.approx(3, rel=1e-7)
    assert result.sensitivity(k, p) == pytest.approx(1e-8 / np.diff(values, 2)[0], rel=1e-5)


@pytest.mark.parametrize("method", GROWTH)
def test_a_fit_through_a_pendulum_finds_its_drag(method):
    drag, gravity = cp.Variable(value=1.0), cp.Parameter(value=9.8)
    times = np.linspace(0, 2, 21)
    swing = solve_ivp(
        lambda _, x: [x[1], -9.8 * np.sin(x[0]) - 0.3 * x[1]],
        (0, 2),
        [1, 0],
        t_eval=times,
        rtol=1e-10,
        atol=1e-12,
    ).y.T

    def rate(x):
        return [x[1], -gravity * cp.nlp.sin(x[0]) - drag * x[1]]

    moved = atoms.flow(rate, swing[:-1], duration=0.1, steps=3, method=method)
    result = cvxprox.solve(cp.Problem(cp.Minimize(cp.sum_squares(moved - swing[1:]))))
    assert result.status == cp.OPTIMAL and drag.value == pytest.approx(0.3, abs=1e-4)
    assert 0 < result.standard_errors(drag) < 1e-4


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda x: atoms.flow(lambda x: [x[0]], x, duration=1), "one entry for each"),
        (lambda x: atoms.flow(lambda x, u: x, x, np.ones(2), duration=1), "3 rows"),
        (lambda x: atoms.flow(lambda x: x, x, duration=[1, 2]), "duration"),
        (lambda x: atoms.flow(lambda x: x, x, duration=1, method="euler"), "rk4"),
        (lambda x: atoms.interp(x, [0, 2, 1], [1, 2, 3]), "increasing"),
        (lambda x: atoms.interp(x, [0, 1], [1, np.nan]), "finite"),
    ],
)
def test_bad_input_is_named(make, words):
    with pytest.raises(ModelError, match=words):
        make(cp.Variable((3, 2)))


def test_tables_have_numpys_and_scipys_values():
    x = cp.Variable((2, 4), value=np.linspace(-1, 5, 8).reshape(2, 4))
    assert_allclose(atoms.interp(x, XP, FP).value, np.interp(x.value, XP, FP))
    assert_allclose(atoms.interp(x, XP, FP, "cubic").value, CubicSpline(XP, FP)(x.value))


def test_a_convex_table_is_dcp_inside_its_range():
    inside, anywhere = cp.Variable(bounds=[0, 4]), cp.Variable()
    table = (XP, (XP - 2) ** 2 - 1)
    assert atoms.interp(inside, *table).is_convex()
    assert not atoms.interp(anywhere, *table).is_dcp()
    result = cvxprox.solve(cp.Problem(cp.Minimize(atoms.interp(inside, *table))))
    assert (result.guarantee, inside.value) == ("global", pytest.approx(2.5))


def test_the_top_of_a_spline_moves_as_its_curvature_says():
    x, tilt, spline = cp.Variable(value=1.0), cp.Parameter(value=0.0), CubicSpline(XP, FP)
    result = cvxprox.solve(cp.Problem(cp.Maximize(atoms.interp(x, XP, FP, "cubic") + tilt * x)))
    assert x.value == pytest.approx(spline.derivative().roots()[0])
    assert result.sensitivity(x, tilt) == pytest.approx(-1 / spline(x.value, 2))


def test_cones_in_a_large_nonconvex_model_need_no_conic_solve():
    """Each point of a disc of radius 2 goes to where sin(x) + y is least."""
    points = cp.Variable((2, 80), value=np.full((2, 80), -0.5))
    discs = cp.norm(points, axis=0) <= 2
    cost = cp.sum(cp.nlp.sin(points[0]) + points[1])
    result = cvxprox.solve(cp.Problem(cp.Minimize(cost), [discs]))
    assert (result.status, result.conic_solves) == (cp.OPTIMAL, 0)
    assert_allclose(discs.dual_value, np.hypot(np.cos(points.value[0]), 1))
