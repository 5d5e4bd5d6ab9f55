"""A model in blocks against closed forms, its extensive form and the theorem of hedging."""

import pickle
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import cvxprox
from cvxprox import Block, Decomposition, ModelError, ProgressiveHedging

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


def test_an_interruption_leaves_the_best_point():
    def interrupt(record):
        if record.iteration == 3:
            raise KeyboardInterrupt

    result = Decomposition(mean_of, range(3)).solve(callback=interrupt)
    assert (result.status, result.iterations) == (cp.USER_LIMIT, 3)
    assert np.isfinite(result.primal("centre")).all()


@pytest.mark.parametrize("pool", [ThreadPoolExecutor, ProcessPoolExecutor])
def test_blocks_live_in_a_pool(pool):
    with pool(2) as executor:
        check_mean(Decomposition(lambda k: mean_of(k), range(3)).solve(executor=executor))


def test_a_cluster_goes_on_without_a_worker():
    from distributed import Client

    options = {"processes": False, "dashboard_address": None}
    with Client(n_workers=2, threads_per_worker=1, **options) as client:

        def retire(record):
            if record.iteration == 2:
                client.retire_workers([min(client.nthreads())])

        check_mean(
            Decomposition(lambda k: mean_of(k), range(3)).solve(executor=client, callback=retire)
        )
