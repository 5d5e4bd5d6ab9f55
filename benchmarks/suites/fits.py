"""Fits with their standard errors against SciPy's `least_squares`: time and certified digits."""

import math
import statistics
import time
from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from scipy.optimize import least_squares

import cvxprox
from benchmarks.options import Options
from benchmarks.regressions import REGRESSIONS, Regression
from benchmarks.report import Row, duration, number, print_note, print_table, ratio

REPEATS = 3
CERTIFIED = 11  # the digits that NIST gives


class Fit(NamedTuple):
    seconds: float
    values: float  # their correct digits
    deviations: float


def _cvxprox(regression: Regression, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    b, x = cp.Variable(len(start), value=start), np.array(regression.x, dtype=float)
    misfit = regression.model(b, x, cp) - np.array(regression.y)
    result = cvxprox.solve(cp.Problem(cp.Minimize(cp.sum_squares(misfit))))
    return b.value, result.standard_errors(b) if result.status == cp.OPTIMAL else np.nan


def _scipy(regression: Regression, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As `curve_fit` does it."""
    x = np.array(regression.x, dtype=float)
    fit = least_squares(
        lambda b: regression.model(b, x, np) - regression.y, start, method="lm", max_nfev=20_000
    )
    variance = 2 * fit.cost / (len(x) - len(start))
    return fit.x, np.sqrt(variance * (np.linalg.pinv(fit.jac) ** 2).sum(axis=1))


def _digits(found: np.ndarray, certified: tuple[float, ...]) -> float:
    error = np.max(abs(found / np.array(certified) - 1))
    return -math.log10(max(error, 10.0**-CERTIFIED)) if error < 1 else 0.0


def _measure(fit: Callable, regression: Regression, start: tuple[float, ...]) -> Fit:
    times = []
    for _ in range(REPEATS):
        began = time.process_time()
        values, deviations = fit(regression, np.array(start, dtype=float))
        times.append(time.process_time() - began)
    digits = _digits(values, regression.values), _digits(deviations, regression.deviations)
    return Fit(min(times), *digits)


def _row(name: str, ours: Fit, theirs: Fit) -> Row:
    row: Row = {"Regression": name}
    for solver, fit in (("cvxprox", ours), ("SciPy", theirs)):
        row[solver] = duration(fit.seconds)
        row[f"{solver}: digits"] = f"{number(fit.values, '.1f')}, {number(fit.deviations, '.1f')}"
    return row | {"cvxprox / SciPy": ratio(ours.seconds / theirs.seconds)}


def run(options: Options) -> None:
    if not options.can_use("cvxprox"):
        return
    fits = {
        f"{name}, start {k}": [_measure(fit, regression, start) for fit in (_cvxprox, _scipy)]
        for name, regression in REGRESSIONS.items()
        for k, start in enumerate(regression.starts, 1)
    }
    columns = zip(*fits.values(), strict=True)
    fits["Median"] = [Fit(*map(statistics.median, zip(*c, strict=True))) for c in columns]
    print_table([_row(name, *pair) for name, pair in fits.items()])
    print_note(
        "CPU time to state the model, fit it and find the standard errors, with default settings. "
        "Digits are the fewest that agree with NIST's, of the values and of their errors."
    )
