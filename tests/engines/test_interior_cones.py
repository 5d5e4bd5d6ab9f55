"""Nonconvex models with second-order and semidefinite cones, which need no conic solver."""

import cvxpy as cp
import numpy as np
import pytest
from models import solved
from scipy.linalg import solve_continuous_are, solve_continuous_lyapunov

from benchmarks.large import trajectories


def test_the_quickest_move_under_a_limit_on_the_norm_of_the_force():
    # Along the straight line it takes 2 sqrt(5 / 1), and the time falls with the limit's root.
    x, y, vx, vy, fx, fy = (trajectories.path(51, 0, end) for end in (3, 4, 0, 0, 0, 0))
    span = cp.Variable(nonneg=True, value=3.0)
    laws = trajectories.motion(span, (x, vx), (y, vy), (vx, fx), (vy, fy))
    ends = trajectories.pinned(0, (x, 0), (y, 0), (vx, 0), (vy, 0))
    ends += trajectories.pinned(51, (x, 3), (y, 4), (vx, 0), (vy, 0))
    limit = cp.norm(cp.vstack([fx, fy]), axis=0) <= 1
    idle = cp.norm(cp.vstack([vx, vy]), axis=0) <= 9
    result = solved(cp.Minimize(span), *laws, *ends, limit, idle)
    assert result.conic_solves == 0 and result.value == pytest.approx(2 * 5**0.5, rel=1e-3)
    assert limit.dual_value.sum() == pytest.approx(result.value / 2)
    assert not idle.dual_value.any()


def test_one_long_cone():
    # The nearest points on 150 circles.
    targets = np.random.default_rng(0).normal(size=(150, 2))
    points = cp.Variable((150, 2), value=targets + 0.1)
    result = solved(cp.Minimize(cp.norm(points - targets, "fro")), cp.sum(points**2, axis=1) == 1)
    assert result.value == pytest.approx(np.linalg.norm(np.linalg.norm(targets, axis=1) - 1))
    assert result.conic_solves == 0 and result.subproblems <= 40


@pytest.mark.parametrize("is_feasible", [True, False])
def test_a_bilinear_matrix_inequality_gives_riccatis_gain(is_feasible):
    n, random = 6, np.random.default_rng(0)
    A, B = random.normal(size=(n, n)) / 3 - np.eye(n), random.normal(size=(n, 2))
    first = solve_continuous_lyapunov(A.T, -2 * np.eye(n)) if is_feasible else np.eye(n) / 100
    P = cp.Variable((n, n), symmetric=True, value=(first + first.T) / 2)
    K = cp.Variable((2, n), value=np.zeros((2, n)))
    M = P @ (A + B @ K)
    decay = cp.bmat([[M + M.T + np.eye(n), K.T], [K, -np.eye(2)]]) << 0
    result = solved(cp.Minimize(cp.trace(P)), decay, P >> 0)
    riccati = solve_continuous_are(A, B, np.eye(n), np.eye(2))
    assert result.conic_solves == 0
    assert P.value == pytest.approx(riccati, abs=1e-7)
    assert K.value == pytest.approx(-B.T @ riccati, abs=1e-7)
