"""Multipliers for a point that any solver found."""

from __future__ import annotations

import math
import warnings
from typing import Any

import cvxpy as cp
import numpy as np

from .._conic.quadratic import Quadratic, Scaling, only_rows
from .._conic.solver import ConicSolver, Outcome
from .._engines.shared.session import Session
from .._engines.shared.start import read_start
from .._errors import ModelError
from .._linalg.sparse import Sparse, largest
from .._model.model import Recipe
from .._results.write_back import write_duals
from .._verdict.measures import Residuals, objective_unit
from .._verdict.residuals import Iterate
from .._verdict.tolerances import INACCURATE
from .cache import workspace_of
from .one_run import numerics
from .report import solution_at

_STIFFNESS = (1.0, 1e3)  # of the pull back to the point; a stiffer one counts fewer rows as active
_NEARLY = 1e-3  # a solver that stops at a gap of 1e-8 leaves residuals near its square root
_SOFT = 1e-9  # the compliance that lets a point be infeasible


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
        recipe = Recipe(conic=source.field is not None)
        session = Session(workspace, recipe, ConicSolver(None, {}, math.inf), INACCURATE)
        z = read_start(session, warm=False).z
        point = session.program.at(z)
        point = point if point.is_regular else session.program.at(session.model.box.clip(z))
        if not point.is_regular:
            raise ModelError("The model is not defined at the variables' values. Solve it again.")
        best = Iterate(point, np.zeros(session.model.m))
        for stiffness in _STIFFNESS:
            best = min(best, _fit(session, best, stiffness), key=lambda iterate: iterate.error)
    write_duals(source, solution_at(source, best).duals)
    if not best.within(_NEARLY):
        warnings.warn(
            f"This is not a KKT point: the best multipliers leave {best.residuals}. "
            "Solve from it with cvxprox to get one.",
            stacklevel=2,
        )
    return best.residuals


def _fit(session: Session, iterate: Iterate, stiffness: float) -> Iterate:
    """The multipliers of a projected gradient step, whose length is the dual residual."""
    point, model = iterate.point, session.model
    qp = only_rows(Quadratic.at(point, 0 * iterate.y))
    lengths = point.lengths
    size = max(largest(abs(qp.gradient) * lengths), objective_unit(point))
    qp = qp._replace(hessian=Sparse.zeros(model.tape.curvature.pattern), symmetric=True)
    scaling = Scaling.of(qp, lengths, size)
    qp = scaling.apply(qp)
    pull = np.where(model.multiplicity, stiffness, _SOFT)
    qp = qp._replace(hessian=qp.hessian.shifted(pull), compliance=np.full(model.m, _SOFT))
    outcome, step = session.conic.solve(qp, 1e-11)
    if outcome is not Outcome.SOLVED:
        raise cp.SolverError("Clarabel and SCS failed to fit multipliers.")
    refined = session.newton.refine(qp, qp.cleaned(step), rounds=8, check=False)
    d, y, _ = scaling.undo(refined if refined and refined.exact else step)
    return Iterate(session.program.at(np.where(model.multiplicity, point.z, point.z + d)), y)
