"""Takes a solution to a model, and to an accuracy, in which it can be differentiated."""

from __future__ import annotations

import math

import numpy as np

from ..._conic.solver import ConicSolver
from ..._engines.shared.multipliers import fit_multipliers
from ..._engines.shared.session import Session, Workspace
from ..._errors import ModelError
from ..._linalg.sparse import Array, largest
from ..._model.model import Recipe
from ..._model.program import Point
from ..._model.units import natural_units
from ..._reading.survey import STEP
from ..._tape.tape import Trace
from ..._verdict.residuals import Iterate
from ..._verdict.tolerances import INACCURATE
from .face import Face, polished

_SAME = 1e-9  # of its terms, between two calls of the user's code


def prepared(point: Point, y: Array) -> tuple[Face, bool]:
    """The solution's face, and whether Newton's method converges on it."""
    model, source = point.model, point.model.source
    if source.survey.found & STEP:
        raise ModelError("The model is piecewise constant, so its solution has no derivative.")
    fresh = point.program.with_term(None).on(point.trace)
    if source.has_functions:
        _check_unchanged(point)
    if model.recipe.conic and any(guard.feature is np.copy for guard in model.guards):
        fresh, y = _in_smooth_model(fresh, y)
    if not fresh.model.exact_hessian:
        raise ModelError(
            "The model has a function of a large matrix outside the DCP rules, whose second "
            "derivatives are not known. Its solution cannot be differentiated."
        )
    return polished(fresh, y)


def _check_unchanged(solved: Point) -> None:
    """The user's code may read anything, and only the problem's own Parameters can be put back."""
    trace = solved.trace
    now = solved.program.on(Trace(trace.tape, trace.slots, solved.z))
    changes = abs(now.trace.outputs - trace.outputs) - _SAME * trace.summands()
    if solved.model.operator:
        sizes = abs(solved.gradient) + solved.program.sizes.forces
        changes = np.append(changes, abs(now.gradient - solved.gradient) - _SAME * sizes)
    if largest(changes) != 0:
        raise ModelError(
            "A function of yours returns other values than in the solve, through something that "
            "is not in the problem. Undo that change, or solve again."
        )


def _in_smooth_model(point: Point, y: Array) -> tuple[Point, Array]:
    """CVXPY's cones hold the factors of a quadratic form's matrix, and the tape holds it itself."""
    conic = ConicSolver(None, {}, math.inf)
    session = Session(Workspace(point.model.source), Recipe(), conic, INACCURATE)
    z, _ = session.transfer(Iterate(point, y))
    session.program.sizes.units = natural_units(session.model, np.nan * z)  # as in a convex solve
    fitted = fit_multipliers(session, session.program.at(z))
    return fitted.point, fitted.y
