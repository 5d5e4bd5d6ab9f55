"""Gives each variable its coordinates, and turns its attributes into constraint rows."""

from __future__ import annotations

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from .._linalg.sparse import Array
from .._tape.forms import Form, flat, numbered
from .constraints import impose_semidefinite
from .reader import LINEAR, Reader


class BoundRows(NamedTuple):
    """Rows that bound some entries of a variable: side -1 from below, +1 from above, 0 both."""

    side: int
    entries: Array
    rows: Array


class Placement:
    """Where a variable stands in z. Mirrored entries share a coordinate; fixed zeros have none."""

    def __init__(self, reader: Reader, variable: cp.Variable) -> None:
        self.variable = variable
        self.bounds: list[BoundRows] = []
        self.entries, local = _independent_entries(variable)
        self.coordinates = reader.builder.n + local
        self.form = reader.builder.free(int(local.max(initial=-1)) + 1)
        self.whole = self.form.size == variable.size
        if not self.whole:
            self.form = self.form.take(local).placed(self.entries, variable.size)
        reader.leaves[variable.id] = self.form

    def impose_attributes(self, reader: Reader) -> None:
        variable, builder = self.variable, reader.builder
        attributes = variable.attributes
        if attributes["PSD"] or attributes["NSD"]:
            form = self.form if attributes["PSD"] else -self.form
            impose_semidefinite(builder, form, variable.shape[-1], variable)
        if not (variable.bounds or variable.is_nonneg() or variable.is_nonpos()):
            return
        lower = np.full(len(self.entries), 0.0 if variable.is_nonneg() else -np.inf)
        upper = np.full(len(self.entries), 0.0 if variable.is_nonpos() else np.inf)
        for side, bound in zip((-1, 1), variable.bounds or (), strict=False):
            if isinstance(bound, cp.Expression):
                limit = reader.broadcast(reader.read(bound), bound.shape, variable.shape)
                self._bound(reader, side, self.entries, limit.take(self.entries))
            else:
                limits = flat(bound)
                limits = limits if len(limits) == 1 else limits[self.entries]
                lower = np.maximum(lower, limits) if side < 0 else lower
                upper = np.minimum(upper, limits) if side > 0 else upper
        fixed = lower == upper
        for side, limits in ((-1, lower), (1, upper), (0, upper)):
            used = np.isfinite(limits) & ~fixed if side else fixed
            if used.any():
                self._bound(reader, side, self.entries[used], Form.constant(limits[used]))

    def _bound(self, reader: Reader, side: int, entries: Array, limit: Form) -> None:
        excess = self.form.take(entries) - limit
        rows = reader.builder.constrain(excess.scaled(side or 1), self.variable, equality=not side)
        self.bounds.append(BoundRows(side, entries, rows))

    def value(self, z: Array) -> Any:
        variable = self.variable
        if self.whole:
            return z[self.coordinates].reshape(variable.shape, order="F")
        if variable.attributes["diag"]:
            return sp.diags_array(z[self.coordinates])
        value = np.zeros(variable.size)
        value[self.entries] = z[self.coordinates]
        return value.reshape(variable.shape, order="F")

    def assign(self, z: Array, value: Any) -> None:
        z[self.coordinates] = flat(np.real(value))[self.entries]

    def bound_duals(self, y: Array) -> tuple[Array, Array]:
        lower, upper = np.zeros((2, self.variable.size))
        for side, entries, rows in self.bounds:
            if side <= 0:
                lower[entries] += np.maximum(y[rows] if side else -y[rows], 0)
            if side >= 0:
                upper[entries] += np.maximum(y[rows], 0)
        shape = self.variable.shape
        return lower.reshape(shape, order="F"), upper.reshape(shape, order="F")


def _independent_entries(variable: cp.Variable) -> tuple[Array, Array]:
    """The entries that can be nonzero, and for each the number of its coordinate."""
    attributes, shape = variable.attributes, variable.shape
    if attributes["symmetric"] or attributes["PSD"] or attributes["NSD"]:
        entries = numbered(shape)
        twins = np.minimum(entries, entries.swapaxes(-1, -2)).ravel(order="F")
        return np.arange(variable.size), np.unique(twins, return_inverse=True)[1]
    if attributes["diag"]:
        entries = (shape[0] + 1) * np.arange(shape[0])
    elif variable.sparse_idx is not None:
        entries = np.sort(np.ravel_multi_index(variable.sparse_idx, shape, order="F"))
    else:
        entries = np.arange(variable.size)
    return entries, np.arange(len(entries))


@LINEAR(cp.Variable)
def _variable(reader: Reader, variable: cp.Variable, polarity: int) -> Form:
    if variable.id not in reader.leaves:  # one that CVXPY made for an atom's cones
        Placement(reader, variable).impose_attributes(reader)
    return reader.leaves[variable.id]
