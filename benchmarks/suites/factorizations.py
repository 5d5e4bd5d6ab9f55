"""Low-rank and bilinear models, against IPOPT and POUNCE."""

from benchmarks.large.factorizations import MODELS
from benchmarks.large.race import by_size, race
from benchmarks.options import Options


def run(options: Options) -> None:
    race(options, by_size(MODELS))
