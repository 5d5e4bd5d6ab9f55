"""Every example runs, and shows what it says that it shows."""

import runpy
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra
from scipy.spatial.distance import pdist

EXAMPLES = Path(__file__).parent.parent / "examples"


@pytest.fixture
def example(request, tmp_path, monkeypatch):
    """The variables of the example that the test is named after."""
    name = request.node.name.removeprefix("test_")
    if "import torch" in (EXAMPLES / f"{name}.py").read_text():
        pytest.importorskip("torch")
    matplotlib.use("Agg")
    monkeypatch.chdir(tmp_path)
    namespace = runpy.run_path(str(EXAMPLES / f"{name}.py"))
    plt.close("all")
    assert (tmp_path / f"{name}.png").exists() == ("plt" in namespace)
    return namespace


def test_every_example_has_a_test():
    assert all(f"test_{path.stem}" in globals() for path in EXAMPLES.glob("*.py"))


def test_quickstart(example):
    assert example["problem"].value == pytest.approx(17.0140173)  # Hock and Schittkowski's


def test_one_variable_study(example):
    counts = [[result.iterations for result in row] for row in example["results"]]
    assert counts == [[15, 8, 13, 19], [44, 13, 41, 67], [35, 12, 32, 51]]


def test_distance_paths(example):
    for name, points in example["paths"].items():
        assert points[-1] == pytest.approx(example["minimiser"], abs=1e-4)
        assert (points.min() > 0) == (name != "Euclidean")


def test_circle_packing(example):
    radii, centres = example["radii"], example["centres"].value
    assert (pdist(centres) >= radii[example["i"]] + radii[example["j"]] - 1e-7).all()
    assert (centres - radii[:, None]).min() >= -1e-7
    assert (centres + radii[:, None]).max() == pytest.approx(example["side"].value)


def test_sparse_recovery(example):
    plain, nonconvex = (example["errors"] < 1e-6).sum(axis=0)
    assert nonconvex > plain


def test_inertia(example):
    for runs in example["results"].values():
        assert [run.value for run in runs] == pytest.approx([-(1.6**2) / 4] * len(runs))
        assert (np.diff([run.iterations for run in runs]) < 0).all()


def test_cournot(example):
    outputs, permits = example["production"], example["permit_prices"]
    margins = 100 - outputs.sum(axis=1, keepdims=True) - outputs - example["costs"]
    margins -= np.outer(permits, example["intensities"])
    assert abs(np.minimum(outputs, -margins)).max() <= 1e-6
    assert (
        abs(np.minimum(permits, example["caps"] - outputs @ example["intensities"])).max() <= 1e-6
    )


def test_traffic(example):
    times = example["time"].value
    quickest = dijkstra(coo_array((times, (example["tail"], example["head"]))).tocsr())
    for flow, balance, (origin, destination, demand) in zip(
        example["flows"], example["conservation"], example["trips"], strict=True
    ):
        assert times @ flow.value == pytest.approx(demand * quickest[origin, destination])
        price = example["result"].shadow_price(balance)[origin - (origin > destination)]
        assert price == pytest.approx(quickest[origin, destination])


def test_obstacle(example):
    u, D = example["u"].value, example["D"]
    force = D @ u + u @ D + example["weight"]
    assert abs(np.minimum(force, u - example["obstacle"])).max() <= 1e-7
    assert example["pressure"] == pytest.approx(force, abs=1e-6)


def test_risk_parity(example):
    w, covariance = example["results"]["free"].primal(example["w"]), example["covariance"]
    assert w * (covariance @ w) / (w @ covariance @ w) == pytest.approx(np.full(5, 0.2))


def test_power_flow(example):
    assert example["measured"] == pytest.approx(example["prices"].max(), rel=1e-3)


def test_optimal_transport(example):
    assert example["stepped"] == pytest.approx(example["entropic"], rel=1e-8, abs=0)
    # On a line, the optimal plan matches quantiles.
    source, target = example["source"].cumsum(), example["target"].cumsum()
    cuts = np.sort([0, *source[:-1], *target[:-1], 1])
    here, there = (example["grid"][np.searchsorted(c[:-1], cuts[1:])] for c in (source, target))
    assert example["result"].value == pytest.approx(np.diff(cuts) @ (here - there) ** 2)


def test_poisson_deblurring(example):
    assert example["result"].status == "optimal" and example["image"].value.min() > 0
    assert example["errors"]["Restored"] < example["errors"]["Counts"] / 2


def test_own_method(example):
    best, step = example["best"], example["method"].step
    plain, accelerated = example["results"].values()
    gaps = np.array([iteration.value - best.value for iteration in accelerated.history])
    radius = np.linalg.norm(best.primal(example["x"]))
    assert (gaps <= 2 * radius**2 / (step * np.arange(2, len(gaps) + 2) ** 2)).all()
    assert gaps[-1] < (plain.value - best.value) / 100


def test_curve_fit(example):
    for name, variable in example["fitted"].items():
        errors = example["result"].standard_errors(variable, absolute=True)
        assert (abs(variable.value - example["true"][name]) <= 3 * errors).all()
        assert (errors <= variable.value / 10).all()


def test_hanging_chain(example):
    # The horizontal tension is constant, so each weight is a difference of the links' slopes.
    angles, weights = example["angles"], example["weights"].value
    expected = np.diff(np.tan((angles[1:] + angles[:-1]) / 2))
    assert weights / weights.sum() == pytest.approx(expected / expected.sum(), rel=0.02)


def test_rocket_landing(example):
    # Pontryagin's principle: the least thrust, then the most.
    thrust, least, most = example["thrust"].value, example["least"], example["most"]
    assert example["result"].status == "optimal" and (np.diff(thrust) >= -1).all()
    assert (np.minimum(thrust - least, most - thrust) > 1).sum() <= 2
    burnt = thrust.mean() * example["duration"].value / example["exhaust"]
    assert example["result"].value == pytest.approx(burnt)


def test_predictive_control(example):
    results, temperatures = example["results"], np.array(example["log"])[:, 0]
    assert {result.status for result in results} == {"optimal"}
    assert np.median([result.iterations for result in results]) <= 3
    assert temperatures[59] == pytest.approx(350, abs=0.01)
    assert temperatures[60:] == pytest.approx(350, abs=2)


def test_regularisation_path(example):
    used = example["path"] != 0
    assert not used[0].any() and any(row[:5].all() and not row[5:].any() for row in used)


def test_scenarios(example):
    newton, hedging = example["results"].values()
    assert newton.status == "optimal" and newton.iterations < hedging.iterations
    assert hedging.primal("size") == pytest.approx(newton.primal("size"), rel=1e-2)


def test_learned_costs(example):
    assert example["guesses"][-1] == pytest.approx(example["truth"].numpy(), abs=1e-3)
