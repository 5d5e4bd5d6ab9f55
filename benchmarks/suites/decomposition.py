"""A two-stage QP in blocks: growth with their number, workers, and a round's cost."""

import pickle
import statistics
import time
from collections.abc import Callable
from concurrent.futures import Executor, Future
from typing import Any

import cvxpy as cp
import numpy as np

import cvxprox
from benchmarks.options import Options
from benchmarks.report import Row, duration, number, print_note, print_table, ratio

FEW, MANY, SPREAD = 100, 1000, 300  # scenarios; the last on workers
STEPS = (0.3, 3.0, 30.0)  # of progressive hedging
HEDGING_ROUNDS, HEDGING_SECONDS = 30, 20
GROWTH, SPEED_UP = 12, 1.7  # the targets

PRICES, LOSSES = np.array([4.0, 1.5]), np.array([0.004, 0.02])


def scenario(k: int) -> cvxprox.Block:
    """Two pumps are sized, and then meet six demands. Losses and shortfalls cost their squares."""
    random = np.random.default_rng(k)
    demand = random.uniform(40, 80) * random.uniform(0.7, 1.3, 6)
    size, flow = cp.Variable(2, nonneg=True), cp.Variable((6, 2), nonneg=True)
    shortfall = demand - cp.sum(flow, axis=1)
    cost = PRICES @ size + cp.sum(cp.square(flow) @ LOSSES) + 0.05 * cp.sum(cp.square(shortfall))
    rows = [flow <= cp.reshape(size, (1, 2), order="F")]
    return cvxprox.Block(cp.Problem(cp.Minimize(cost), rows), shared={"size": size})


def extensive_form(count: int) -> tuple[cp.Problem, cp.Expression]:
    blocks = [scenario(k) for k in range(count)]
    size = blocks[0].shared["size"]
    rows = [row for block in blocks for row in block.problem.constraints]
    rows += [block.shared["size"] == size for block in blocks[1:]]
    total = cp.sum(cp.hstack([block.problem.objective.expr for block in blocks]))
    return cp.Problem(cp.Minimize(total), rows), size


class Meter(Executor):
    """One worker in this process, which counts its bytes and its seconds."""

    _max_workers = 1

    def __init__(self) -> None:
        self.bytes, self.seconds, self.rounds = 0, 0.0, []

    def submit(self, task: Callable[..., Any], /, *arguments: Any, **_: Any) -> Future:
        began, future = time.perf_counter(), Future()
        answer = pickle.dumps(task(*arguments))
        self.seconds += time.perf_counter() - began
        self.bytes += len(pickle.dumps(arguments)) + len(answer)
        future.set_result(pickle.loads(answer))
        return future

    def read(self, record: cvxprox.Iteration) -> None:
        self.rounds.append((self.bytes, self.seconds, record.seconds - self.seconds))

    def row(self, count: int) -> Row:
        """The first round builds the blocks, and the others are alike."""
        sent, working, coordinating = np.diff(self.rounds, axis=0).T / count
        return {
            "Scenarios": count,
            "First round, a block": duration(self.rounds[0][1] / count),
            "Later rounds, a block": duration(statistics.mean(working)),
            "Coordinator, a block": number(1e6 * statistics.mean(coordinating), ".0f", " µs"),
            "Bytes, a block": number(statistics.median(sent), ".0f"),
        }


def _row(name: str, result: Any, exact: np.ndarray) -> Row:
    return {
        "Method": name,
        "Status": result.status,
        "Rounds": result.iterations,
        "Time": duration(result.seconds),
        "Error": number(_error(result, exact), ".0e"),
    }


def _error(result: Any, exact: np.ndarray) -> float:
    return float(abs(result.primal("size") / exact - 1).max())


def _hedged(count: int, step: float) -> Any:
    return cvxprox.Decomposition(scenario, range(count)).solve(
        cvxprox.ProgressiveHedging(step), max_iter=HEDGING_ROUNDS, time_limit=HEDGING_SECONDS
    )


def _growth() -> None:
    rows, costs, runs, steps = [], [], {}, STEPS
    for count in (FEW, MANY):
        began = time.perf_counter()
        problem, size = extensive_form(count)
        status = cvxprox.solve(problem).status
        whole = {"Status": status, "Rounds": "-", "Time": duration(time.perf_counter() - began)}
        found, exact = [{"Method": "Extensive form"} | whole], size.value
        meter = Meter()
        model = cvxprox.Decomposition(scenario, range(count))
        result = model.solve(executor=meter, callback=meter.read)
        runs[count] = result
        found.append(_row("Newton steps", result, exact))
        costs.append(meter.row(count))
        hedged = {step: _hedged(count, step) for step in steps}
        found += [_row(f"Hedging, step {step:g}", hedged[step], exact) for step in steps]
        steps = (min(steps, key=lambda step: _error(hedged[step], exact)),)
        rows += [{"Scenarios": count} | row for row in found]
    print_table(rows)
    growth = runs[MANY].seconds / runs[FEW].seconds
    each = growth * runs[FEW].iterations / runs[MANY].iterations
    print_note(
        f"{MANY // FEW} times the scenarios take {ratio(growth)} the time, and {ratio(each)} for "
        f"a round; the target is at most {GROWTH}. "
        "Times include building the blocks. Errors are those of "
        f"the shared values, against the extensive form's. Hedging stops after {HEDGING_ROUNDS} "
        f"rounds or {HEDGING_SECONDS} s, and only its best step runs on {MANY:,} scenarios."
    )
    print_table(costs)


def _on_cluster(workers: int) -> Any:
    from distributed import Client

    local = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with Client(n_workers=workers, **local) as client:
        cvxprox.Decomposition(scenario, range(2 * workers)).solve(executor=client)  # imports
        return cvxprox.Decomposition(scenario, range(SPREAD)).solve(executor=client)


def _workers() -> None:
    results = {workers: _on_cluster(workers) for workers in (1, 2)}
    print_table(
        [
            {
                "Dask workers": workers,
                "Status": result.status,
                "Rounds": result.iterations,
                "Time": duration(result.seconds),
                "Speed-up": ratio(results[1].seconds / result.seconds),
            }
            for workers, result in results.items()
        ]
    )
    print_note(f"{SPREAD} scenarios. The target is {SPEED_UP}. Starting the cluster is not timed.")


def run(options: Options) -> None:
    if options.can_use("cvxprox"):
        _growth()
        if options.can_use("Dask", "distributed"):
            _workers()
