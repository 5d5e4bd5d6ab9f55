"""Finds the rows without strict complementarity, at which the active set is about to change."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._cones import Semidefinite
from ..._linalg.sparse import Array, Sparse, accumulate
from ..._model.program import Point
from ..tolerances import WEAK
from .scales import Scales

_CLEAR = 1e3 * WEAK  # a slack or a multiplier that is plainly not zero
_DIGITS = 10  # to which two rows agree if they are one


class WeakRows(NamedTuple):
    """Each has a slack and a multiplier of zero, or in a cone an eigenvalue of both."""

    doubtful: Array
    held: Array  # those that do no harm, and stay active
    released: Array  # those that do none, and are left out


def weak_rows(point: Point, jacobian: Sparse, y: Array, scales: Scales) -> WeakRows:
    """`y` is scaled by the `dual_weights`."""
    model, rows, h = point.model, point.model.rows, point.h / scales.norms
    is_matrix = np.zeros(model.m, dtype=bool)
    for cone in rows.cones:
        is_matrix[cone.rows] = isinstance(cone, Semidefinite)
    has_multiplier, has_slack = ((rows.uniform(abs(v)) > _CLEAR) & ~is_matrix for v in (y, h))
    weak = rows.inequality & (abs(y + h) < WEAK)
    if (suspects := rows.curved & ~(has_multiplier & has_slack)).any():
        # They lie on a kink of the projection, which its second difference shows.
        above, at, below = (rows.project(y + h + t * rows.inward) for t in (WEAK, 0, -WEAK))
        weak |= suspects & (rows.uniform(abs(above - 2 * at + below)) > WEAK / 100)
    held, released = np.zeros((2, model.m), dtype=bool)
    if not weak.any():
        return WeakRows(weak, held, released)
    if model.operator:  # where F is defined is no constraint on x
        released[model.domains] = weak[model.domains]
    if (weak & rows.inequality).any():
        held = weak & ~released & _opposed(jacobian, rows.inequality & (h > -WEAK), scales)

    # An epigraph variable that nothing presses on can make way for all of its rows.
    (pattern, values), pressed = jacobian, held | (rows.uniform(abs(y)) > WEAK) | rows.equality
    idle = (point.gradient == 0) & (np.arange(model.n) >= model.variables)
    idle[pattern.col[pressed[pattern.row] & (values != 0)]] = False
    pushes = values * rows.inward[pattern.row] * idle[pattern.col]
    entries = pushes.nonzero()[0]
    row, col, is_up = pattern.row[entries], pattern.col[entries], pushes[entries] > 0
    while True:
        weak &= ~(held | released)
        up, down = (accumulate(col, weak[row] & side, model.n)[col] for side in (is_up, ~is_up))
        yields = weak[row] & (up * down == 0)
        if not yields.any():
            return WeakRows(weak, held, released)
        # With one smooth row it stays on the graph, as it would under the least weight.
        follows = yields & (up + down == 1) & (has_slack | ~rows.curved)[row]
        held |= rows.uniform(accumulate(row, follows, model.m)) > 0
        released |= (rows.uniform(accumulate(row, yields, model.m)) > 0) & ~held


def _opposed(jacobian: Sparse, tight: Array, scales: Scales) -> Array:
    """The pairs of tight inequalities that make an equation, as equal bounds do."""
    probe = np.random.default_rng(0).uniform(1, 2, len(scales.lengths)) * scales.lengths
    marks = np.round(jacobian.times(probe) / scales.norms, _DIGITS)
    return tight & np.isin(marks, -marks[tight])
