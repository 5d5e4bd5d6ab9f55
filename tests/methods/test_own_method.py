"""What a researcher controls: a method of their own, schedules, multipliers and kernels."""

import itertools
import time
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from paths import path
from scipy.special import expit, softmax

import cvxprox
from cvxprox import (
    InertialDC,
    MethodOfMultipliers,
    ModelError,
    ProximalMultipliers,
    ProximalPoint,
)
from cvxprox._engines.quasiconvex.engine import LevelSets
from cvxprox.distances import Bregman, Burg, Euclidean, KullbackLeibler, ReverseKL


class Halpern(cvxprox.Method):
    def iterates(self, prox, x):
        anchor = x
        for k in itertools.count(1):
            x = (anchor + k * prox(x, 10.0)) / (k + 1)
            yield x


@dataclass
class Plain(cvxprox.Method):
    step: float = 3.0

    def iterates(self, prox, x):
        while True:
            yield (x := prox(x, self.step))


def method_of(iterates):
    return type("Mine", (cvxprox.Method,), {"iterates": staticmethod(iterates)})()


def test_halperns_anchor_on_a_rotation():
    rotation, x = np.array([[0.0, 2], [-2, 0]]), cp.Variable(2)
    points = path(cvxprox.VariationalInequality(rotation @ x, x), Halpern(), x, [1, 3], 4)
    for k in range(1, 5):
        resolvent = np.linalg.solve(np.eye(2) + 10 * rotation, points[k - 1])
        assert_allclose(points[k], (points[0] + k * resolvent) / (k + 1), atol=1e-11)


@pytest.mark.parametrize(
    "objective, constraint, solution, dual, guarantee",
    [
        (lambda x: cp.norm1(x - [2, 0]) + x[0] / 2, lambda x: x[0] <= 1, [1, 0], 0.5, "global"),
        (lambda x: -x[0] * x[1], lambda x: cp.sum(x) == 2, [1, 1], 1, "local"),
        (lambda x: cp.sum_squares(x - [0.5, 0]), lambda x: cp.norm(x) >= 1, [1, 0], 1, "local"),
        (lambda x: cp.sqrt(cp.sum_squares(x)), lambda x: x[0] >= 1, [1, 0], 1, "global"),
    ],
    ids=["convex", "smooth", "reverse convex", "quasiconvex"],
)
def test_an_own_method_runs_on_every_kind_of_model(
    objective, constraint, solution, dual, guarantee
):
    x = cp.Variable(2, value=[1.5, 0.4])
    row = constraint(x)
    result = cvxprox.solve(cp.Problem(cp.Minimize(objective(x)), [row]), Plain())
    assert (result.status, result.guarantee) == (cp.OPTIMAL, guarantee)
    assert_allclose([*x.value, row.dual_value], [*solution, dual], atol=1e-6)
    assert result.history[-1].step_size == 3 and "Plain()" in str(result)


def test_a_linear_term_and_a_distance_make_mirror_descent():
    cost = np.array([1.0, 0.0, 2.0])

    def mirror_descent(prox, x):
        while True:
            yield (x := prox(x, 0.5, KullbackLeibler(), linear=cost))

    x = cp.Variable(3, nonneg=True, value=np.ones(3) / 3)
    problem = cp.Problem(cp.Minimize(x[1] / 4), [cp.sum(x) == 1])
    result = cvxprox.solve(problem, method_of(mirror_descent), max_iter=4)
    expected = softmax(-2 * (cost + np.array([0, 0.25, 0])))
    assert_allclose(x.value, expected, rtol=1e-10)
    result.subproblem().solve(solver=cp.CLARABEL)
    assert_allclose(x.value, expected, atol=1e-4)


def test_entries_are_in_column_order_and_may_each_have_a_step():
    steps, seen = np.arange(1.0, 6.0), []

    def two_steps(prox, x):
        seen.append(x)
        yield prox(prox(x, 1.0), steps)

    matrix, t = cp.Variable((2, 2)), cp.Variable(value=5.0)
    matrix.value = np.array([[1.0, 2], [3, 4]])
    problem = cp.Problem(cp.Minimize(cp.sum_squares(matrix) / 2 + t**2 / 2))
    result = cvxprox.solve(problem, method_of(two_steps), solver=cp.CLARABEL)
    assert_allclose(seen[0], [1, 3, 2, 4, 5])
    assert_allclose([*matrix.value.ravel("F"), t.value], seen[0] / 2 / (1 + steps))
    assert result.status == cp.USER_LIMIT and "no more points" in result.message


