"""Takes a solution to a model, and to an accuracy, in which it can be differentiated."""

from __future__ import annotations

import math
from itertools import islice

import numpy as np

from ..._conic.solver import ConicSolver
from ..._engines.equilibrium.engine import equilibrium
from ..._engines.nonconvex.engine import nonconvex
from ..._engines.shared.session import Session, Workspace
from ..._engines.shared.start import Start
from ..._errors import Halt, ModelError
from ..._linalg.sparse import Array, largest
from ..._model.model import Recipe
from ..._model.program import Point
from ..._reading.survey import STEP
from ..._verdict.residuals import Iterate
from .face import Face, polished

_TOL = 1e-9
_ITERATIONS = 50
_SAME = 1e-9  # of its terms, between two calls of the user's F


def prepared(point: Point, y: Array) -> tuple[Face, bool]:
    """The solution's face, and whether Newton's method converges on it."""
    model, source = point.model, point.model.source
    if source.survey.found & STEP:
        raise ModelError("The model is piecewise constant, so its solution has no derivative.")
    fresh = point.program.with_term(None).on(point.trace)
    if source.field and source.field.function:
        _check_unchanged(point, fresh)
    if model.recipe.conic and any(guard.feature is np.copy for guard in model.guards):
        fresh, y = _in_smooth_model(Iterate(fresh, y))
    if not fresh.model.exact_hessian:
        raise ModelError(
            "The model has a function of a large matrix outside the DCP rules, whose second "
            "derivatives are not known. Its solution cannot be differentiated."
        )
    return polished(fresh, y)


def _check_unchanged(solved: Point, now: Point) -> None:
    """F may read anything, and only the problem's own Parameters can be put back."""
    sizes = abs(solved.gradient) + solved.program.sizes.forces
    if largest(abs(now.gradient - solved.gradient) - _SAME * sizes) != 0:
        raise ModelError(
            "F returns other values than in the solve, through something that is not in the "
            "problem. Undo that change, or solve again."
        )


def _in_smooth_model(iterate: Iterate) -> tuple[Point, Array]:
    """CVXPY's cones hold the factors of a quadratic form's matrix, and the tape holds it itself."""
    source = iterate.point.model.source
    session = Session(Workspace(source), Recipe(), ConicSolver(None, {}, math.inf), _TOL)
    z, y = session.transfer(iterate)
    engine = equilibrium if source.field else nonconvex
    try:
        for found in islice(engine(session, Start(z, True, y)), _ITERATIONS):
            if found.within(_TOL):
                break
    except Halt as halt:
        raise ModelError(f"The solution cannot be differentiated. {halt.message}") from None
    return found.point, found.y
