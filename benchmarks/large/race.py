"""Races on large models, each solve in a process of its own and under a time limit."""

from collections.abc import Callable, Mapping
from functools import partial

import cvxpy as cp

from benchmarks.compare import outcome, summary, time_ratio
from benchmarks.large.direct import DIRECT_IPOPT, POUNCE
from benchmarks.measure import Case, Run, measure
from benchmarks.models import chain, wave
from benchmarks.options import Options
from benchmarks.process import Worker
from benchmarks.report import number, print_note, print_table, ratio
from benchmarks.solvers import CVXPROX, IPOPT, Solver, available
from benchmarks.verify import largest

TIME_LIMIT = 30  # seconds
FEASIBLE = 1e-5


def feasible(make: Callable[[int], cp.Problem], size: int) -> Case:
    problem = make(size)
    return Case(
        problem, lambda: largest(0, *(c.violation() for c in problem.constraints)), FEASIBLE
    )


def by_size(
    models: Mapping[Callable[[int], cp.Problem], tuple[int, ...]],
) -> dict[str, Callable[[], Case]]:
    return {
        f"{make.__name__.replace('_', ' ')}, {size:,}": partial(feasible, make, size)
        for make, sizes in models.items()
        for size in sizes
    }


def _measured(solver: Solver, build: Callable[[], Case]) -> Run:
    solver.solve(chain(wave(10)).problem)  # pays for the imports
    return measure(solver, build, repeats=1)


def race(options: Options, cases: Mapping[str, Callable[[], Case]]) -> None:
    solvers, races, rows = available(options, CVXPROX, IPOPT, DIRECT_IPOPT, POUNCE), [], []
    with Worker(TIME_LIMIT) as worker:
        for name, build in cases.items():
            runs = {s.name: worker.call(_measured, s, build) or Run("out of time") for s in solvers}
            row = {"Model": name} | {solver: outcome(run) for solver, run in runs.items()}
            for peer in solvers[1:]:
                row[f"/ {peer.name}"] = ratio(time_ratio([runs], solvers[0].name, peer.name))
            rows.append(row | {f"{s} value": number(run.value, ".6g") for s, run in runs.items()})
            races.append(runs)
    print_table(rows)
    print_table(summary(races))
    print_note(
        f"Each solve has {TIME_LIMIT} s. IPOPT runs through CVXPY, and the other peers directly on "
        "cvxprox's derivatives. The values are local optima, and may differ."
    )