def test_a_yielded_point_is_judged_and_not_the_last_step():
    def beside(prox, x):
        while True:
            yield prox(x, 1e12) + 1

    x = cp.Variable(value=3.0)
    result = cvxprox.solve(cp.Problem(cp.Minimize(cp.abs(x))), method_of(beside), max_iter=3)
    assert result.status == cp.USER_LIMIT
    assert_allclose([result.value, *(i.value for i in result.history)], 1)


def yielding(point):
    def iterates(prox, x):
        yield point(prox, x)

    return method_of(iterates)


@pytest.mark.parametrize(
    "method, words",
    [
        (cvxprox.Method(), "must define `iterates"),
        (method_of(lambda prox, x: prox(x, 1.0)), "must `yield`"),
        (yielding(lambda prox, x: x[:1]), "yielded point must be a flat array of 2"),
        (yielding(lambda prox, x: x * np.nan), "holds nan"),
        (yielding(lambda prox, x: prox(x, -1.0)), "`step` must be a positive"),
        (yielding(lambda prox, x: prox(x, [1.0, 0.0])), "entry of `step` must be positive"),
        (yielding(lambda prox, x: prox(x, 1.0, "kl")), "`distance` must be"),
        (yielding(lambda prox, x: prox(x, 1.0, linear=np.ones(3))), "linear must be"),
    ],
)
def test_a_slip_in_an_own_method_is_named_and_leaves_the_model(method, words):
    x = cp.Variable(2, value=[1.0, 2.0])
    row = cp.sum(x) >= 1
    with pytest.raises(ModelError, match=words):
        cvxprox.solve(cp.Problem(cp.Minimize(cp.sum_squares(x)), [row]), method)
    assert_allclose(x.value, [1, 2])
    assert row.dual_value is None


def test_an_exception_in_an_own_method_reaches_its_author():
    x = cp.Variable(value=1.0)
    with pytest.raises(ZeroDivisionError):
        cvxprox.solve(cp.Problem(cp.Minimize(x**2)), yielding(lambda prox, x: 1 // 0))


def test_each_schedule_is_called_once_for_each_k_with_the_iterate_in_place():
    x, calls = cp.Variable(), []

    def noting(name, value):
        return lambda k: calls.append((name, k, x.value)) or value(k)

    method = ProximalPoint(
        step=noting("c", lambda k: 3.0), relaxation=noting("rho", lambda k: 1 / k)
    )
    calls.clear()
    points = path(cp.Problem(cp.Minimize(x**2 / 2)), method, x, 8, 3)
    assert_allclose(points, 8 * np.cumprod([1, *(1 - 0.75 / k for k in (1, 2, 3))]))
    assert calls == [(name, k, points[k - 1]) for k in (1, 2, 3) for name in ("c", "rho")]


def test_a_schedule_of_inertia():
    x = cp.Variable()
    problem = cp.Problem(cp.Minimize(2 * x**2 - cp.sum_squares(x)))
    points = path(problem, InertialDC(1.0, lambda k: 0.9 / k), x, 1, 4)
    for k in range(1, 5):
        here, before = points[k - 1], points[max(k - 2, 0)]
        assert points[k] == pytest.approx((3 * here + 0.9 / k * (here - before)) / 5)


@pytest.mark.parametrize("sense", [1, -1])
@pytest.mark.parametrize("first", [0.0, 5.0])
def test_first_multipliers_and_those_that_the_callback_sees(first, sense):
    x, seen = cp.Variable(2), []
    total, cap = cp.sum(x) == 2, x[0] <= 10
    objective = cp.sum_squares(x) / 2
    problem = cp.Problem(
        cp.Minimize(objective) if sense > 0 else cp.Maximize(-objective), [total, cap]
    )
    cvxprox.solve(problem)
    best = total.dual_value
    cvxprox.solve(
        problem,
        MethodOfMultipliers(1.0),
        multipliers={total: first} if first else None,
        max_iter=3,
        callback=lambda _: seen.append(total.dual_value),
    )
    assert_allclose(seen, best + (first - best) / 3.0 ** np.arange(1, 4))


@pytest.mark.parametrize("method", [MethodOfMultipliers(0.1), ProximalMultipliers(0.1)])
def test_a_solutions_own_duals_are_a_fixed_point(method):
    matrix, x = cp.Variable((2, 2), symmetric=True), cp.Variable(3)
    constraints = [
        matrix >> 0,
        cp.SOC(x[0], x[1:]),
        cp.ExpCone(x[1], cp.Constant(1), x[0]),
        matrix[0] == [1, 2],
        x[1:] >= [0.5, -3],
    ]
    cost = cp.trace(matrix) + cp.sum_squares(x - [0, 1, 3])
    problem = cp.Problem(cp.Minimize(cost), constraints)
    value = cvxprox.solve(problem, tol=1e-10).value
    result = cvxprox.solve(problem, method, multipliers={c: c.dual_value for c in constraints})
    assert (result.status, result.iterations) == (cp.OPTIMAL, 1)
    assert result.value == pytest.approx(value)


@pytest.mark.parametrize("method", [None, ProximalPoint(KullbackLeibler(), 5.0), Plain()])
@pytest.mark.parametrize("power", [2, 3], ids=["convex", "nonconvex"])
def test_wrong_first_multipliers_do_not_mislead_any_method(method, power):
    x = cp.Variable(2, nonneg=True, value=[2.0, 1.0])
    row = cp.sum(x) >= 2 if power == 2 else x[0] * x[1] >= 1
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x)), [row])
    assert cvxprox.solve(problem, method, multipliers={row: 300.0}).status == cp.OPTIMAL
    assert_allclose([*x.value, row.dual_value], [1, 1, 2], atol=1e-6)


