"""The default for nonconvex models: descend, examine where that ends, and restart if it fails."""

from __future__ import annotations

from collections.abc import Generator, Iterator
from itertools import islice

import cvxpy as cp
import numpy as np

from ..._errors import Halt
from ..._linalg.sparse import Array, largest
from ..._verdict.endings import is_local_failure, local_failures_ignored, stalled
from ..._verdict.measures import is_better, objective_unit
from ..._verdict.residuals import Iterate
from ..._verdict.tolerances import INACCURATE
from ..shared.session import Session
from ..shared.start import Start, admissible, scattered
from ..sqp.augmented_lagrangian import augmented_lagrangian
from ..sqp.restoration import restore
from .relaxed_start import relaxed_start
from .second_order import SecondOrderTest
from .steps import steps

_RESTARTS = 4
_DETOUR = 200  # iterations that a lead gets to reach a better KKT point
_FEASIBILITY_FIRST = 100.0  # how much more it counts, among inaccurate points


def nonconvex(session: Session, start: Start) -> Iterator[Iterate]:
    z = start.z if start.given else relaxed_start(session, start)
    y, random = start.y, np.random.default_rng(0)
    failures: list[tuple[Iterate, Halt]] = []
    for _ in range(1 + _RESTARTS):
        first = begin(session, z, y)
        if failures and first.residuals.primal > INACCURATE:
            first = Iterate(restore(session, first.point)[0], first.y)
        best, halt = yield from _attempt(session, first, warm=y is not None)
        if halt is None:
            yield from improve(session, best, explore=y is None)
            return
        failures.append((best, halt))
        if best.is_near:
            break
        # The given start has a second chance, cold or with feasibility put first.
        again = len(failures) == 1 and (y is not None or best.residuals.primal > INACCURATE)
        z, y = start.z if again else scattered(session.program.at(start.z), random), None
    best, reason = min(failures, key=lambda failure: _badness(failure[0]))
    yield best
    raise stalled(best) if best.residuals.primal <= INACCURATE else reason


def _attempt(
    session: Session, first: Iterate, warm: bool
) -> Generator[Iterate, None, tuple[Iterate, Halt | None]]:
    """Yields the way to a KKT point and returns it, or else the best point and why it is none."""
    if not (warm and _has_moved(first)) and (solution := first.solved(session.tol)):
        return solution, None
    best = None
    try:
        for iterate in steps(session, first, warm):
            if solution := iterate.solved(session.tol):
                return solution, None
            yield iterate
            best = min(best or iterate, iterate, key=_badness)
        raise stalled(best or first)
    except Halt as halt:
        if not is_local_failure(halt):
            raise
        best, reason = min(first, best or first, key=_badness), halt
    if reason.status == cp.USER_LIMIT and not session.model.linear.all():
        for iterate in augmented_lagrangian(session, best):
            if solution := iterate.proved if iterate.is_near else None:
                return solution, None
            yield iterate
            best = min(best, iterate, key=_badness)
    return best, reason


def _has_moved(last: Iterate) -> bool:
    """Whether the last solution is plainly none now, which is quicker told than its residuals."""
    point = last.point
    lengths = point.lengths
    slope = largest(abs(point.stationarity(last.y)) * lengths)
    return slope > INACCURATE * max(objective_unit(point), largest(abs(point.gradient) * lengths))


def _badness(iterate: Iterate) -> tuple[bool, float, float]:
    primal = iterate.residuals.primal
    if iterate.seems_near:
        return False, 0.0, max(iterate.residuals.largest, primal * _FEASIBILITY_FIRST)
    return True, primal * (primal > INACCURATE), iterate.error


def begin(session: Session, z: Array, y: Array | None = None) -> Iterate:
    point = admissible(session, session.program, z)
    return Iterate(point, np.zeros(session.model.m) if y is None else y)


def improve(session: Session, iterate: Iterate, explore: bool = True) -> Iterator[Iterate]:
    """Ever better KKT points from this one on. The last has its guarantee."""
    while True:
        test = SecondOrderTest(session, iterate)
        try:
            detours = (_detour(session, iterate, z) for z in test.escape_points(explore))
            better = next(filter(None, detours), None)
        except Halt:
            iterate.provisional = True
            yield iterate
            raise
        if better is None:
            iterate.guarantee = test.guarantee
            yield iterate
            return
        iterate.provisional = True
        yield iterate
        iterate = better


def _detour(session: Session, home: Iterate, z: Array) -> Iterate | None:
    """The KKT point that descent reaches from z, if it is better than `home`."""
    with local_failures_ignored():
        point = session.program.at(z)
        first = Iterate(point, home.y) if point.is_regular else begin(session, z, home.y)
        for iterate in islice(steps(session, first, True, 1e-3), _DETOUR):
            if iterate.seems_within(session.tol) and not is_better(iterate.point, home.point):
                return None
            if solution := iterate.solved(session.tol):
                return solution if is_better(solution.point, home.point) else None
    return None
