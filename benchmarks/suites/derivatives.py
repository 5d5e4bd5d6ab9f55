"""What `Result.backward` costs beside a cold solve and beside diffcp, and how often it is right."""

import math
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import cvxprox
from benchmarks.models import chain, wave
from benchmarks.options import Options
from benchmarks.process import SPAWN
from benchmarks.random_models.derivatives import trial
from benchmarks.report import Row, duration, number, print_note, print_table, ratio

SIZE = 2000
REPEATS = 3
STEP = 1e-5
DRAWN = 1000


def _sparse_rows(count: int) -> sp.csr_array:
    """Each has five entries near its place on the diagonal."""
    random, rows = np.random.default_rng(0), np.arange(count).repeat(5)
    cols = (rows * SIZE // count + random.integers(20, size=len(rows))) % SIZE
    return sp.csr_array((random.normal(size=len(rows)), (rows, cols)), shape=(count, SIZE))


def _quadratic(target: cp.Parameter) -> cp.Problem:
    x, rows = cp.Variable(SIZE), _sparse_rows(SIZE // 2)
    return cp.Problem(cp.Minimize(cp.sum_squares(x - target)), [rows @ x <= 0.5, x <= 1.2])


def _denoising(target: cp.Parameter) -> cp.Problem:
    x = cp.Variable(SIZE)
    return cp.Problem(cp.Minimize(cp.sum_squares(x - target) + cp.tv(x) / 3))


def _cones(target: cp.Parameter) -> cp.Problem:
    x = cp.Variable(SIZE)
    balls = cp.norm(cp.reshape(x, (4, -1), order="F"), axis=0) <= 2
    return cp.Problem(cp.Minimize(cp.sum_squares(x - target) + cp.sum_squares(cp.diff(x))), [balls])


def _entropy(target: cp.Parameter) -> cp.Problem:
    x, rows = cp.Variable(SIZE), _sparse_rows(SIZE // 4)
    return cp.Problem(cp.Maximize(cp.sum(cp.entr(x)) + target @ x), [rows @ (x - 1) == 0])


MODELS: dict[str, Callable[[cp.Parameter], cp.Problem]] = {
    "Sparse QP": _quadratic,
    "Total variation": _denoising,
    "Second-order cones": _cones,
    "Maximum entropy": _entropy,
    "Nonconvex chain": lambda target: chain(target).problem,
}


def _seconds(action: Callable, *arguments: object, **keywords: object) -> tuple[float, object]:
    began = time.process_time()
    answer = action(*arguments, **keywords)
    return time.process_time() - began, answer


def _row(name: str, with_diffcp: bool) -> Row:
    weights, direction = np.random.default_rng(1).normal(size=(2, SIZE))
    solves, passes = [], []
    for _ in range(REPEATS):
        target = cp.Parameter(SIZE, value=wave(SIZE))
        problem = MODELS[name](target)
        (x,) = problem.variables()
        seconds, result = _seconds(cvxprox.solve, problem)
        solves.append(seconds)
        seconds, gradients = _seconds(result.backward, {x: weights})
        passes.append(seconds)
    sides = []
    for step in (STEP, -STEP):
        target.value = wave(SIZE) + step * direction
        sides.append(weights @ cvxprox.solve(problem, tol=1e-12).primal(x))
    slope = (sides[0] - sides[1]) / (2 * STEP)

    def error(gradient: np.ndarray) -> str:
        return number(abs(gradient @ direction / slope - 1), ".0e")

    row: Row = {
        "Model": name,
        "Cold solve": duration(min(solves)),
        "`backward`": duration(min(passes)),
        "`backward` / solve": ratio(min(passes) / min(solves)),
        "Error": error(gradients[target]),
    }
    if with_diffcp and problem.is_dcp():
        target.value = wave(SIZE)
        solve, _ = _seconds(problem.solve, requires_grad=True)
        x.gradient = weights
        backward, _ = _seconds(problem.backward) if x.value is not None else (math.nan, None)
        row["diffcp: solve"], row["diffcp: backward"] = duration(solve), duration(backward)
        row["diffcp: error"] = error(target.gradient)
        row["cvxprox / diffcp, backward"] = ratio(min(passes) / backward)
    return row


def run(options: Options) -> None:
    if not options.can_use("cvxprox"):
        return
    with_diffcp = options.can_use("diffcp")
    print_table([_row(name, with_diffcp) for name in MODELS])
    print_note(
        f"CPU time with {SIZE:,} variables and as many entries of a Parameter. `backward` is the "
        "first call, which factors the conditions. Errors are relative to a central difference."
    )
    with ProcessPoolExecutor(mp_context=SPAWN) as pool:
        outcomes = Counter(
            finding.outcome for finding in pool.map(trial, range(DRAWN), chunksize=25)
        )
    print_table([{"Random models": DRAWN, "wrong": 0} | dict(outcomes)])
    print_note("`forward` against solving again on either side, and `backward` against `forward`.")
