"""The default for DQCP models: a local solve, and level sets to show that it is global.

Every sublevel set of a quasiconvex model is convex. If the one just below a point's value is
empty, the point is a global minimiser; if not, it holds a better start.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import cvxpy as cp
import numpy as np

from ..._errors import Halt, Interrupted, ModelError
from ..._linalg.sparse import Array
from ..._model.model import Recipe
from ..._model.units import generic_point
from ..._reading.level_sets import convex_equivalent, level_set
from ..._reading.source import Source
from ..._reading.survey import STEP
from ..._verdict.endings import unbounded, undecided
from ..._verdict.measures import objective_unit, value_scale
from ..._verdict.residuals import Iterate
from ..._verdict.tolerances import DIVERGED
from ..convex.engine import convex
from ..nonconvex.engine import nonconvex
from ..shared.session import Session, Workspace
from ..shared.start import Start

_GAPS = (1e-6, 1e-5, 1e-4)  # how far below a value a level is tested, relative to it
_BISECTIONS = 80
_ROUNDS = 4


class LevelSets:
    def __init__(self, session: Session) -> None:
        self.session = session

    def point(self, level: float) -> Array | None:
        """A feasible point with f <= level, or None if there is none. Halts if it cannot tell."""
        session, source = self.session, self.session.source
        parts = [part for c in source.constraints for part in convex_equivalent(c)]
        parts += level_set(source.objective.expr, source.sign * level, source.sign)
        anchors = sum(0 * cp.sum(variable) for variable in source.survey.variables)
        workspace = Workspace(Source(cp.Minimize(anchors), parts))
        if not workspace.source.is_dcp:
            raise ModelError("The model's level sets are not DCP. Rewrite its ratios and products.")
        inner = Session(workspace, Recipe(conic=True), session.conic, _GAPS[0] / 100)
        try:
            start = Start(np.zeros(inner.model.n), given=False)
            *_, found = convex(inner, start, thorough=level == math.inf)
        except Halt as halt:
            if halt.status == cp.INFEASIBLE and level < math.inf:
                return None
            raise
        values = inner.model.values(found.z)
        z = session.model.coordinates({key: values[key] for key in session.model.placements})
        return np.where(np.isnan(z), generic_point(session.model), z)

    def below(self, iterate: Iterate) -> tuple[bool, Array | None]:
        """Whether the iterate is shown to be global, and else a point with a lower value."""
        value = iterate.point.value
        for gap in _GAPS:
            margin = gap * value_scale(iterate.point)
            with undecided():
                z = self.point(value - margin)
                if z is None:
                    return True, None
                if self.value(z) < value - margin / 2:
                    return False, z
        return False, None

    def value(self, z: Array) -> float:
        """f at a point from a level set, whose auxiliary coordinates mean nothing."""
        model = self.session.model
        return model.objective_at(z) if model.loose else self.session.program.at(z).value

    def descend(self, z: Array) -> Array:
        """Bisects on the level, from a feasible point down to about the least one."""
        high, low = self.value(z), -math.inf
        point = self.session.program.at(z)
        unit = objective_unit(point)
        high = high if math.isfinite(high) else unit / _GAPS[-1]
        reach = first = max(unit, abs(high))
        for _ in range(_BISECTIONS):
            if high - low <= _GAPS[-1] * max(unit, abs(high)):
                break
            if high < -DIVERGED * first:
                raise unbounded(self.session.model, z / point.units, proved=False)
            level = high - reach if low == -math.inf else (low + high) / 2
            found, reach = None, 4 * reach
            with undecided():
                found = self.point(level)
            if found is not None and self.value(found) < (level + high) / 2:
                z, high = found, self.value(found)
            else:
                low = level
        return z


def quasiconvex(session: Session, start: Start) -> Iterator[Iterate]:
    levels = LevelSets(session)
    if session.source.survey.found & STEP:  # derivatives say nothing about a staircase
        start = Start(levels.descend(_feasible(levels)), given=True)
    for round_ in range(_ROUNDS):
        try:
            for iterate in nonconvex(session, start):
                if iterate.within(session.tol) and not iterate.provisional:
                    break
                yield iterate
        except Halt as halt:
            if round_ or isinstance(halt, Interrupted) or halt.status == cp.INFEASIBLE:
                raise
            start = Start(levels.descend(_feasible(levels, halt)), given=True)
            continue
        shown, lower = levels.below(iterate)
        if shown:
            iterate.guarantee = "global"
        iterate.provisional = lower is not None and round_ < _ROUNDS - 1
        yield iterate
        assert lower is not None
        start = Start(levels.descend(lower) if round_ else lower, given=True)


def _feasible(levels: LevelSets, otherwise: Halt | None = None) -> Array:
    """Any feasible point. Where there is none, the proof ends the run."""
    try:
        z = levels.point(math.inf)
    except Halt as halt:
        if isinstance(halt, Interrupted) or halt.status == cp.INFEASIBLE:
            raise
        raise otherwise or halt from None
    assert z is not None
    return z
