"""The Jacobian of any expression at a solution, by the coordinates and the Parameters' entries."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from .._errors import ModelError, quote
from .._linalg.sparse import Array, Sparse, largest
from .._model.program import Point
from .._reading.nonsmooth import nonlinear
from .._reading.reader import Mode, Reader, given_values
from .._reading.survey import VARIABLE, Survey
from .._reading.variables import Placement
from .._tape import diagnostics
from .._tape.builder import Builder
from .._tape.directional import Directional
from .._tape.forms import stack
from .._tape.tape import Tape, Trace
from .parameters import Layout, scales
from .tolerances import CONSISTENT, WEAK

_JUMP = 1e-3  # a slope that changes this much over a tiny step has met a kink


class _VaryingParameters(Survey):
    """Has the reader take the atoms of Parameters apart, as it does those of variables."""

    def _leaf(self, leaf: Any) -> int:
        return super()._leaf(leaf) | VARIABLE


class Linearised:
    """Real expressions, one below another, as a `matrix` on the vector of z and all entries.

    It leaves out the effect of the Parameters that are `shaping`, such as an exponent.
    """

    def __init__(self, expressions: list[cp.Expression], point: Point, layout: Layout) -> None:
        model, z = point.model, point.z
        builder, survey = Builder(), _VaryingParameters(expressions)
        builder.highest_lifted_degree = -1
        reader = Reader(builder, survey, Mode.POINTWISE, False, nonlinear)
        columns = [np.zeros(0, dtype=np.intp)]
        for variable in survey.variables:
            if variable.id not in model.placements:
                raise ModelError(
                    f"{quote(variable)} is not a variable of the problem that was solved."
                )
            Placement(reader, variable)
            columns.append(np.unique(model.placements[variable.id].coordinates))
        with survey.headroom():
            outputs = stack([reader.read(expression) for expression in expressions])
        given, slots = np.eye(1, builder.slots)[0], [columns[0], *builder.coordinates]
        for place, leaf in builder.givens:
            if leaf.id in layout.firsts:
                slots.append(np.arange(place.start, place.stop))
                columns.append(layout.firsts[leaf.id] + slots[-1] - place.start)
            else:
                given[place] = given_values(leaf, [])
        self._columns, values = np.concatenate(columns), np.append(z, layout.values[len(z) :])
        tape = Tape(builder.slots, np.concatenate(slots), builder.nodes, outputs)
        self._trace = Trace(tape, given, values[self._columns])
        self._trace.units = np.append(point.units, scales(layout.values[len(z) :]))[self._columns]
        self.value, pattern = self._trace.outputs, tape.outputs.pattern
        entries = (self._trace.jacobian, (pattern.row, self._columns[pattern.col]))
        self.matrix = sp.csr_array(entries, shape=(outputs.size, len(values)))
        self.shaping = layout.shaping(builder.guards)
        self.has_kink = has_kink(self._trace, np.ones(outputs.size))

    def crosses_kink(self, motion: Array, sizes: Array) -> bool:
        """Whether the slope along `motion` jumps here. `sizes` are the entries' natural ones."""
        trace, direction = self._trace, np.zeros(len(self._trace.slots))
        direction[trace.tape.coordinates] = motion[self._columns]
        reach = largest(abs(motion) / sizes)
        return bool(jumps(trace, direction, reach, sizes[self._columns]).any())


def has_kink(trace: Trace, weights: Array) -> bool:
    return bool((diagnostics.kinks(trace, weights, 0.0) > 1).any())


def jumps(trace: Trace, direction: Array, reach: float, lengths: Array) -> Array:
    """Which outputs have another slope on either side, along a direction of `reach` lengths."""
    tape, slopes = trace.tape, []
    for side in (1, -1):
        slots = trace.slots + side * WEAK / (reach or 1.0) * direction
        moved = Trace(tape, slots, slots[tape.coordinates])
        moved.units = trace.units
        slopes.append(Directional(moved).tangent(direction)[0])
    natural = Sparse(tape.outputs.pattern, abs(moved.jacobian)).times(lengths) * reach
    return abs(slopes[0] - slopes[1]) > _JUMP * abs(np.array(slopes)).max(0) + CONSISTENT * natural
