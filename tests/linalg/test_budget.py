import time

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import cvxprox
from cvxprox._errors import Interrupted
from cvxprox._linalg import budget
from cvxprox._linalg.factor import Ldl
from cvxprox._linalg.sparse import Sparse


def symmetric(matrix):
    return Sparse.from_scipy(sp.csr_array(matrix + matrix.T + sp.eye_array(matrix.shape[0])))


def expander(n):
    return symmetric(sp.random_array((n, n), density=12 / n, rng=0))


def test_a_random_graph_fills_and_a_chain_does_not():
    assert budget.dense_order(expander(3000).pattern, 500) > 1500
    assert budget.dense_order(symmetric(sp.eye_array(3000, k=1)).pattern, 500) == 0


def test_a_factorisation_that_cannot_end_in_time_is_not_begun():
    pattern, values = expander(6000)
    with budget.until(time.perf_counter()), pytest.raises(Interrupted, match="too short"):
        Ldl(pattern).factor(values)


def test_a_model_that_cannot_fit_in_memory_is_refused(monkeypatch):
    monkeypatch.setattr(budget, "memory", lambda: 1e5)
    x, rows = cp.Variable(800), expander(800).to_scipy()[:400]
    problem = cp.Problem(cp.Minimize(cp.sum(cp.nlp.sin(x))), [rows @ x == 1])
    with pytest.raises(cvxprox.ModelError, match="does not fit in memory"):
        cvxprox.solve(problem)
    assert x.value is None


def test_a_zero_pivot_is_reported_when_a_matrix_is_factored_again():
    pattern, values = Sparse.from_scipy(sp.csr_array([[2.0, 1], [1, 3]]))
    factors = Ldl(pattern)
    assert factors.factor(values) and not factors.factor(np.ones(4))
