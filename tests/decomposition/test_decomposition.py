"""A model in blocks against closed forms, its extensive form and the theorem of hedging."""

import os
import pickle
import signal
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import cvxprox
from cvxprox import Block, Decomposition, ModelError, ProgressiveHedging
from cvxprox._decomposition.resident import Resident

TARGETS = np.array([[1.0, 5], [2, -1], [6, 2]])
WEIGHTS = np.array([0.5, 0.3, 0.2])


def mean_of(k):
    point = cp.Variable(2, name="point")
    floor = (point >= -10).set_label("floor")
    problem = cp.Problem(cp.Minimize(cp.sum_squares(point - TARGETS[k]) / 2), [floor])
    return Block(problem, shared={"centre": point}, weight=WEIGHTS[k])


def consumer(k):
    """At the price p it takes (k + 1) / p, so a limit of 3 has the price 2."""
    share = cp.Variable(name="share")
    return Block(cp.Problem(cp.Maximize((k + 1) * cp.log(share))), uses={"water": share})


def check_mean(result):
    assert (result.status, result.guarantee) == (cp.OPTIMAL, "global"), result.message
    assert_allclose(result.primal("centre"), WEIGHTS @ TARGETS)
    assert_allclose(result.primal("point", block=2), WEIGHTS @ TARGETS, rtol=1e-7)
    assert_allclose(result.dual("centre", block=1), TARGETS[1] - WEIGHTS @ TARGETS, atol=1e-6)
    assert_allclose(result.dual("floor", block=0), 0, atol=1e-9)


@pytest.mark.parametrize("method", [None, ProgressiveHedging(1.0)], ids=repr)
def test_blocks_agree_on_their_weighted_mean_and_a_second_solve_is_warm(method):
    model = Decomposition(mean_of, range(3))
    check_mean(first := model.solve(method))
    assert model.solve(method).iterations < first.iterations / 2
    assert pickle.loads(pickle.dumps(first)).primal("centre") == pytest.approx(WEIGHTS @ TARGETS)
    assert pickle.loads(pickle.dumps(model)).solve().status == cp.OPTIMAL


@pytest.mark.parametrize("method", [None, ProgressiveHedging(0.5)], ids=repr)
def test_a_limit_gets_its_price(method):
    result = Decomposition(consumer, range(3), limits={"water": 3}).solve(method)
    assert result.status == cp.OPTIMAL, result.message
    assert_allclose([result.dual("water"), result.shadow_price("water")], 2, rtol=1e-6)
    assert_allclose([result.primal("water"), result.primal("share", block=2)], [3, 1.5], rtol=1e-6)


def test_a_limit_that_does_not_bind_has_no_price():
    def build(k):
        share = cp.Variable()
        return Block(cp.Problem(cp.Minimize(cp.square(share - k))), uses={"water": share})

    result = Decomposition(build, [1, 2], limits={"water": 10}).solve()
    assert (result.status, result.dual("water")) == (cp.OPTIMAL, 0)


def test_hedging_comes_nearer_with_each_round_and_bounds_the_value():
    centre, step, distances = WEIGHTS @ TARGETS, 0.4, []
    least = WEIGHTS @ ((TARGETS - centre) ** 2).sum(axis=1) / 2
    for rounds in range(1, 6):
        result = Decomposition(mean_of, range(3)).solve(ProgressiveHedging(step), max_iter=rounds)
        prices = np.array([result.dual("centre", block=k) for k in range(3)])
        apart = WEIGHTS @ ((prices - (TARGETS - centre)) ** 2).sum(axis=1)
        distances.append(((result.primal("centre") - centre) ** 2).sum() + step**2 * apart)
        assert result.status == cp.USER_LIMIT and 0 < result.bound < least
        assert_allclose(WEIGHTS @ prices, 0, atol=1e-12)
    assert (np.diff(distances) < 0).all()


def test_nonconvex_blocks_on_a_chain_of_names_match_the_extensive_form():
    def parts(k):
        ends = cp.Variable(2, value=[1.0, 1])
        cost = cp.square(ends[0] * ends[1] - k - 2) + cp.sum_squares(ends - 1)
        return ends, cost

    def build(k):
        ends, cost = parts(k)
        return Block(cp.Problem(cp.Minimize(cost)), {f"n{k}": ends[0], f"n{k + 1}": ends[1]})

    ends, costs = zip(*map(parts, range(3)), strict=True)
    links = [ends[0][1] == ends[1][0], ends[1][1] == ends[2][0]]
    whole = cvxprox.solve(cp.Problem(cp.Minimize(sum(costs)), links))
    result = Decomposition(build, range(3)).solve()
    assert (result.guarantee, result.bound) == ("stationary", None)
    assert result.value == pytest.approx(whole.value, rel=1e-7)


