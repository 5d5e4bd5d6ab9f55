"""The private API of CVXPY that cvxprox/_cvxpy.py uses. A failure here means that it has moved."""

import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

from cvxprox import _cvxpy
from cvxprox._conic.kept import Data, KeptClarabel, KeptScs


def test_conic_form():
    x = cp.Variable(3)
    atom = cp.sum_largest(x, 2)
    assert _cvxpy.has_conic_form(type(atom))
    assert not _cvxpy.has_conic_form(cp.nlp.sin)
    expression, constraints = _cvxpy.conic_form(atom, [x])
    assert expression.is_affine()
    problem = cp.Problem(cp.Minimize(expression), [*constraints, x == [1, 5, 3]])
    assert problem.solve() == pytest.approx(8)


def test_an_irrational_exponent_is_not_rounded():
    x = cp.Variable()
    _, constraints = _cvxpy.conic_form(cp.power(x, np.pi), [x])
    assert any(isinstance(constraint, cp.PowCone3D) for constraint in constraints)


def test_a_perspective_states_semidefinite_cones_as_triangles():
    s = cp.Variable(nonneg=True)
    atom = cp.perspective(cp.lambda_max(cp.Variable((3, 3), symmetric=True)), s)
    _, constraints = _cvxpy.conic_form(atom, atom.args)
    assert [c.size for c in constraints if _cvxpy.is_triangle(c)] == [6]


def test_quadrature_form():
    x, y, z = cp.Variable(1), cp.Variable(1), cp.Variable(1)
    assert _cvxpy.quadrature_form(x <= 1) is None
    parts = _cvxpy.quadrature_form(cp.RelEntrConeQuad(x, y, z, 3, 3))
    problem = cp.Problem(cp.Minimize(z), [*parts, x == 2, y == 1])
    assert problem.solve() == pytest.approx(2 * np.log(2), abs=1e-5)


def test_gradients_domains_and_weights():
    atom = cp.log_det(cp.Variable((2, 2), symmetric=True))
    (gradient,) = _cvxpy.gradients(atom, [np.diag([2.0, 4.0])])
    assert gradient.toarray().ravel() == pytest.approx([0.5, 0, 0, 0.25])
    assert [type(constraint) for constraint in _cvxpy.own_domain(atom)] == [cp.PSD]
    mean = cp.geo_mean(cp.Variable(3), [1, 0, 3])
    assert _cvxpy.geometric_mean_weights(mean) == pytest.approx([0.25, 0, 0.75])


def test_values_are_stored_as_they_are():
    x, sparse = cp.Variable(nonneg=True), cp.Variable((2, 2), sparsity=([0], [1]))
    _cvxpy.store_value(x, -1.0)
    assert _cvxpy.stored_value(x) == -1
    with pytest.raises(ValueError, match="nonnegative"):
        _cvxpy.validated(x, -1.0)
    for value in (np.array([[0, 2.0], [0, 0]]), sp.coo_array([[0, 3.0], [0, 0]])):
        _cvxpy.store_value(sparse, value)
        assert _cvxpy.stored_value(sparse).data.tolist() == [value.sum()]


def test_store_outcome():
    problem, stats = cp.Problem(cp.Minimize(cp.Variable())), {"solver_name": "A", "num_iters": 3}
    _cvxpy.store_outcome(problem, cp.OPTIMAL, 2.0, stats, {1: 4.0}, {2: 5.0})
    assert (problem.status, problem.value, problem.solver_stats.num_iters) == (cp.OPTIMAL, 2, 3)
    assert (problem.solution.primal_vars, problem.solution.dual_vars) == ({1: 4}, {2: 5})


def test_ids():
    reserved = _cvxpy.next_id() + 100
    _cvxpy.reserve_ids(reserved)
    assert reserved <= cp.Variable().id < _cvxpy.next_id()


@pytest.mark.parametrize("solver", [cp.CLARABEL, cp.SCS])
def test_conic_data_reach_the_solver(solver):
    one = sp.csc_array([[1.0]])  # minimise x^2 / 2 - 3 x subject to x <= 1
    cones = {"zero": 0, "nonneg": 1, "soc": [], "psd": [], "exp": 0, "p3d": []}
    kept = KeptScs() if solver == cp.SCS else KeptClarabel()
    _, x, y = kept.solve(Data((one, one), np.array([-3.0]), np.ones(1), cones), {}, False)
    assert (x[0], y[0]) == pytest.approx((1, 2), abs=1e-4)


def test_huber_may_be_a_function():
    code = """
import cvxpy as cp
atom = cp.huber
cp.huber = lambda x, M=1: atom(x, M)
import cvxprox
x = cp.Variable(value=1.0)
print(round(cvxprox.solve(cp.Problem(cp.Minimize(cp.huber(x * x - 9)), [x <= 2, x >= 0])).value, 6))
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "9.0"
