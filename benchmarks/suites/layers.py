"""A forward and a backward pass of a PyTorch layer on batches of 32, against cvxpylayers."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from benchmarks.options import Options
from benchmarks.report import MISSING, Row, duration, number, print_note, print_table, ratio

BATCH = 32
PASSES = 4  # of which the first compiles, and is not timed
DRIFT = 0.01
TARGET = 0.7
ACTIVE = 1e-9


@dataclass(frozen=True)
class Model:
    """Twice: in CVXPY, and as a function of tensors that gives the objective and the rows."""

    problem: cp.Problem
    parameters: list[cp.Parameter]
    x: cp.Variable
    draw: Callable[[np.random.Generator], list[np.ndarray]]
    terms: Callable[..., tuple[Any, Any, Any]]  # f, rows that are <= 0 and rows that are 0


def quadratic(n: int, tensor: Any) -> Model:
    random, m = np.random.default_rng(0), 2 * n // 3
    root = np.vstack([random.normal(size=(n, n)) / np.sqrt(n), 0.3 * np.eye(n)])
    curvature, rows = root.T @ root, random.normal(size=(m, n))
    x, q, h = cp.Variable(n), cp.Parameter(n), cp.Parameter(m)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(root @ x) / 2 + q @ x), [rows @ x <= h])
    return Model(
        problem,
        [q, h],
        x,
        lambda random: [random.normal(size=(BATCH, n)), random.uniform(0.5, 1.5, (BATCH, m))],
        lambda x, q, h: (x @ tensor(curvature) @ x / 2 + q @ x, tensor(rows) @ x - h, x[:0]),
    )


def portfolio(n: int, tensor: Any) -> Model:
    """The best return, long only, for a limit on the standard deviation."""
    import torch

    root = np.eye(n) + np.random.default_rng(0).normal(size=(n, n)) / np.sqrt(4 * n)
    x, returns, risk = cp.Variable(n), cp.Parameter(n), cp.Parameter()
    rows = [cp.norm(root @ x) <= risk, x >= 0, cp.sum(x) == 1]

    def terms(x: Any, returns: Any, risk: Any) -> tuple[Any, Any, Any]:
        excess = (tensor(root) @ x).norm() - risk
        return -returns @ x, torch.cat([excess[None], -x]), x.sum()[None] - 1

    return Model(
        cp.Problem(cp.Maximize(returns @ x), rows),
        [returns, risk],
        x,
        lambda random: [random.normal(size=(BATCH, n)), random.uniform(1.3, 1.6, BATCH) / n**0.5],
        terms,
    )


def ellipsoid(n: int, tensor: Any) -> Model:
    """The nearest point of its surface that has no negative entry."""
    axes = np.linspace(1, 2, n)
    x, point = cp.Variable(n, value=np.full(n, 1 / np.sqrt(axes.sum()))), cp.Parameter(n)
    return Model(
        cp.Problem(cp.Minimize(cp.sum_squares(x - point)), [axes @ cp.square(x) == 1, x >= 0]),
        [point],
        x,
        lambda random: [random.normal(size=(BATCH, n))],
        lambda x, point: (((x - point) ** 2).sum(), -x, (tensor(axes) @ x**2)[None] - 1),
    )


CASES = [
    ("QP", quadratic, 30),
    ("QP", quadratic, 100),
    ("Cone program", portfolio, 30),
    ("Cone program", portfolio, 100),
    ("Nonconvex", ellipsoid, 30),
]


def _loss(x: Any) -> Any:
    return (x**2).sum()


def _exact_gradients(model: Model, x: Any, arguments: list[Any]) -> Any:
    """Of one item, by the implicit function theorem, if x solves the conditions on its face."""
    import torch
    from torch.func import grad, jacrev, vjp

    n, inequalities = len(x), model.terms(x, *arguments)[1]
    active = inequalities > -ACTIVE

    def conditions(both: Any, *arguments: Any) -> Any:
        def lagrangian(both: Any) -> Any:
            f, below, equal = model.terms(both[:n], *arguments)
            return f + both[n:] @ torch.cat([below[active], equal])

        return grad(lagrangian)(both)

    count = int(active.sum()) + len(model.terms(x, *arguments)[2])
    both = torch.cat([x, x.new_zeros(count)])
    slopes = jacrev(conditions)(both, *arguments)[:n, n:]
    both[n:] = torch.linalg.pinv(slopes) @ -conditions(both, *arguments)[:n]
    is_signed = bool((both[n : n + int(active.sum())] >= 0).all())
    is_solution = is_signed and conditions(both, *arguments).abs().max() < ACTIVE
    seed = grad(lambda both: _loss(both[:n]))(both)
    adjoint = torch.linalg.solve(jacrev(conditions)(both, *arguments), -seed)
    gradients = vjp(lambda *a: conditions(both, *a), *arguments)[1](adjoint)
    return torch.cat([g.ravel() for g in gradients]) * (1.0 if is_solution else np.nan)


def _passes(layer: Any, batches: list[list[np.ndarray]]) -> tuple[float, Any, Any]:
    """The least time after the first batch, and the solutions and gradients of the last."""
    import torch

    times = []
    for batch in batches:
        arguments = [torch.tensor(array, requires_grad=True) for array in batch]
        began = time.perf_counter()
        (x,) = layer(*arguments)
        _loss(x).backward()
        times.append(time.perf_counter() - began)
    return min(times[1:]), x.detach(), torch.cat([a.grad.reshape(BATCH, -1) for a in arguments], 1)


def _row(model: Model, batches: list[list[np.ndarray]], with_peer: bool) -> Row:
    import torch

    from cvxprox.torch import Layer

    parts = (model.problem, model.parameters, [model.x])
    seconds, solutions, gradients = _passes(Layer(*parts), batches)
    items = zip(solutions, *map(torch.tensor, batches[-1]), strict=True)
    exact = torch.stack([_exact_gradients(model, x, arguments) for x, *arguments in items])

    def error(gradients: Any) -> str:
        return number(float((gradients - exact).norm() / exact.norm()), ".0e")

    row: Row = {"cvxprox": duration(seconds), "Its error": error(gradients)}
    if not (with_peer and model.problem.is_dcp()):
        return row | {"cvxpylayers": MISSING}
    from cvxpylayers.torch import CvxpyLayer

    theirs, _, gradients = _passes(CvxpyLayer(*parts), batches)
    return row | {
        "cvxpylayers": duration(theirs),
        "Their error": error(gradients),
        "Ratio": ratio(seconds / theirs),
        "Target": "met" if seconds <= TARGET * theirs else "missed",
    }


def run(options: Options) -> None:
    if not (options.can_use("cvxprox") and options.can_use("PyTorch", "torch")):
        return
    import torch

    rows, with_peer = [], options.can_use("cvxpylayers")
    for name, build, n in CASES:
        model, random = build(n, torch.tensor), np.random.default_rng(1)
        fresh = [model.draw(random) for _ in range(PASSES)]
        drifting = [
            [array * (1 + DRIFT * random.normal(size=array.shape)) for array in fresh[0]]
            for _ in range(PASSES)
        ]
        for kind, batches in {"new": fresh, "drifting": drifting}.items():
            label = {"Model": name, "Variables": n, "Batches": kind}
            rows.append(label | _row(model, batches, with_peer))
    print_table(rows)
    print_note(
        f"The best of {PASSES - 1} passes, forward and backward, over {BATCH} items, with both "
        f"libraries' default settings. The target is a ratio of {TARGET}. New batches are drawn "
        f"independently. Drifting ones differ by {DRIFT:.0%}, as in the steps of training on one "
        "batch. Errors are relative, against gradients from the KKT conditions in PyTorch. On "
        "QPs, most of cvxpylayers' error is that of its default iterative solve for the gradient."
    )
