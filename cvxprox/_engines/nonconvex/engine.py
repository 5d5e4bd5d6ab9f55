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
from ..._model.units import generic_point, plain_units
from ..._verdict.endings import is_local_failure, local_failures_ignored, stalled, undecided
from ..._verdict.measures import is_better
from ..._verdict.residuals import Iterate, standing
from ..._verdict.search import fitted
from ..._verdict.tolerances import INACCURATE
from ..interior.engine import suits_interior_steps
from ..shared.resume import resumed
from ..shared.session import Session
from ..shared.start import Start, admissible, scattered
from ..sqp.augmented_lagrangian import augmented_lagrangian
from ..sqp.restoration import restore
from ..sqp.stall import diagnosis
from .complementarity import complementary_start
from .gauss_newton import gauss_newton, is_black_box_fit
from .relaxed_start import relaxed_start
from .second_order import SecondOrderTest
from .steps import steps

_RESTARTS = 4
_REFUSALS = 3  # points that seem solutions and are none, after which the sizes are not believed
_NEAR = 50  # of the last points that seem near a solution, among which the best is chosen
_SMALL, _QUICK = 500, 100  # coordinates and rows, and subproblems, that are worth a second run
_FRESH_RUNS = 8
_DETOUR = 200  # iterations that a lead gets to reach a better KKT point
_FEASIBILITY_FIRST = 100.0  # how much more it counts, among inaccurate points


class Ending(NamedTuple):
    """A solution, or else the best point and why it is none."""

    best: Iterate
    reason: Halt | None = None


Attempt = Generator[Iterate, None, Ending]


def nonconvex(session: Session, start: Start) -> Iterator[Iterate]:
    if start.y is None:
        start = complementary_start(session, start, nonconvex)
    z = start.z if start.given else relaxed_start(session, start)
    if start.y is None and is_black_box_fit(session):
        z = yield from gauss_newton(session, z)
    y, random, is_lost = start.y, np.random.default_rng(0), False
    failures: list[Ending] = []
    for _ in range(1 + _RESTARTS):
        first = begin(session, z, y)
        units = first.point.units
        # Where active-set steps find no feasible point, interior steps take every other turn.
        interior = is_lost and len(failures) % 2 == 0 and not suits_interior_steps(session)
        if failures and first.residuals.primal > INACCURATE and not interior:
            point, conflict = restore(session, first.point)
            if is_lost and conflict is not None and start.y is not None:
                break  # a re-solve is wanted soon, and random starts are no better than its own
            first = Iterate(point, first.y)
        ending = yield from _descent(session, first, y is not None, interior)
        for remedy in REMEDIES:
            if ending.reason and ending.reason.status == cp.USER_LIMIT:
                ending = yield from remedy(session, ending)
        best = ending.best
        if ending.reason is None:
            yield from improve(session, best, y is None, start)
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
        is_lost = all(failure.best.residuals.primal > INACCURATE for failure in failures)
        z, y = start.z if again else scattered(session.program.at(start.z), random), None
        if is_lost and start.given and len(failures) == 2:
            z = _own_start(session)
    best, reason = min(
        failures, key=lambda failure: (not failure.best.is_near, standing(failure.best))
    )
    yield best
    raise stalled(best) if best.residuals.primal <= INACCURATE or not reason else reason


def _descent(session: Session, first: Iterate, warm: bool, interior: bool) -> Attempt:
    if solution := resumed(session, first.point, first.y) if warm else first.solved(session.tol):
        return Ending(solution)
    return (yield from _followed(session, steps(session, first, warm, interior=interior), first))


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


def _own_start(session: Session) -> Array:
    generic = generic_point(session.model, session.program.sizes.units)
    return relaxed_start(session, Start(generic, given=False))


def _second_run(session: Session, start: Start, home: Iterate, guarantee: str) -> Iterate | None:
    """A better KKT point from the model's own start, if the user's is a filling such as zeros.

    Its symmetry and the bounds that it lies on tend to last, as in packing and pooling.
    """
    model, own = session.model, slice(session.model.variables)
    z, box = start.z[own], model.box
    is_filling = start.given and start.y is None and 2 * len(np.unique(z)) <= len(z)
    is_cheap = model.n + model.m <= _SMALL and session.conic.subproblems <= _QUICK
    is_stuck = guarantee == "stationary" or ((z <= box.lower[own]) | (z >= box.upper[own])).any()
    if is_filling and is_cheap and is_stuck:
        with undecided():
            first = begin(session, _own_start(session))
            return _if_better(session, home, steps(session, first, warm=False, interior=True))
    return None


def improve(
    session: Session, iterate: Iterate, explore: bool = True, start: Start | None = None
) -> Iterator[Iterate]:
    """Ever better KKT points from this one on. The last has its guarantee."""
    while True:
        test = SecondOrderTest(session, iterate)
        try:
            detours = (_detour(session, iterate, z) for z in test.escape_points(explore))
            better = next(filter(None, detours), None)
            if better is None and start:
                better, start = _second_run(session, start, iterate, test.guarantee), None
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
        return _if_better(session, home, steps(session, first, True, 1e-3))
    return None


def _if_better(session: Session, home: Iterate, iterates: Iterator[Iterate]) -> Iterate | None:
    for iterate in islice(iterates, _DETOUR):
        if iterate.seems_within(session.tol) and not is_better(iterate.point, home.point):
            return None
        if solution := iterate.solved(session.tol):
            return solution if is_better(solution.point, home.point) else None
    return None
