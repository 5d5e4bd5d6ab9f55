"""Pairs of which one has to be zero, against the best of all their choices."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
from models import solved

STATEMENTS = {
    "product": lambda a, b: [cp.multiply(a, b) == 0, a >= 0, b >= 0],
    "inner product": lambda a, b: [a @ b <= 0, 2 * a >= 0, -b <= 0],
    "opposite signs": lambda a, b: [cp.sum(cp.multiply(-a, b)) == 0, a >= 0, b >= 0],
    "minimum": lambda a, b: [cp.minimum(a, b) == 0],
    "maximum": lambda a, b: [cp.maximum(-a, -b) == 0],
}


@pytest.mark.parametrize("statement", STATEMENTS)
def test_each_pair_keeps_the_side_that_gains_more(statement):
    wanted = np.random.default_rng(0).uniform(1, 2, size=(2, 12))
    a, b = (cp.Variable(12, value=start) for start in wanted[::-1])  # on the other side
    misfit = cp.sum_squares(cp.vstack([a, b]) - wanted)
    result = solved(cp.Minimize(misfit), *STATEMENTS[statement](a, b))
    assert result.value == pytest.approx((wanted.min(axis=0) ** 2).sum())
    assert a.value == pytest.approx(wanted[0] * (wanted[0] > wanted[1]), abs=1e-9)


@pytest.mark.parametrize("statement", ["product", "minimum"])
def test_a_leader_and_a_followers_conditions(statement):
    random = np.random.default_rng(1)
    root, (push, offset, wanted) = random.normal(size=(4, 4)), random.normal(size=(3, 4))
    lead, a = cp.Variable(), cp.Variable(4)
    b = (root @ root.T + np.eye(4)) @ a + lead * push + offset
    objective = cp.Minimize(cp.sum_squares(a - wanted) + lead**2)
    value = solved(objective, *STATEMENTS[statement](a, b)).value
    faces = (
        [a >= 0, b >= 0, cp.multiply(held, a) + cp.multiply(1 - held, b) == 0]
        for held in np.array(list(itertools.product([0, 1], repeat=4)))
    )
    best = min(cp.Problem(objective, face).solve(solver="CLARABEL") for face in faces)
    assert value == pytest.approx(best, rel=1e-6)


def test_factors_without_a_sign_may_be_negative():
    x = cp.Variable(2, value=[-1.0, 0.5])
    solved(cp.Minimize(cp.sum_squares(x - [-2, 1])), x[0] * x[1] == 0, x[1] >= 0)
    assert x.value == pytest.approx([-2, 0])


def test_weights_that_are_too_small_do_not_spoil_a_good_start():
    """A buyer takes max(worth - price, 0), so the best price is half the worth."""
    worth = np.array([10.0, 30.0, 60.0])
    price = cp.Variable(3, bounds=[0, 200], value=worth - 1)
    bought, unmet = (cp.Variable(3, nonneg=True, value=np.full(3, k)) for k in (1.0, 0.0))
    answer = [price + bought - worth == unmet, cp.multiply(unmet, bought) == 0]
    solved(cp.Maximize(price @ bought), bought <= 40, *answer)
    assert price.value == pytest.approx(worth / 2)
