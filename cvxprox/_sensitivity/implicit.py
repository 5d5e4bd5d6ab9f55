"""The solution as an implicit function of the Parameters."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property

import cvxpy as cp
import numpy as np

from .._linalg.sparse import Array, Sparse, largest
from . import names
from .conditions.face import Face, touched
from .effects import Changes, Effects
from .expressions import Linearised, has_kink, jumps
from .parameters import Snapshot, count, projected, scales
from .quantities import Quantity
from .tolerances import CONSISTENT

_KINK = "a maximum, an absolute value or a norm is at a kink, and the change crosses it"


class Implicit:
    """Each product with its Jacobian is one solve with the factors of the face's conditions."""

    def __init__(self, face: Face, snapshot: Snapshot) -> None:
        self.face, self.model = face, face.model
        self.effects = Effects(face, snapshot)

    def forward(self, changes: Changes) -> tuple[Array, Array]:
        """dz and dy."""
        return _step(self.face, self.effects.forward(changes))

    def backward(self, by_z: Array, by_y: Array, parameters: Sequence[cp.Parameter]) -> list[Array]:
        """The gradients of by_z'z + by_y'y."""
        face = self.face
        u, v = face.step(face.system.transposed.solve(face.right_side(by_z, by_y)))
        return self.effects.backward(np.concatenate([u * face.free, v, [0.0]]), parameters)

    def value_gradient(self, parameter: cp.Parameter) -> Array:
        """Of the optimal value. By the envelope theorem it is that of the Lagrangian."""
        weights = np.zeros(self.model.n + self.model.m + 1)
        weights[-1] = self.model.source.sign
        return projected(parameter, self.effects.backward(weights, [parameter])[0])

    def jacobian(self, quantity: Quantity, parameter: cp.Parameter) -> Array:
        """By its rows or by its columns, whichever are fewer."""
        matrix = np.zeros((quantity.size, count(parameter)))
        if matrix.shape[1] <= matrix.shape[0]:
            for k in range(matrix.shape[1]):
                changes = {parameter: projected(parameter, np.eye(1, matrix.shape[1], k)[0])}
                matrix[:, k] = quantity.change(*self.forward(changes), changes)
            return matrix
        if (direct := quantity.directly(parameter)) is not None:
            matrix += direct
        for k, row in enumerate(matrix):
            unit = np.eye(1, quantity.size, k)[0]
            by_z, by_y = quantity.by_z.transposed_times(unit), quantity.by_y.transposed_times(unit)
            (gradient,) = self.backward(by_z, by_y, [parameter])
            row[:] = projected(parameter, row + gradient)
        return matrix

    def response(self, by_z: Sparse) -> Array:
        """Minus the Jacobian of u = by_z z by the w of a further term w'u: by_z K^-1 by_z'."""
        system, n, size = self.face.system, self.model.n, by_z.pattern.shape[0]
        matrix, right = np.empty((size, size)), np.zeros(len(system.scale))
        for k in range(size):
            right[:n] = by_z.transposed_times(np.eye(1, size, k)[0])
            matrix[k] = by_z.times(system.solve(right)[:n])
        return matrix

    def undetermined(self, by_z: Array) -> Array:
        """The flat direction along which by_z'z changes, or zeros."""
        right = self.face.right_side(by_z, np.zeros(self.model.m))
        return self.face.system.transposed.unmet(right)[: self.model.n]

    def probe(self, parameter: cp.Parameter) -> Changes:
        """A random change. What holds along it holds along almost any other."""
        random, sizes = np.random.default_rng(0), scales(self.effects.entries(parameter))
        move = sizes * random.choice([-1.0, 1.0], len(sizes)) * random.uniform(1, 2, len(sizes))
        return {parameter: projected(parameter, move)}

    def is_regular(self, quantities: Sequence[Quantity] = ()) -> bool:
        """Whether no change of the Parameters can raise any `doubts`."""
        kinked = self._has_kink or any(part.has_kink for part in self._expressions(quantities))
        is_degenerate = self.face.weak.any() or self.face.system.is_singular
        return not (kinked or is_degenerate or self.model.has_cancelled_rows)

    def doubts(self, changes: Changes, quantities: Sequence[Quantity] = ()) -> Iterator[str]:
        """Why the solution, or the quantities, have no derivative along these changes."""
        effect = self.effects.forward(changes)
        if not np.isfinite(effect).all():
            return
        yield from _conflicts(self.face, effect)
        yield from self._revivals(changes)
        dz, _ = _step(self.face, effect)
        if (moved := self._moved_weak_rows(effect, dz)).any():
            yield f"{names.rows(self.model, moved)} is active with a multiplier of zero"
        if self._crosses_kink(changes, dz, quantities):
            yield _KINK

    def value_doubts(self, parameter: cp.Parameter) -> Iterator[str]:
        """The value has a derivative if every solution and multiplier gives the same one."""
        changes, held = self.probe(parameter), self.face.with_weak_rows
        yield from self._revivals(changes)
        if held.system.is_singular:
            yield from _conflicts(held, self.effects.forward(changes))
        if self._crosses_kink(changes, np.zeros(self.model.n), ()):
            yield _KINK

    def _revivals(self, changes: Changes) -> Iterator[str]:
        if not self.model.has_cancelled_rows:
            return
        reach = largest(abs(self.effects.joined(changes)) / scales(self.effects.layout.values))
        move = CONSISTENT / (reach or 1.0) * self.effects.direction(changes)
        revived = np.zeros(self.model.m, dtype=bool)
        revived[self.model.revived_rows(self.face.point.trace.slots + move)] = True
        if revived.any():
            yield f"the terms of {names.rows(self.model, revived)} cancel only for these values"

    def _moved_weak_rows(self, effect: Array, dz: Array) -> Array:
        """The weak rows that a step leaves, if it matters to the user's variables that it does."""
        face, held, own = self.face, self.face.with_weak_rows, slice(self.model.variables)
        if not face.weak.any():
            return face.weak
        dh = effect[self.model.n : -1]
        noise = CONSISTENT * max(face.length(dz), largest(abs(dh) / face.scales.norms))
        normals, moves = held.normals, (face.jacobian.times(dz) + dh) / face.scales.norms
        moved = face.weak & touched(normals, abs(normals.times(moves)) > noise)
        if not moved.any() or any(_conflicts(held, effect)):
            return moved
        other, _ = _step(held, effect)
        return moved & (largest((abs(other - dz) / face.scales.lengths)[own]) > noise)

    def _crosses_kink(self, changes: Changes, dz: Array, quantities: Sequence[Quantity]) -> bool:
        """One of an atom that is on a tape, and so has no rows."""
        face, model = self.face, self.model
        motion, sizes = self.effects.joined(changes), scales(self.effects.layout.values)
        motion[: model.n], sizes[: model.n] = dz, face.scales.lengths
        if any(e.has_kink and e.crosses_kink(motion, sizes) for e in self._expressions(quantities)):
            return True
        if not self._has_kink:
            return False
        direction, reach = self.effects.direction(changes), largest(abs(motion) / sizes)
        direction[model.tape.coordinates] = dz
        return bool(self._weights @ jumps(face.point.trace, direction, reach, face.scales.lengths))

    def _expressions(self, quantities: Sequence[Quantity]) -> list[Linearised]:
        return self.effects.constants + [q.linearised for q in quantities if q.linearised]

    @cached_property
    def _weights(self) -> Array:
        """1 for each of the tape's outputs that the conditions involve."""
        weights = np.ones(len(self.face.point.trace.outputs))
        weights[1 : 1 + self.model.m] = touched(self.face.directions)
        return weights

    @cached_property
    def _has_kink(self) -> bool:
        return has_kink(self.face.point.trace, self._weights)


def _step(face: Face, effect: Array) -> tuple[Array, Array]:
    return face.solve(effect[: face.model.n], effect[face.model.n : -1])


def _conflicts(face: Face, effect: Array) -> Iterator[str]:
    """Why no step on the face can make up for an effect."""
    model, n = face.model, face.model.n
    unmet = face.system.unmet(face.right_side(effect[:n], effect[n:-1]))
    if unmet[n:].any():
        culprits = names.rows(model, touched(face.directions, unmet[n:] != 0))
        yield f"the active rows of {culprits} are redundant, and the change sets them at odds"
    if unmet[:n].any():
        culprits = names.coordinates(model, unmet[:n]) or "a kink whose weight is zero"
        yield f"the change puts a slope on a flat direction, along {culprits}"
