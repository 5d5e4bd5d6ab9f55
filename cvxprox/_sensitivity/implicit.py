"""The solution as an implicit function of the Parameters."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property

import cvxpy as cp
import numpy as np

from .._linalg.sparse import Array, largest
from . import names
from .conditions.face import Face
from .effects import Changes, Effects
from .expressions import Linearised, has_kink, jumps
from .parameters import Snapshot, count, projected, scales
from .quantities import Quantity
from .tolerances import CONSISTENT


class Implicit:
    """Each product with its Jacobian is one solve with the factors of the face's conditions."""

    def __init__(self, face: Face, snapshot: Snapshot) -> None:
        self.face, self.model = face, face.model
        self.effects = Effects(face, snapshot)

    def forward(self, changes: Changes) -> tuple[Array, Array]:
        """dz and dy."""
        return self.face.step(self.face.system.solve(self._right(self.effects.forward(changes))))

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
            (gradient,) = self.backward(unit @ quantity.by_z, unit @ quantity.by_y, [parameter])
            row[:] = projected(parameter, row + gradient)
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
        return not (kinked or self.face.weak.any() or self.face.system.is_singular)

    def doubts(self, changes: Changes, quantities: Sequence[Quantity] = ()) -> Iterator[str]:
        """Why the solution, or the quantities, have no derivative along these changes."""
        face, model, effect = self.face, self.model, self.effects.forward(changes)
        if not np.isfinite(effect).all():
            return
        yield from self._conflicts(face.system.unmet(self._right(effect)), face.directions)
        dz, _ = face.step(face.system.solve(self._right(effect)))
        dh = effect[model.n : -1]
        reach = max(largest(abs(dz) / face.point.lengths), largest(abs(dh) / face.norms))
        if face.weak.any():
            directions, compliance = face.held
            moves = (directions @ ((face.jacobian @ dz + dh) / face.norms)) * (compliance == 0)
            moved = face.weak & (abs(directions).T @ (abs(moves) > CONSISTENT * reach) > 0)
            if moved.any():
                yield f"{names.rows(model, moved)} is active with a multiplier of zero"
        motion, sizes = self.effects.joined(changes), scales(self.effects.layout.values)
        motion[: model.n], sizes[: model.n] = dz, face.point.lengths
        kinked = any(
            e.has_kink and e.crosses_kink(motion, sizes) for e in self._expressions(quantities)
        )
        if self._has_kink and not kinked:
            direction = self.effects.direction(changes)
            direction[model.tape.coordinates] = dz
            reach = largest(abs(motion) / sizes)
            kinked = bool(
                self._weights @ jumps(face.point.trace, direction, reach, face.point.lengths)
            )
        if kinked:
            yield "a maximum, an absolute value or a norm is at a kink, and the change crosses it"

    def value_doubts(self, parameter: cp.Parameter) -> Iterator[str]:
        """The value has a derivative if every solution and multiplier gives the same one."""
        face, n = self.face, self.model.n
        directions, compliance = face.held
        system = face.system
        if face.weak.any():
            system = face.conditions(directions, compliance)
        if system.is_singular:
            effect = self.effects.forward(self.probe(parameter))
            right = np.concatenate([effect[:n] * face.free, directions @ effect[n:-1]])
            yield from self._conflicts(system.unmet(right), directions)

    def _conflicts(self, unmet: Array, directions: Array) -> Iterator[str]:
        model, n = self.model, self.model.n
        if unmet[n:].any():
            culprits = names.rows(model, abs(directions).T @ abs(unmet[n:]))
            yield f"the active rows of {culprits} are redundant, and the change sets them at odds"
        if unmet[:n].any():
            culprits = names.coordinates(model, unmet[:n]) or "a kink whose weight is zero"
            yield f"the change puts a slope on a flat direction, along {culprits}"

    def _right(self, effect: Array) -> Array:
        return self.face.right_side(effect[: self.model.n], effect[self.model.n : -1])

    def _expressions(self, quantities: Sequence[Quantity]) -> list[Linearised]:
        return self.effects.constants + [q.linearised for q in quantities if q.linearised]

    @cached_property
    def _weights(self) -> Array:
        """1 for each of the tape's outputs that the conditions involve."""
        weights = np.ones(len(self.face.point.trace.outputs))
        weights[1 : 1 + self.model.m] = abs(self.face.directions).sum(axis=0) > 0
        return weights

    @cached_property
    def _has_kink(self) -> bool:
        return has_kink(self.face.point.trace, self._weights)
