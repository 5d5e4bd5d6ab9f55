"""The layers' values and gradients against closed forms."""

import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from cvxprox import ModelError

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


def test_torch_has_the_gradients_of_values_duals_and_the_objective():
    torch = pytest.importorskip("torch")
    from cvxprox.torch import Layer

    found = []
    for function in (Layer(*cheapest_rectangle()), closed_form):
        given = [torch.tensor(a, dtype=torch.float64, requires_grad=True) for a in (PRICES, 3.0)]
        (total := loss(function(*given))).backward()
        found.append([total.item(), *given[0].grad.ravel(), given[1].grad])
    assert_allclose(*found, rtol=1e-7)


def test_torch_keeps_the_dtype_and_names_what_is_wrong():
    torch = pytest.importorskip("torch")
    from cvxprox.torch import Layer

    layer = Layer(*cheapest_rectangle())
    assert layer(torch.ones(2), 4.0)[0].dtype == torch.float32
    with pytest.raises(ModelError, match="needs the shape"):
        layer(torch.ones(3), 4.0)
    with pytest.raises(cp.SolverError, match=r"Item 1 .* unbounded"):
        layer(torch.tensor([[1.0, 1], [1, -1]]), 4.0)


def test_jax_has_them_under_jit_and_vmap():
    jax = pytest.importorskip("jax")
    from cvxprox.jax import Layer

    found = []
    for function in (Layer(*cheapest_rectangle()), closed_form):
        gradient = jax.grad(lambda prices, f=function: loss(f(prices, 3.0)))
        found.append([jax.jit(jax.vmap(gradient))(PRICES), gradient(PRICES)])
    assert_allclose(*found, rtol=1e-5)


def test_the_package_loads_neither():
    code = (
        "import sys, cvxpy; before = set(sys.modules); import cvxprox; cvxprox.solve;"
        "print({'torch', 'jax'} & (set(sys.modules) - before))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
