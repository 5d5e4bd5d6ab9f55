"""Solves again for the gaps that come out of an engine too small for it to have resolved."""

from __future__ import annotations

import numpy as np

from .._linalg.sparse import Array, largest
from .._model.program import Point
from .._verdict.residuals import Iterate
from .barrier import GapTerm, steepest

_SMALL = 1e-4  # of a natural length
_ROUNDS, _SETTLED = 8, 1e-9  # and the relative change that ends them


def resolved(term: GapTerm, found: Iterate) -> tuple[Point, Array, bool]:
    """The point and its gaps, and whether an active row holds a small one.

    Each is balanced on its own against the engine's multipliers, which is wrong only where small
    gaps decide those.
    """
    barrier, program, y = term.barrier, found.point.program, found.y.copy()
    y[term.replaced] = y[term.interior] = 0.0
    smooth = program.with_term(term.rest, program.objective)
    point = smooth.on(found.point.trace)
    gaps = np.maximum(barrier.sides.gaps(point.z), barrier.floor)
    small = (gaps < _SMALL * barrier.length).nonzero()[0]
    column, length = barrier.sides.column[small], barrier.length[small]
    for _ in range(_ROUNDS if len(small) else 0):
        u, other_slope = gaps[small], barrier.sides.sign[small] * point.stationarity(y)[column]
        bending = (point.hessian(y).absolute().times(point.lengths) / point.lengths)[column]
        natural = steepest(point) / length**2
        ordinary = np.minimum(bending, natural)
        values = term.balanced(
            small, u, other_slope, ordinary + natural, (bending - ordinary) * u, u
        )
        z, gaps = barrier.placed(point.z, gaps, small, np.minimum(values, length / 2))
        point = smooth.at(z)
        if largest(abs(gaps[small] / u - 1)) <= _SETTLED:
            break
    holding = point.jacobian.absolute().transposed_times(program.model.rows.equality | (y != 0))
    return point, gaps, bool(holding[column].any())
