"""A warm re-solve: plain Newton steps from the last solution, for as long as they contract.

They need neither a line search nor a measure of their residuals. Where they fail, an engine begins
at the same start, and all that is lost is a few factorisations.
"""

from __future__ import annotations

import math

from ..._kkt.quadratic import Quadratic, Scaling, Step, only_rows
from ..._linalg.sparse import Array, largest
from ..._model.program import Point
from ..._verdict.residuals import Iterate
from ..._verdict.search import corrected
from ..._verdict.tolerances import FAKED, PRECISION
from .local_model import slope_at
from .session import Session

_MOST_STEPS = 12
_ROUNDS = 12  # changes of the face in one step
_LONGEST = 10.0  # relative step of a model that is not convex
_STILL = 1e-4  # one after which the last factorisation still serves


def resumed(session: Session, point: Point, y: Array) -> Iterate | None:
    """The solution that is near a point with these multipliers, if there is one."""
    model, newton, lengths = session.model, session.newton, point.lengths
    if session.conic.is_named or not (model.n and point.is_regular):
        return None
    is_convex, scaling = model.source.is_dcp, None
    length = longest = math.inf if is_convex else _LONGEST
    for count in range(_MOST_STEPS):
        if scaling and length <= _STILL and not model.rows.cones:
            residuals = point.stationarity(y) * scaling.col / scaling.size, point.h * scaling.row
            d, change, _ = scaling.undo(newton.solve(*residuals, Step(0 * lengths, 0 * y)))
            y = corrected(y, change, FAKED * largest(abs(change / scaling.row)) * scaling.row)
            is_exact = False
        else:
            qp = only_rows(Quadratic.at(point, y))
            scaling = scaling or Scaling.of(qp, lengths, slope_at(point, lengths, floor=1e-2))
            qp = scaling.apply(qp)
            step = newton.refine(qp, Step(0 * lengths, qp.anchor), _ROUNDS, check=not is_convex)
            if step is None or not (step.exact or model.rows.cones):
                return None
            session.conic.subproblems += 1
            d, y, is_exact = scaling.undo(step)
        before, length = length, largest(abs(d) / lengths)
        if length <= PRECISION:
            break
        z = corrected(point.z, d) if length <= _STILL else point.z + d
        last, point = point, point.program.at(model.box.onto(z, y))
        if not (length < longest and point.is_regular) or point.trace.crosses_pole(last.trace):
            return None
        longest = min(longest, 2 * length)
        is_solved = is_exact and point.program.has_constant_hessian
        if is_solved or (count and length * length <= PRECISION * before):
            break
    return Iterate(point, y).proved_directly()
