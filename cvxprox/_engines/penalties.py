"""Costs so large that they are meant as bans, such as 1e20 for a pair that may not be matched.

Beside them no solver sees the other costs. But an exact penalty only has to exceed a multiplier,
so the model is solved with moderate ones first. The verdict is on the model as written.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from .._linalg.sparse import accumulate, largest
from .._model.program import Point
from .._verdict.endings import undecided
from .._verdict.residuals import Iterate
from .._verdict.search import fitted
from .._verdict.tolerances import FAINTEST
from .shared.session import Session
from .shared.start import Start

Engine = Callable[[Session, Start], Iterator[Iterate]]

_HUGE = 1e6  # a cost, against the largest of the others, that hides them
_MODERATE = 1e3  # the same, to which it is lowered


def with_moderate_penalties(session: Session, start: Start, engine: Engine) -> Iterator[Iterate]:
    model = session.model
    if start.y is None and (ceiling := _ceiling(session.program.at(model.box.clip(start.z)))):
        moderate, last = session.recompiled(model.recipe._replace(ceiling=ceiling)), None
        moderate.program.sizes = session.program.sizes.forgotten(model)
        with undecided():
            for last in engine(moderate, start):
                if not last.provisional and last.within(session.tol):
                    break
        if last and last.point.model.recipe.ceiling == ceiling and last.is_near:
            twin = session.recompiled(last.point.model.recipe._replace(ceiling=np.inf))
            twin.program.sizes = last.point.program.sizes.forgotten(twin.model)
            point = twin.program.at(last.z)
            patterns = twin.model.tape.curvature.pattern, twin.model.jacobian
            twin.newton.inherit(moderate.newton, *patterns)
            excess = point.gradient - last.point.gradient
            more = twin.model.box.holding(excess, len(last.y))
            is_paid = (more * point.h).any()  # so that other rows share in its price
            first = Iterate(point, last.y if is_paid else last.y + more, last.step_size)
            if not (solution := first.proved_directly()) and is_paid:
                more = more if (fit := fitted(point, FAINTEST, excess)) is None else fit
            if solution := solution or Iterate(point, last.y + more, last.step_size).proved:
                solution.guarantee = last.guarantee
                yield solution
    yield from engine(session, start)


def _ceiling(point: Point) -> float | None:
    """A moderate size for the huge costs, if there are some, and bounds that they press against."""
    model, tape = point.model, point.model.tape
    row, col, values = tape.outputs.terms
    sizes = abs(values[(row == 0) & (col > 0)])
    if not len(sizes) or sizes.max() < _HUGE * min(sizes.min(), 1.0):
        return None
    costs = accumulate(col, values * (row == 0), len(point.trace.slots))[tape.coordinates]
    is_held = np.isfinite(np.where(costs > 0, model.box.lower, model.box.upper)) & (costs != 0)
    if not (is_held.any() and point.is_regular):
        return None
    is_held &= abs(costs) * _MODERATE >= largest(abs(costs[is_held]))
    others = largest(abs(point.gradient - costs * is_held) * point.units * ~is_held)
    if not 0 < _HUGE * others < (abs(costs) * point.units)[is_held].min():
        return None
    return max(_MODERATE * others / np.median(point.units[is_held]), largest(abs(costs[~is_held])))
