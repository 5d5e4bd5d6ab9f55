"""The log, the summaries and the plots."""

import cvxpy as cp
import matplotlib
import numpy as np
import pytest

import cvxprox

matplotlib.use("Agg")


def model(label="sphere"):
    x = cp.Variable(2, name="x", value=[1.0, 0.5])
    constraints = [cp.sum_squares(x) == 1, x[0] <= 0.6, x[1] <= 9]
    for constraint, name in zip(constraints, (label, "cap", "idle"), strict=True):
        constraint.label = name
    return cp.Problem(cp.Maximize(x[0] * x[1]), constraints)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    from matplotlib import pyplot

    pyplot.close("all")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("solver", [None, "SCS", "CLARABEL"])
def test_silence_by_default(solver, capfd):
    x = cp.Variable(2)
    for problem in (
        model(),
        cp.Problem(cp.Minimize(cp.norm(x)), [x >= 1, cp.sum(x) <= 0]),
        cp.Problem(cp.Maximize(cp.sum(cp.log(x))), [cp.sum(x) <= 1]),
        cvxprox.VariationalInequality(lambda v: np.log(v) + 5, x, [x >= 0]),
    ):
        cvxprox.solve(problem, solver=solver)
    assert capfd.readouterr() == ("", "")


def test_the_log_has_the_model_the_method_each_iteration_and_a_summary(capsys):
    result = cvxprox.solve(model(), verbose=True)
    lines = capsys.readouterr().out.splitlines()
    text = "\n".join(lines)
    assert all(word in text for word in ("nonconvex", "ProximalMultipliers", str(result)))
    rows = [line.split() for line in lines if line[:4].strip().isdigit()]
    assert [float(row[1]) for row in rows] == pytest.approx([it.value for it in result.history])
    assert max(map(len, lines)) <= 100


def test_the_summary_names_the_binding_constraints():
    lines = [line.split() for line in str(cvxprox.solve(model())).splitlines()]
    assert ["status", "optimal", "(local)"] in lines and ["value", "0.48"] in lines
    assert ["sphere", "0.375"] in lines and ["cap", "0.35"] in lines
    assert not any("idle" in line for line in lines)


def test_the_summary_stays_short():
    x = cp.Variable(500)
    constraints = [x[:400] >= 1, *(x[k] >= 1 for k in range(400, 500))]
    text = str(cvxprox.solve(cp.Problem(cp.Minimize(cp.sum(x)), constraints)))
    assert len(text.splitlines()) <= 20 and "400 of 400" in text and "91 more" in text


def test_names_stay_text_in_html():
    page = cvxprox.solve(model("<b>bold</b> & co"))._repr_html_()
    assert "&lt;b&gt;bold&lt;/b&gt; &amp; co" in page and "<b>" not in page


@pytest.mark.filterwarnings("error")
def test_every_ending_can_be_shown():
    x, z = cp.Variable(2), cp.Variable(complex=True)
    for result in (
        cvxprox.solve(cp.Problem(cp.Minimize(0), [x >= 1, x <= 0])),
        cvxprox.solve(cp.Problem(cp.Minimize(cp.sum(x)))),
        cvxprox.solve(cp.Problem(cp.Minimize(cp.abs(z)), [z == 1j])),
        cvxprox.solve(cp.Problem(cp.Minimize(x[0]), [cp.SOC(x[0], x[1:] - 1)])),
        cvxprox.solve(model(), max_iter=1),
        cvxprox.VariationalInequality(x - 1, x).solve(),
    ):
        assert all(result.status in text for text in (str(result), result._repr_html_()))
        figure = result.plot()
        figure.canvas.draw()
        assert result.status in figure.get_suptitle()


def test_the_plots_hold_the_history():
    results = {
        "default": cvxprox.solve(model()),
        "_fixed $step": cvxprox.solve(model(), cvxprox.ProximalMultipliers(5)),
    }
    first = results["default"]
    assert list(first.plot().axes[0].lines[0].get_ydata()) == [it.value for it in first.history]
    figure = cvxprox.compare(results)
    lengths = [len(line.get_xdata()) for line in figure.axes[0].lines]
    assert lengths == [result.iterations for result in results.values()]
    assert [text.get_text() for text in figure.legends[0].get_texts()] == list(results)
    assert len(cvxprox.compare(results.values()).axes[0].lines) == 2
    for wrong in ([], [1], first):
        with pytest.raises(cvxprox.ModelError):
            cvxprox.compare(wrong)
