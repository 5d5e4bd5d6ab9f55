"""Multistart and sweeps, here and on executors."""

import importlib
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import replace
from itertools import islice

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from distributed import Client
from numpy.testing import assert_allclose

import cvxprox
from cvxprox import ModelError, VariationalInequality
from cvxprox._run.multistart import _latin_hypercubes, _ranked


def wells(tilt=0.3):
    """Four local minima, of which the start is nearest to the worst."""
    x = cp.Variable(2, bounds=[-2, 2], value=[1.0, 1.0])
    cap = x[0] >= -0.9
    return x, cap, cp.Problem(cp.Minimize(cp.sum((x**2 - 1) ** 2) + tilt * (x @ [1, 2])), [cap])


def projection():
    x, level = cp.Variable(2), cp.Parameter(name="level")
    budget = cp.sum(x) == level
    return x, level, budget, cp.Problem(cp.Minimize(cp.sum_squares(x)), [budget])


@pytest.fixture(scope="module", params=["threads", "processes", "spawned", "dask"])
def executor(request):
    if request.param == "dask":
        options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 2}
        with Client(n_workers=1, **options) as client:
            yield client
    elif request.param == "threads":
        with ThreadPoolExecutor(3) as pool:
            yield pool
    else:
        context = multiprocessing.get_context("spawn") if request.param == "spawned" else None
        with ProcessPoolExecutor(1 if context else 2, context) as pool:
            yield pool


def test_the_best_run_is_written_back_with_its_multipliers():
    x, cap, problem = wells()
    local = cvxprox.solve(problem).value
    x.value = [1.0, 1.0]
    result = cvxprox.solve(problem, starts=24)
    assert len(result.runs) == 24 and result.runs[0].value == pytest.approx(local)
    assert len(result.optima) == 4 and result.optima[0].value == result.value == problem.value
    assert result.value == min(run.value for run in result.runs) < local
    assert x.value[0] == pytest.approx(-0.9) and x.value[1] < -1
    assert cap.dual_value == pytest.approx(4 * 0.9 * (1 - 0.81) + 0.3)


def test_a_seed_gives_one_answer_on_every_executor(executor):
    x, cap, problem = wells()
    method = cvxprox.ProximalPoint(step=lambda k: 0.1 * 2.0**k)
    for algorithm in (None, method):
        outcomes = []
        for where in (None, executor):
            x.value = [1.0, 1.0]
            result = cvxprox.solve(problem, algorithm, starts=8, seed=3, executor=where)
            outcomes.append([x.value, *(run.primal(x) for run in result.runs)])
            assert result.dual(cap) == cap.dual_value and "status" in str(result.runs[-1])
        assert np.array_equal(*outcomes)


def test_another_seed_gives_other_starts():
    firsts = []
    for seed in (0, 0, 1):
        result = cvxprox.solve(wells()[2], starts=4, seed=seed)
        firsts.append([run.history[0].value for run in result.runs[1:]])
    assert firsts[0] == firsts[1] != firsts[2]


def test_starts_respect_sample_bounds_and_attributes():
    x, y, z = cp.Variable(2), cp.Variable(nonpos=True), cp.Variable((2, 2), PSD=True)
    x.sample_bounds = ([5, -7], [6, -6])
    problem = cp.Problem(cp.Minimize(0 * (cp.sum(x) + y + cp.trace(z))))
    runs = cvxprox.solve(problem, cvxprox.ProximalPoint(step=1), starts=8).runs[1:]
    points = np.array([run.primal(x) for run in runs])
    assert ((points >= [5, -7]) & (points <= [6, -6])).all() and len(np.unique(points)) == 14
    assert all(run.primal(y) <= 0 for run in runs)
    assert all(np.linalg.eigvalsh(run.primal(z))[0] >= -1e-7 for run in runs)
    x.sample_bounds = (1, 0)
    with pytest.raises(ModelError, match="sample_bounds"):
        cvxprox.solve(problem, starts=2)


@pytest.mark.parametrize("start", [1.0, -1.0])
@pytest.mark.parametrize("failure", [lambda: np.nan, lambda: {}["missing"]])
def test_a_failed_start_does_not_lose_the_others(start, failure):
    x = cp.Variable(value=start)
    x.sample_bounds = (-3, 3)
    inequality = VariationalInequality(lambda v: v - 2 if v > 0 else failure(), x)
    result = inequality.solve(starts=10)
    assert {run.status for run in result.runs} == {cp.OPTIMAL, cp.SOLVER_ERROR}
    assert result.status == cp.OPTIMAL and x.value == pytest.approx(2)


