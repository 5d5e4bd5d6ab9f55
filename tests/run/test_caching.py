"""A re-solve compiles nothing, and a cache never gives a stale answer."""

import copy
import dataclasses
import gc
import pickle
import weakref

import cvxpy as cp
import numpy as np
import pytest

import cvxprox
from cvxprox._model.model import Model


@pytest.fixture
def compiled(monkeypatch):
    """Weak references to the models that are compiled during a test."""
    models, build = [], Model.__init__

    def recording(model, *args):
        models.append(weakref.ref(model))
        build(model, *args)

    monkeypatch.setattr(Model, "__init__", recording)
    return models


def circle():
    """The point of a circle that is nearest to (3, 4)."""
    x, radius = cp.Variable(2, name="x"), cp.Parameter(name="radius", value=1.0)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - [3, 4])), [x @ x == radius**2])
    return problem, x, radius


A, Q = np.array([3.0, 4.0]), np.array([[2.0, 1.0], [1.0, 3.0]])
POSITIONS = {
    "gradient": lambda x, p: (p * x[0], []),
    "Hessian": lambda x, p: (p * cp.sum_squares(x), []),
    "product": lambda x, p: (p * x[0] * x[1] / 3, []),
    "offset": lambda x, p: (p, []),
    "not DPP": lambda x, p: (p * p * cp.norm(p * x) / 9, []),
    "divisor": lambda x, p: (cp.quad_over_lin(x, p) + x[0] / p, []),
    "inside an atom": lambda x, p: (cp.sum(cp.exp(p * x)) + cp.log(p) * x[0], []),
    "threshold": lambda x, p: (cp.sum(cp.huber(x, p)), []),
    "Jacobian": lambda x, p: (0, [p * x[0] + x[1] == 1]),
    "vanishing entry": lambda x, p: (0, [(p - 2) * x[0] <= 0.5]),
    "bound": lambda x, p: (0, [x <= p, p * x[0] <= 1.2]),
    "active set": lambda x, p: (0, [x <= 2 * p - 0.5]),
    "attribute": lambda x, p: (0, [x == cp.Variable(2, bounds=[None, p])]),
    "cone": lambda x, p: (0, [cp.norm(x) <= p]),
    "semidefinite": lambda x, p: (0, [cp.diag(x) << p * Q]),
    "nonconvex row": lambda x, p: (0, [x @ x == p]),
    "quadratic form": lambda x, p: (cp.quad_form(x, cp.psd_wrap(p * Q)), []),
    "complex": lambda x, p: (cp.abs(x[0] + 1j * p * x[1]), []),
    "ratio": lambda x, p: (0, [x[0] / cp.sqrt(x[1]) <= p / 3]),
}
RESHAPING = {
    "exponent": lambda x, p: (cp.sum(cp.power(x, p)) / 4, [x >= 0.1]),
    "sign of a kink": lambda x, p: ((p - 1.5) * cp.norm1(x), [x >= -1]),
    "form in a cone": lambda x, p: (0, [cp.quad_form(x, cp.psd_wrap(p * Q)) <= 1]),
    "power cone": lambda x, p: (0, [cp.PowCone3D(x[0], 1, x[1], p / 4)]),
    "perspective": lambda x, p: (
        cp.perspective(p * cp.sum_squares(x) + 1, cp.Variable(pos=True)),
        [],
    ),
}


def problem_with(position, p):
    x = cp.Variable(2)
    cost, constraints = (POSITIONS | RESHAPING)[position](x, p)
    return cp.Problem(cp.Minimize(cp.sum_squares(x - A) + cost), constraints)


@pytest.mark.parametrize("position", POSITIONS | RESHAPING)
def test_a_parameter_in_any_position(position):
    p = cp.Parameter(pos=True, value=1.0)
    problem = problem_with(position, p)
    for p.value in (1.0, 2.0, 3.0, 0.5, 1.0):
        again = cvxprox.solve(problem)
        fresh = problem_with(position, cp.Parameter(pos=True, value=p.value))
        assert again.status == cp.OPTIMAL
        assert again.value == pytest.approx(cvxprox.solve(fresh).value, rel=1e-7)
        assert again.value == pytest.approx(problem.objective.value, rel=1e-7)
        for ours, theirs in zip(problem.constraints, fresh.constraints, strict=True):
            assert np.ravel(ours.dual_value) == pytest.approx(np.ravel(theirs.dual_value), abs=1e-4)


@pytest.mark.parametrize("position", POSITIONS)
def test_a_new_value_compiles_nothing(position, compiled):
    p = cp.Parameter(pos=True, value=1.0)
    problem = problem_with(position, p)
    cvxprox.solve(problem)
    count = len(compiled)
    for p.value in (1.01, 1.1):
        assert cvxprox.solve(problem).status == cp.OPTIMAL
    assert len(compiled) == count > 0


