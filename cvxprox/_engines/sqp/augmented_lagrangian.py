"""The method of multipliers with whole subproblems, for constraints that defeat single steps.

Where the active gradients are dependent, or a cone only touches the other constraints, the
linearised rows allow next to no step and the multipliers run away. With a slack on each row the
subproblem is regular whatever the constraints are, and its solutions are approximate KKT points
even at a minimiser that has no multipliers.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import islice

import cvxpy as cp
import numpy as np

from ..._errors import Halt
from ..._model.program import QuadraticTerm
from ..._verdict.endings import local_failures_ignored
from ..._verdict.residuals import Iterate
from ..shared.local_model import slope_at
from ..shared.session import Session
from .descent import COLD, Descent

_STEPS = 10.0 ** np.arange(1, 15)
_MOST_STEPS = 60  # of one subproblem
_SOLVED = 1e-9
_UNSOLVED = 1e-6


def augmented_lagrangian(session: Session, stuck: Iterate) -> Iterator[Iterate]:
    """Iterates from where another run got stuck, until a subproblem is too hard."""
    relaxed = session.recompiled(session.model.recipe._replace(relaxed=True))
    model = relaxed.model
    own = np.setdiff1d(np.arange(model.n), model.slacks)
    if (len(own), model.m) != (session.model.n, session.model.m):
        return
    z, y, linear_term = np.zeros(model.n), np.zeros(model.m), np.zeros(model.n)
    z[own] = stuck.z
    # A penalty of 1 matches the objective's slope at a violation of one row norm.
    entries = np.isin(model.jacobian.col, model.slacks)
    norms = session.program.sizes.rows[model.jacobian.row[entries]]
    unit = np.zeros(model.n)
    unit[model.jacobian.col[entries]] = np.where(norms, norms, 1.0) ** -2
    unit *= slope_at(stuck.point, stuck.point.lengths, floor=1.0)
    for step_size in _STEPS:
        program = relaxed.program.with_term(QuadraticTerm(step_size * unit, 0 * z, linear_term))
        best = Iterate(program.at(z), y)
        try:
            with local_failures_ignored():
                descent = Descent(relaxed, COLD / step_size, warm=bool(y.any()))
                for inner in islice(descent.run(best), _MOST_STEPS):
                    best = min(best, inner, key=lambda iterate: iterate.error)
                    if best.error <= _SOLVED:
                        break
        except Halt as halt:
            if halt.status != cp.UNBOUNDED_INACCURATE:
                raise
            continue  # the penalty is too weak to hold the objective
        z, y = best.z, best.y
        yield Iterate(session.program.at(z[own]), y, step_size)
        if best.error > _UNSOLVED and step_size > _STEPS[2]:
            return
        linear_term = linear_term + step_size * unit * z
