"""What can be differentiated: a linear function of the changes of z, y and the Parameters."""

from __future__ import annotations

from typing import Any
from weakref import WeakKeyDictionary

import cvxpy as cp
import numpy as np

from .._linalg.sparse import Array, Pattern, Sparse
from .._model.evaluation import Evaluation
from .._model.model import Model
from .._tape.forms import dense, flat
from . import names
from .conditions.face import Face
from .conditions.kkt import KktSystem
from .effects import Changes, Effects
from .expressions import Linearised
from .tolerances import CONSISTENT

_REMEMBERED = 16  # affine expressions of one model, whose Jacobians serve every solve
_constant_jacobians: WeakKeyDictionary[Model, dict[int, tuple[cp.Expression, Sparse]]]
_constant_jacobians = WeakKeyDictionary()


class Quantity:
    """Real entries, whose change is by_z dz + by_y dy and what the Parameters do `directly`."""

    linearised: Linearised | None = None

    def __init__(self, by_z: Sparse, by_y: Sparse) -> None:
        self.by_z, self.by_y, self.size = by_z, by_y, by_z.pattern.shape[0]

    def directly(self, parameter: cp.Parameter) -> Any:
        """A sparse matrix on its entries, or None."""
        return None

    def change(self, dz: Array, dy: Array, changes: Changes | None = None) -> Array:
        change = self.by_z.times(dz) + self.by_y.times(dy)
        for parameter, entries in (changes or {}).items():
            if (matrix := self.directly(parameter)) is not None:
                change += matrix @ entries
        return change

    def undetermined(self, system: KktSystem, directions: Sparse) -> Array:
        """Which entries change along the null space of a face's conditions."""
        if not system.is_singular:
            return np.zeros(self.size, dtype=bool)
        n, null, scale = system.n, system.null, system.scale
        natural = self.by_z.absolute().times(scale[:n])
        natural += self.by_y.absolute().times(directions.absolute().transposed_times(scale[n:]))
        change = self.change(null[:n], directions.transposed_times(null[n:]))
        return abs(change) > CONSISTENT * natural


class Multipliers(Quantity):
    """Those of some rows."""

    def __init__(self, face: Face, rows: Array) -> None:
        by_y = _selection(np.arange(len(rows)), rows, (len(rows), face.model.m))
        super().__init__(_zeros(len(rows), face.model.n), by_y)


class Value(Quantity):
    """An expression's entries in column order. If it is complex, imaginary parts come second."""

    def __init__(self, face: Face, effects: Effects, expression: cp.Expression) -> None:
        self.expression, self._face, self._effects = expression, face, effects
        self._direct: dict[int, Any] = {}
        model, known = face.model, _constant_jacobians.setdefault(face.model, {})
        if isinstance(expression, cp.Variable) and expression.id in model.placements:
            placement = model.placements[expression.id]
            by_z = _selection(placement.entries, placement.coordinates, (expression.size, model.n))
        elif id(expression) in known:
            _, by_z = known[id(expression)]
        else:
            real_form = model.source.real_form
            parts = list(real_form.parts(expression)) if real_form else [expression]
            parts = parts[: 1 + expression.is_complex()]
            self.linearised = Linearised(parts, face.point, effects.layout)
            by_z = Sparse.from_scipy(self.linearised.matrix[:, : model.n])
            if expression.is_affine() and not expression.parameters():
                if len(known) == _REMEMBERED:
                    del known[next(iter(known))]
                known[id(expression)] = expression, by_z
        super().__init__(by_z, _zeros(by_z.pattern.shape[0], model.m))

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


def _selection(rows: Array, columns: Array, shape: tuple[int, int]) -> Sparse:
    return Sparse.of(rows, columns, np.ones(len(rows)), shape)


def _zeros(height: int, width: int) -> Sparse:
    none = np.zeros(0, dtype=np.intp)
    return Sparse.zeros(Pattern(none, none, (height, width)))
