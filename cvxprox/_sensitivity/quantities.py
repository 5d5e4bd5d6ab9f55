"""What can be differentiated: a linear function of the changes of z, y and the Parameters."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from .._linalg.sparse import Array, Sparse
from .._model.evaluation import Evaluation
from .._tape.forms import dense, flat
from . import names
from .conditions.face import Face
from .conditions.kkt import KktSystem
from .effects import Changes, Effects
from .expressions import Linearised
from .tolerances import CONSISTENT


class Quantity:
    """Real entries, whose change is by_z dz + by_y dy and what the Parameters do `directly`."""

    linearised: Linearised | None = None

    def __init__(self, by_z: Any, by_y: Any) -> None:
        self.by_z, self.by_y, self.size = by_z, by_y, by_z.shape[0]

    def directly(self, parameter: cp.Parameter) -> Any:
        """A sparse matrix on its entries, or None."""
        return None

    def change(self, dz: Array, dy: Array, changes: Changes | None = None) -> Array:
        change = self.by_z @ dz + self.by_y @ dy
        for parameter, entries in (changes or {}).items():
            if (matrix := self.directly(parameter)) is not None:
                change += matrix @ entries
        return change

    def undetermined(self, system: KktSystem, directions: Sparse) -> Array:
        """Which entries change along the null space of a face's conditions."""
        if not system.is_singular:
            return np.zeros(self.size, dtype=bool)
        n, null, scale = system.n, system.null, system.scale
        natural = abs(self.by_z) @ scale[:n]
        natural += abs(self.by_y) @ directions.absolute().transposed_times(scale[n:])
        change = self.change(null[:n], directions.transposed_times(null[n:]))
        return abs(change) > CONSISTENT * natural


class Multipliers(Quantity):
    """Those of some rows."""

    def __init__(self, face: Face, rows: Array) -> None:
        nothing = sp.csr_array((len(rows), face.model.n))
        super().__init__(nothing, selection(np.arange(len(rows)), rows, (len(rows), face.model.m)))


class Value(Quantity):
    """An expression's entries in column order. If it is complex, imaginary parts come second."""

    def __init__(self, face: Face, effects: Effects, expression: cp.Expression) -> None:
        self.expression, self._face, self._effects = expression, face, effects
        self._direct: dict[int, Any] = {}
        model, real_form = face.model, face.model.source.real_form
        if isinstance(expression, cp.Variable) and expression.id in model.placements:
            placement = model.placements[expression.id]
            by_z = selection(placement.entries, placement.coordinates, (expression.size, model.n))
        else:
            parts = list(real_form.parts(expression)) if real_form else [expression]
            parts = parts[: 1 + expression.is_complex()]
            self.linearised = Linearised(parts, face.point, effects.layout)
            by_z = self.linearised.matrix[:, : model.n]
        super().__init__(by_z, sp.csr_array((by_z.shape[0], model.m)))

    def directly(self, parameter: cp.Parameter) -> Any:
        if self.linearised is None or not self.expression.parameters():
            return None
        if parameter.id not in self._direct:
            effects = self._effects
            if parameter.id in self.linearised.shaping or not effects.is_exact(parameter):
                self._direct[parameter.id] = effects.differences(
                    parameter, self._evaluate, abs(self.linearised.value)
                )
            else:
                place = effects.layout.places[parameter.id]
                self._direct[parameter.id] = self.linearised.matrix[:, place]
        return self._direct[parameter.id]

    def parts(self, value: Any) -> Array:
        """An array of the expression's shape, as real entries."""
        value = dense(value)
        return np.append(flat(value.real), flat(value.imag)[: self.size - value.size])

    def shaped(self, entries: Array, shape: tuple[int, ...] = ()) -> Array:
        """The inverse of `parts`. Further axes of `entries` become `shape`."""
        if self.size > (size := self.expression.size):
            entries = entries[:size] + 1j * entries[size:]
        return entries.reshape(self.expression.shape + shape, order="F")

    def name(self, which: Array) -> str:
        return names.entries(self.expression, np.unique(which.nonzero()[0] % self.expression.size))

    def _evaluate(self) -> Array:
        values = self._face.model.values(self._face.point.z)
        return self.parts(Evaluation(values)(self.expression))


def selection(rows: Array, columns: Array, shape: tuple[int, int]) -> Any:
    return sp.csr_array((np.ones(len(rows)), (rows, columns)), shape=shape)
