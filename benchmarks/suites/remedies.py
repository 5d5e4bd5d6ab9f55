"""Switches each of the default's remedies off in turn, and counts the models that are lost."""

from collections import defaultdict
from unittest.mock import patch

import cvxpy as cp

from benchmarks.options import Options
from benchmarks.random_models.disguises import outcome
from benchmarks.random_models.judge import LIMITS, trial
from benchmarks.report import print_note, print_table
from cvxprox._engines.convex import engine as convex
from cvxprox._engines.nonconvex import engine as nonconvex

ENGINES = {"convex": convex, "nonconvex": nonconvex}
PATIENCE = 5.0  # seconds without a remedy, so that a busy machine loses no model
MODELS = [("drawn", seed) for seed in range(600)] + [("disguised", seed) for seed in range(120)]


def is_solved(kind: str, seed: int, seconds: float = 1.0) -> bool:
    if kind == "disguised":
        return outcome(seed, seconds) == "right"
    with patch.dict(LIMITS, time_limit=seconds):
        return trial(seed).status == cp.OPTIMAL


def with_every_remedy():
    """The models that are solved, and for each remedy those that get as far as it."""
    solved, reached = set(), defaultdict(set)

    def recorded(remedy):
        return lambda *arguments: reached[remedy].add(model) or remedy(*arguments)

    with (
        patch.object(convex, "REMEDIES", [*map(recorded, convex.REMEDIES)]),
        patch.object(nonconvex, "REMEDIES", [*map(recorded, nonconvex.REMEDIES)]),
    ):
        for model in MODELS:
            if is_solved(*model):
                solved.add(model)
    return solved, reached


def run(options: Options) -> None:
    (solved, reached), rows = with_every_remedy(), []
    for name, engine in ENGINES.items():
        for remedy in engine.REMEDIES:
            others = [other for other in engine.REMEDIES if other is not remedy]
            with patch.object(engine, "REMEDIES", others):
                lost = sum(not is_solved(*model, PATIENCE) for model in reached[remedy] & solved)
            rows.append(
                {
                    "Engine": name,
                    "Remedy": f"`{remedy.__name__}`",
                    "Reached by": str(len(reached[remedy])),
                    "Lost without it": str(lost),
                }
            )
    print_table(rows)
    print_note(f"With every remedy, {len(solved)} of {len(MODELS)} models are solved.")