@pytest.mark.parametrize(
    "given, words",
    [
        (lambda x, row: [1.0], "must be a dict"),
        (lambda x, row: {x >= 5: 1.0}, "not in the problem"),
        (lambda x, row: {row: [1.0, 2.0, 3.0]}, r"shape \(2,\)"),
        (lambda x, row: {row: [1.0, np.inf]}, "finite"),
        (lambda x, row: {row: [1.0, -1.0]}, "0 or more"),
    ],
)
def test_bad_first_multipliers_are_named(given, words):
    x = cp.Variable(2)
    row = x >= 1
    with pytest.raises(ModelError, match=words):
        cvxprox.solve(cp.Problem(cp.Minimize(cp.sum(x)), [row]), multipliers=given(x, row))
    assert x.value is None


def test_a_kernel_of_the_whole_vector_takes_mirror_steps():
    distance = Bregman(lambda u: cp.log_sum_exp(u) + cp.sum_squares(u) / 2)
    x, cost = cp.Variable(3), np.array([1.0, -2.0, 0.5])
    points = path(cp.Problem(cp.Minimize(cost @ x)), ProximalPoint(distance, 0.7), x, [1, 0, 2], 3)
    slopes = softmax(points, axis=1) + points
    assert_allclose(np.diff(slopes, axis=0), np.tile(-0.7 * cost, (3, 1)), atol=1e-10)
    with pytest.raises(ModelError, match="separable"):
        cvxprox.solve(cp.Problem(cp.Minimize(cost @ x)), cvxprox.RescaledProximal(distance, 1.0))


def test_automatic_steps_grow_for_as_long_as_burg_needs():
    x = cp.Variable(30, nonneg=True, value=np.ones(30) / 30)
    problem = cp.Problem(cp.Minimize(np.linspace(1, 2, 30) @ x), [cp.sum(x) == 1])
    result = cvxprox.solve(problem, ProximalPoint(Burg()))
    assert result.status == cp.OPTIMAL and "default" not in result.message
    assert result.iterations <= 25 and result.history[-1].step_size > 1e9


