"""Running error bounds: how much of a trace's values and slopes rounding alone can explain.

A bound is the sum of the sizes of the terms that make up a number, each times the number's
sensitivity to it (Higham, Accuracy and Stability of Numerical Algorithms, section 3.3). Times the
rounding of one operation, it bounds the error to first order. It depends on the point alone.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise

import numpy as np

from .._linalg.sparse import Array, Sparse, accumulate, finite, largest
from .operations import Checkpoint
from .tape import Trace

_RANGE = 1e-24  # of the largest entry, which is the least size that another counts with
_LOST = 1e-13  # a number this small against its bound has no correct digit to speak of


def with_floor(sizes: Array) -> Array:
    """A decaying sequence has entries that no linear solver resolves, however well it is scaled."""
    return np.maximum(sizes, _RANGE * largest(sizes) * (sizes > 0))


class Rounding:
    """The bounds of a trace's `slots`, each level's `inputs`, and its `outputs`."""

    def __init__(self, trace: Trace) -> None:
        trace.jacobian  # noqa: B018 (fills in the slopes)
        self.trace, tape = trace, trace.tape
        self.slots = slots = abs(trace.slots)
        slots[tape.coordinates] = with_floor(abs(trace.z))
        self.inputs: list[Array] = []
        for depth, (level, slopes) in enumerate(zip(tape.levels, trace._slopes, strict=True)):
            self.inputs.append(level.inputs.bound(slots))
            for part, gradients in self._checkpoints(depth):
                self.inputs[-1][part] = gradients.times(slots[tape.coordinates])
            passed = abs(slopes) * self.inputs[-1]
            for operation, inputs, outputs, _ in level.active:
                slots[outputs] += accumulate(operation.owner, passed[inputs], len(outputs))
                slots[outputs] *= operation.hidden_rounding
        self.outputs = tape.outputs.bound(slots)

    def _checkpoints(self, depth: int) -> Iterator[tuple[slice, Sparse]]:
        """Their inputs, and the sizes of those inputs' gradients."""
        level = self.trace.tape.levels[depth]
        for operation, inputs, _, _ in level.active:
            if type(operation) is Checkpoint:
                pattern, part = level.inputs.pattern.rows(inputs.start, inputs.stop)
                yield inputs, Sparse(pattern, abs(self.trace._input_gradients[depth][part]))

    def is_lost(self, depth: int, values: Array) -> Array:
        """The values of a level's inputs that may as well be zero."""
        return abs(values) <= _LOST * self.inputs[depth]

    def of_gradient(self, weights: Array) -> tuple[Array, Array]:
        """The terms' size in the gradient of weights'outputs, for weights >= 0, and its bound."""
        trace, tape, count = self.trace, self.trace.tape, len(self.slots)
        terms = tape.outputs.pull_back_sizes(weights, count)
        bound = terms.copy()
        for depth in reversed(range(len(tape.levels))):
            level, slopes = tape.levels[depth], abs(trace._slopes[depth])
            own = terms[level.owner]
            passed = bound[level.owner] * slopes + own * self._of_slopes[depth]
            for part, gradients in self._checkpoints(depth):
                terms[tape.coordinates] += gradients.transposed_times(own[part])
                bound[tape.coordinates] += gradients.transposed_times(passed[part])
                own[part] = passed[part] = 0.0
            terms += level.inputs.pull_back_sizes(own * slopes, count)
            bound += level.inputs.pull_back_sizes(passed, count)
        return terms[tape.coordinates], bound[tape.coordinates]

    @cached_property
    def _of_slopes(self) -> list[Array]:
        """The bound of each input's slope: its own, and what the inputs' errors do to it."""
        trace, pairs = self.trace, self.trace.tape.pairs
        errors, bounds = np.concatenate(self.inputs), abs(np.concatenate(trace._slopes))
        for depth, (level, first) in enumerate(zip(trace.tape.levels, pairs.starts, strict=False)):
            for batch in level.active:
                if batch.operation.hidden_rounding != 1:
                    slopes = trace._slopes[depth][batch.inputs]
                    bounds[first:][batch.inputs] = trace._at(depth, batch)[0].slope_rounding(slopes)
                if batch.operation.has_edge:  # where curvature has no limit, it excuses nothing
                    is_lost = self.is_lost(depth, trace._inputs[depth])
                    errors[first:][batch.inputs] *= ~is_lost[batch.inputs]
        left, right, second = pairs.left, pairs.right, finite(abs(trace.seconds))
        bounds += accumulate(left, second * errors[right], len(bounds))
        bounds += accumulate(right, second * errors[left] * (left != right), len(bounds))
        return [finite(bounds[first:stop]) for first, stop in pairwise(pairs.starts)]
