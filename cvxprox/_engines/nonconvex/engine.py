"""The default for nonconvex models: descend, examine where that ends, and restart if it fails."""

from __future__ import annotations

from collections import deque
from collections.abc import Generator, Iterator
from itertools import islice
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from ..._errors import Halt
from ..._linalg.sparse import Array
from ..._model.units import plain_units
from ..._verdict.endings import is_local_failure, local_failures_ignored, stalled
from ..._verdict.measures import is_better
from ..._verdict.residuals import Iterate, standing
from ..._verdict.search import fitted
from ..._verdict.tolerances import INACCURATE
from ..shared.resume import resumed
from ..shared.session import Session
from ..shared.start import Start, admissible, scattered
from ..sqp.augmented_lagrangian import augmented_lagrangian
from ..sqp.restoration import restore
from ..sqp.stall import diagnosis
from .gauss_newton import gauss_newton, is_black_box_fit
from .relaxed_start import relaxed_start
from .second_order import SecondOrderTest
from .steps import steps

_RESTARTS = 4
_REFUSALS = 3  # points that seem solutions and are none, after which the sizes are not believed
_NEAR = 50  # of the last points that seem near a solution, among which the best is chosen
_FRESH_RUNS = 8
_DETOUR = 200  # iterations that a lead gets to reach a better KKT point
_FEASIBILITY_FIRST = 100.0  # how much more it counts, among inaccurate points


class Ending(NamedTuple):
    """A solution, or else the best point and why it is none."""

    best: Iterate
    reason: Halt | None = None


Attempt = Generator[Iterate, None, Ending]


def nonconvex(session: Session, start: Start) -> Iterator[Iterate]:
    z = start.z if start.given else relaxed_start(session, start)
    if start.y is None and is_black_box_fit(session):
        z = yield from gauss_newton(session, z)
    y, random = start.y, np.random.default_rng(0)
    failures: list[Ending] = []
    for _ in range(1 + _RESTARTS):
        first = begin(session, z, y)
        units = first.point.units
        if failures and first.residuals.primal > INACCURATE:
            first = Iterate(restore(session, first.point)[0], first.y)
        ending = yield from _descent(session, first, warm=y is not None)
        for remedy in REMEDIES:
            if ending.reason and ending.reason.status == cp.USER_LIMIT:
                ending = yield from remedy(session, ending)
        best = ending.best
        if ending.reason is None:
            yield from improve(session, best, explore=y is None)
            return
        failures.append(ending)
        if best.is_near:
            break
        session.program.sizes = session.program.sizes.forgotten(session.model)
        if len(failures) == 2:  # the units may be what misleads
            session.program.sizes.units = plain_units(session.model, start.z)
        # The given start has a second chance, cold or with feasibility put first.
        again = len(failures) == 1 and (y is not None or best.residuals.primal > INACCURATE)
        again |= len(failures) == 2 and not np.array_equal(session.program.at(z).units, units)
        z, y = start.z if again else scattered(session.program.at(start.z), random), None
    best, reason = min(
        failures, key=lambda failure: (not failure.best.is_near, standing(failure.best))
    )
    yield best
    raise stalled(best) if best.residuals.primal <= INACCURATE or not reason else reason


def _descent(session: Session, first: Iterate, warm: bool) -> Attempt:
    if solution := resumed(session, first.point, first.y) if warm else first.solved(session.tol):
        return Ending(solution)
    return (yield from _followed(session, steps(session, first, warm), first))


def _followed(session: Session, iterates: Iterator[Iterate], first: Iterate) -> Attempt:
    """Yields the way to a KKT point, for as long as the guessed sizes do not mislead."""
    best, refusals, reason = None, 0, None
    near: deque[Iterate] = deque(maxlen=_NEAR)
    try:
        for iterate in iterates:
            if solution := iterate.solved(session.tol):
                return Ending(solution)
            yield iterate
            if iterate.seems_near:  # whose objections are only worth the work if the run fails
                near.append(iterate)
            else:
                best = min(iterate, best or iterate, key=_badness)
            refusals += iterate.seems_within(session.tol) and bool(iterate.y.any())
            if refusals == _REFUSALS:
                raise diagnosis(first.point, iterate)
    except Halt as halt:
        if not is_local_failure(halt):
            raise
        reason = halt
    best = min(best or first, *near, first, key=_badness)
    return Ending(best, reason or stalled(best))


def afresh(session: Session, ending: Ending) -> Attempt:
    """Goes on from a refused point with the least multipliers, and without the sizes seen."""
    for _ in range(_FRESH_RUNS):
        last = ending.best
        if not (ending.reason and last.seems_near):
            break
        session.program.sizes = session.program.sizes.forgotten(session.model)
        point = session.program.at(last.z)
        y = fitted(point, INACCURATE)
        first = Iterate(point, 0 * last.y if y is None else y)
        trial = yield from _followed(session, steps(session, first, False), first)
        is_lower = trial.best.seems_near and is_better(trial.best.point, point)
        if not (trial.reason is None or is_lower):
            return trial if trial.best.is_near and not last.is_near else ending
        ending = trial
    return ending


def by_multipliers(session: Session, ending: Ending) -> Attempt:
    """The method of multipliers needs no constraint qualification on its way."""
    best = ending.best
    if not session.model.linear.all():
        for iterate in augmented_lagrangian(session, best):
            if iterate.seems_near and (solution := iterate.proved):
                return Ending(solution)
            yield iterate
            best = min(best, iterate, key=_badness)
    return ending if ending.best.is_near and not best.is_near else Ending(best, ending.reason)


REMEDIES = (afresh, by_multipliers)  # for a run that has stalled


def _badness(iterate: Iterate) -> tuple[bool, float, float]:
    primal = iterate.residuals.primal
    if iterate.seems_near:
        is_refused = iterate.objection is not None
        return False, float(is_refused), max(iterate.residuals.largest, primal * _FEASIBILITY_FIRST)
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
