"""The real and imaginary parts of numbers, Parameters and variables."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from ... import _cvxpy
from ..._errors import ModelError
from ..._tape.forms import ROUNDING, dense, flat, numbered


def number_parts(value: Any) -> tuple[Any, Any]:
    """Both parts, without the rounding errors that would pose as constraints of their own."""
    if sp.issparse(value):
        matrix = sp.coo_array(value)
        if matrix.ndim == 2 and _is_nearly_hermitian(matrix):
            matrix = sp.coo_array((matrix + matrix.conj().T) / 2)
        real, imaginary = (
            sp.coo_array((part, matrix.coords), shape=matrix.shape)
            for part in number_parts(matrix.data)
        )
        return real, imaginary
    value = np.asarray(value)
    if value.ndim == 2 and _is_nearly_hermitian(value):
        value = (value + value.conj().T) / 2
    noise = ROUNDING * abs(value)
    real, imaginary = (np.where(abs(p) < noise, 0.0, p) for p in (value.real, value.imag))
    return real, imaginary


def _is_nearly_hermitian(matrix: Any) -> bool:
    if matrix.shape[0] != matrix.shape[1] or not matrix.shape[0]:
        return False
    errors = sp.coo_array(abs(matrix - matrix.conj().T))
    roots = np.sqrt(flat(abs(matrix).max(axis=1)))
    return bool((errors.data <= ROUNDING * roots[errors.row] * roots[errors.col]).all())


class SplitParameter:
    def __init__(self, parameter: cp.Parameter) -> None:
        self.parameter = parameter
        self.real, self.imaginary = (
            cp.Parameter(parameter.shape, f"{part}({parameter.name()})", **_pattern(parameter))
            for part in ("real", "imag")
        )
        self.update()

    def update(self) -> None:
        parts = number_parts(_cvxpy.stored_value(self.parameter))
        for leaf, value in zip((self.real, self.imaginary), parts, strict=True):
            _cvxpy.store_value(leaf, value)


class SplitVariable:
    """`real` and `imaginary` are expressions in real variables, or None for a part that is zero."""

    def __init__(self, variable: cp.Variable) -> None:
        attributes, shape, name = variable.attributes, variable.shape, variable.name()
        if variable.bounds or variable.is_nonneg() or variable.is_nonpos():
            raise ModelError(
                f"The variable {name} is complex, so it can have no sign and no bounds. "
                "Put constraints on its real and imaginary parts."
            )
        self._shape = shape
        self.side = 1 if attributes["PSD"] else -1 if attributes["NSD"] else 0
        hermitian = bool(attributes["hermitian"] or self.side)
        structure = _pattern(variable) | {"diag": attributes["diag"]}
        structure["symmetric"] = attributes["symmetric"] or hermitian
        self.real = None if variable.is_imag() else cp.Variable(shape, f"real({name})", **structure)
        self._skew = _skew_basis(shape) if hermitian else None
        if self._skew is None:
            self.imaginary = self._free = cp.Variable(shape, f"imag({name})", **structure)
        else:
            self._free = cp.Variable(self._skew.shape[1], f"imag({name})")
            entries = self._skew @ self._free if self._free.size else np.zeros(variable.size)
            self.imaginary = cp.reshape(entries, shape, order="F")
        self.variables = [v for v in (self.real, self._free) if v is not None]

    def lower(self, value: Any) -> dict[int, Any]:
        """The values of the real variables, by id."""
        value = dense(value)
        free = value.imag if self._skew is None else self._skew.T @ flat(value.imag) / 2
        return {self._free.id: free} | ({} if self.real is None else {self.real.id: value.real})

    def lift(self, values: Mapping[int, Any]) -> Any:
        free = values[self._free.id]
        if self.real is not None and self._skew is not None and not self._skew.size:
            return values[self.real.id]  # a Hermitian matrix of one entry
        if self._skew is not None:
            free = (self._skew @ free).reshape(self._shape, order="F")
        value = 1j * free if self.real is None else values[self.real.id] + 1j * free
        return value if sp.issparse(value) else np.asarray(value)


def _pattern(leaf: cp.Expression) -> dict[str, Any]:
    return {} if leaf.sparse_idx is None else {"sparsity": leaf.sparse_idx}


def _skew_basis(shape: tuple[int, ...]) -> sp.csc_array:
    """Takes the entries above the diagonal to all entries of skew-symmetric matrices."""
    entries, (row, col) = numbered(shape), np.triu_indices(shape[-1], 1)
    upper, lower = entries[..., row, col].ravel(), entries[..., col, row].ravel()
    places = (np.concatenate([upper, lower]), np.tile(np.arange(len(upper)), 2))
    signs = np.repeat([1.0, -1.0], len(upper))
    return sp.csc_array((signs, places), shape=(entries.size, len(upper)))