def test_parameters_that_change_without_an_assignment():
    x, state = cp.Variable(), [1.0]
    called, edited = cp.CallbackParam(lambda: state[0]), cp.Parameter(1, value=np.ones(1))
    problem = cp.Problem(cp.Minimize(x), [x >= called + edited])
    assert problem.solve(method="cvxprox") == pytest.approx(2)
    state[0], edited.value[0] = 2.0, 3.0
    assert problem.solve(method="cvxprox") == pytest.approx(5)


def test_a_warm_start_takes_fewer_iterations():
    problem, _, radius = circle()
    cold = cvxprox.solve(problem)
    radius.value = 1.001
    assert cvxprox.solve(problem).iterations <= 3 < cold.iterations


def test_a_changed_start_is_used():
    x = cp.Variable(1)
    problem = cp.Problem(cp.Minimize(cp.sum(x**4 - 2 * x**2)))
    for start in (2.0, -2.0, 0.5):
        x.value = np.array([start])
        cvxprox.solve(problem)
        assert x.value == pytest.approx([np.sign(start)])
    x.value[0] = -3.0
    cvxprox.solve(problem)
    assert x.value == pytest.approx([-1])


def test_a_changed_solver_algorithm_or_tolerance():
    problem, x, radius = circle()
    for radius.value, options in enumerate(
        [
            {"tol": 1e-3},
            {"solver": "SCS"},
            {"algorithm": cvxprox.MethodOfMultipliers()},
            {"algorithm": cvxprox.ProximalMultipliers(step=10.0)},
            {"warm_start": False},
            {},
        ],
        start=1,
    ):
        assert cvxprox.solve(problem, **options).status == cp.OPTIMAL
        assert x.value == pytest.approx(radius.value * A / 5, rel=100 * options.get("tol", 1e-8))


def test_variables_and_constraints_shared_between_problems():
    x = cp.Variable(2)
    ball = cp.norm(x) <= 1
    low, high = (cp.Problem(sense(A @ x), [ball]) for sense in (cp.Minimize, cp.Maximize))
    for _ in range(2):
        assert low.solve(method="cvxprox") == pytest.approx(-5)
        assert high.solve(method="cvxprox") == pytest.approx(5)
        assert low.solve() == pytest.approx(-5, rel=1e-6)


@pytest.mark.parametrize(
    "clone", [copy.copy, copy.deepcopy, lambda p: pickle.loads(pickle.dumps(p))]
)
def test_a_clone_of_a_solved_problem(clone):
    problem, *_ = circle()
    problem.solve(method="cvxprox")
    twin = clone(problem)
    twin.param_dict["radius"].value = 2.0
    assert twin.solve(method="cvxprox") == pytest.approx(9)
    assert twin.var_dict["x"].value == pytest.approx(2 * A / 5)
    assert twin.constraints[0].dual_value == pytest.approx(1.5)
    assert problem.solve(method="cvxprox") == pytest.approx(9 if clone is copy.copy else 16)


@pytest.mark.parametrize("position", ["nonconvex row", "cone", "complex", "ratio"])
def test_caches_die_with_their_problem(position, compiled):
    problem = problem_with(position, cp.Parameter(pos=True, value=1.0))
    problem.solve(method="cvxprox")
    references = [weakref.ref(problem), weakref.ref(problem.variables()[0]), *compiled]
    del problem
    gc.collect()
    gc.collect()
    assert [reference() for reference in references] == [None] * (2 + len(compiled))


def test_a_result_does_not_change():
    problem, x, radius = circle()
    result, (constraint,) = cvxprox.solve(problem), problem.constraints
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.value = 0.0
    x.value[:] = 7.0
    result.primal(x)[:] = 8.0
    radius.value = 2.0
    cvxprox.solve(problem)
    for record in (result, pickle.loads(pickle.dumps(result))):
        assert record.primal(x) == pytest.approx(A / 5)
        assert (record.value, record.dual(constraint)) == pytest.approx((16, 4))


def test_a_convex_solve_that_ended_in_the_smooth_model_is_resumed_there(monkeypatch):
    x, budget, cost = cp.Variable(5), cp.Parameter(value=1e5), np.arange(1.0, 6)
    problem = cp.Problem(cp.Minimize(cost @ x**-3), [cp.sum(x) <= budget])
    cvxprox.solve(problem)
    monkeypatch.delattr("cvxprox._conic.solver.ConicSolver._attempt")
    for budget.value in (1.01e5, 0.98e5):
        assert cvxprox.solve(problem).status == cp.OPTIMAL
        assert x.value == pytest.approx(budget.value * cost**0.25 / sum(cost**0.25), rel=1e-5)
