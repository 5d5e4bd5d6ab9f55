"""Takes a solution to a model, and to an accuracy, in which it can be differentiated."""

from __future__ import annotations

import math
from contextlib import suppress

import cvxpy as cp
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
from .face import Face
from .polish import polished

_SAME = 1e-9  # of its terms, between two calls of the user's code
_CHANGED = (
    "A function of yours returns other values than in the solve, through something that is not in "
    "the problem. Undo that change, or solve again."
)


def prepared(point: Point, y: Array) -> tuple[Face, str | None]:
    """The solution's face, and why its linearisation cannot be relied on, if it cannot."""
    model, source = point.model, point.model.source
    if source.survey.found & STEP:
        raise ModelError("The model is piecewise constant, so its solution has no derivative.")
    if source.has_functions:
        _check_unchanged(point)
    point = point.program.with_term(None).on(point.trace)
    if model.recipe.conic and any(guard.feature is np.copy for guard in model.guards):
        # CVXPY's cones hold the factors of a quadratic form's matrix, and the tape the matrix.
        return _checked(*_in_smooth_model(point, y))
    if model.recipe.first_order:
        return _checked(*_in_smooth_model(point, y))
    face, doubt = _checked(point, y)
    if len(model.lifted) and (face.weak[model.lifted].any() or doubt):
        # The cones of a smooth atom may be degenerate where the atom is not.
        with suppress(cp.SolverError, ModelError):
            if (smooth := _checked(*_in_smooth_model(point, y)))[1] is None:
                return smooth
    return face, doubt


def _checked(point: Point, y: Array) -> tuple[Face, str | None]:
    if not (point.model.exact_hessian and point.is_regular):
        raise ModelError(
            "The model has no known second derivatives at its solution, as with a function of a "
            "large matrix outside the DCP rules. The solution cannot be differentiated."
        )
    return polished(point, y)


def _check_unchanged(solved: Point) -> None:
    """The user's code may read anything, and only the problem's own Parameters can be put back."""
    trace = solved.trace
    now = solved.program.on(Trace(trace.tape, trace.slots, solved.z))
    changes = abs(now.trace.outputs - trace.outputs) - _SAME * trace.summands()
    if solved.model.operator:
        sizes = abs(solved.gradient) + solved.program.sizes.slopes
        changes = np.append(changes, abs(now.gradient - solved.gradient) - _SAME * sizes)
    if largest(changes) != 0:
        raise ModelError(_CHANGED)


def _in_smooth_model(point: Point, y: Array) -> tuple[Point, Array]:
    """The same solution, with smooth atoms on the tape."""
    now = point.model.read_parameters([])
    if any((now[slots] != point.trace.slots[slots]).any() for slots, _ in point.model.givens):
        raise ModelError(_CHANGED)
    conic = ConicSolver(None, {}, math.inf)
    session = Session(Workspace(point.model.source), Recipe(), conic, INACCURATE)
    z, _ = session.transfer(Iterate(point, y))
    session.program.sizes.units = natural_units(session.model, np.nan * z)  # as in a convex solve
    fitted = fit_multipliers(session, session.program.at(z))
    return fitted.point, fitted.y
