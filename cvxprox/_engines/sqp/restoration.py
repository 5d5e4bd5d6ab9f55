"""Looks for a feasible point, and nothing else, when the multiplier method has lost its way."""

from __future__ import annotations

import math

import numpy as np

from ..._kkt.quadratic import Quadratic, Scaling, Step
from ..._linalg.sparse import Array, Sparse, largest
from ..._model.program import Point
from ..._verdict.residuals import Iterate
from ..shared.session import Session
from .step import ACCURATE, NonconvexSolver

_MOST_STEPS = 600
_RESTORED = 1e-7
_WINDOW, _PROGRESS = 8, 0.99  # so many steps have to shrink the violation to this share
_QUICK = 0.8  # while a step does that, the rows' curvature is not worth modelling
_STIFFEST = 1e12


def restore(session: Session, point: Point) -> tuple[Point, Array | None]:
    """Levenberg-Marquardt steps on the squared violation of the nonlinear rows.

    Returns the last point, and the rows' shares in the conflict if its violation cannot fall.
    """
    model, pattern = session.model, session.model.tape.curvature.pattern
    flat, zero = Sparse.zeros(pattern), np.zeros(model.m)
    soft = 1.0 * ~model.linear
    plain = Quadratic(flat, np.zeros(model.n), point.jacobian, point.h, model.rows, zero, soft)
    row = Scaling.of(plain, point.lengths, 1.0).within_reach(point).row
    solver = NonconvexSolver(session.conic, session.newton, session.convexify, ACCURATE)
    norms = [float(np.linalg.norm(row * point.violation))]
    damping, step = 1e-2, None
    for _ in range(_MOST_STEPS):
        session.conic.check_time()
        norm = norms[-1]
        if Iterate(point, zero).residuals.primal <= _RESTORED:
            return point, None
        if len(norms) > _WINDOW and norm > _PROGRESS * norms[-1 - _WINDOW]:
            break
        is_slow = len(norms) > 1 and norm > _QUICK * norms[-2]
        curvature = _curvature(point, row**2 * point.violation) if is_slow else flat
        # In these units the violation is 1, which is where the conic solver is accurate.
        unit = min(norm, 1.0)
        scaling = Scaling(point.lengths * unit, row / unit, unit**2)
        qp = plain._replace(hessian=curvature, jacobian=point.jacobian, h=point.h)
        qp = scaling.apply(qp.short_of(point.program.interior, 1))
        qp = qp._replace(hessian=qp.hessian.shifted(damping * norm))
        found = (step and solver.from_last_face(qp, step.y)) or solver.afresh(qp)
        if not isinstance(found, Step):
            break
        step, d = found, found.d * scaling.col
        trial = point.program.at(model.box.clip(point.z + d))
        reached = np.linalg.norm(row * trial.violation)
        linear = row * model.rows.project(point.h + point.jacobian.times(d))
        promised = math.sqrt(max(linear @ linear + d @ curvature.times(d), 0.0))
        must = largest(abs(row * point.violation) * model.linear) > 1e-6 * norm
        gain = (norm - reached) / max(norm - promised, 1e-300)
        if (gain > 1e-2 or must) and trial.is_regular and not trial.trace.crosses_pole(point.trace):
            point, damping = trial, damping * (0.2 if gain > 0.5 else 2.0 if gain < 0.2 else 1.0)
            norms = [float(reached)] if must else [*norms, float(reached)]
        elif (damping := 8 * damping) > _STIFFEST:
            break
    # The multipliers of the last step name the linear rows that take part in the conflict too.
    return point, row**2 * point.violation if step is None else row * step.y


def _curvature(point: Point, y: Array) -> Sparse:
    """The Hessian of y'h."""
    weights = point.weights(y)
    weights[point.program.objective] = 0.0
    pattern, values = point.trace.hessian(weights)
    return Sparse(pattern, np.nan_to_num(values, posinf=0, neginf=0))
