"""How each solver is told its accuracy and its time limit, and how SCS is kept quiet."""

from __future__ import annotations

import math
import sys
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import cvxpy as cp

_SCS_TIGHTEST = 1e-9
_SCS_ITERATIONS = 20_000

# The option for seconds, after the name of the dict of options that it goes in, if any.
_TIME_LIMITS: dict[str, tuple[str, ...]] = {
    **dict.fromkeys(
        [cp.CLARABEL, cp.CUCLARABEL, cp.COSMO, cp.CUOPT, cp.DAQP, cp.HIGHS, cp.OSQP, cp.QPALM],
        ("time_limit",),
    ),
    **dict.fromkeys([cp.SCS, cp.PDCS], ("time_limit_secs",)),
    **dict.fromkeys([cp.GUROBI, cp.COPT], ("TimeLimit",)),
    cp.CPLEX: ("cplex_params", "timelimit"),
    cp.KNITRO: ("maxtime",),
    cp.MOREAU: ("time_limit",),
    cp.MOSEK: ("mosek_params", "MSK_DPAR_OPTIMIZER_MAX_TIME"),
    cp.SCIP: ("scip_params", "limits/time"),
    cp.XPRESS: ("timelimit",),
}


def accuracy_options(solver: str, accuracy: float) -> dict[str, Any]:
    if solver == cp.CLARABEL:
        return dict.fromkeys(["tol_feas", "tol_gap_abs", "tol_gap_rel"], accuracy)
    if solver == cp.SCS:
        tolerances = dict.fromkeys(["eps_abs", "eps_rel"], max(accuracy, _SCS_TIGHTEST))
        return {**tolerances, "max_iters": _SCS_ITERATIONS}
    return {}


def with_time_limit(solver: str, options: Mapping[str, Any], seconds: float) -> dict[str, Any]:
    """`options` with this limit, unless they have a shorter one. To some solvers 0 means none."""
    limited = group = dict(options)
    if solver in _TIME_LIMITS and math.isfinite(seconds):
        *outer, name = _TIME_LIMITS[solver]
        if outer:
            group = limited[outer[0]] = dict(options.get(outer[0], {}))
        group[name] = min(group.get(name) or seconds, seconds)
    return limited


class _Filter:
    """A stream that drops what the `muted` threads write, and passes on all else."""

    def __init__(self, stream: Any) -> None:
        self.stream = stream
        self.muted: set[int] = set()

    def write(self, text: str) -> int:
        return len(text) if threading.get_ident() in self.muted else self.stream.write(text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.stream, name)


_lock = threading.Lock()
_latest = _Filter(None)  # kept alive, since `print` in another thread holds no reference to it


@contextmanager
def silenced() -> Iterator[None]:
    """Drops what this thread prints. SCS prints its errors however quiet it was told to be."""
    global _latest
    if sys.stdout is None:
        yield
        return
    with _lock:
        if sys.stdout is not _latest and sys.stdout is not _latest.stream:
            _latest = _Filter(sys.stdout)
        own = _latest
        own.muted.add(threading.get_ident())
        sys.stdout = own
    try:
        yield
    finally:
        with _lock:
            own.muted.discard(threading.get_ident())
            if sys.stdout is own and not own.muted:
                sys.stdout = own.stream
