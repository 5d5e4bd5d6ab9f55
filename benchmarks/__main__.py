"""Time cvxprox against its peers and print the results as Markdown."""

import argparse
import importlib
import os
import warnings
from pathlib import Path

from benchmarks.options import Options
from benchmarks.report import print_heading, print_machine
from benchmarks.suites import SUITES

THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "RAYON_NUM_THREADS")


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument(
        "suites", nargs="*", metavar="suite", help=f"any of {', '.join(SUITES)} (default: all)"
    )
    parser.add_argument(
        "--profile",
        type=Path,
        default=Path("benchmarks", "output", "profile.png"),
        metavar="PNG",
        help="where to draw the performance profile (default: %(default)s)",
    )
    parser.add_argument(
        "--without",
        action="append",
        default=[],
        type=str.lower,
        choices=[
            "cvxprox",
            "ipopt",
            "casadi",
            "ipopt direct",
            "pounce",
            "uno",
            "dccp",
            "clarabel",
            "pyproximal",
        ],
        help="leave a solver out; may be repeated",
    )
    arguments = parser.parse_args()
    for name in arguments.suites:
        if name not in SUITES:
            parser.error(f"unknown suite {name!r}; choose from {', '.join(SUITES)}")
    return arguments


def main() -> None:
    arguments = parse_arguments()
    # One thread for every solver. The limits are read when NumPy loads, so suites load later.
    for limit in THREAD_LIMITS:
        os.environ.setdefault(limit, "1")
    warnings.simplefilter("ignore")
    options = Options(arguments.profile, frozenset(arguments.without))
    print_machine()
    for name in arguments.suites or SUITES:
        print_heading(SUITES[name])
        importlib.import_module(f"benchmarks.suites.{name}").run(options)


if __name__ == "__main__":
    main()
