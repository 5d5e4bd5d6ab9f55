"""Derivatives of a trace along one direction of its slots, those of Parameters included.

No matrix is formed, so a Parameter with a million entries costs one pass over the tape.
"""

from __future__ import annotations

from functools import cached_property
from itertools import pairwise

import numpy as np

from .._linalg.sparse import Array, accumulate
from .tape import Trace


class Directional:
    """Forward mode for first derivatives, and reverse over forward mode for second ones."""

    def __init__(self, trace: Trace) -> None:
        if trace.tape.calls_user:
            units, trace = trace.units, Trace(trace.tape, trace.slots, trace.z)
            trace.units, trace.moves_parameters = units, True
        trace.jacobian  # noqa: B018 (fills in the slopes)
        self._trace, self._tape = trace, trace.tape

    def tangent(self, direction: Array) -> tuple[Array, list[Array]]:
        """The derivatives of the outputs, and of each level's inputs."""
        moves, inputs = direction.copy(), []
        for level, slopes in zip(self._tape.levels, self._trace._slopes, strict=True):
            inputs.append(level.inputs.value(moves))
            moves += accumulate(level.owner, _times(slopes, inputs[-1]), len(moves))
        return self._tape.outputs.value(moves), inputs

    def gradient(self, weights: Array, curved: Array, inputs: list[Array]) -> Array:
        """By slot, the gradient of weights'outputs + curved'(their derivative along a direction).

        `inputs` are from the `tangent` of that direction.
        """
        slots = len(self._trace.slots)
        first, total = (self._tape.outputs.pull_back(w, slots) for w in (curved, weights))
        for depth, level in reversed(list(enumerate(self._tape.levels))):
            slopes, bends = self._trace._slopes[depth], self._bends(depth, first, inputs[depth])
            total += level.inputs.pull_back(_times(slopes, total[level.owner]) + bends, slots)
            first += level.inputs.pull_back(_times(slopes, first[level.owner]), slots)
        return total

    def _bends(self, depth: int, adjoints: Array, moves: Array) -> Array:
        """The Hessian of adjoints'(a level's outputs) by its inputs, times their moves."""
        level, (left, right, second) = self._tape.levels[depth], self._seconds[depth]
        bends = accumulate(left, _times(second, moves[right]), len(moves))
        bends = _times(bends, adjoints[level.owner])
        for batch in level.active:
            if blocks := batch.operation.blocks:
                (operation, u, _), inputs = self._trace._at(depth, batch), batch.inputs
                at, own = (u, adjoints[batch.slots]), moves[inputs]
                products = operation.products(*at, [own[block.leading, None] for block in blocks])
                crossed = operation.crossed(*at, [own[block.others] for block in blocks])
                for block, product, cross in zip(blocks, products, crossed, strict=True):
                    bends[inputs][np.concatenate(block)] += product[:, 0]
                    bends[inputs][block.leading] += cross
        return bends

    @cached_property
    def _seconds(self) -> list[tuple[Array, Array, Array]]:
        """For each level, the symmetric matrix of second derivatives by its inputs, as triplets."""
        pairs, seconds, found = self._tape.pairs, self._trace.seconds, []
        for first, stop in pairwise(pairs.starts):
            own = (first <= pairs.left) & (pairs.left < stop)
            left, right, second = pairs.left[own] - first, pairs.right[own] - first, seconds[own]
            mixed = left != right
            mirrored = zip((left, right, second), (right, left, second), strict=True)
            left, right, second = (np.concatenate([a, b[mixed]]) for a, b in mirrored)
            found.append((left, right, second))
        return found


def _times(derivative: Array, factor: Array) -> Array:
    """An infinite derivative counts for nothing where its factor is zero."""
    return np.where(factor != 0, derivative * factor, 0.0)