def scalars(cost, rows=lambda u, k: [], count=2, limit=None):
    def build(k):
        u = cp.Variable(value=0.5)
        problem = cp.Problem(cp.Minimize(cost(u, k)), rows(u, k))
        return Block(problem, **{"shared" if limit is None else "uses": {"u": u}})

    return Decomposition(build, range(count), limits=None if limit is None else {"u": limit})


@pytest.mark.parametrize(
    ("model", "u", "value"),
    [
        (scalars(lambda u, k: cp.square(u - 1e9 - k)), 1e9 + 0.5, 0.5),
        (scalars(lambda u, k: 1e-9 * cp.abs(1e6 * u - k), count=3), 1e-6, 2e-9),
        (scalars(lambda u, k: 1e8 + cp.abs(u - k), count=3), 1, 3e8 + 2),
        (scalars(lambda u, k: cp.square(u - 2 * k + 1)), 0, 2),
        (scalars(lambda u, k: cp.square(u) if k else u), -0.5, -0.25),
        (scalars(lambda u, k: 300 * cp.square(u - 1) if k else -100 * cp.square(u)), 1.5, -150),
        (scalars(lambda u, k: cp.square(u - 3) if k else 0 * u), 3, 0),
        (scalars(lambda u, k: -(k + 1) * u, lambda u, k: [u >= 0], limit=2), 2, -4),
        (scalars(lambda u, k: cp.square(u - 1 - k), lambda u, k: [u >= 0], limit=0), 0, 5),
    ],
    ids=["offset", "units", "constant", "zero", "unbounded", "concave", "flat", "LP", "limit of 0"],
)
def test_blocks_that_mislead_the_first_guess(model, u, value):
    for most in (30, 3):
        result = model.solve()
        assert result.status == cp.OPTIMAL and result.iterations <= most, result.message
        assert result.primal("u") == pytest.approx(u, rel=1e-7, abs=1e-12)
        assert result.value == pytest.approx(value, rel=1e-6, abs=1e-18)


def test_a_linear_program_on_a_tree_with_a_limit_matches_highs():
    def build(k):
        random = np.random.default_rng(k)
        x, y = cp.Variable(3, bounds=[0, 5]), cp.Variable(4, nonneg=True)
        supply = random.uniform(0, 1, (4, 3)) @ x + random.uniform(0, 1, (4, 4)) @ y
        cost = random.uniform(0.5, 1, 3) @ x + random.uniform(0.3, 1, 4) @ y
        problem = cp.Problem(cp.Minimize(cost), [supply >= random.uniform(1, 3, 4)])
        return Block(problem, {"root": x[0], f"branch {k // 2}": x[1:]}, {"y": y}, (k + 1) / 10)

    blocks = [build(k) for k in range(4)]
    rows = [cap := sum(block.uses["y"] for block in blocks) <= 1]
    for k, block in enumerate(blocks):
        first = {"root": blocks[0], f"branch {k // 2}": blocks[k - k % 2]}
        rows += [block.shared[name] == other.shared[name] for name, other in first.items()]
        rows += block.problem.constraints
    total = sum(block.weight * block.problem.objective.expr for block in blocks)
    value = cp.Problem(cp.Minimize(total), rows).solve(solver=cp.SCIPY)
    result = Decomposition(build, range(4), limits={"y": 1}).solve()
    assert result.status == cp.OPTIMAL and cap.dual_value.any()
    assert_allclose([result.value, result.bound], value, rtol=1e-7)
    assert_allclose(result.dual("y"), cap.dual_value, atol=1e-6)


def test_a_narrow_wedge_is_feasible_and_an_endless_descent_is_unbounded():
    def build(k):
        u = cp.Variable(2, nonneg=True)
        row = u[1] >= 1 - 1e-3 * u[0] if k else u[1] <= 0
        return Block(cp.Problem(cp.Minimize(u[0]), [row]), shared={"u": u})

    assert Decomposition(build, range(2)).solve().value == pytest.approx(2000)
    endless = scalars(lambda u, k: (3 * k - 1) * u).solve()
    assert endless.status == cp.UNBOUNDED_INACCURATE and "'u'" in endless.message


def test_a_result_keeps_its_blocks_values_when_the_limit_changes():
    model = Decomposition(consumer, range(3), limits={"water": 3})
    first, model.limits["water"] = model.solve(), 6
    second = model.solve()
    assert_allclose([r.primal("share", block=2) for r in (first, second)], [1.5, 3], rtol=1e-6)


