"""The check of many small constraints at once is as strict as that of each alone."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from cvxprox._model.bulk import Bulk, BulkEvaluation, TooLarge


def test_each_node_has_cvxpys_value():
    x = cp.Variable((5, 2), value=np.random.default_rng(0).uniform(1, 2, (5, 2)))
    gain = cp.Parameter(value=0.3)
    roots = [
        node
        for k in range(4)
        for node in (
            x[k + 1] - gain * cp.hstack([x[k, 1] ** 3, cp.exp(-x[k, 0]) / 2]),
            cp.sum_squares(x[k, 0] - 1) + cp.sum_squares(x[k]),
            np.ones((3, 2)) @ cp.maximum(x[k], 1.5),
            cp.huber(x[k], k + 1.0) + cp.reshape(x.T, 10, order="C")[k : k + 2],
        )
    ]
    at = BulkEvaluation(Bulk(roots, 10_000), {leaf.id: leaf.value for leaf in (x, gain)})
    for root in roots:
        assert_allclose(at(root), root.value, rtol=1e-15)


def test_large_arrays_are_left_to_the_plain_walk():
    with pytest.raises(TooLarge):
        Bulk([cp.exp(cp.Variable(100))], 150)
