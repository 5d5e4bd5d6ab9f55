"""Finds the rows whose terms cancel to rounding for the present values of the Parameters.

Scaled like any other, a row of such errors would be a constraint that nobody wrote.
"""

from __future__ import annotations

import numpy as np

from .._linalg.sparse import Array, accumulate
from .._tape.forms import ROUNDING
from .._tape.tape import Tape, Trace


class Cancellation:
    """Watches the `suspects` among a tape's outputs, all of which are affine in z."""

    def __init__(self, tape: Tape, suspects: Array) -> None:
        self._tape, self._suspects = tape, suspects
        self._z = np.random.default_rng(0).uniform(1, 2, len(tape.coordinates))

    def outputs(self, given: Array) -> Array:
        trace, suspects = Trace(self._tape, given, self._z, calls=False), self._suspects
        terms = trace.summands()[suspects]
        vanishes = abs(trace.outputs[suspects]) < ROUNDING * terms
        if not vanishes.any():
            return suspects[:0]
        # Large constants that cancel must not hide a slope that does not.
        varying = terms - Trace(self._tape, given, 0 * self._z, calls=False).summands()[suspects]
        slopes = accumulate(self._tape.outputs.pattern.row, abs(trace.jacobian), len(trace.outputs))
        return suspects[vanishes & (slopes[suspects] < ROUNDING * varying)]
