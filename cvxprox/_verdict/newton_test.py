"""Confirms a point by the size of its Newton step.

Small residuals are a backward error. In a narrow valley, on a plateau, or where an entry is far
below its natural size, they leave the point far from a solution. Its Newton step shows how far.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._kkt.newton import newton_of
from .._kkt.quadratic import Quadratic, Scaling, Step, only_rows
from .._linalg.sparse import Array, accumulate, largest
from .._model.program import Point
from .._tape import diagnostics
from .measures import objective_unit, value_scale
from .tolerances import EPSILON, FAINTEST, FAKED, INACCURATE, NOISIEST, ROUNDING, SETTLED, SHRINKING


class Correction(NamedTuple):
    """A Newton step from a point with small residuals."""

    error: float  # comparable with `tol`: the square of the relative step, or the relative gain
    moves: Array  # relative to each coordinate
    step: Step | None = None
    is_plateau: bool = False
    is_pole: bool = False


NO_CORRECTION = Correction(0.0, np.zeros(0))


def plateau(point: Point, y: Array) -> Correction | None:
    """The coordinates whose slopes do not cancel, and are small only because exp or the like is."""
    flat = diagnostics.saturated(point.trace, FAINTEST)
    if not flat.any():
        return None
    pattern, lengths = point.model.tape.outputs.pattern, point.lengths
    matters = accumulate(pattern.col, point.weights(y)[pattern.row] != 0, len(flat)) > 0
    terms = abs(point.gradient) + point.jacobian.absolute().transposed_times(abs(y))
    terms += point.hessian(y).absolute().times(lengths)
    lost = flat & matters & (abs(point.stationarity(y)) >= INACCURATE * terms)
    return Correction(math.inf, lost + 0.0, is_plateau=True) if lost.any() else None


def pole(point: Point, y: Array) -> Correction | None:
    """The coordinates that fall into a pole until its edge, or rounding, stops them."""
    if not point.model.has_poles:
        return None
    unit = min(objective_unit(point), point.program.sizes.first_slope or math.inf)
    least = max(NOISIEST * abs(point.value), FAINTEST * unit)
    moves = _at_singularities(point, y, least)
    moves = _behind_roots(point, y, least) if moves is None else moves
    return None if moves is None else Correction(math.inf, moves, is_pole=True)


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
    changes, moves = _to_edges(point, y, 0.0)
    is_held_back = (changes > least).any()
    return moves if (changes == -math.inf).any() and not is_held_back else None


def _to_edges(point: Point, y: Array, rounding: float) -> tuple[Array, Array]:
    """How the Lagrangian's terms change if the roots on their brinks vanish, and what moves."""
    if not (found := diagnostics.on_edges(point.trace, rounding)):
        return np.zeros(0), np.zeros(0)
    (outputs, moved), weights = found, point.weights(y)
    return (weights * (outputs - point.trace.outputs))[weights != 0], moved + 0.0


def short_of_edge(point: Point, y: Array, correction: Correction) -> Correction | None:
    """The value that roots keep where their slopes are capped, even after the Newton step."""
    for step in (None, correction.step):
        if step:
            point = point.program.at(point.model.box.clip(point.z + step.d))
        changes, moves = _to_edges(point, y, ROUNDING)
        if not (share := -float(changes.sum()) / value_scale(point)) > INACCURATE:
            return None
    return Correction(share, moves)


def newton_correction(point: Point, y: Array) -> Correction:
    model, lengths, newton = point.model, point.lengths, newton_of(point.model)
    plain = only_rows(Quadratic.at(point, y))
    if len(model.slacks) or not (model.n and newton.affordable(plain)):
        return NO_CORRECTION
    unit = objective_unit(point)
    scaling = Scaling.of(plain, lengths, max(unit, largest(abs(plain.gradient) * lengths)))
    qp = scaling.apply(plain)
    # A row with both a slack and a multiplier gives way as in an interior method, by their ratio.
    apart = qp.rows.inequality & (qp.anchor > 0) & (qp.h < 0) & (qp.anchor > -EPSILON * qp.h)
    qp = qp._replace(compliance=-qp.h * apart / np.where(apart, qp.anchor, 1.0))
    if not newton.factor(qp, np.where(apart, 1.0, qp.anchor + qp.h), check=False):
        return NO_CORRECTION
    rest = Step(np.zeros(model.n), qp.anchor)
    if model.is_large:  # pivoting would cost more than the run
        step = scaling.undo(newton.solve(qp.gradient, qp.offsets, rest))
    else:
        step = scaling.undo(newton.solve_precisely(qp, rest))
    d, z = step.d, point.z
    if not np.isfinite(d).all() or (model.is_large and not step.exact):
        return NO_CORRECTION
    # An entry that is on its way to zero, or that is lost in the step's own error, has no size.
    error = (FAINTEST if model.is_large else SETTLED) + 10 * largest(abs(d) / lengths) ** 2
    vanishes = (abs(z + d) <= SHRINKING * abs(z)) | (abs(d) <= error * lengths)
    moves = (abs(d) / np.where(vanishes, lengths, abs(z)))[: model.variables]
    gain = 0.0 if model.operator else _relative_gain(point, abs(float(point.stationarity(y) @ d)))
    return Correction(max(largest(moves) ** 2, gain), moves, step)


def _relative_gain(point: Point, gain: float) -> float:
    """Against the value, or against the objective's unit if the value is on its way to zero."""
    unit, value = objective_unit(point), abs(point.value)
    floor = FAINTEST * max(unit, min(point.program.sizes.first_slope, unit / FAINTEST))
    return gain / max(value, floor * (1 if gain > (1 - SHRINKING) * value else FAINTEST))
