"""The way to a fit through the user's own function, without that function's second derivatives.

Their differences take the square of the number of its inputs in calls. Far from the fit they even
mislead: in a curved valley Newton's steps creep where those of Gauss and Newton do not.
"""

from __future__ import annotations

from collections.abc import Generator
from itertools import islice

import numpy as np

from ..._linalg.sparse import Array
from ..._verdict.endings import undecided
from ..._verdict.residuals import Iterate
from ..shared.session import Session
from ..shared.start import admissible
from ..sqp.descent import COLD, Descent

_MOST_STEPS = 40
_SETTLED = 1e-6  # a fall of the value, against that value


def is_black_box_fit(session: Session) -> bool:
    routines = [function.routine for function in session.source.functions]
    is_costly = any(not (r.is_elementwise or r.jacobian or r.hessian) and r.shape for r in routines)
    return is_costly and bool(session.model.linear.all())


def gauss_newton(session: Session, z: Array) -> Generator[Iterate, None, Array]:
    """Returns where the steps end. It takes none if a variable is left without any curvature."""
    rough = session.recompiled(session.model.recipe._replace(first_order=True))
    rough.program.sizes = session.program.sizes.forgotten(rough.model)
    with undecided():
        last = Iterate(admissible(rough, rough.program, z), np.zeros(rough.model.m))
        pattern, values = last.point.hessian(last.y)
        if not (values[pattern.diagonal] > 0)[last.point.gradient != 0].all():
            return z
        for iterate in islice(Descent(rough, COLD, warm=False).run(last), _MOST_STEPS):
            z, fall = iterate.z, abs(last.point.value - iterate.point.value)
            if iterate.seems_within(session.tol) or fall <= _SETTLED * abs(iterate.point.value):
                break
            iterate.provisional = True
            yield (last := iterate)
    return z
