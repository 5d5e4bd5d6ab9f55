"""Models with an equality such as normNuc(X) == 1 or t == norm(x).

A solution may lie on a kink of the atom, where its gradient says little. With the atom's epigraph
in its place the kink is an exact cone, and a solution that lies on the graph solves the user's
problem too, with the same multipliers.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import islice

import numpy as np
from cvxpy.atoms.pnorm import Pnorm

from ..._errors import Halt
from ..._linalg.sparse import Array
from ..._model.model import Recipe
from ..._model.program import Point
from ..._tape.forms import flat
from ..._verdict.endings import is_local_failure, undecided
from ..._verdict.residuals import Iterate
from ..shared.session import Session
from ..shared.start import Start, read_start
from .engine import nonconvex

_ITERATIONS = 100
_ATTEMPTS = 2


def with_epigraphs(session: Session, start: Start) -> Iterator[Iterate]:
    """Solutions tend to lie on an eigenvalue's kinks, and seldom at the tip of a vector's norm."""
    spectral = not all(isinstance(atom, Pnorm) for atom in session.model.two_sided)
    if spectral and (found := _on_the_graphs(session)):
        yield found
        return
    try:
        yield from nonconvex(session, start)
    except Halt as halt:
        if spectral or not is_local_failure(halt) or not (found := _on_the_graphs(session)):
            raise
        yield found


def _on_the_graphs(session: Session) -> Iterate | None:
    session = session.recompiled(Recipe(epigraphs=True))
    model, start = session.model, read_start(session, warm=False)
    for _ in range(_ATTEMPTS):
        last = None
        with undecided():
            *_, last = islice(nonconvex(session, start), _ITERATIONS)
        if last is None:
            return None
        atoms = np.concatenate([flat(model.evaluate(atom, last.z)) for atom in model.two_sided])
        outputs = last.point.trace.outputs
        gaps = outputs[-len(atoms) :] - atoms
        if (abs(gaps) <= session.tol * np.maximum(abs(atoms), _units(last.point, len(gaps)))).all():
            return last if last.within(session.tol) and not last.provisional else None
        # An epigraph that nothing presses on may hide the piece of a minimum that would.
        z = last.z.copy()
        for output, gap in enumerate(gaps, len(outputs) - len(gaps)):
            normal = model.output_gradient(last.point.trace, output)
            z -= gap * normal / (normal @ normal)
        start = Start(z, given=True)
    return None


def _units(point: Point, count: int) -> Array:
    """How much the last `count` outputs change over a unit of the coordinates."""
    pattern = point.model.tape.outputs.pattern
    return pattern.row_max(abs(point.trace.jacobian) * point.units[pattern.col])[-count:]
