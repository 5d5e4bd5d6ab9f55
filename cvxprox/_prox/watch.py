"""Notices when a published method runs on a problem that has no solution."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator
from itertools import islice

import cvxpy as cp
import numpy as np

from .._engines import default
from .._engines.equilibrium.engine import diverged
from .._engines.shared.feasibility import check_feasible
from .._engines.shared.session import Session
from .._engines.shared.start import Start
from .._errors import Halt, Interrupted
from .._linalg.sparse import Array, largest
from .._model.model import Recipe
from .._model.program import Point
from .._model.units import generic_point
from .._verdict.endings import unbounded
from .._verdict.residuals import Iterate
from .._verdict.tolerances import DIVERGED

_SUSPICIOUS = 100  # after so many steps, ask whether there is a solution at all
_DRIFTING = 0.9  # the share of their length that steps keep when there is none
_SECOND_OPINION = 300  # iterations of the default method that may answer that


def automatic_from(session: Session, z: Array) -> Iterator[Iterate]:
    """The default method, from a point of this session's model."""
    own = slice(session.model.variables)
    session = session.recompiled(default.recipe(session.source))
    start = generic_point(session.model)
    start[own] = z[own]
    return default.iterates(session, Start(start, given=True))


class Watch:
    def __init__(self, session: Session, start: Point) -> None:
        self._session, self._z, self._lengths = session, start.z, start.lengths
        self._moves: deque[float] = deque(maxlen=_SUSPICIOUS // 2)
        self._is_checked = False
        self.steps = 0

    def record(self, z: Array) -> None:
        slacks = self._session.model.slacks
        move, violation = (z - self._z) / self._lengths, (z / self._lengths)[slacks]
        self._moves.append(largest(abs(move)) + largest(abs(violation)))
        self._z = z

    def check(self) -> None:
        """Halts a run whose iterates have diverged, or drift as they do without a solution."""
        self.steps += 1
        model, source, growth = self._session.model, self._session.source, self._z / self._lengths
        if largest(abs(growth[: model.variables])) > DIVERGED:
            self.check_solvable(by_evidence=False)
            raise diverged(model, growth) if source.field else unbounded(model, growth, False)
        if self.steps % _SUSPICIOUS == 0 and not self._is_checked:
            drifts = self._moves[-1] >= _DRIFTING * self._moves[0] > 0
            self._is_checked = drifts or (source.is_dcp and not source.field)
            if self._is_checked:
                self.check_solvable(by_evidence=drifts)

    def check_solvable(self, by_evidence: bool) -> None:
        """Halts on a proof that there is no solution or, `by_evidence`, on the default's word."""
        session, source = self._session, self._session.source
        endings = cp.settings.INF_OR_UNB if by_evidence else (cp.INFEASIBLE, cp.UNBOUNDED)
        try:
            if by_evidence or (source.is_dcp and not source.field):
                for iterate in islice(automatic_from(session, self._z), _SECOND_OPINION):
                    if iterate.within(session.tol) and not iterate.provisional:
                        return
            else:
                session = session.recompiled(Recipe(conic=source.is_dcp))
                check_feasible(session, session.program.at(np.zeros(session.model.n)))
        except Halt as halt:
            if isinstance(halt, Interrupted) or halt.status in endings:
                raise
        except cp.SolverError:
            return
