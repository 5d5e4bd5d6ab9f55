"""A better start than the generic one, for a nonconvex model whose author gave none."""

from __future__ import annotations

from collections.abc import Iterator

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Equality

from ..._conic.solver import Outcome
from ..._errors import ModelError
from ..._kkt.quadratic import Quadratic, Scaling, only_rows
from ..._linalg.sparse import Array, largest
from ..._model.model import Model, Recipe
from ..._model.program import Point
from ..._reading.source import Source
from ..._reading.survey import KINK, MISSIGNED
from ..._tape import diagnostics
from ..._tape import operations as ops
from ..shared.session import Session, Workspace
from ..shared.start import Start, admissible

_TRACE = 1e-2  # the share of the generic point that is kept, to break ties
_PULL = 1e-2  # that keeps a relaxation bounded, relative to the objective's slope
_NONZERO = 0.1
_ROUGH = 1e-6
_CONES_PER_ROW = 30


def relaxed_start(session: Session, start: Start) -> Array:
    point = admissible(session, session.program, start.z)
    if session.model.linear.all():
        return _shrunk(point) if session.source.survey.found & KINK else start.z
    if _cones_dwarf(session.model):
        return start.z
    has_pieces = len(diagnostics.choices(point.trace)) > 0
    z = _without_nonlinear_rows(session, point) if has_pieces else _relaxed(session, point)
    return start.z if z is None else np.where(np.isnan(z), point.z, z + _TRACE * (point.z - z))


def _cones_dwarf(model: Model) -> bool:
    """Whether a cone for each entry of exp or the like would cost more than the run."""
    batches = (batch for level in model.tape.levels for batch in level.active)
    quadratic = (ops.Identity, ops.Square, ops.Product)
    cones = sum(len(b.slots) for b in batches if not isinstance(b.operation, quadratic))
    return cones > _CONES_PER_ROW * (model.n + model.m)


def _shrunk(point: Point) -> Array:
    """A capped penalty is flat away from zero, and a start out there would never feel it."""
    small = point.program.at(point.model.box.clip(_TRACE * point.z))
    return small.z if small.is_regular and small.value < point.value else point.z


def _without_nonlinear_rows(session: Session, point: Point) -> Array | None:
    """A step that ignores the constraints whose piece a start would decide."""
    qp = only_rows(Quadratic.at(point, np.zeros(session.model.m)), session.model.linear)
    qp = Scaling.natural(qp, point.units).apply(qp)
    qp = qp._replace(hessian=qp.hessian.shifted(_PULL * (largest(abs(qp.gradient)) or 1.0)))
    outcome, step = session.conic.solve(session.convexify(qp, qp.rows.equality, 0.0)[0], 1e-8)
    return point.z + step.d * point.units if outcome is Outcome.SOLVED else None


def _relaxed(session: Session, point: Point) -> Array | None:
    """The solution of the convex relaxation, unless it is zero. NaN where it says nothing."""
    source = session.source
    if source.real_form or source.survey.found & MISSIGNED:
        return None
    with source.survey.headroom():
        if source.objective.expr.is_constant() or not source.objective.is_dcp():
            return None
        parts = [part for constraint in source.constraints for part in _convex_part(constraint)]
    try:
        workspace = Workspace(Source(source.objective, parts))
        inner = Session(workspace, Recipe(conic=True), session.conic, _ROUGH)
        model = inner.model
        origin = inner.program.at(np.zeros(model.n))
        qp = Quadratic.at(origin, np.zeros(model.m))
        scaling = Scaling.natural(qp := only_rows(qp), origin.units)
        outcome, step = session.conic.solve(scaling.apply(qp), _ROUGH)
    except ModelError:
        return None
    if outcome is not Outcome.SOLVED:
        return None
    z = session.model.coordinates(model.values(scaling.undo(step).d))
    return z if (abs(z) >= _NONZERO * point.units).any() else None


def _convex_part(constraint: cp.Constraint) -> Iterator[cp.Constraint]:
    """Half of an equality such as x**2 == 1 is convex."""
    if constraint.is_dcp():
        yield constraint
    elif isinstance(constraint, Equality) and constraint.expr.is_dcp():
        yield constraint.expr <= 0 if constraint.expr.is_convex() else constraint.expr >= 0
