"""How the Parameters change the optimality conditions, while z and y stay as they are."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from .. import _cvxpy
from .._errors import ModelError
from .._linalg.sparse import Array, Sparse, accumulate, largest
from .._model.model import Model
from .._model.program import Program
from .._tape.directional import Directional
from .._tape.forms import dense
from .._tape.operators import GameOperator, TapeOperator
from .._tape.tape import Trace
from .conditions.face import Face
from .differences import resolved_derivative
from .expressions import Linearised
from .parameters import Layout, Snapshot, from_entries, is_same, projected, scales, to_entries
from .tolerances import DIFFERENCE

Changes = Mapping[cp.Parameter, Array]  # of their entries


class Effects:
    """The derivative of the `conditions`: the Lagrangian's gradient, the rows and the Lagrangian.

    It is exact for a Parameter that is an input of the tape. One that shapes the model, or that
    the user's own code reads, is differenced.
    """

    def __init__(self, face: Face, snapshot: Snapshot) -> None:
        self._face, self._snapshot, self._model = face, snapshot, face.model
        self.layout = Layout(self._model.source, snapshot, self._model.n)
        self._directional = Directional(face.point.trace)
        self._shaping = self.layout.shaping(self._model.guards)
        self._inexact = set(self._shaping)
        self.constants: list[Linearised] = []  # nonlinear expressions of Parameters alone
        self._slots = self._slots_by_entries()
        self._differenced: dict[int, Any] = {}

    def entries(self, parameter: cp.Parameter) -> Array:
        value = self._snapshot.values.get(parameter.id, _cvxpy.stored_value(parameter))
        return to_entries(parameter, value)

    def check(self, parameter: cp.Parameter) -> None:
        is_unset = (
            parameter.id not in self._snapshot.values and _cvxpy.stored_value(parameter) is None
        )
        if parameter.id not in self.layout.places and (is_unset or self.is_exact(parameter)):
            raise ModelError(f"The Parameter {parameter.name()} is not in the solved problem.")

    def joined(self, changes: Changes) -> Array:
        """The changes in their places of the layout."""
        vector = np.zeros(len(self.layout.values))
        for parameter, change in changes.items():
            if parameter.id in self.layout.places:
                vector[self.layout.places[parameter.id]] = change
        return vector

    def direction(self, changes: Changes) -> Array:
        """The change of the tape's slots."""
        return self._slots.times(self.joined(changes))

    def forward(self, changes: Changes) -> Array:
        model, exact = self._model, {p: c for p, c in changes.items() if self.is_exact(p)}
        outputs, inputs = self._directional.tangent(self.direction(exact))
        stationarity, nothing = np.zeros(model.n), np.zeros(len(outputs))
        for weights, own in self._lagrangians():
            gradient = self._directional.gradient(nothing, weights, inputs)
            stationarity += np.where(own, gradient[model.tape.coordinates], 0.0)
        if isinstance(operator := model.operator, TapeOperator):
            stationarity += accumulate(operator.targets, outputs[operator.first :], model.n)
        h = outputs[1 : 1 + model.m]
        effect = np.concatenate([stationarity, h, [outputs[0] + self._face.y @ h]])
        return effect + sum(self._columns(p) @ c for p, c in changes.items() if p not in exact)

    def backward(self, weights: Array, parameters: Sequence[cp.Parameter]) -> list[Array]:
        """The transpose of `forward`."""
        model, point = self._model, self._face.point
        u, v, w = weights[: model.n], weights[model.n : -1], weights[-1]
        linear = w * point.weights(self._face.y)
        linear[1 : 1 + model.m] += v
        if isinstance(operator := model.operator, TapeOperator):
            linear[operator.first :] += u[operator.targets]
        direction, by_slot = np.zeros((2, len(point.trace.slots)))
        for curved, own in self._lagrangians():
            direction[model.tape.coordinates] = u * own
            _, inputs = self._directional.tangent(direction)
            by_slot += self._directional.gradient(linear, curved, inputs)
            linear = 0 * linear
        gradient, places = self._slots.transposed_times(by_slot), self.layout.places
        return [
            gradient[places[p.id]] if self.is_exact(p) else weights @ self._columns(p)
            for p in parameters
        ]

    def is_exact(self, parameter: cp.Parameter) -> bool:
        if parameter.id not in self._differenced:
            inexact = self._is_read_by_code(parameter) or parameter.id in self._inexact
            columns = (
                self.differences(parameter, self._conditions, self._sizes) if inexact else None
            )
            self._differenced[parameter.id] = columns
        return self._columns(parameter) is None

    def differences(
        self, parameter: cp.Parameter, function: Callable[[], Array], sizes: Array
    ) -> Any:
        """The Jacobian of a function that reads the Parameter, and adds up terms of these sizes."""
        if isinstance(parameter, cp.CallbackParam):
            raise ModelError(
                f"The CallbackParam {parameter.name()} shapes the model, as an exponent does, and "
                "cannot be varied. Make it a plain Parameter."
            )
        entries, columns = self.entries(parameter), []
        for k, step in enumerate(DIFFERENCE * scales(entries)):
            move = projected(parameter, np.eye(1, len(entries), k)[0])
            column = resolved_derivative(self._along(parameter, move, function), step, sizes)
            columns.append(sp.csc_array(column[:, None]))
        return sp.hstack(columns, format="csc")

    def _columns(self, parameter: cp.Parameter) -> Any:
        return self._differenced[parameter.id]

    def _lagrangians(self) -> Iterator[tuple[Array, Array]]:
        """Weights of the outputs, and the coordinates on which their sum's gradient acts."""
        model, weights = self._model, self._face.point.weights(self._face.y)
        yield weights, np.ones(model.n, dtype=bool)
        if isinstance(game := model.operator, GameOperator):
            for player in range(len(game.outputs)):
                cost = np.eye(1, len(weights), game.first + player)[0]
                yield cost, game.owners(model.n) == player

    def _slots_by_entries(self) -> Sparse:
        model, layout = self._model, self.layout
        rows, cols, values = [np.zeros(0, np.intp)], [np.zeros(0, np.intp)], [np.zeros(0)]
        for slots, expression in model.givens:
            if isinstance(expression, cp.Parameter):
                rows.append(np.arange(slots.start, slots.stop))
                cols.append(rows[-1] - slots.start + layout.firsts[expression.id])
                values.append(np.ones(len(rows[-1])))
                continue
            try:
                constant = Linearised([expression], self._face.point, layout)
            except ModelError:  # CVXPY can evaluate more than the tape can
                self._inexact |= {layout.owners[p.id] for p in expression.parameters()}
                continue
            self.constants.append(constant)
            self._inexact |= constant.shaping
            entries = constant.matrix.tocoo()
            rows.append(entries.row + slots.start)
            cols.append(entries.col)
            values.append(entries.data)
        shape = (len(self._face.point.trace.slots), len(layout.values))
        return Sparse.of(np.concatenate(rows), np.concatenate(cols), np.concatenate(values), shape)

    def _along(
        self, parameter: cp.Parameter, move: Array, function: Callable[[], Array]
    ) -> Callable[[float], Array]:
        entries = self.entries(parameter)

        def moved(t: float) -> Array:
            with self._snapshot.restored({parameter: from_entries(parameter, entries + t * move)}):
                return function()

        return moved

    def _is_read_by_code(self, parameter: cp.Parameter) -> bool:
        if not self._model.source.has_functions or isinstance(parameter, cp.CallbackParam):
            return False
        sizes = scales(self.entries(parameter))
        shares, before = np.random.default_rng(0).uniform(1, 2, len(sizes)), self._readings()
        moves = (projected(parameter, shares * s) for s in (sizes, np.maximum(sizes, 1.0)))
        after = (self._along(parameter, move, self._readings)(DIFFERENCE) for move in moves)
        if all(np.array_equal(before, readings) for readings in after):
            return False
        for callback in self._callbacks:
            if not is_same(callback.value, self._snapshot.values[callback.id]):
                raise ModelError(
                    f"The CallbackParam {callback.name()} has another value than in the solve, "
                    "through something that is not in the problem. Undo that, or solve again."
                )
        return True

    def _readings(self) -> Array:
        """What the user's own code returns at the solution."""
        source, operator = self._model.source, self._model.operator
        readings = [dense(p.value).ravel() for p in self._callbacks]
        if operator and source.field and source.field.function:
            readings.append(operator.value(self._face.point.trace))
        if source.functions:  # at the same arguments
            trace = self._face.point.trace
            readings.append(Trace(trace.tape, trace.slots, trace.z).outputs)
        return np.concatenate([[], *readings])

    @cached_property
    def _callbacks(self) -> list[cp.Parameter]:
        return [p for p in self._model.source.parameters if isinstance(p, cp.CallbackParam)]

    @property
    def _sizes(self) -> Array:
        """Of the terms of the conditions."""
        lengths, terms, norms, *_ = self._face.scales
        return np.concatenate([terms / lengths, norms, [largest(terms)]])

    def _conditions(self) -> Array:
        """For the values that the Parameters hold now."""
        face, model = self._face, self._model
        undefined = np.full(model.n + model.m + 1, np.nan)
        own = other = np.arange(model.m)
        try:
            if self._shaping and not model.is_valid():
                model = Model(model.source, model.recipe)
            slots = model.read_parameters([])
        except ModelError:
            return undefined
        if model.m != len(own):  # a whole exponent needs no domain, and those near it do
            own, other = (np.delete(np.arange(m.m), m.domains) for m in (self._model, model))
        if (model.n, len(other)) != (self._model.n, len(own)):
            return undefined
        y, h = np.zeros(model.m), face.point.h.copy()
        y[other] = face.y[own]
        if model.rows.cones and model.m == len(h):
            # Where a cone's shape changes, its projection moves slack and multiplier alike.
            shift = model.rows.project(face.v) - self._model.rows.project(face.v)
        else:
            shift = np.zeros(len(h))
        y[other] += (shift / face.scales.dual_weights)[own]
        program = Program(model, face.point.program.sizes)
        point = program.on(Trace(model.tape, slots, face.point.z))
        h[own] = point.h[other] + (shift * face.scales.norms)[own]
        return np.concatenate([point.stationarity(y), h, [point.value + face.y @ h]])
