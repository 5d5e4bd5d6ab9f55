"""The test of optimality alone, on points and multipliers that are known in closed form."""

import math

import cvxpy as cp
import numpy as np
import pytest

import cvxprox
from benchmarks.random_models.disguises import DISGUISES, outcome
from cvxprox._conic.solver import ConicSolver
from cvxprox._engines.shared.session import Session
from cvxprox._model.model import Recipe
from cvxprox._run.cache import workspace_of
from cvxprox._verdict import objections
from cvxprox._verdict.judgement import Judgement
from cvxprox._verdict.residuals import Iterate

TOL = 1e-8


def judged(problem, values, duals):
    """The judgement of these values of the variables, and duals of the scalar constraints."""
    session = Session(workspace_of(problem), Recipe(), ConicSolver(None, {}, math.inf), TOL)
    model = session.model
    z = model.coordinates({v.id: np.asarray(value, float) for v, value in values.items()})
    y = np.zeros(model.m)
    for constraint, dual in duals.items():
        y[model.firsts[[id(o) for o in model.origins].index(id(constraint))]] = dual
    with np.errstate(all="ignore"):
        judgement = Judgement(session.program.at(z), y)
        return judgement.passes(TOL), judgement.objection


def projection(error=(0, 0), unit=1.0, weight=1.0, offset=0.0, bound=None, constant=0.0, block=0.0):
    """The point of x + y <= 2 nearest to (2, 2) is (1, 1), with the multiplier 2."""
    x = cp.Variable(2, bounds=bound and [-bound, bound])
    u, other = (x - offset) / unit, cp.Variable()
    row = cp.sum(u) <= 2
    cost = weight * (cp.sum_squares(u - 2) + constant) + block * cp.square(other - 3)
    values = {x: offset + unit * (1 + np.array(error)), other: 3.0}
    return judged(cp.Problem(cp.Minimize(cost), [row]), values, {row: 2 * weight})[0]


CHANGES = [
    {},
    {"unit": 1e-9},
    {"unit": 1e9, "weight": 1e-12},
    {"weight": 1e15},
    {"offset": 1e4},
    {"bound": 1e15},
    {"constant": 1e14},
    {"block": 1e20},
]


@pytest.mark.parametrize("change", CHANGES, ids=str)
def test_a_solution_passes_however_it_is_written(change):
    assert projection(**change)


@pytest.mark.parametrize("error", [(1e-3, -1e-3), (1e-3, 1e-3), (-1e-3, -1e-3), (1e-6, -1e-6)])
@pytest.mark.parametrize("change", CHANGES, ids=str)
def test_no_way_of_writing_turns_a_refusal_into_a_pass(change, error):
    assert not projection(error, **change)


def test_contradictory_rows_do_not_pass_where_rounding_hides_their_difference():
    x = cp.Variable(2)
    total = x[0] + x[1]
    most, least = total <= 100, total >= 101
    problem = cp.Problem(cp.Minimize(total), [most, least])
    passes, objection = judged(problem, {x: [1e17, -1e17 + 96]}, {least: 1.0})
    assert not passes and objection.text is objections.SWALLOWED


def test_multipliers_that_cancel_do_not_hide_a_slope():
    x = cp.Variable(2)
    above, below = x[0] + x[1] <= 2, x[0] + x[1] >= 2
    problem = cp.Problem(cp.Minimize(x[0]), [above, below])
    passes, objection = judged(problem, {x: [1, 1]}, {above: 1e18, below: 1e18})
    assert not passes and objection.text is objections.PRICES


def test_a_plateau_does_not_pass():
    x = cp.Variable()
    passes, objection = judged(cp.Problem(cp.Maximize(cp.exp(-cp.square(x)))), {x: 60.0}, {})
    assert not passes and objection.text is objections.PLATEAU


def test_a_pole_does_not_pass():
    x = cp.Variable()
    edge = x - 1 >= 0
    problem = cp.Problem(cp.Minimize(cp.log(x - 1)), [edge])
    passes, objection = judged(problem, {x: 1 + 2.0**-50}, {edge: 2.0**50})
    assert not passes and objection.text is objections.POLE


@pytest.mark.parametrize("seed", range(4 * len(DISGUISES)))
def test_a_model_in_disguise_is_solved(seed):
    assert outcome(seed, time_limit=30) == "right"


def test_a_limit_leaves_the_best_point():
    x = cp.Variable(2, value=[-1.2, 1])
    problem = cp.Problem(cp.Minimize(100 * cp.square(x[1] - x[0] ** 2) + cp.square(1 - x[0])))
    result = cvxprox.solve(problem, max_iter=7)
    assert result.value == min(record.value for record in result.history)


def test_the_slacks_of_a_penalty_take_no_part_in_a_proof():
    x = cp.Variable()
    row = x >= 1
    recipe, solver = Recipe(relaxed=True), ConicSolver(None, {}, math.inf)
    session = Session(workspace_of(cp.Problem(cp.Minimize(x), [row])), recipe, solver, TOL)
    point = session.program.at(np.array([0.999, 0.001]))
    assert abs(point.h).max() < 1e-15
    with np.errstate(all="ignore"):
        assert not Judgement(point, np.ones(1)).passes(TOL)
        assert Iterate(session.program.at(np.array([0.999, 0])), np.ones(1)).proved.z[0] == 1


@pytest.mark.parametrize(("far", "is_pinned"), [(1e15, False), (1e15, True), (1e7, False)])
def test_a_point_far_beyond_the_offsets_needs_a_reason_to_be_there(far, is_pinned):
    """There, rounding would hide a contradiction of 1 between two rows with constants of 1e7."""
    x = cp.Variable(2)
    row, pin = x[0] - x[1] >= 1e7, x[1] == far
    problem = cp.Problem(cp.Minimize(x[0] - x[1]), [row, pin][: 1 + is_pinned])
    passes, _ = judged(problem, {x: [far + 1e7, far]}, {row: 1.0})
    assert passes == (is_pinned or far == 1e7)
