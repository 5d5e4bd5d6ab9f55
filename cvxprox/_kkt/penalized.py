"""Refines the solution of a convex subproblem in which every row is penalised.

Its objective is piecewise quadratic, so Newton steps with an exact line search end at the minimiser
(Hermans, Themelis and Patrinos, 2022). They cope with degenerate faces, where plain ones cycle.
"""

from __future__ import annotations

import numpy as np

from .._linalg.sparse import Array
from .newton import Newton
from .quadratic import Quadratic, Step

_MOST_STEPS = 40


def refine_penalized(newton: Newton, qp: Quadratic) -> Step | None:
    """The solution, if it is within a few faces of d = 0. The rows must have no curved cones."""
    step = Step(np.zeros(len(qp.gradient)), qp.anchor)
    for _ in range(_MOST_STEPS):
        v = qp.offsets + qp.jacobian.times(step.d)  # the multipliers, times the inverse penalty
        if not newton.factor(qp, v, check=False):
            return None
        target = newton.solve_precisely(qp, step)
        direction = target.d - step.d
        change = qp.jacobian.times(direction)
        crossing = qp.rows.inequality & ((v > 0) != (v + change > 0))
        if not crossing.any():
            return target
        active = qp.rows.equality | (v > 0)
        curvature = (
            direction @ qp.hessian.times(direction) + (change**2 / qp.inverse_penalty) @ active
        )
        length = _exact_length(
            curvature, v[crossing], change[crossing], qp.inverse_penalty[crossing]
        )
        step = Step(step.d + length * direction, target.y)
    return None


def _exact_length(curvature: float, v: Array, change: Array, inverse_penalty: Array) -> float:
    """The minimiser, in (0, 1], along a Newton step on which some rows change sides.

    The slope starts as curvature * (t - 1), and each row's term comes or goes at t = -v / change.
    """
    order = np.argsort(-v / change)
    v, change = v[order], change[order]
    weight = abs(change) / inverse_penalty[order]
    rise = curvature + np.concatenate([[0.0], np.cumsum(weight * change)])
    start = np.concatenate([[0.0], np.cumsum(weight * v)]) - curvature
    ends = np.append(-v / change, 1.0)
    passed = (start + rise * ends >= 0).nonzero()[0]
    return float(-start[passed[0]] / rise[passed[0]]) if len(passed) else 1.0
