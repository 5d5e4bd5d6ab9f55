"""Growth of time and memory with size, and two awkward shapes of model, against IPOPT."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from benchmarks.compare import columns, outcome, race
from benchmarks.large.race import feasible
from benchmarks.large.trajectories import hang_glider, moon_landing, van_der_pol
from benchmarks.measure import Case, Run, failure, judge, timed
from benchmarks.models import chain, looped_chain, wave, wide
from benchmarks.options import Options
from benchmarks.process import Worker, megabytes
from benchmarks.report import Row, number, print_note, print_table, ratio
from benchmarks.solvers import CVXPROX, IPOPT, Solver, available

SMALL, LARGE = 10_000, 100_000
POINTS = (1000, 10_000)  # of a trajectory
WARM_UP = 10
LOOPED, WIDE = 2000, 5000
TIME_LIMIT = 120  # seconds


class Footprint(NamedTuple):
    run: Run
    peak: float = math.nan  # MB, of the whole process
    added: float = math.nan  # MB, the peak less what the imports took


def _chain(n: int) -> Case:
    return chain(wave(n))


def _footprint(solver: Solver, build: Callable[[], Case]) -> Footprint:
    try:
        solver.solve(_chain(WARM_UP).problem)
        before = megabytes("VmRSS")
        case = build()
        seconds = timed(solver.solve, case.problem)
    except Exception as error:
        return Footprint(failure(error))
    peak = megabytes("VmHWM")  # before the check, which takes memory too
    return Footprint(judge(case, seconds), peak, peak - before)


def _in_new_process(solver: Solver, build: Callable[[], Case]) -> Footprint:
    with Worker(TIME_LIMIT) as worker:
        return worker.call(_footprint, solver, build) or Footprint(Run("no answer in time"))


def _growth(name: str, small: Footprint, large: Footprint) -> Row:
    both = small.run.solved and large.run.solved
    return {
        "Run": name,
        "Time": outcome(small.run),
        "Time at 10x": outcome(large.run),
        "Time ratio": ratio(large.run.seconds / small.run.seconds if both else math.nan),
        "Peak": number(small.peak, ".0f", " MB"),
        "Peak at 10x": number(large.peak, ".0f", " MB"),
        "Peak ratio": ratio(large.peak / small.peak),
        "Peak ratio, less imports": ratio(large.added / small.added),
    }


def run(options: Options) -> None:
    solvers = available(options, CVXPROX, IPOPT)
    if not solvers:
        return
    small, large = (
        {s.name: _in_new_process(s, partial(_chain, n)) for s in solvers} for n in (SMALL, LARGE)
    )
    rows = [_growth(f"chain, {name}", small[name], large[name]) for name in small]
    for make in (moon_landing, van_der_pol, hang_glider) if CVXPROX in solvers else ():
        both = (_in_new_process(CVXPROX, partial(feasible, make, n)) for n in POINTS)
        rows.append(_growth(f"{make.__name__.replace('_', ' ')}, cvxprox", *both))
    print_table(rows)
    print_note(
        f"A sparse nonconvex chain of {SMALL:,} variables, and trajectories of {POINTS[0]:,} "
        "points. Each size and solver has a new process."
    )

    races = {
        f"chain, {n:,} variables": {name: footprint.run for name, footprint in footprints.items()}
        for n, footprints in ((SMALL, small), (LARGE, large))
    }
    races[f"chain, {LOOPED:,} scalar links"] = race(solvers, partial(looped_chain, LOOPED + 1))
    races[f"`sum(x) == 1`, {WIDE:,} variables"] = race(solvers, partial(wide, WIDE))
    print_table([{"Model": label} | columns(runs) for label, runs in races.items()])
