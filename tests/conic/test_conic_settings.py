"""What a conic solver is told, and what a solve leaves alone in the process."""

import sys
import threading
import warnings

import cvxpy as cp
import pytest
from cvxpy.reductions.solvers import defines
from models import solved

from cvxprox._conic.settings import silenced, with_time_limit

OPTIONS = {
    cp.CLARABEL: "time_limit",
    cp.HIGHS: "time_limit",
    cp.OSQP: "time_limit",
    cp.SCS: "time_limit_secs",
}


@pytest.fixture(params=OPTIONS)
def watched(request, monkeypatch):
    """A solver's name, and for each call its options and the warning filters at that time."""
    calls = []
    for table in (defines.SOLVER_MAP_CONIC, defines.SOLVER_MAP_QP):
        if request.param in table:
            kind = type(table[request.param])

            def spy(self, data, warm_start, verbose, options, *rest, call=kind.solve_via_data):
                calls.append((dict(options), list(warnings.filters)))
                return call(self, data, warm_start, verbose, options, *rest)

            monkeypatch.setattr(kind, "solve_via_data", spy)
    return request.param, calls


def solve_a_projection(**options):
    x = cp.Variable(3)
    return solved(cp.Minimize(cp.sum_squares(x - 1)), cp.sum(x) <= 1, **options)


def test_the_time_limit_reaches_the_solver(watched):
    solver, calls = watched
    solve_a_projection(solver=solver, time_limit=50)
    assert calls and all(0 < options[OPTIONS[solver]] <= 50 for options, _ in calls)


def test_the_warning_filters_never_change(watched):
    solver, calls = watched
    solve_a_projection(solver=solver)  # importing a solver may add filters
    calls.clear()
    before = list(warnings.filters)
    solve_a_projection(solver=solver)
    assert calls and all(filters == before for _, filters in calls)


def test_a_shorter_limit_and_other_options_are_kept():
    options = {"cplex_params": {"timelimit": 2.0, "threads": 1}}
    assert with_time_limit(cp.CPLEX, options, 5.0) == options
    assert with_time_limit(cp.CPLEX, options, 1.0)["cplex_params"] == {"timelimit": 1, "threads": 1}
    assert options["cplex_params"]["timelimit"] == 2


def test_only_the_solving_thread_is_silenced(capsys):
    stream = sys.stdout
    with silenced():
        print("from the solver")
        other = threading.Thread(target=print, args=["from another thread"])
        other.start()
        other.join()
    assert sys.stdout is stream
    assert capsys.readouterr().out == "from another thread\n"