def test_a_fault_in_every_start_is_raised():
    x = cp.Variable(2, value=[1.0, 2.0])
    with pytest.raises(ModelError, match="shape"):
        VariationalInequality(lambda v: v[0], x).solve(starts=3)
    assert_allclose(x.value, [1, 2])


def test_an_infeasible_model_stays_infeasible():
    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(x[0] * x[1]), [cp.sum(x) >= 3, x <= 1])
    assert cvxprox.solve(problem, starts=3).status == problem.status == cp.INFEASIBLE


def test_a_callback_stops_each_start_and_its_error_stops_all():
    result = cvxprox.solve(wells()[2], starts=4, callback=lambda _: True)
    assert [(run.status, run.iterations) for run in result.runs] == [(cp.USER_LIMIT, 1)] * 4
    answers = [None]
    with pytest.raises(IndexError):
        cvxprox.solve(wells()[2], starts=4, callback=lambda _: answers.pop())


def test_an_interruption_leaves_the_best_finished_run():
    x, _, problem = wells()
    best = cvxprox.solve(problem, starts=5).value
    x.value, firsts = [1.0, 1.0], []

    def interrupt(record):
        firsts.extend([record] * (record.iteration == 1))
        if len(firsts) == 6:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        cvxprox.solve(problem, starts=9, callback=interrupt)
    assert problem.objective.value == pytest.approx(best)


def test_a_sweep_is_in_order_on_every_executor(executor):
    x, level, budget, problem = projection()
    levels = np.linspace(-2, 2, 9)
    for where in (None, executor):
        results = cvxprox.sweep(problem, {level: levels}, executor=where)
        assert_allclose([result.primal(x)[0] for result in results], levels / 2, atol=1e-8)
        assert_allclose([result.shadow_price(budget) for result in results], levels, atol=1e-8)
        assert level.value == 2 and problem.value == pytest.approx(2)


def test_a_sweep_follows_its_branch_and_is_warm():
    tilt = cp.Parameter()
    x, _, problem = wells(tilt)
    results = cvxprox.sweep(problem, {tilt: np.linspace(-0.5, 0.5, 30)})
    assert all(result.status == cp.OPTIMAL and (result.primal(x) > 0).all() for result in results)
    assert max(result.iterations for result in results[1:]) <= 4


def test_a_sweep_goes_on_past_an_infeasible_value():
    x, low, high = cp.Variable(), cp.Parameter(), cp.Parameter(2)
    problem = cp.Problem(cp.Minimize(x**2), [x >= low, x <= high])
    results = cvxprox.sweep(problem, {low: iter([1, 5, 2]), high: [[3, 4]] * 3})
    assert [result.value for result in results] == pytest.approx([1, np.inf, 4])


def test_a_sweep_of_a_function_that_reads_a_parameter():
    x, level = cp.Variable(), cp.Parameter()
    inequality = VariationalInequality(lambda v: v - level.value, x)
    results = cvxprox.sweep(inequality, {level: [1, 2, 3]})
    assert [result.primal(x) for result in results] == pytest.approx([1, 2, 3])


@pytest.mark.filterwarnings("ignore:(Reading|Writing).*sparse")
@pytest.mark.parametrize("pattern", [{}, {"sparsity": ([0, 1], [1, 0])}])
@pytest.mark.parametrize("kind", [np.array, sp.csc_array, sp.csr_matrix, sp.coo_array])
def test_a_sweep_of_sparse_values(kind, pattern, executor):
    P, x = cp.Parameter((2, 2), **pattern), cp.Variable(2)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(P @ x - 1)))
    values = [kind([[0, 2.0 * k], [4.0, 0]]) for k in (1, 2)]
    for pool in (None, executor):
        found = [result.primal(x) for result in cvxprox.sweep(problem, {P: values}, pool)]
        assert_allclose(found, [[0.25, 0.5], [0.25, 0.25]], rtol=1e-6)


def test_a_sweep_reaches_a_callback_parameter(executor):
    x, level = cp.Variable(), cp.Parameter(value=1.0)
    double = cp.CallbackParam(lambda: 2 * level.value)
    problem = cp.Problem(cp.Minimize((x - double) ** 2))
    for pool in (None, executor):
        results = cvxprox.sweep(problem, {level: [1, 2, 3]}, pool)
        assert [result.primal(x) for result in results] == pytest.approx([2, 4, 6])
    with pytest.raises(ModelError, match="cannot be assigned"):
        cvxprox.sweep(problem, {double: [1, 2]})


