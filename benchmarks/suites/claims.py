"""How often cvxprox claims what is not so, on seeded models in random units."""

import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

from benchmarks.options import Options
from benchmarks.process import SPAWN
from benchmarks.random_models.disguises import DISGUISES, disguise_of, outcome
from benchmarks.random_models.draw import KINDS
from benchmarks.random_models.judge import DECADES, Verdict, trial
from benchmarks.report import print_note, print_table

MODELS = 20_000


def run(options: Options) -> None:
    if options.can_use("cvxprox"):
        survey(range(MODELS))
        _disguised(range(MODELS // 10))


def _disguised(seeds: range) -> None:
    with ProcessPoolExecutor(None, SPAWN) as pool:
        outcomes = list(pool.map(outcome, seeds, chunksize=25))
    counts = Counter(zip(map(disguise_of, seeds), outcomes, strict=True))
    kinds = ("right", "no claim", "wrong")
    print_table([{"Disguise": d, **{kind: counts[d, kind] for kind in kinds}} for d in DISGUISES])


def survey(seeds: range, workers: int | None = None) -> None:
    began = time.perf_counter()
    with ProcessPoolExecutor(workers, SPAWN) as pool:
        verdicts = dict(zip(seeds, pool.map(trial, seeds, chunksize=25), strict=True))
    statuses = [status for status, _ in Counter(v.status for v in verdicts.values()).most_common()]
    groups = {kind: [v for v in verdicts.values() if v.kind == kind] for kind in KINDS}
    groups["all"] = list(verdicts.values())
    print_table([_row(kind, group, statuses) for kind, group in groups.items()])
    print_note(
        f"Seeds {seeds.start} to {seeds.stop - 1}, in units from 1e-{DECADES} to 1e{DECADES}, in "
        f"{time.perf_counter() - began:.0f} s. A crash counts as a wrong claim. The safety net "
        "acted where CVXPY's evaluation lowered the status with which a run had ended."
    )
    wrong = [(seed, v.status, v.fault[-90:]) for seed, v in verdicts.items() if v.fault]
    print_table([dict(zip(("Seed", "Status", "Fault"), row, strict=True)) for row in wrong])
    if caught := [seed for seed, verdict in verdicts.items() if verdict.was_objected_to]:
        print_note(f"The safety net acted on the seeds {', '.join(map(str, caught))}.")


def _row(kind: str, verdicts: list[Verdict], statuses: list[str]) -> dict[str, object]:
    counts = Counter(verdict.status for verdict in verdicts)
    return {
        "Kind": kind,
        "Models": len(verdicts),
        "Wrong claims": sum(verdict.fault is not None for verdict in verdicts),
        "Safety net acted": sum(verdict.was_objected_to for verdict in verdicts),
        **{status: counts[status] for status in statuses},
    }
