"""A slip in compiling a model, planted here, is never called optimal."""

import cvxpy as cp
import numpy as np
import pytest
from models import solve, solved

import cvxprox
from cvxprox._model import model
from cvxprox._reading.variables import Placement
from cvxprox._tape.builder import Builder


def assert_refuted(result, *words):
    assert (result.status, result.guarantee) == (cp.USER_LIMIT, None)
    assert all(word in result.message for word in ("own evaluation", *words)), result.message


@pytest.fixture
def constraints_are_lost(monkeypatch):
    monkeypatch.setattr(model, "impose", lambda *args, **options: [])


# None of them holds where every entry of x is 1.
CONSTRAINTS = {
    "inequality": lambda x: x[0] <= 0.99 * x[1],
    "equality": lambda x: x[0] - 0.99 * x[1] == 0,
    "NonNeg": lambda x: cp.NonNeg(-x),
    "SOC": lambda x: cp.SOC(1.4 * x[0], x[1:]),
    "PSD": lambda x: cp.bmat([[x[0], x[1]], [x[1], 0.99 * x[2]]]) >> 0,
    "ExpCone": lambda x: cp.ExpCone(x[0], x[1], 2.7 * x[2]),
    "PowCone3D": lambda x: cp.PowCone3D(x[0], x[1], -1.01 * x[2], 0.3),
    "PowConeND": lambda x: cp.PowConeND(x[:2], 1.01 * x[2], np.array([0.3, 0.7])),
    "RelEntrConeQuad": lambda x: cp.RelEntrConeQuad(2 * x[:1], x[1:2], 1.38 * x[2:], 3, 3),
    "OpRelEntrConeQuad": lambda x: cp.OpRelEntrConeQuad(
        *(cp.symmetric_wrap(k * cp.diag(x)) for k in (2, 1, 1.38)), 3, 3
    ),
}


@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e12])
@pytest.mark.parametrize("name", CONSTRAINTS)
def test_a_lost_constraint(name, unit, constraints_are_lost):
    x = cp.Variable(3)
    constraint = CONSTRAINTS[name](unit * x).set_label("the culprit")
    assert_refuted(solve(cp.Minimize(cp.sum_squares(x - 1)), constraint), "the culprit")


@pytest.mark.parametrize("name", CONSTRAINTS)
def test_a_constraint_that_binds_is_confirmed(name):
    x = cp.Variable(3)
    assert solved(cp.Minimize(cp.sum_squares(x - 1)), CONSTRAINTS[name](x)).value > 1e-6


def test_a_warm_solve_is_checked_too(constraints_are_lost):
    x, top = cp.Variable(), cp.Parameter(value=2.0)
    problem = cp.Problem(cp.Minimize((x - 1) ** 2), [x <= top])
    assert cvxprox.solve(problem).status == cp.OPTIMAL
    top.value = 0.5
    assert_refuted(cvxprox.solve(problem), "violates")
    assert problem.status == cp.USER_LIMIT


@pytest.mark.parametrize(
    "attribute", [{"nonneg": True}, {"nonpos": True}, {"bounds": [-3, 1]}, {"PSD": True}]
)
def test_a_lost_attribute(attribute, monkeypatch):
    monkeypatch.setattr(Placement, "impose_attributes", lambda *args: None)
    X = cp.Variable((2, 2), "X", **attribute)
    assert_refuted(solve(cp.Minimize(cp.sum_squares(X - np.diag([2, -1])))), "attributes of X")


def test_a_lost_domain(monkeypatch):
    monkeypatch.setattr(Builder, "domain", lambda *args, **options: None)
    x, y = cp.Variable(name="x"), cp.Variable(value=3.0)
    result = solve(cp.Minimize(cp.one_minus_pos(x) + (x - 2) ** 2 + cp.nlp.cos(y)))
    assert_refuted(result, "domain of one_minus_pos(x)")


def test_a_wrong_value(monkeypatch):
    stack = model.stack
    monkeypatch.setattr(model, "stack", lambda forms: stack([forms[0].scaled(1.01), *forms[1:]]))
    x = cp.Variable()
    result = solve(cp.Minimize((x - 1) ** 2 + 2))
    assert_refuted(result, "is 2 and not 2.02")
    assert result.value == pytest.approx(2)


@pytest.mark.parametrize("limit", [{"time_limit": 1e-9}, {"max_iter": 1, "tol": 1e-16}])
@pytest.mark.parametrize("wave", [0, 1])
def test_the_value_at_a_limit_is_the_objective(limit, wave):
    S = cp.Variable((3, 3), symmetric=True, value=np.eye(3))
    cost = cp.matrix_frac(np.arange(1.0, 4), S) + cp.sum_squares(S) + cp.lambda_max(S)
    problem = cp.Problem(cp.Minimize(cost + cp.nlp.sin(S[0, 1]) if wave else cost))
    assert cvxprox.solve(problem, **limit).value == pytest.approx(problem.objective.value, 1e-12)


@pytest.mark.parametrize(
    "atom",
    [
        lambda X: -cp.von_neumann_entr(X, (1, 1)),
        lambda X: cp.quantum_rel_entr(X, np.array([[3, 1], [1, 0.5]]), (1, 1)),
    ],
)
def test_the_error_of_a_quadrature_is_allowed(atom):
    X = cp.Variable((2, 2), symmetric=True)
    problem = cp.Problem(cp.Minimize(atom(X)), [cp.trace(X) == 0.2])
    result = cvxprox.solve(problem)
    assert result.status == cp.OPTIMAL
    assert result.value == pytest.approx(problem.objective.value, rel=1e-12)
