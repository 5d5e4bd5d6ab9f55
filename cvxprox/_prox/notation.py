"""The symbols in which a method states its subproblem: the user's model, and Parameters."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple, Protocol

import cvxpy as cp
import numpy as np

from .. import _cvxpy
from .._linalg.sparse import Array
from .._model.model import Model
from .._reading.constraints import Dual


class Position(NamedTuple):
    """A point in the model's coordinates, and its gaps to the bounds that a distance acts on."""

    z: Array
    gaps: Array


class Call(NamedTuple):
    """What changes from one subproblem to the next, in the model's coordinates and rows."""

    centre: Position
    step: Array | float
    linear: Array | None = None
    multipliers: Array | None = None


class StatedDistance(Protocol):
    def stated(self, symbols: Notation) -> cp.Expression: ...

    def stated_by_coordinate(self, symbols: Notation) -> cp.Expression: ...


class Notation:
    """`f` is the objective, to be minimised, and `u` all entries of the user's variables."""

    def __init__(self, model: Model, distance: StatedDistance, first: Call) -> None:
        self.model, self._distance, self._first = model, distance, first
        source = model.source
        self.f = source.objective.expr if source.sign > 0 else -source.objective.expr
        self.constraints = list(source.constraints)
        self._readers: list[tuple[cp.Parameter, Callable[[Call], Any]]] = []

    def parameter(self, name: str, read: Callable[[Call], Any], **attributes: bool) -> cp.Parameter:
        """A Parameter that takes its value from each call."""
        value = np.asarray(read(self._first), dtype=float)
        parameter = cp.Parameter(value.shape, name=name, **attributes)
        _cvxpy.store_value(parameter, value)
        self._readers.append((parameter, read))
        return parameter

    def assign(self, call: Call) -> None:
        for parameter, read in self._readers:
            _cvxpy.store_value(parameter, np.asarray(read(call), dtype=float))

    @cached_property
    def u(self) -> cp.Expression:
        return _stacked([_entries(p.variable) for p in self.model.placements.values()])

    @cached_property
    def x(self) -> cp.Parameter:
        """The centre."""
        return self.parameter("centre", lambda call: self.model.selection.times(call.centre.z))

    @cached_property
    def c(self) -> cp.Parameter:
        """The step: one number, or one for each entry of `d`."""
        own = slice(self.model.variables) if np.ndim(self._first.step) else ()
        return self.parameter("step", lambda call: np.asarray(call.step)[own], pos=True)

    @cached_property
    def linear(self) -> cp.Parameter | None:
        """The coefficients of a linear term in u, if the method adds one."""
        if self._first.linear is None:
            return None
        selection, counts = self.model.selection, np.maximum(self.model.multiplicity, 1)
        return self.parameter("linear", lambda call: selection.times(call.linear / counts))

    @cached_property
    def D(self) -> cp.Expression:
        """The distance D(u, x)."""
        return self._distance.stated(self)

    @cached_property
    def d(self) -> cp.Expression:
        """The terms d_i(u_i, x_i) of a separable distance."""
        return self._distance.stated_by_coordinate(self)

    def multipliers(self, constraint: cp.Constraint) -> list[cp.Parameter]:
        """One Parameter for each of the constraint's dual variables, and none if it has no dual."""

        def read(dual: Dual, shape: tuple[int, ...], call: Call) -> Array:
            assert call.multipliers is not None
            return np.reshape(call.multipliers[dual.rows] * dual.factor, shape, order="F")

        duals = self.model.duals[constraint.id]
        shapes = [arg.shape for arg in constraint.args] if len(duals) > 1 else [constraint.shape]
        pairs = zip(duals, shapes, strict=False)
        return [self.parameter("y", partial(read, dual, shape)) for dual, shape in pairs]

    @cached_property
    def coordinates(self) -> cp.Expression:
        return coordinates(self.model)

    @cached_property
    def centre(self) -> cp.Parameter:
        """The centre's `coordinates`."""
        return self.parameter("centre", lambda call: call.centre.z[: self.model.variables])

    def counted(self, shares: cp.Expression) -> cp.Expression:
        """A term for each coordinate, times the number of entries that it stands for."""
        counts = self.model.multiplicity[: self.model.variables]
        return shares if (counts == 1).all() else cp.multiply(counts, shares)


def coordinates(model: Model) -> cp.Expression:
    """The user's part of z: each entry once, and none that is a mirror image or a fixed zero."""
    parts = []
    for placement in model.placements.values():
        entries = _entries(placement.variable)
        first = np.unique(placement.coordinates, return_index=True)[1]
        parts.append(entries if placement.whole else entries[placement.entries[first]])
    return _stacked(parts)


def _entries(variable: cp.Variable) -> cp.Expression:
    return variable if variable.ndim == 1 else cp.vec(variable, order="F")


def _stacked(parts: list[cp.Expression]) -> cp.Expression:
    return parts[0] if len(parts) == 1 else cp.hstack(parts)
