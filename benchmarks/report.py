"""Markdown output."""

import math
import os
import platform
from collections.abc import Sequence
from contextlib import suppress
from importlib import metadata

PACKAGES = [
    "cvxprox",
    "cvxpy",
    "numpy",
    "scipy",
    "clarabel",
    "cyipopt",
    "cyipopt-wheels",
    "unopy",
    "casadi",
    "pounce-solver",
    "dccp",
    "diffcp",
    "pyproximal",
]
MISSING = "-"

Row = dict[str, object]


def print_machine() -> None:
    versions = [f"Python {platform.python_version()}"]
    for package in PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            versions.append(f"{package} {metadata.version(package)}")
    print_note("# Benchmarks")
    print_note(
        f"{platform.system()} {platform.machine()}, {os.cpu_count()} cores; {', '.join(versions)}."
    )
    print_note(
        "Times are end to end from a built problem. Every error is recomputed from the answer, and "
        "a time ratio is given only where both answers pass that check."
    )


def print_heading(title: str) -> None:
    print_note(f"## {title}")


def print_note(text: str) -> None:
    print(text, end="\n\n", flush=True)


def print_table(rows: Sequence[Row]) -> None:
    """Print rows that map column titles to cells."""
    if not rows:
        return
    titles = list(dict.fromkeys(title for row in rows for title in row))
    body = [[str(row.get(title, MISSING)) for title in titles] for row in rows]
    widths = [max(3, *map(len, column)) for column in zip(titles, *body, strict=True)]
    lines = [titles, ["-" * width for width in widths], *body]
    print_note("\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines))


def number(value: float, spec: str, unit: str = "") -> str:
    return MISSING if math.isnan(value) else f"{value:{spec}}{unit}"


def duration(seconds: float) -> str:
    if seconds < 0.9995:
        return number(1e3 * seconds, ".3g", " ms")
    return number(seconds, ".3g", " s")


def ratio(value: float) -> str:
    return number(value, ".3f" if value < 0.1 else ".2f", "x")
