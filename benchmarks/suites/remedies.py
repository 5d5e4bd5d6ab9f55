"""Switches each of the default's remedies off in turn, and counts the models that are lost."""

from unittest.mock import patch

import cvxpy as cp

from benchmarks.options import Options
from benchmarks.random_models.disguises import outcome
from benchmarks.random_models.judge import trial
from cvxprox._engines.convex import engine as convex
from cvxprox._engines.nonconvex import engine as nonconvex

DRAWN, DISGUISED = range(600), range(120)


def solved() -> set[tuple[str, int]]:
    found = {("disguised", seed) for seed in DISGUISED if outcome(seed) == "right"}
    return found | {("drawn", seed) for seed in DRAWN if trial(seed).status == cp.OPTIMAL}


def without(engine, remedy):
    kept = tuple(other for other in engine.REMEDIES if other is not remedy)
    return patch.object(engine, "REMEDIES", kept)


def run(options: Options) -> None:

    whole = solved()
    print(f"With every remedy, {len(whole)} of {len(DRAWN) + len(DISGUISED)} models are solved.\n")
    print("| Engine | Without | Lost | Gained |\n|---|---|--:|--:|")
    for name, engine in (("convex", convex), ("nonconvex", nonconvex)):
        for remedy in engine.REMEDIES:
            with without(engine, remedy):
                rest = solved()
            print(f"| {name} | `{remedy.__name__}` | {len(whole - rest)} | {len(rest - whole)} |")
