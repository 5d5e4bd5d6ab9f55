"""Games whose players write their own problems."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import cvxprox
from cvxprox import ModelError, nash

COSTS = np.array([1.0, 2.0, 3.0])


def cournot(demand):
    outputs = [cp.Variable(nonneg=True) for _ in COSTS]
    profits = [q * (demand - sum(outputs) - cost) for q, cost in zip(outputs, COSTS, strict=True)]
    return outputs, [(cp.Problem(cp.Maximize(p)), q) for p, q in zip(profits, outputs, strict=True)]


@pytest.mark.parametrize(
    "method", [None, cvxprox.ProximalMultipliers(5), cvxprox.RescaledProximal()]
)
def test_a_cournot_market_with_and_without_a_cap(method):
    demand = cp.Parameter(value=10.0)
    outputs, players = cournot(demand)
    game = nash(players)
    for demand.value in (10.0, 14.0):
        assert game.solve(method).status == cp.OPTIMAL
        assert_allclose([q.value for q in outputs], (demand.value + 6) / 4 - COSTS, atol=1e-6)
    cap = sum(outputs) <= 6
    assert nash(players, [cap]).solve(method).status == cp.OPTIMAL
    assert_allclose([*(q.value for q in outputs), cap.dual_value], [3, 2, 1, 4], atol=1e-6)


def test_a_shared_constraint_may_also_stand_in_each_problem():
    x, y = cp.Variable(), cp.Variable()
    shared, own = x + y <= 1, y <= 0.1
    players = [
        (cp.Problem(cp.Minimize((x - 1) ** 2), [shared]), x),
        (cp.Problem(cp.Minimize((y - 1) ** 2), [shared, own]), [y]),
    ]
    assert nash(players, [shared]).solve().status == cp.OPTIMAL
    assert_allclose([x.value, shared.dual_value, own.dual_value], [0.9, 0.2, 1.6], atol=1e-7)


@pytest.mark.parametrize("seed", range(4))
def test_a_matrix_game_has_the_value_of_its_linear_program(seed):
    payoff = np.random.default_rng(seed).normal(size=(12, 15))
    x, y = cp.Variable(12, nonneg=True), cp.Variable(15, nonneg=True)
    value, simplex = x @ payoff @ y, cp.sum(y) == 1
    expected = cp.Problem(cp.Minimize(cp.max(x @ payoff)), [cp.sum(x) == 1]).solve()
    x.value = None
    players = [
        (cp.Problem(cp.Minimize(value), [cp.sum(x) == 1]), x),
        (cp.Problem(cp.Maximize(value), [simplex]), y),
    ]
    assert nash(players).solve().status == cp.OPTIMAL
    assert_allclose([value.value, simplex.dual_value], expected, atol=1e-6)


@pytest.mark.parametrize(
    "own",
    [
        cp.norm1,
        cp.norm2,
        lambda v: cp.max(v) + cp.sum(cp.huber(v)),
        lambda v: cp.sum_largest(v, 2),
        lambda v: cp.square(cp.norm1(v)),
        lambda v: -cp.sum(cp.entr(v)),
        lambda v: cp.log_sum_exp(v),
    ],
)
@pytest.mark.parametrize("saddle", [False, True])
def test_no_player_gains_by_deviating(own, saddle):
    random = np.random.default_rng(0)
    x, y = cp.Variable(3), cp.Variable(3)
    matrix, a, b = random.normal(size=(3, 3)), *(2 * random.normal(size=(2, 3)))

    def first(x, y):
        return x @ matrix @ y + cp.sum_squares(x - a) + own(x)

    def second(x, y):
        return -(x @ matrix @ y) + cp.sum_squares(y - b) + own(y)

    if saddle:
        value = first(x, y) - cp.sum_squares(y - b) - own(y)
        objectives = cp.Minimize(value), cp.Maximize(value)
    else:
        objectives = cp.Minimize(first(x, y)), cp.Minimize(second(x, y))
    game = nash([(cp.Problem(objectives[0]), x), (cp.Problem(objectives[1]), y)])
    assert game.solve().status == cp.OPTIMAL
    reply = cp.Variable(3)
    for cost, played in ((first(reply, y.value), x), (second(x.value, reply), y)):
        cp.Problem(cp.Minimize(cost)).solve(solver=cp.CLARABEL)
        assert_allclose(played.value, reply.value, atol=2e-4)


def test_a_kink_that_depends_on_another_player():
    x, y = cp.Variable(), cp.Variable()
    players = [
        (cp.Problem(cp.Minimize(x**2 / 2 + 3 * cp.abs(x - y))), x),
        (cp.Problem(cp.Minimize((y - 1) ** 2 + x * y)), y),
    ]
    assert nash(players).solve().status == cp.OPTIMAL
    assert_allclose([x.value, y.value], 2 / 3, atol=1e-7)


def test_players_with_one_cost_find_its_minimum():
    x, y = cp.Variable(), cp.Variable()
    problem = cp.Problem(cp.Minimize((x - 2) ** 2 + (y + 3) ** 2 + x * y + cp.abs(x) + cp.abs(y)))
    assert nash([(problem, x), (problem, y)]).solve().status == cp.OPTIMAL
    assert_allclose([x.value, y.value], [11 / 3, -13 / 3], atol=1e-7)


def test_a_contest_with_quotients():
    bids = [cp.Variable(nonneg=True) for _ in range(3)]
    players = [(cp.Problem(cp.Maximize(9 * bid / sum(bids) - bid)), bid) for bid in bids]
    assert nash(players).solve().status == cp.OPTIMAL
    assert_allclose([bid.value for bid in bids], 2, atol=1e-6)


def test_badly_stated_games_are_refused():
    x, y = cp.Variable(name="x"), cp.Variable(name="y")
    first, second = cp.Problem(cp.Minimize((x - y) ** 2)), cp.Problem(cp.Minimize(y**2))
    for players, words in [
        ([], "pairs"),
        ([first, second], "pairs"),
        ([(first, x)], "variable y"),
        ([(first, x), (second, x)], "twice"),
        ([(first, x), (cp.Problem(second.objective, [y >= x]), y)], "shared"),
        ([(first, x), (cp.Problem(second.objective, [cp.abs(y) >= 1]), y)], "DCP or smooth"),
    ]:
        with pytest.raises(ModelError, match=words):
            nash(players).solve()


@pytest.mark.parametrize(("sign", "warned"), [(1, False), (-1, True)])
def test_a_player_at_a_worst_response_is_pointed_out(sign, warned):
    x, y = cp.Variable(value=0.0, bounds=[-1, 1]), cp.Variable(value=0.0)
    costs = [cp.Problem(cp.Minimize(cost)) for cost in (sign * x**2 + 5 * x * y, y**2)]
    result = cvxprox.nash(list(zip(costs, (x, y), strict=True))).solve()
    assert ("no best response" in result.message) == warned
