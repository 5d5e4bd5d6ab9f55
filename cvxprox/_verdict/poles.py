"""Evidence that a run has stalled because it falls into a pole."""

from __future__ import annotations

import math

from .._linalg.sparse import Array
from .._model.program import Point
from .._tape import diagnostics
from .measures import objective_unit
from .tolerances import FAINTEST, FAKED, NOISIEST


def pole(point: Point, y: Array) -> Array | None:
    """The coordinates that fall into a pole until its edge, or rounding, stops them."""
    if not point.model.has_poles:
        return None
    unit = min(objective_unit(point), point.program.sizes.first_slope or math.inf)
    least = max(NOISIEST * abs(point.value), FAINTEST * unit)
    moves = _at_singularities(point, y, least)
    return _behind_roots(point, y, least) if moves is None else moves


def _at_singularities(point: Point, y: Array, least: float) -> Array | None:
    held = float(abs(y * point.h) @ point.model.rows.inequality)  # by rows that are never reached
    for gains, distances, gradients in diagnostics.singularities(point.trace, point.weights(y)):
        sizes = gradients.absolute()
        is_lost = distances <= FAKED * sizes.times(abs(point.z))
        is_held = (distances <= FAINTEST * sizes.times(point.lengths)) & (held > gains / 2)
        if (falling := (gains > least) & (is_lost | is_held)).any():
            return sizes.transposed_times(falling + 0.0)
    return None


def _behind_roots(point: Point, y: Array, least: float) -> Array | None:
    """A root's capped slope hides a pole on its edge, but the values there show it."""
    if not (found := diagnostics.on_edges(point.trace)):
        return None
    (outputs, moved), weights = found, point.weights(y)
    changes = (weights * (outputs - point.trace.outputs))[weights != 0]
    return moved + 0.0 if (changes == -math.inf).any() and not (changes > least).any() else None
