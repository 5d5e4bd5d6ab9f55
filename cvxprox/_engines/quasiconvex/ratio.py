"""Dinkelbach's (1967) method for a ratio: Newton's method on min top - level * bottom = 0."""

from __future__ import annotations

from contextlib import suppress

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.binary_operators import DivExpression

from ..._errors import ModelError
from ..._reading.source import Source
from ..._verdict.endings import undecided
from ..._verdict.residuals import Iterate
from ..._verdict.tolerances import FAKED
from ..convex.choice import by_structure, convex_recipe
from ..shared.session import Session, Workspace
from ..shared.stand_ins import chain_multipliers
from ..shared.start import read_start
from ..shared.twins import Twins

_MOST_STEPS = 20


def least_ratio(session: Session, level: float) -> Iterate | None:
    """The global solution, if the objective is a ratio whose steps are convex and solvable."""
    source, ratio = session.source, session.source.objective.expr
    if not (isinstance(ratio, DivExpression) and ratio.args[1].is_nonneg() and 0 < level < np.inf):
        return None
    (top, bottom), weight = ratio.args, cp.Parameter(nonneg=True, value=level)
    step = Source(type(source.objective)(top - weight * bottom), source.constraints)
    if not step.is_dcp:
        return None
    workspace = Workspace(step)
    for _ in range(_MOST_STEPS):
        inner, found = Session(workspace, convex_recipe(step), session.conic, session.tol), None
        with undecided(), suppress(ModelError):
            iterates = by_structure(inner, read_start(inner, warm=False))
            found = next(iterate for iterate in iterates if iterate.within(session.tol))
        if found is None:
            return None
        above, below = (found.point.model.evaluate(part, found.z).item() for part in (top, bottom))
        if not (above > 0 and below > 0):
            return None
        if abs(above / below - level) <= FAKED * level:
            return _as_written(session, found, below)
        weight.value = level = above / below
    return None


def _as_written(session: Session, found: Iterate, bottom: float) -> Iterate | None:
    """The ratio's gradient is the step's over the denominator, and so are its multipliers."""
    twins = Twins(found.point.model, session.model)
    z, y = twins.carried(found.z, found.y / bottom, np.zeros(session.model.n))
    point = session.program.at(z)
    if solution := Iterate(point, y + chain_multipliers(point, point.stationarity(y))).proved:
        solution.guarantee = "global"
    return solution
