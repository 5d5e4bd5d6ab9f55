"""Large convex models beside plain CVXPY with Clarabel and with SCS, and ten times as large."""

import time

import cvxpy as cp

from benchmarks.large.convex import MODELS
from benchmarks.options import Options
from benchmarks.report import duration, print_note, print_table, ratio

SECONDS = 20.0
CALLS = {
    "cvxprox": {"method": "cvxprox", "time_limit": SECONDS},
    "Clarabel": {"solver": cp.CLARABEL, "time_limit": SECONDS},
    "SCS": {"solver": cp.SCS, "eps": 1e-8, "time_limit_secs": SECONDS},
}


def timed(build, size, options):
    """The CPU seconds, or the limit if the run fails, and the value."""
    problem, began = build(size), time.process_time()
    try:
        problem.solve(**options)
    except cp.SolverError:
        return SECONDS, float("nan")
    return time.process_time() - began if problem.status == cp.OPTIMAL else SECONDS, problem.value


def run(options: Options) -> None:
    import cvxprox  # noqa: F401 (registers the method)

    timed(MODELS[0], 0.1, CALLS["cvxprox"])
    rows = []
    for build in MODELS:
        (ours, value), *peers = (timed(build, 1, call) for call in CALLS.values())
        quicker, reference = min(peers)
        rows.append(
            {
                "Model": build.__name__.replace("_", " "),
                **dict(zip(CALLS, map(duration, (ours, peers[0][0], peers[1][0])), strict=True)),
                "To the quicker": ratio(ours / quicker),
                "Values apart": f"{abs(value / reference - 1):.0e}",
                "Ten times the data": ratio(timed(build, 10, CALLS["cvxprox"])[0] / ours),
            }
        )
    print_table(rows)
    print_note(f"CPU time from a built problem. A run that fails is charged {SECONDS:g} s.")
