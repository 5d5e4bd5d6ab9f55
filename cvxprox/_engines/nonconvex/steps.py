"""Chooses between interior and active-set steps, from the model and from how the run goes."""

from __future__ import annotations

from collections.abc import Iterator

from ..._linalg.sparse import largest
from ..._verdict.residuals import Iterate
from ..._verdict.tolerances import INACCURATE
from ..interior.engine import InteriorSteps, allows_interior_steps, suits_interior_steps
from ..shared.session import Session
from ..sqp.descent import COLD, WARM, Descent
from ..sqp.stall import extent

INTERIOR, ACTIVE_SET = "interior steps", "active-set steps"
_CROSSOVER = 1e-6  # the residuals at which Newton steps on a face finish, as cones lose digits
_FAR = 1e8  # growth of the iterates, from which active-set steps have to look for a ray


def steps(
    session: Session,
    first: Iterate,
    warm: bool,
    weight: float | None = None,
    interior: bool = False,
) -> Iterator[Iterate]:
    """Iterates until the caller is content, or raises the reason why it cannot.

    A `warm` run trusts its first multipliers. `weight` is the first proximal term's. With
    `interior`, even a small model begins with interior steps.
    """
    last = first
    weight = weight or (WARM if warm else COLD)
    if suits_interior_steps(session) or (interior and allows_interior_steps(session)):
        if warm:  # the last active set is far quicker, unless it has changed much
            session.engine = ACTIVE_SET
            for last in Descent(session, weight, warm).run(first, conic=False):
                yield last
        session.engine, horizon = INTERIOR, _FAR * extent(first.point)
        for iterate in InteriorSteps(session, last, warm).run():
            if session.model.rows.cones and iterate.seems_within(_CROSSOVER):
                iterate = iterate.proved_directly() or iterate
            yield iterate
            last = iterate if iterate.error < last.error or last.error > INACCURATE else last
            if largest(abs(iterate.z) - horizon) > 0:
                last = first
                break
        warm = last.error <= INACCURATE
        weight = WARM if warm else COLD
    session.engine = ACTIVE_SET
    yield from Descent(session, weight, warm).run(last)
