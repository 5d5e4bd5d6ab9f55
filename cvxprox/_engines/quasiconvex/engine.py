"""The default for DQCP models: a local solve, and level sets to show that it is global.

Every sublevel set of a quasiconvex model is convex. If the one just below a point's value is
empty, the point is a global minimiser; if not, it holds a better start.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Inequality

from ..._errors import Endless, Halt, Interrupted, ModelError
from ..._linalg.sparse import Array, largest
from ..._model.model import Recipe
from ..._model.units import generic_point
from ..._reading.level_sets import convex_equivalent, level_set, strict_level_set
from ..._reading.source import Source
from ..._reading.survey import STEP
from ..._verdict.certificates import is_bounded
from ..._verdict.endings import unbounded, undecided
from ..._verdict.measures import objective_unit, value_scale
from ..._verdict.residuals import Iterate
from ..._verdict.tolerances import DIVERGED
from ..convex.engine import convex
from ..nonconvex.engine import nonconvex
from ..shared.session import Session, Workspace
from ..shared.start import Start
from ..sqp.stall import extent
from .ratio import least_ratio

_GAPS = (1e-6, 1e-5, 1e-4)  # how far below a value a level is tested, relative to it
_CLEAR = 1e-7  # a least violation, against its scale, that is more than the error of its solve
_BISECTIONS = 80
_ROUNDS = 4


class LevelSets:
    def __init__(self, session: Session) -> None:
        self.session = session
        self._horizon: Array | None = None  # beyond which a descent has run away

    def point(self, level: float) -> Array | None:
        """A feasible point with f <= level, or None if there is none. Halts if it cannot tell."""
        found = self._solved(cp.Constant(0.0), self._parts(level), is_whole=level == math.inf)
        return self._coordinates(found) if found else None

    def _deepest(self, level: float) -> Array | None:
        """The same, by the least violation of the level's inequalities.

        That problem is well posed where a level set that is only just empty is not.
        """
        parts = self._parts(level)
        excess = [cp.vec(p.expr, order="F") for p in parts if isinstance(p, Inequality)]
        if not excess:
            return self.point(level)
        others = [part for part in parts if not isinstance(part, Inequality)]
        worst = cp.sum(excess[0]) if sum(e.size for e in excess) == 1 else cp.max(cp.hstack(excess))
        found = self._solved(worst, others, is_whole=False)
        if found is None or found.point.value > _CLEAR * value_scale(found.point):
            return None
        return self._coordinates(found)

    def _parts(self, level: float) -> list[cp.Constraint]:
        source = self.session.source
        return level_set(source.objective.expr, source.sign * level, source.sign)

    def _solved(
        self, objective: cp.Expression, parts: list[cp.Constraint], is_whole: bool
    ) -> Iterate | None:
        """A minimiser over the feasible points that meet `parts`, or None if there are none."""
        session, source = self.session, self.session.source
        parts = [part for c in source.constraints for part in convex_equivalent(c)] + parts
        anchors = sum(0 * cp.sum(variable) for variable in source.survey.variables)
        workspace = Workspace(Source(cp.Minimize(objective + anchors), parts))
        if not workspace.source.is_dcp:
            raise ModelError("The model's level sets are not DCP. Rewrite its ratios and products.")
        inner = Session(workspace, Recipe(conic=True), session.conic, _GAPS[0] / 100)
        try:
            start = Start(np.zeros(inner.model.n), given=False)
            *_, found = convex(inner, start, thorough=is_whole)
        except Halt as halt:
            if halt.status == cp.INFEASIBLE and not is_whole:
                return None
            raise
        return found

    def _coordinates(self, found: Iterate) -> Array:
        model, values = self.session.model, found.point.model.values(found.z)
        z = model.coordinates({key: values[key] for key in model.placements})
        return np.where(np.isnan(z), generic_point(model), z)

    def below(self, iterate: Iterate) -> tuple[bool, Array | None]:
        """Whether the iterate is shown to be global, and else a point with a lower value."""
        value = iterate.point.value
        for search, gap in [(self._deepest, _GAPS[0]), *((self.point, gap) for gap in _GAPS)]:
            margin = gap * value_scale(iterate.point)
            with undecided():
                z = search(value - margin)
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
        if self._horizon is None:
            self._horizon = DIVERGED * extent(point)
        for _ in range(_BISECTIONS):
            has_run_away = largest(abs(z) - self._horizon) > 0 and not is_bounded(point)
            if has_run_away or high < -DIVERGED * first:
                raise unbounded(self.session.model, z / point.units, proved=False)
            if high - low <= _GAPS[-1] * max(unit, abs(high)):
                break
            level = high - reach if low == -math.inf else (low + high) / 2
            found, reach = None, 4 * reach
            with undecided():
                found = self.point(level)
            if found is not None and self.value(found) < (level + high) / 2:
                z, high = found, self.value(found)
            else:
                low = level
        return z

    def lowest_step(self, z: Array) -> Array:
        """Descends a staircase. It has no slope, so each drop to a lower step sets its unit."""
        source = self.session.source
        for _ in range(_BISECTIONS):
            z = self.descend(z)
            value, lower = self.value(z), z
            with undecided():
                parts = strict_level_set(source.objective.expr, source.sign * value, source.sign)
                if found := self._solved(cp.Constant(0.0), parts, is_whole=False):
                    lower = self._coordinates(found)
            if not _GAPS[0] * abs(value) < (drop := value - self.value(lower)) < math.inf:
                break
            z, self.session.program.sizes.objective = lower, drop
        return z


def quasiconvex(session: Session, start: Start) -> Iterator[Iterate]:
    levels, model = LevelSets(session), session.model
    if model.is_large:  # where local steps would cross kinks one by one
        level = session.source.sign * model.objective_at(model.box.clip(start.z))
        if solution := least_ratio(session, level):
            yield solution
    if session.source.survey.found & STEP:  # derivatives say nothing about a staircase
        start = Start(levels.lowest_step(_feasible(levels)), given=True)
    for round_ in range(_ROUNDS):
        try:
            for iterate in nonconvex(session, start):
                if iterate.within(session.tol) and not iterate.provisional:
                    break
                yield iterate
        except Halt as halt:
            if round_ or isinstance(halt, (Interrupted, Endless)) or halt.status == cp.INFEASIBLE:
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
