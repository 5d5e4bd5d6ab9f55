"""An iteration of the proximal point method, against a hand-written CVXPY loop and pyproximal."""

import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from benchmarks.compare import outcome
from benchmarks.measure import Run, failure
from benchmarks.options import Options
from benchmarks.report import Row, duration, number, print_note, print_table, ratio
from benchmarks.solvers import CVXPROX
from benchmarks.verify import largest

SIZES = (200, 2000)
ITERATIONS = 20
REPEATS = 3
SAME_ITERATE = 1e-3  # relative to the largest entry; a conic solver alone is little better
NEVER = 1e-300  # a tolerance that ends no run early


class Model(NamedTuple):
    """A problem whose one variable holds the start, and the method's settings for it."""

    problem: cp.Problem
    distance: str
    step: float
    least_squares: tuple[sp.csr_array, np.ndarray] | None = None  # if it is |A x - b|^2 / 2


def _banded(rows: int, columns: int, random: np.random.Generator) -> sp.csr_array:
    """Five entries a row, within twenty columns of each other."""
    row = np.repeat(np.arange(rows), 5)
    column = (row * columns // rows + random.integers(20, size=row.size)) % columns
    return sp.csr_array((random.normal(size=row.size), (row, column)), shape=(rows, columns))


def linear_program(n: int, distance: str) -> Model:
    random = np.random.default_rng(0)
    A, x = _banded(n // 2, n, random), cp.Variable(n, nonneg=True, value=np.ones(n))
    cost = random.uniform(0.1, 1, n) @ x
    return Model(cp.Problem(cp.Minimize(cost), [A @ x == A @ x.value]), distance, 0.2)


def quadratic_program(n: int, distance: str) -> Model:
    random = np.random.default_rng(0)
    A, x = _banded(n // 4, n, random), cp.Variable(n, nonneg=True, value=np.ones(n))
    cost = cp.sum_squares(_banded(n, n, random) @ x - random.normal(size=n)) / 2
    return Model(cp.Problem(cp.Minimize(cost), [A @ x == A @ x.value]), distance, 0.2)


def transport(n: int, distance: str) -> Model:
    random, side = np.random.default_rng(0), round(n**0.5)
    a, b = random.dirichlet(np.full(side, 5.0), size=2)
    cost = ((random.random((side, 1, 2)) - random.random((side, 2))) ** 2).sum(axis=2)
    x = cp.Variable((side, side), nonneg=True, value=np.outer(a, b))
    marginals = [cp.sum(x, axis=1) == a, cp.sum(x, axis=0) == b]
    return Model(cp.Problem(cp.Minimize(cp.vdot(cost, x)), marginals), distance, 1.0)


def poisson(n: int, distance: str) -> Model:
    random = np.random.default_rng(0)
    blur = sp.diags_array([0.05, 0.25, 0.4, 0.25, 0.05], offsets=range(-2, 3), shape=(n, n)).tocsr()
    counts = 1.0 + random.poisson(blur @ (50 * (random.random(n) < 0.1)))
    x = cp.Variable(n, nonneg=True, value=np.full(n, counts.mean()))
    return Model(cp.Problem(cp.Minimize(cp.sum(cp.kl_div(counts, blur @ x)))), distance, 1.0)


def least_squares(n: int, distance: str) -> Model:
    random = np.random.default_rng(0)
    A, b, x = _banded(n, n, random), random.normal(size=n), cp.Variable(n, value=np.ones(n))
    return Model(cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b) / 2)), distance, 0.2, (A, b))


MODELS = [
    ("Sparse LP", linear_program, "Euclidean"),
    ("Sparse LP", linear_program, "KullbackLeibler"),
    ("Sparse QP", quadratic_program, "Euclidean"),
    ("Sparse QP", quadratic_program, "KullbackLeibler"),
    ("Transport", transport, "KullbackLeibler"),
    ("Poisson", poisson, "KullbackLeibler"),
    ("Poisson", poisson, "Burg"),
    ("Least squares", least_squares, "Euclidean"),
]

Loop = Callable[[Model, Callable[[object], None]], np.ndarray]  # calls back after each iteration


def _with_cvxprox(model: Model, tick: Callable[[object], None], **options: object) -> np.ndarray:
    import cvxprox

    method = cvxprox.ProximalPoint(getattr(cvxprox.distances, model.distance)(), model.step)
    cvxprox.solve(model.problem, method, max_iter=ITERATIONS, tol=NEVER, callback=tick, **options)
    return model.problem.variables()[0].value