def test_blocks_may_not_overwrite_one_parameter():
    target = cp.Parameter()

    def build(k):
        target.value, u = k, cp.Variable()
        return Block(cp.Problem(cp.Minimize(cp.square(u - target))), shared={"u": u})

    with pytest.raises(ModelError, match="new Parameter for each block"):
        Decomposition(build, range(2)).solve()


def boxed(low, high, shape=(), sense=cp.Minimize, kind="shared"):
    level = cp.Variable(shape)
    problem = cp.Problem(sense(cp.sum(level)), [level >= low, level <= high])
    return Block(problem, **{kind: {"level": level}})


def test_what_cannot_hold_is_named():
    blocks = {"north": boxed(0, 1), "south": boxed(2, 3), "east": boxed(1, 0)}
    apart = Decomposition(blocks.get, ["north", "south"]).solve()
    assert apart.status == cp.INFEASIBLE_INACCURATE and "agree on 'level'" in apart.message
    empty = Decomposition(blocks.get, ["north", "east"]).solve()
    assert empty.status == cp.INFEASIBLE and "'east'" in empty.message
    greedy = scalars(lambda u, k: cp.square(u), lambda u, k: [u >= 1], limit=1.5).solve()
    assert greedy.status == cp.INFEASIBLE_INACCURATE and "limit of 'u'" in greedy.message


@pytest.mark.parametrize(
    ("second", "words"),
    [
        (lambda: boxed(0, 1, shape=2), "shape"),
        (lambda: boxed(0, 1, sense=cp.Maximize), "maximises"),
        (lambda: Block(boxed(0, 1).problem, uses={"fuel": cp.Variable()}), "no limit"),
        (lambda: Block(boxed(0, 1).problem, weight=-1), "block 1.*weight"),
        (lambda: None, "must return"),
    ],
)
def test_bad_blocks_are_refused(second, words):
    with pytest.raises(ModelError, match=words):
        Decomposition(lambda k: second() if k else boxed(0, 1), range(2)).solve()


def test_an_interruption_inside_a_round_leaves_the_best_point_and_a_usable_model(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    def arm(record):
        if record.iteration == 3:
            monkeypatch.setattr(Resident, "_response", interrupt)

    model = Decomposition(consumer, range(3), limits={"water": 3})
    result = model.solve(callback=arm)
    assert (result.status, result.iterations) == (cp.USER_LIMIT, 3)
    shares = [result.primal("share", block=k) for k in range(3)]
    assert sum(shares) == pytest.approx(result.primal("water"))
    monkeypatch.undo()
    assert model.solve().dual("water") == pytest.approx(2)


def test_a_round_sends_neither_the_builder_nor_the_keys():
    class Counting(ThreadPoolExecutor):
        def submit(self, task, *arguments):
            sizes.append(len(pickle.dumps(arguments)))
            return super().submit(task, *arguments)

    sizes, data = [], np.zeros(10_000)
    with Counting(1) as pool:
        model = Decomposition(lambda key: mean_of(key[0]), [(k, data) for k in range(3)])
        assert model.solve(executor=pool).status == cp.OPTIMAL
    assert sum(size > 5000 for size in sizes) == 1


def test_blocks_spread_over_a_pool_and_outlive_it():
    def build(k):
        block = mean_of(k)
        process = cp.Variable(name="process")
        problem = block.problem + cp.Problem(cp.Minimize(0), [process == os.getpid()])
        return Block(problem, block.shared, weight=block.weight)

    model = Decomposition(build, range(3))
    with ProcessPoolExecutor(2) as pool:
        check_mean(result := model.solve(executor=pool))
        processes = {round(float(result.primal("process", block=k))) for k in range(3)}
        assert len(processes - {os.getpid()}) == 2
        os.kill(processes.pop(), signal.SIGTERM)
        with pytest.warns(RuntimeWarning, match="pool is broken"):
            check_mean(model.solve(executor=pool))


def test_a_cluster_goes_on_without_a_worker():
    distributed = pytest.importorskip("distributed")
    local = {"processes": False, "protocol": "inproc://", "dashboard_address": None}
    with distributed.Client(n_workers=2, threads_per_worker=1, **local) as client:

        def retire(record):
            if record.iteration == 2:
                client.retire_workers([min(client.nthreads())])

        model = Decomposition(lambda k: mean_of(k), range(3))
        check_mean(result := model.solve(executor=client, callback=retire))
    with pytest.raises(ModelError, match="closed"):
        result.primal("point", block=0)
