"""Optimal control on 300 and 3,000 intervals, against IPOPT and POUNCE."""

from benchmarks.large.race import by_size, race
from benchmarks.large.trajectories import MODELS
from benchmarks.options import Options


def run(options: Options) -> None:
    race(options, by_size(MODELS))
