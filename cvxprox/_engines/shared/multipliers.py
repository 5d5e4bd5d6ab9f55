"""The multipliers, and the auxiliary coordinates, that best fit the values of the variables."""

from __future__ import annotations

import cvxpy as cp
import numpy as np

from ..._conic.solver import Outcome
from ..._kkt.quadratic import Quadratic, Scaling, only_rows
from ..._linalg.sparse import Sparse, largest
from ..._model.program import Point
from ..._verdict.measures import objective_unit
from ..._verdict.residuals import Iterate
from .session import Session

_STIFFNESS = (1.0, 1e3)  # of the proximal term; a stiffer one counts fewer rows as active
_SOFT = 1e-9  # the inverse penalty that lets a point be infeasible


def fit_multipliers(session: Session, point: Point) -> Iterate:
    best = Iterate(point, np.zeros(session.model.m))
    for stiffness in _STIFFNESS:
        best = min(best, _fit(session, best, stiffness), key=lambda iterate: iterate.error)
    return best


def _fit(session: Session, iterate: Iterate, stiffness: float) -> Iterate:
    """The multipliers of a projected gradient step, whose length is the dual residual."""
    point, model = iterate.point, session.model
    qp = only_rows(Quadratic.at(point, 0 * iterate.y))
    lengths = point.lengths
    size = max(largest(abs(qp.gradient) * lengths), objective_unit(point))
    qp = qp._replace(hessian=Sparse.zeros(model.tape.curvature.pattern), symmetric=True)
    scaling = Scaling.of(qp, lengths, size)
    qp = scaling.apply(qp)
    weights = np.where(model.multiplicity, stiffness, _SOFT)
    qp = qp._replace(hessian=qp.hessian.shifted(weights), inverse_penalty=np.full(model.m, _SOFT))
    outcome, step = session.conic.solve(qp, 1e-11)
    if outcome is not Outcome.SOLVED:
        raise cp.SolverError("Clarabel and SCS failed to fit multipliers.")
    refined = session.newton.refine(qp, qp.cleaned(step), rounds=8, check=False)
    d, y, _ = scaling.undo(refined if refined and refined.exact else step)
    return Iterate(session.program.at(np.where(model.multiplicity, point.z, point.z + d)), y)
