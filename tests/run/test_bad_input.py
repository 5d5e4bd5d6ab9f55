"""Bad input gets a ModelError that names its cause, before anything changes."""

import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import cvxprox

NAN = np.array([1.0, np.nan])


def assert_refused(x, problem, words, **options):
    x.value = np.array([0.25, 0.5])
    with pytest.raises(cvxprox.ModelError, match=words):
        problem.solve(method="cvxprox", **options)
    assert x.value.tolist() == [0.25, 0.5]
    assert (problem.status, problem.value) == (None, None)
    assert all(holder.value is None for c in problem.constraints for holder in c.dual_variables)


def unset(**attributes):
    return cp.Parameter(name="rate", **attributes)


BAD_CONSTRAINTS = {
    "integer": (lambda x: x == cp.Variable(2, integer=True, name="k"), "k is integer"),
    "boolean": (lambda x: x <= cp.Variable(boolean=True, name="k"), "k is .*boolean"),
    "partly integer": (lambda x: x == cp.Variable(2, integer=[(0,)], name="k"), "k is integer"),
    "finite set": (lambda x: cp.FiniteSet(x, [0, 1]), "FiniteSet"),
    "no value": (lambda x: x <= unset(), "rate has no value"),
    "no exponent": (lambda x: cp.power(x, unset()) <= 1, "rate has no value"),
    "no threshold": (lambda x: cp.huber(x, unset(nonneg=True)) <= 1, "rate has no value"),
    "no bound": (lambda x: x == cp.Variable(2, bounds=[unset(), None]), "rate has no value"),
    "NaN side": (lambda x: x <= NAN, "NaN"),
    "NaN factor": (lambda x: NAN @ x <= 1, "NaN"),
    "NaN scalar": (lambda x: np.nan * x == 1, "NaN"),
    "NaN sparse": (lambda x: sp.csr_array(np.diag(NAN)) @ x <= 1, "NaN"),
    "NaN in an atom": (lambda x: cp.norm(x - NAN) <= 1, "NaN"),
    "NaN from numbers": (lambda x: x <= cp.log(-1.0), "NaN"),
    "NaN from a Parameter": (lambda x: x <= cp.sqrt(cp.Parameter(value=-1.0)), "NaN"),
    "infinite factor": (lambda x: np.array([1, np.inf]) @ x <= 1, "not finite"),
    "infinite Parameter factor": (lambda x: cp.Parameter(value=np.inf) * x <= 1, "not finite"),
    "infinite term": (lambda x: cp.norm(x - np.inf) <= 1, "not finite"),
    "infinite equality": (lambda x: x == np.inf, "not finite"),
    "infinite lower bound": (lambda x: x >= np.inf, "not finite"),
    "zero divisor": (lambda x: x / np.array([1, 0]) <= 1, "zero"),
    "zero Parameter divisor": (lambda x: x / cp.Parameter(value=0.0) <= 1, "zero"),
    "negative divisor": (lambda x: cp.quad_over_lin(x, -1) <= 1, "negative"),
    "zero divisor of squares": (lambda x: cp.quad_over_lin(x, cp.Parameter(value=0)) <= 1, "zero"),
    "infinite form": (lambda x: cp.quad_form(x, np.diag([1, np.inf])) <= 1, "Check its data"),
    "step": (lambda x: cp.floor(x[0]) == x[1], "floor"),
    "concave support": (
        lambda x: cp.suppfunc(y := cp.Variable(2), [cp.norm(y) <= 1])(x) >= 1,
        "DCP rules",
    ),
}


@pytest.mark.parametrize("name", BAD_CONSTRAINTS)
@pytest.mark.parametrize("sense", [cp.Minimize, cp.Maximize])
def test_bad_model(name, sense):
    x, (constraint, words) = cp.Variable(2), BAD_CONSTRAINTS[name]
    assert_refused(x, cp.Problem(sense(cp.sum_squares(x)), [x <= 9, constraint(x)]), words)


def test_an_infinite_objective():
    x = cp.Variable(2)
    assert_refused(x, cp.Problem(cp.Minimize(cp.sum_squares(x) + np.inf)), "not finite")


@pytest.mark.parametrize(
    "options",
    [
        {"tol": 0},
        {"tol": np.nan},
        {"tol": "1e-6"},
        {"max_iter": 0},
        {"max_iter": 2.5},
        {"time_limit": -1},
        {"time_limit": np.nan},
        {"starts": 0},
        {"seed": "one"},
        {"callback": 3},
        {"executor": 4},
        {"warm_start": "no"},
        {"algorithm": 3},
        {"algorithm": cvxprox.ProximalPoint},
        {"solver": "NO_SUCH_SOLVER"},
        {"solver": "IPOPT"},
        {"solver": "OSQP"},
        {"solver": 1},
        {"solver_options": "fast"},
        {"solver_options": {"no_such_setting": 1}},
        {"max_iters": 5},
    ],
    ids=str,
)
def test_bad_option(options):
    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(x[0] * x[1]), [cp.norm(x) <= 1])
    assert_refused(x, problem, next(iter(options)), **options)


@pytest.mark.parametrize(
    "step", [lambda k: -1.0, lambda k: np.nan, lambda: 1.0, lambda k: 1 / (3 - k), lambda k: "1"]
)
def test_bad_step_schedule(step):
    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x)), [x[0] >= -1])
    x.value = np.array([0.25, 0.5])
    with pytest.raises(cvxprox.ModelError, match="step"):
        cvxprox.solve(problem, cvxprox.ProximalPoint(step=step))
    assert (x.value.tolist(), problem.status) == ([0.25, 0.5], None)


def test_something_that_is_no_problem():
    with pytest.raises(cvxprox.ModelError, match="Minimize"):
        cvxprox.solve(cp.Minimize(cp.Variable()))


def test_a_refusal_keeps_the_last_answer_and_can_be_mended():
    x, rate = cp.Variable(), cp.Parameter(name="rate", value=4.0)
    floor = x >= cp.sqrt(rate) + 1 / rate
    problem = cp.Problem(cp.Minimize(x), [floor])
    problem.solve(method="cvxprox")
    for rate.value in (None, -1.0, 0.0):
        with pytest.raises(cvxprox.ModelError, match="rate"):
            problem.solve(method="cvxprox")
        assert (x.value, floor.dual_value, problem.value) == pytest.approx((2.25, 1, 2.25))
    rate.value = 1.0
    assert problem.solve(method="cvxprox") == pytest.approx(2)


DEEP = """
import sys
import cvxpy as cp
import cvxprox

x = cp.Variable(value=0.5)
for limit, depth in [(1000, 450), (1000, 2500), (10**6, 1900), (10**6, 2500)]:
    sys.setrecursionlimit(10**6)
    e = x
    for _ in range(depth):
        e = cp.nlp.sin(e)
    problem = cp.Problem(cp.Minimize(e), [x >= 0.5, x <= 1])
    sys.setrecursionlimit(limit)
    try:
        print(cvxprox.solve(problem).status)
    except cvxprox.ModelError as error:
        print("deeply" in str(error))
"""


def test_deep_nesting_is_solved_or_refused_and_never_a_crash():
    run = subprocess.run([sys.executable, "-c", DEEP], capture_output=True, text=True, timeout=120)
    assert run.returncode == 0, run.stderr[-2000:]
    assert run.stdout.split() == ["optimal", "True", "optimal", "True"]
