"""Interior steps for a model with second-order cones, whose barrier is that of t^2 - |u|^2."""

from __future__ import annotations

from ..._cones import SecondOrder
from ..._verdict.endings import undecided
from ..._verdict.residuals import Iterate
from ..interior.engine import InteriorSteps, suits_interior_steps
from ..shared.session import Session
from ..shared.start import admissible


def by_squared_cones(session: Session, first: Iterate) -> Iterate | None:
    """A point near a solution, with the cones' multipliers, if the model is of that kind."""
    model, cones = session.model, session.model.rows.cones
    if not (model.is_large and len(cones) == 1 and isinstance(cone := cones[0], SecondOrder)):
        return None
    smooth = session.recompiled(model.recipe._replace(squared=True))
    if (smooth.model.n, smooth.model.m) != (model.n, model.m) or not suits_interior_steps(smooth):
        return None
    smooth.program.sizes = session.program.sizes.forgotten(smooth.model)
    best = Iterate(admissible(smooth, smooth.program, first.z), 0 * first.y)
    with undecided():
        for iterate in InteriorSteps(smooth, best, warm=False).run():
            best = min(best, iterate, key=lambda each: each.error)
            if best.error <= session.tol / 10:
                break
    if not best.seems_near:
        return None
    point, y = session.program.at(best.z), best.y.copy()
    heads, slack = cone.rows[cone.heads], -point.h[cone.rows]
    y[cone.rows] = -2 * best.y[heads + 1][cone.owner] * slack
    y[heads] = best.y[heads] - y[heads]
    return Iterate(point, y, best.step_size)
