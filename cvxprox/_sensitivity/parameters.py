"""The values that the Parameters had in a solve, and each one's entries as a real vector."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from .. import _cvxpy
from .._linalg.sparse import Array
from .._reading.reader import INFINITY
from .._reading.source import Source
from .._tape.builder import Guard
from .._tape.forms import dense, flat

_SYMMETRIC = ("symmetric", "hermitian", "PSD", "NSD")


class Snapshot:
    """Copies of the Parameters' values, by id."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self.parameters = {p.id: p for p in source.parameters}
        self.values = {p.id: copy.copy(_cvxpy.stored_value(p)) for p in source.parameters}

    def include(self, values: Mapping[cp.Parameter, Any]) -> None:
        """Parameters that only the user's own functions may read."""
        for parameter, value in values.items():
            self.parameters.setdefault(parameter.id, parameter)
            self.values.setdefault(parameter.id, copy.copy(value))

    @contextmanager
    def restored(self, changed: Mapping[cp.Parameter, Any] | None = None) -> Iterator[None]:
        """For a while, the Parameters hold these values again, or the `changed` ones."""
        source, changed = self._source, changed or {}
        values = self.values | {parameter.id: value for parameter, value in changed.items()}
        leaves = {id(p): p for p in (*self.parameters.values(), *source.written.survey.twins)}
        leaves |= {id(parameter): parameter for parameter in changed}
        held = [
            (leaf, _cvxpy.stored_value(leaf))
            for leaf in leaves.values()
            if leaf.id in values and not isinstance(leaf, cp.CallbackParam)
        ]
        held = [(leaf, value) for leaf, value in held if not is_same(value, values[leaf.id])]
        try:
            for leaf, _ in held:
                _cvxpy.store_value(leaf, values[leaf.id])
            if source.real_form:
                source.real_form.update_parameters()
            yield
        finally:
            for leaf, value in held:
                _cvxpy.store_value(leaf, value)


def is_same(a: Any, b: Any) -> bool:
    if sp.issparse(a) and sp.issparse(b):
        a, b = a.tocoo(), b.tocoo()
        return np.array_equal(a.coords, b.coords) and np.array_equal(a.data, b.data)
    return np.array_equal(dense(a), dense(b))


def count(parameter: cp.Parameter) -> int:
    """How many real numbers stand for its value."""
    size = parameter.size if parameter.sparse_idx is None else len(parameter.sparse_idx[0])
    return size * (1 + parameter.is_complex())


def to_entries(parameter: cp.Parameter, value: Any) -> Array:
    """In column order or that of the sparsity pattern, and real parts before imaginary ones."""
    if parameter.sparse_idx is None:
        entries = dense(value).ravel(order="F")
    else:
        indexable = sp.csr_array(value) if sp.issparse(value) and value.ndim == 2 else dense(value)
        entries = dense(indexable[parameter.sparse_idx]).ravel()
    return flat(np.concatenate([entries.real, entries.imag]) if parameter.is_complex() else entries)


def from_entries(parameter: cp.Parameter, entries: Array) -> Any:
    if parameter.is_complex():
        entries = entries[: len(entries) // 2] + 1j * entries[len(entries) // 2 :]
    if parameter.sparse_idx is None:
        return entries.reshape(parameter.shape, order="F")
    return sp.coo_array((entries, parameter.sparse_idx), shape=parameter.shape)


def projected(parameter: cp.Parameter, entries: Array) -> Array:
    """The nearest change that keeps the Parameter's structure. This map is its own transpose."""
    attributes = parameter.attributes
    if parameter.sparse_idx is not None:
        return entries
    value = from_entries(parameter, entries)
    if any(attributes[name] for name in _SYMMETRIC):
        value = (value + (value.mT if attributes["symmetric"] else value.mT.conj())) / 2
    elif attributes["diag"]:
        value = np.diag(np.diag(value))
    return to_entries(parameter, 1j * value.imag if parameter.is_imag() else value)


def scales(entries: Array) -> Array:
    """What a large change of each entry is: its own size or, for a zero, that of the others."""
    sizes = abs(entries)
    telling = (sizes > 0) & np.isfinite(sizes)
    return np.where(telling, sizes, np.median(sizes[telling]) if telling.any() else 1.0)


class Layout:
    """Where the entries of each Parameter stand in one vector, which begins at `first`."""

    def __init__(self, source: Source, snapshot: Snapshot, first: int) -> None:
        self.places: dict[int, slice] = {}
        values = [np.zeros(first)]
        for parameter in source.parameters:
            values.append(to_entries(parameter, snapshot.values[parameter.id]))
            self.places[parameter.id] = slice(first, first := first + len(values[-1]))
        self.values = np.concatenate(values).clip(-INFINITY, INFINITY)
        self.firsts = {key: place.start for key, place in self.places.items()}  # of each leaf
        self.owners = {key: key for key in self.places}
        for split in source.real_form.parameter_parts() if source.real_form else ():
            if place := self.places.get(split.parameter.id):
                middle = (place.start + place.stop) // 2
                self.firsts |= {split.real.id: place.start, split.imaginary.id: middle}
                self.owners |= dict.fromkeys(
                    (split.real.id, split.imaginary.id), split.parameter.id
                )

    def shaping(self, guards: Sequence[Guard]) -> set[int]:
        """The Parameters whose values, and not just signs, were built into a model."""
        leaves = (p for g in guards if g.feature is np.copy for p in g.expression.parameters())
        return {self.owners[leaf.id] for leaf in leaves if leaf.id in self.owners}