def test_the_message_says_when_the_default_finished_the_run():
    x = cp.Variable(value=5.0)
    problem = cp.Problem(cp.Minimize(cp.square(x - 1)))
    result = cvxprox.solve(problem, ProximalPoint(relaxation=1e-6))
    assert result.status == cp.OPTIMAL and x.value == pytest.approx(1)
    assert "The default method finished the run, after 31 iterations" in result.message


def quasiconvex_fit(n):
    target = np.random.default_rng(1).normal(size=n)
    x = cp.Variable(n, nonneg=True, value=np.ones(n))
    return x, np.maximum(target, 0), cp.Problem(cp.Minimize(cp.log1p(cp.sum_squares(x - target))))


def test_the_level_set_test_takes_one_conic_solve(monkeypatch):
    below, solves = LevelSets.below, []

    def counting(self, iterate):
        before, answer = self.session.conic.solves, below(self, iterate)
        solves.append(self.session.conic.solves - before)
        return answer

    monkeypatch.setattr(LevelSets, "below", counting)
    result = cvxprox.solve(quasiconvex_fit(400)[2], ProximalPoint(ReverseKL()))
    assert (result.guarantee, solves) == ("global", [1])


@pytest.mark.parametrize("step", [None, lambda k: 4.0**k])
def test_a_time_limit_during_the_level_set_test_keeps_the_point(step, monkeypatch):
    below = LevelSets.below

    def too_late(self, iterate):
        self.session.conic.deadline = time.perf_counter()
        return below(self, iterate)

    monkeypatch.setattr(LevelSets, "below", too_late)
    x, solution, problem = quasiconvex_fit(5)
    result = cvxprox.solve(problem, ProximalPoint(ReverseKL(), step), time_limit=100)
    assert result.status == cp.OPTIMAL and result.guarantee != "global"
    assert_allclose(x.value, solution, atol=1e-6)


@pytest.mark.parametrize("keyword", ["gp", "qcp", "nlp", "ignore_dpp"])
def test_cvxpys_keywords_are_accepted(keyword):
    x = cp.Variable(pos=True)
    problem = cp.Problem(cp.Minimize(x + 4 / x))
    assert problem.solve(method="cvxprox", **{keyword: True}) == pytest.approx(4)
    with pytest.raises(ModelError, match=f"`{keyword}` must be True or False"):
        problem.solve(method="cvxprox", **{keyword: "yes"})


@pytest.mark.parametrize(
    "h",
    [lambda u: -cp.entr(u) - cp.entr(1 - u), lambda u: -cp.sum(cp.entr(u) + cp.entr(1 - u))],
    ids=["elementwise", "whole"],
)
def test_a_kernel_whose_domain_is_the_box_converges_to_a_corner(h):
    x, cost = cp.Variable(2, bounds=[0, 1]), np.array([5.0, -1.0])
    problem = cp.Problem(cp.Minimize(cost @ x))
    points = path(problem, ProximalPoint(Bregman(h), 1.0), x, [0.5, 0.5], 12)
    assert_allclose(points, expit(-np.outer(np.arange(13), cost)), rtol=1e-8)
    x.value = np.full(2, 0.5)
    result = cvxprox.solve(problem, ProximalPoint(Bregman(h), 1.0), max_iter=25)
    assert result.status == cp.OPTIMAL
    assert_allclose(result.bound_duals(x), [[5, 0], [0, 1]], atol=1e-7)


@pytest.mark.parametrize("distance", [Euclidean(), KullbackLeibler(), Burg()], ids=repr)
def test_automatic_steps_are_the_same_in_any_units(distance):
    counts = set()
    for length, value in [(1e-9, 1e7), (1e8, 1e-6), (1e5, 1e5)]:
        x = cp.Variable(3, nonneg=True, value=np.full(3, length / 3))
        cost = value * cp.sum_squares(x / length - [1, 0.5, -1])
        problem = cp.Problem(cp.Minimize(cost), [cp.sum(x) == length])
        result = cvxprox.solve(problem, ProximalPoint(distance, relaxation=0.9))
        assert result.status == cp.OPTIMAL and "default" not in result.message
        assert_allclose(x.value / length, [0.75, 0.25, 0], atol=1e-6)
        counts.add(result.iterations)
    assert max(counts) - min(counts) <= 1
