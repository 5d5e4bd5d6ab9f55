"""The multiplier penalty, on a model in which every constraint has a slack.

But for a constant, |P(y + c H)|^2 / 2c is the least y's + c |s|^2 / 2 over the slacks s with
H - s in K. At that s, P(y + c H) = y + c s, which is also the multiplier of H - s.
"""

from __future__ import annotations

import numpy as np

from .._linalg.sparse import Array
from .._model.program import Point, Program, QuadraticTerm
from .notation import Call


class Penalty:
    def __init__(self, point: Point) -> None:
        self._model = model = point.model
        pattern, slopes = point.jacobian
        entries = np.isin(pattern.col, model.slacks)
        self._row, self._column = pattern.row[entries], pattern.col[entries]
        self._sign = -slopes[entries]  # the rows of a cone hold its negative

    def term(self, call: Call, is_proximal: bool) -> QuadraticTerm:
        assert call.multipliers is not None
        weights = is_proximal * self._model.multiplicity / call.step
        linear = np.zeros(len(weights))
        weights[self._column] = call.step
        linear[self._column] = self._sign * call.multipliers[self._row]
        return QuadraticTerm(weights, self.without_slacks(call.centre.z), linear)

    def without_slacks(self, z: Array) -> Array:
        z = z.copy()
        z[self._column] = 0.0
        return z

    def completed(self, program: Program, call: Call, z: Array, y: Array) -> tuple[Array, Array]:
        """The slacks and the multipliers that go with the other coordinates of z."""
        assert call.multipliers is not None
        z, y, old = self.without_slacks(z), y.copy(), call.multipliers
        new = self._model.rows.project(old + call.step * program.at(z).h)
        y[self._row] = new[self._row]
        z[self._column] = self._sign * (new - old)[self._row] / call.step
        return z, y
