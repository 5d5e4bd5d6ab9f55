"""Finite differences, for the user's own code and for numbers that shape a model."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._linalg.sparse import Array
from .tolerances import DIFFERENCE

_RESOLVED = 1e-10  # a change of this share has six correct digits
_GROWTH = 1e4


def derivative(function: Callable[[float], Array], step: float) -> Array:
    """At 0, to second order. It is one-sided where `function` is not finite on the other side."""
    above, below = function(step), function(-step)
    if np.isfinite(above).all() == np.isfinite(below).all():
        return (above - below) / (2 * step)
    step, near = (step, above) if np.isfinite(above).all() else (-step, below)
    return (4 * near - 3 * function(0.0) - function(2 * step)) / (2 * step)


def resolved_derivative(function: Callable[[float], Array], step: float, sizes: Array) -> Array:
    """With a longer step if this one is lost in rounding, as for a number that is all but zero."""
    slope = derivative(function, step)
    while step < DIFFERENCE and (abs(slope) * step <= _RESOLVED * sizes).all():
        step = min(_GROWTH * step, DIFFERENCE)
        longer = derivative(function, step)
        if not np.isfinite(longer).all():
            break
        slope = longer
    return slope
