"""Finite differences, for the user's own code and for numbers that shape a model."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._linalg.sparse import Array


def derivative(function: Callable[[float], Array], step: float) -> Array:
    """At 0, to second order. It is one-sided where `function` is not finite on the other side."""
    above, below = function(step), function(-step)
    if np.isfinite(above).all() == np.isfinite(below).all():
        return (above - below) / (2 * step)
    step, near = (step, above) if np.isfinite(above).all() else (-step, below)
    return (4 * near - 3 * function(0.0) - function(2 * step)) / (2 * step)
