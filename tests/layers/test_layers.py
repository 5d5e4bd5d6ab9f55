"""The layers' values and gradients against closed forms."""

import pickle
import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from cvxprox import ModelError
from cvxprox._conic.solver import ConicSolver
from cvxprox._layers import Solves

PRICES = np.array([[1.0, 2], [3, 0.5], [2, 2]])


def cheapest_rectangle():
    """With the area a, the sides are sqrt(a p1 p2) / p, the cost twice that root."""
    sides, prices, area = cp.Variable(2, value=[1.0, 1]), cp.Parameter(2), cp.Parameter()
    enough = sides[0] * sides[1] >= area
    problem = cp.Problem(cp.Minimize(prices @ sides), [enough, sides >= 0])
    return problem, [prices, area], [sides, enough, problem.objective, area * sides[0]]


def closed_form(prices, area):
    root = (area * prices[..., 0] * prices[..., 1]) ** 0.5
    return root[..., None] / prices, root / area, 2 * root, area * root / prices[..., 0]


def loss(outputs):
    sides, dual, value, scaled = outputs
    return (sides[..., 0] * dual + value**2 + scaled).sum()


def test_duals_of_matrices_and_the_value_of_a_maximisation_have_their_gradients():
    """The nearest PSD matrix to S keeps its positive part, and the dual is the negative one."""
    matrix, given = cp.Variable((2, 2), symmetric=True), cp.Parameter((2, 2), symmetric=True)
    rows = [matrix >> 0, matrix <= 9]
    problem = cp.Problem(cp.Maximize(-cp.sum_squares(matrix - given) / 2), rows)
    solves = Solves(problem, [given], [rows[0], rows[1], problem.objective], {})

    def exact(s):
        values, vectors = np.linalg.eigh(s)
        dual = vectors * np.maximum(-values, 0) @ vectors.T
        return np.sum(weights[0] * dual) - 3 * np.sum(dual**2) / 2

    s, change = np.array([[1.0, 2], [2, -1]]), np.array([[0.3, -1], [-1, 2]])
    weights = [np.array([[1.0, 2], [0, 3]]), np.ones((2, 2)), np.array(3.0)]
    outputs, derivatives = solves.forward([s])
    assert sum(np.sum(w * o) for w, o in zip(weights, outputs, strict=True)) == pytest.approx(
        exact(s)
    )
    (gradient,) = solves.backward([s.shape], derivatives, weights)
    slope = (exact(s + 1e-6 * change) - exact(s - 1e-6 * change)) / 2e-6
    assert np.sum(gradient * change) == pytest.approx(slope, rel=1e-6)


def test_an_item_with_many_solutions_does_not_depend_on_its_neighbours():
    shares, costs = cp.Variable(2, nonneg=True), cp.Parameter(2)
    problem = cp.Problem(cp.Minimize(costs @ shares), [cp.sum(shares) == 1])
    solves = Solves(problem, [costs], [shares], {})
    (found,), derivatives = solves.forward([np.array([[1.0, 2], [1, 1], [2, 1], [1, 1]])])
    assert_allclose(found[[0, 2]], np.eye(2), atol=1e-12)
    assert_allclose(found[1], found[3])
    assert np.isfinite(solves.backward([(4, 2)], derivatives, [np.eye(4, 2)])[0]).all()


def test_convex_items_start_warm_and_leave_the_model_alone(monkeypatch):
    x, point = cp.Variable(2), cp.Parameter(2, value=[7.0, 7])
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - point)), [cp.norm(x) <= 1])
    solves = Solves(problem, [point], [x], {})
    for points in (PRICES, 1.01 * PRICES[:, ::-1]):
        (found,), _ = solves.forward([points])
        monkeypatch.setattr(ConicSolver, "attempts", None)  # which only the first item needs
        assert_allclose(found, points / np.linalg.norm(points, axis=1, keepdims=True))
    assert x.value is None and (point.value == 7).all()


def test_what_a_layer_cannot_take_is_named():
    problem, (prices, area), (sides, *_) = cheapest_rectangle()
    for parameters, outputs, words in [
        ([prices, prices], [sides], "listed twice"),
        (prices, [sides], "must be lists"),
        ([prices], [cp.Variable()], "An output must"),
        ([prices], [sides >= 1], "An output must"),
    ]:
        with pytest.raises(ModelError, match=words):
            Solves(problem, parameters, outputs, {})
    solves = Solves(problem, [prices, area], [sides], {})
    for arrays, words in [
        ([np.ones(3), np.ones(())], "needs the shape"),
        ([PRICES, np.ones(2)], "different sizes"),
        ([1j * PRICES, np.ones(())], "real arrays"),
        ([PRICES, np.array([1, np.nan, 1])], "Item 1 of the batch"),
    ]:
        with pytest.raises(ModelError, match=words):
            solves.forward(arrays)


def test_torch_has_the_gradients_of_values_duals_and_the_objective():
    torch = pytest.importorskip("torch")
    from cvxprox.torch import Layer

    layer, found = Layer(*cheapest_rectangle()), []
    layer(torch.ones(2), 1.0)
    for function in (pickle.loads(pickle.dumps(layer)), closed_form):
        given = [torch.tensor(a, dtype=torch.float64, requires_grad=True) for a in (PRICES, 3.0)]
        (total := loss(function(*given))).backward()
        found.append([total.item(), *given[0].grad.ravel(), given[1].grad])
    assert_allclose(*found, rtol=1e-7)


def test_torch_keeps_the_dtype_and_names_the_item_that_fails():
    torch = pytest.importorskip("torch")
    from cvxprox.torch import Layer

    layer = Layer(*cheapest_rectangle())
    for dtype in (torch.float32, torch.bfloat16):
        prices = torch.ones(2, dtype=dtype, requires_grad=True)
        (value := layer(prices, 4.0)[2]).backward()
        assert (value.dtype, prices.grad.dtype, prices.grad.tolist()) == (dtype, dtype, [2, 2])
    with pytest.raises(cp.SolverError, match=r"Item 1 .* unbounded"):
        layer(torch.tensor([[1.0, 1], [1, -1]]), 4.0)


def test_jax_has_them_under_jit_and_vmap():
    jax = pytest.importorskip("jax")
    from cvxprox.jax import Layer

    layer, found = pickle.loads(pickle.dumps(Layer(*cheapest_rectangle()))), []
    for function in (layer, closed_form):
        gradient = jax.grad(lambda prices, f=function: loss(f(prices, 3.0)))
        found.append([jax.jit(jax.vmap(gradient))(PRICES), jax.jit(gradient)(PRICES)])
    assert_allclose(*found, rtol=1e-5)
    assert layer(np.ones(2, np.float16), 4)[0].dtype == np.float16


def test_the_package_loads_neither():
    code = (
        "import sys, cvxpy; before = set(sys.modules); import cvxprox; cvxprox.solve;"
        "print({'torch', 'jax'} & (set(sys.modules) - before))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
