"""Runs a published method with steps of the package's choosing, through to an answer."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import count

import numpy as np

from .._engines.nonconvex.engine import improve
from .._engines.quasiconvex.engine import LevelSets
from .._engines.shared.session import Session
from .._engines.shared.start import Start
from .._verdict.residuals import Iterate
from .subproblem_solver import Unsolved, automatic_from

Steps = Iterator[tuple[int, float]]  # k and c_k

_GROWTH = 4.0
_RETREAT = 3.0  # no power of the growth, so that a step without a resolvent is not met again
_LONGEST = 1e8
_ATTEMPTS = 5
_PATIENCE = 30


def adaptive(
    method: Callable[[Session, Start, Steps], Iterator[Iterate]], session: Session, start: Start
) -> Iterator[Iterate]:
    """The step grows, and retreats from an unsolvable subproblem. The default ends what stalls."""
    done, step, least, idle = 0, 1.0, np.inf, 0
    for _ in range(_ATTEMPTS):
        try:
            for iterate in method(session, start, _growing(done + 1, step)):
                if iterate.within(session.tol):
                    yield from _examined(session, iterate)
                    return
                yield iterate
                done, step = done + 1, min(step * _GROWTH, _LONGEST)
                start = Start(iterate.z, given=True)
                if iterate.error < 0.9 * least:
                    least, idle = iterate.error, 0
                elif (idle := idle + 1) == _PATIENCE:
                    break
            break
        except Unsolved:
            step /= _RETREAT
    yield from automatic_from(session, start.z)


def _growing(first: int, step: float) -> Steps:
    for k in count(first):
        yield k, step
        step = min(step * _GROWTH, _LONGEST)


def _examined(session: Session, iterate: Iterate) -> Iterator[Iterate]:
    """A KKT point, and better ones if it is a saddle, a kink or a flat spot."""
    source = session.source
    if source.is_dcp:
        yield iterate
    elif source.is_dqcp:
        shown, lower = LevelSets(session).below(iterate)
        iterate.guarantee, iterate.provisional = "global" if shown else None, lower is not None
        yield iterate
        assert lower is not None
        yield from automatic_from(session, lower)
    else:
        yield from improve(session, iterate)
