"""Multipliers for a point that any solver found."""

from __future__ import annotations

import math
import warnings
from typing import Any

from .._conic.solver import ConicSolver
from .._engines.shared.multipliers import fit_multipliers
from .._engines.shared.session import Session
from .._engines.shared.start import read_start
from .._errors import ModelError
from .._model.model import Recipe
from .._results.write_back import write_duals
from .._verdict.measures import Residuals
from .._verdict.tolerances import INACCURATE
from .cache import workspace_of
from .one_run import numerics
from .report import solution_at

_NEARLY = 1e-3  # a solver that stops at a gap of 1e-8 leaves residuals near its square root


def recover_duals(problem: Any) -> Residuals:
    """Sets every constraint's dual to the multipliers that best fit the variables' values.

    The variables do not move. Returns the KKT residuals of the point with those multipliers, and
    warns if they exceed 1e-3: the point is then not a KKT point.
    """
    with numerics():
        workspace = workspace_of(problem)
        source = workspace.source
        for key in {v.id for v in source.variables} - source.current_values().keys():
            name = next(v.name() for v in source.variables if v.id == key)
            raise ModelError(f"The variable {name} has no value. Solve first, or set its `value`.")
        recipe = Recipe.of_steps(source)
        session = Session(workspace, recipe, ConicSolver(None, {}, math.inf), INACCURATE)
        z = read_start(session, warm=False).z
        point = session.program.at(z)
        point = point if point.is_regular else session.program.at(session.model.box.clip(z))
        if not point.is_regular:
            raise ModelError("The model is not defined at the variables' values. Solve it again.")
        best = fit_multipliers(session, point)
    write_duals(source, solution_at(source, best).duals)
    if not best.within(_NEARLY):
        warnings.warn(
            f"This is not a KKT point: the best multipliers leave {best.residuals}. "
            "Solve from it with cvxprox to get one.",
            stacklevel=2,
        )
    return best.residuals
