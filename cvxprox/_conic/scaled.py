"""Hands a whole model to the conic solvers, as written and then in its natural units."""

from __future__ import annotations

from collections.abc import Iterator

from .._kkt.quadratic import Quadratic, Scaling
from .._linalg.sparse import Array
from .solver import Answer, ConicSolver


def answers(conic: ConicSolver, qp: Quadratic, units: Array, accuracy: float) -> Iterator[Answer]:
    """One attempt after another, for as long as the caller asks."""
    yield next(as_written := conic.attempts(qp, accuracy))
    natural = Scaling.natural(qp, units)
    if natural.is_identity:
        yield from as_written
        return
    for outcome, step in conic.attempts(natural.apply(qp), accuracy):
        yield Answer(outcome, natural.undo(step))
