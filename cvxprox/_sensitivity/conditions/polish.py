"""Refines a solution to full accuracy, and tells whether its conditions are regular.

Only at that accuracy can a small multiplier be told from none, or weak curvature from none.
"""

from __future__ import annotations

import math

import numpy as np

from ..._linalg.sparse import Array, largest
from ..._model.program import Point
from ..._tape import diagnostics
from ..._tape.tape import Trace
from ..._verdict.tolerances import ROUNDING
from .. import names
from ..tolerances import CONSISTENT, NEGLIGIBLE_STEP, POLISHED
from .face import Face
from .hessian import lagrangian_hessian

_STEPS = 6
_FARTHEST = 0.1  # a longer step would lead to another solution, if to any
_CONTRACTION = 0.1  # a step that shrinks by less is rounding, or converges only linearly
_INDIFFERENT = 1e-4  # the share by which the choice of multipliers may change a derivative


def polished(point: Point, y: Array) -> tuple[Face, str | None]:
    """The face after Newton steps, and why its linearisation cannot be relied on, if it cannot."""
    face, unsettled = _by_newton(Face(point, y))
    model, weights = face.model, face.point.weights(face.y)
    if unsettled is not None:
        moves = abs(unsettled) / face.scales.lengths
        along = names.coordinates(model, moves > largest(moves[: model.variables]) / 10)
        return face, f"its conditions are degenerate along {along or 'its multipliers'}"
    if (touching := _touching_rows(face.with_weak_rows)).any():
        return face, f"{names.rows(model, touching)} touch, which makes its conditions degenerate"
    if model.operator:
        weights[model.operator.first :] = 1.0
    if np.isinf(diagnostics.kinks(face.point.trace, weights, 0.0)).any():
        return face, "a norm or an eigenvalue outside the DCP rules has no known curvature there"
    return face, None


def _by_newton(face: Face) -> tuple[Face, Array | None]:
    """The best face and, unless the steps converge quadratically, the last of them."""
    best, last, is_linear = face, math.inf, face.point.program.has_constant_hessian
    for _ in range(_STEPS):
        point, is_polished = face.point, face.error <= POLISHED
        if is_polished and (is_linear or face.is_flat):  # where steps would wander
            return face, None
        dz, dy = face.solve(point.stationarity(face.y), point.h)
        length = face.length(dz)
        is_done = max(length, largest(abs(dy) * face.scales.dual_weights)) <= NEGLIGIBLE_STEP
        if is_done and (is_linear or length <= ROUNDING):
            return face, None
        moved = point.program.on(Trace(point.model.tape, point.trace.slots, point.z + dz))
        if length > _FARTHEST or not moved.is_regular:
            return (face, None) if is_done else (best, dz)
        if is_done or (is_polished and length > _CONTRACTION * last):
            return face, None if _is_contracting(face, moved, dz) else dz
        face, last = Face(moved, face.y + dy), length
        best = min(best, face, key=lambda face: face.error)
    return best, dz


def _is_contracting(face: Face, moved: Point, dz: Array) -> bool:
    """Kantorovich's test: over the step, the curvature changes by a small share of itself.

    Near the minimum of x^4 it does not, however small the residuals are.
    """
    change = lagrangian_hessian(moved, face.y).times(dz) - face.hessian.times(dz)
    return face.length(face.solve(change)[0]) <= _CONTRACTION * face.length(dz)


def _touching_rows(face: Face) -> Array:
    """Those whose gradients are dependent only here, so each multiplier gives another curvature."""
    model, system, scales = face.model, face.system, face.scales
    if model.linear.all() or not system.is_singular:
        return np.zeros(model.m, dtype=bool)
    _, shift = face.step(system.null)
    _, natural = face.step(system.scale)
    shift[(abs(shift) <= CONSISTENT * abs(natural)) | model.linear] = 0.0
    if not shift.any():
        return shift != 0
    weights = face.point.weights(shift / largest(abs(shift) * scales.dual_weights))
    weights[0] = 0.0
    gradient = np.random.default_rng(0).uniform(-1, 1, model.n) * scales.terms / scales.lengths
    tangent, _ = face.solve(gradient)
    change, _ = face.solve(face.point.trace.hessian(weights, exact=True).times(tangent))
    return (shift != 0) & (
        face.length(change) > _INDIFFERENT * max(face.length(tangent), CONSISTENT)
    )
