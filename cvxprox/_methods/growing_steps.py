"""Runs a published method with steps of the package's choosing, through to an answer."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from .._engines.nonconvex.engine import improve
from .._engines.quasiconvex.engine import LevelSets
from .._engines.shared.session import Session
from .._engines.shared.start import Start
from .._errors import Interrupted
from .._prox.prox import Steps
from .._prox.solver import Unsolved
from .._prox.watch import automatic_from
from .._verdict.residuals import Iterate

_GROWTH = 4.0
_RETREAT = 3.0  # no power of the growth, so that a step without a resolvent is not met again
_PROGRESS = 0.9  # the share of the least error that counts as some
_ATTEMPTS = 5
_PATIENCE = 30  # iterations without any
_SLOW = 0.1  # a step that leaves more than this share of the error is worth lengthening
_LONG = 1e8  # a multiple of the first step that has to be worth it


class _GrowingSteps:
    def __init__(self) -> None:
        self.done, self.multiple, self.idle, self._first = 0, 1.0, 0, 0.0
        self._least = self._last = np.inf

    def __call__(self, first: float) -> Iterator[tuple[int, float]]:
        self._first = self._first or first  # a retreat keeps that of the start
        while True:
            yield self.done + 1, self.multiple * self._first

    def record(self, error: float) -> None:
        """The step grows, and once it is long, only while that helps and there is need."""
        if self.multiple < _LONG or _SLOW * self._last < error <= self._last:
            self.multiple *= _GROWTH
        self.done, self._last = self.done + 1, error
        has_fallen = error < _PROGRESS * self._least
        self._least, self.idle = (error, 0) if has_fallen else (self._least, self.idle + 1)


def adaptive(
    method: Callable[[Session, Start, Steps], Iterator[Iterate]], session: Session, start: Start
) -> Iterator[Iterate]:
    """The step grows, and retreats from an unsolvable subproblem. The default ends what stalls."""
    steps = _GrowingSteps()
    for _ in range(_ATTEMPTS):
        try:
            for iterate in method(session, start, steps):
                if iterate.within(session.tol):
                    yield from _examined(session, iterate)
                    return
                yield iterate
                steps.record(iterate.error)
                start = Start(iterate.z, True, iterate.y)
                if steps.idle == _PATIENCE:
                    break
            break
        except Unsolved:
            steps.multiple /= _RETREAT
    yield from automatic_from(session, start.z)


def _examined(session: Session, iterate: Iterate) -> Iterator[Iterate]:
    """A KKT point, and better ones if it is a saddle, a kink or a flat spot."""
    source = session.source
    if source.is_dcp:
        yield iterate
    elif source.is_dqcp:
        try:
            shown, lower = LevelSets(session).below(iterate)
        except Interrupted:  # the point has converged all the same
            shown, lower = False, None
        iterate.guarantee, iterate.provisional = "global" if shown else None, lower is not None
        yield iterate
        assert lower is not None
        yield from automatic_from(session, lower)
    else:
        yield from improve(session, iterate)