def _by_hand(model: Model, tick: Callable[[object], None]) -> np.ndarray:
    """Each distance in its fastest DPP form: h(u) - h'(x) u, with h'(x) for a Parameter."""
    (u,) = model.problem.variables()
    kernel, derivative = {
        "Euclidean": (cp.sum_squares(u) / 2, lambda x: x),
        "KullbackLeibler": (-cp.sum(cp.entr(u)), lambda x: 1 + np.log(np.maximum(x, NEVER))),
        "Burg": (-cp.sum(cp.log(u)), lambda x: -1 / x),
    }[model.distance]
    slope = cp.Parameter(u.shape)
    proximal = cp.Minimize((kernel - cp.vdot(slope, u)) / model.step)
    subproblem = cp.Problem(model.problem.objective + proximal, model.problem.constraints)
    for _ in range(ITERATIONS):
        slope.value = derivative(u.value)
        subproblem.solve(solver=cp.CLARABEL)
        tick(None)
    return u.value


def _with_pyproximal(model: Model, tick: Callable[[object], None]) -> np.ndarray:
    """Its steps are warm-started conjugate gradients, here to a residual of 1e-8."""
    import pylops
    import pyproximal

    A, b = model.least_squares
    operator = pylops.aslinearoperator(sp.linalg.aslinearoperator(A))
    settings = {"niter": len(b), "solver": "cg", "kwargs_solver": {"tol": 1e-16}}
    cost, start = pyproximal.L2(operator, b, **settings), model.problem.variables()[0].value
    return pyproximal.optimization.primal.ProximalPoint(
        cost, start, model.step, niter=ITERATIONS, callback=tick
    )


class Timing(NamedTuple):
    """CPU seconds of the whole run, and the mean of its iterations after the first."""

    whole: float
    each: float
    x: np.ndarray


def _timing(loop: Loop, build: Callable[[], Model]) -> Timing:
    """The least times of a few runs, each on a newly built model."""
    whole, each = [], []
    for _ in range(REPEATS):
        model, ticks = build(), [time.process_time()]
        x = loop(model, lambda _, ticks=ticks: ticks.append(time.process_time()))
        whole.append(time.process_time() - ticks[0])
        each.append(np.diff(ticks[1:]).mean())
    return Timing(min(whole), min(each), x)


def _row(build: Callable[[], Model], loops: dict[str, Loop]) -> Row:
    """Each loop against the hand-written one, if they end at the same point."""
    try:
        peer = _timing(_by_hand, build)
    except Exception as error:
        return {"CVXPY loop": failure(error).status}
    row: Row = {"CVXPY loop": duration(peer.each)}
    for name, loop in loops.items():
        try:
            own = _timing(loop, build)
        except Exception as error:
            row[name] = outcome(failure(error))
            continue
        apart = largest(own.x - peer.x) / largest(peer.x)
        if apart <= SAME_ITERATE:
            row[name] = f"{ratio(own.each / peer.each)} ({ratio(own.whole / peer.whole)})"
        else:
            row[name] = outcome(Run(cp.USER_LIMIT, own.each, error=apart))
        row.setdefault("Apart", number(apart, ".0e"))
    return row


def run(options: Options) -> None:
    if not options.can_use(CVXPROX.name):
        return
    ours: dict[str, Loop] = {
        "cvxprox": _with_cvxprox,
        'solver="CLARABEL"': partial(_with_cvxprox, solver=cp.CLARABEL),
    }
    peers = {"pyproximal": _with_pyproximal} if options.can_use("pyproximal") else {}
    rows = []
    for name, build, distance in MODELS:
        for n in SIZES:
            model = build(n, distance)
            label = {"Problem": name, "Distance": distance}
            label["Variables"] = model.problem.variables()[0].size
            loops = ours | peers if model.least_squares else ours
            rows.append(label | _row(partial(build, n, distance), loops))
    print_table(rows)
    print_note(
        f"Mean CPU time of iterations 2 to {ITERATIONS} of `ProximalPoint`, as a ratio to a loop "
        "that sets a Parameter and calls Clarabel through CVXPY. In brackets, the ratio of the "
        "whole runs, with compilation. `Apart` is the relative distance between the last iterates "
        "of cvxprox and the loop. pyproximal's proximal point method needs the prox of the whole "
        "problem, which it has only for least squares."
    )