def test_a_function_that_workers_would_import_is_refused(tmp_path, monkeypatch):
    text = "import cvxpy\nk = cvxpy.Parameter(value=1.0)\ndef F(v): return v - 2 * k.value\n"
    (tmp_path / "imported_field.py").write_text(text)
    monkeypatch.syspath_prepend(tmp_path)
    module, v = importlib.import_module("imported_field"), cp.Variable()
    inequality, path = VariationalInequality(module.F, v, [v <= 9 * module.k]), {module.k: [2, 3]}
    with ThreadPoolExecutor(1) as pool, pytest.raises(ModelError, match="closure"):
        cvxprox.sweep(inequality, path, pool)
    assert (module.k.value, v.value) == (1, None)
    assert [r.primal(v) for r in cvxprox.sweep(inequality, path)] == pytest.approx([4, 6])


def test_a_sweep_with_many_starts(executor):
    tilt = cp.Parameter()
    x, _, problem = wells(tilt)
    results = cvxprox.sweep(problem, {tilt: [-0.3, 0.3]}, executor, starts=12)
    assert (results[0].primal(x) > 0).all() and (results[1].primal(x) < 0).all()


def test_bad_sweeps_change_nothing():
    x, level, _, problem = projection()
    level.value = 7
    for values, options in [
        ({}, {}),
        ({x: [[1, 2]]}, {}),
        ({level: 3}, {}),
        ({level: [1, np.nan]}, {}),
        ({level: [[1, 2]]}, {}),
        ({level: [1], cp.Parameter(): [1]}, {}),
        ({level: [1], cp.Parameter(): [1, 2]}, {}),
        ({level: [1]}, {"executor": 4}),
        ({level: [1]}, {"tolerance": 4}),
    ]:
        with pytest.raises(ModelError):
            cvxprox.sweep(problem, values, **options)
        assert level.value == 7 and x.value is None


def test_the_model_is_sent_once_for_each_chunk():
    class Counting(ThreadPoolExecutor):
        submitted = 0

        def submit(self, *args):
            self.submitted += 1
            return super().submit(*args)

    _, level, _, problem = projection()
    with Counting(2) as pool:
        assert len(cvxprox.sweep(problem, {level: range(100)}, pool)) == 100
    assert 2 <= pool.submitted <= 20


def test_a_killed_worker_loses_no_result():
    x, level, home, calls = cp.Variable(), cp.Parameter(), os.getpid(), np.zeros(12)

    def field(v):
        if os.getpid() == home:
            calls[int(level.value)] += 1
        elif level.value == 11:
            os._exit(1)
        return v

    inequality = VariationalInequality(field, x, [x >= level])
    with ProcessPoolExecutor(1) as pool, pytest.warns(RuntimeWarning, match="lost"):
        results = cvxprox.sweep(inequality, {level: range(12)}, pool)
    assert [result.primal(x) for result in results] == pytest.approx(range(12), abs=1e-7)
    repeated = set(np.flatnonzero(calls > 2))  # it takes two to confirm a worker's F
    assert 11 in repeated and repeated.isdisjoint(range(1, 6))


@pytest.mark.parametrize("verbose", [False, True])
def test_a_bar_is_shown_only_when_verbose(verbose, capfd):
    _, level, _, problem = projection()
    cvxprox.sweep(problem, {level: [1, 2, 3]}, verbose=verbose)
    cvxprox.solve(wells()[2], starts=4, verbose=verbose)
    out, err = capfd.readouterr()
    assert ("3/3" in err and "4/4" in err) if verbose else out == err == ""


def test_each_batch_of_starts_covers_the_range_of_every_coordinate():
    batches = np.reshape(list(islice(_latin_hypercubes(4, seed=3), 18)), (2, 9, 4))
    assert (np.sort(batches * 9 // 1, axis=1) == np.arange(9)[:, None]).all()


def test_a_run_that_violates_a_constraint_never_outranks_a_feasible_one():
    good = cvxprox.solve(wells()[2])
    stopped = replace(good, status=cp.USER_LIMIT)
    outside = replace(good.residuals, primal=9e-6)
    lower = replace(good, status=cp.OPTIMAL_INACCURATE, value=good.value - 1, residuals=outside)
    assert [run.status for run in _ranked([lower, stopped, good])] == [
        cp.OPTIMAL,
        cp.USER_LIMIT,
        cp.OPTIMAL_INACCURATE,
    ]
