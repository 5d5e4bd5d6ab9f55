"""Whether the linear and conic rows of a model can hold together."""

from __future__ import annotations

import numpy as np

from ..._conic.scaled import answers
from ..._conic.solver import Outcome
from ..._kkt.quadratic import Quadratic, Scaling, only_rows
from ..._linalg.sparse import Array, Sparse, largest
from ..._model.program import Point
from ..._verdict.certificates import proves_infeasible
from ..._verdict.endings import infeasible
from .session import Session

_LOOSE = 1e6


def feasibility_problem(point: Point) -> Quadratic:
    """The linear and conic rows of a point's model, with z itself as the unknown."""
    model = point.model
    origin, pattern = point.program.on(model.origin()), model.tape.curvature.pattern
    flat, zero = Sparse.zeros(pattern), np.zeros(model.m)
    offsets = origin.h - origin.jacobian.times(np.nan_to_num(origin.z))
    qp = Quadratic(flat, np.zeros(model.n), origin.jacobian, offsets, model.rows, zero, zero)
    return only_rows(qp, model.linear & np.isfinite(offsets))


def check_feasible(session: Session, point: Point) -> bool:
    """Halts if the linear and conic rows conflict. True if a point satisfies them."""
    qp = feasibility_problem(point)
    # A bound that is far beyond the other rows hides their conflict, and takes no part in it.
    reach = qp.rows.uniform(abs(qp.h) / qp.jacobian.row_norms())
    is_loose = qp.rows.inequality & (qp.h < 0) & (reach < np.inf)
    others = reach[~is_loose & np.isfinite(reach)]
    if (is_loose := is_loose & (reach > _LOOSE * (largest(others) or np.inf))).any():
        _check(session, point, only_rows(qp, ~is_loose), np.minimum(point.units, largest(others)))
    return _check(session, point, qp, point.units)


def _check(session: Session, point: Point, qp: Quadratic, units: Array) -> bool:
    for outcome, step in answers(session.conic, qp, units, 1e-9):
        if outcome is Outcome.SOLVED:
            return True
        if outcome is Outcome.INFEASIBLE and proves_infeasible(qp, step.y, units):
            raise infeasible(point, qp.jacobian, sparser(session, qp, step.y, units), proved=True)
    return False


def sparser(session: Session, qp: Quadratic, certificate: Array, units: Array) -> Array:
    """A certificate with no share for idle rows, if there is one.

    An interior-point method spreads its own over every row that could take part. The violations
    that are least in the sum of their squares are a certificate too, and only rows in conflict
    have any.
    """
    plain = qp._replace(hessian=Sparse.zeros(qp.hessian.pattern), gradient=0 * qp.gradient)
    scaling = Scaling.natural(plain, units)
    scaled = scaling.apply(plain)
    norms = qp.rows.uniform(scaled.jacobian.row_norms())
    least_squares = scaled._replace(inverse_penalty=np.where(norms, norms, 1.0) ** 2)
    outcome, step = next(session.conic.attempts(least_squares, 1e-12))
    y = scaling.undo(step).y
    found = outcome is Outcome.SOLVED and proves_infeasible(qp, y, units)
    return qp.rows.project(y) if found else certificate
