"""Puts an atom on the tape by its value and gradient alone."""

import copy
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.elementwise.logic import LogicExpression
from cvxpy.atoms.suppfunc import SuppFuncAtom
from cvxpy.constraints import Equality

from .. import _cvxpy
from .._errors import ModelError, quote
from .._linalg.sparse import Array
from .._tape import operations as ops
from .._tape.forms import Form, flat, stack
from .constraints import impose, impose_symmetry
from .reader import Reader
from .survey import VARIABLE

_UNSUITED = (cp.perspective, SuppFuncAtom, LogicExpression)  # no pure function of their arguments
_OF_SYMMETRIC = (cp.lambda_max, cp.von_neumann_entr, cp.gen_lambda_max, cp.condition_number)
_DIFFERENCE = 1e-6


def opaque(reader: Reader, atom: Any, polarity: int) -> Form:
    if isinstance(atom, (cp.sum_largest, cp.dotsort)):
        return _sorted_sums(reader, atom, polarity)
    if not isinstance(atom, Atom) or isinstance(atom, _UNSUITED) or atom.size != 1:
        raise ModelError(
            f"cvxprox cannot handle {quote(atom)} in this position. Use it only where the DCP "
            "rules allow it, or rewrite it with other atoms."
        )
    for constraint in _cvxpy.own_domain(atom):
        if reader.traits(constraint) & VARIABLE and not isinstance(constraint, Equality):
            impose(reader, constraint, origin=atom)
    if isinstance(atom, _OF_SYMMETRIC):
        for matrix in atom.args:
            impose_symmetry(reader, matrix, atom)
    inputs = stack([reader.argument(atom, k, polarity) for k in range(len(atom.args))])
    function = _AtomFunction(atom)
    reader.builder.exact_hessian &= inputs.size <= ops.Opaque.MOST_INPUTS
    return reader.builder.reduce(ops.Opaque, inputs, 1, (inputs.size, function, function.gradient))


def _sorted_sums(reader: Reader, atom: Any, polarity: int) -> Form:
    """Inner products of sorted entries with sorted weights."""
    runs = reader.runs(atom)
    length = runs.shape[1]
    if isinstance(atom, cp.dotsort):
        given = reader.setting(atom.args[1])
        weights = np.sort(np.concatenate([given, np.zeros(length - len(given))]))
    else:
        weights = np.clip(atom.k - np.arange(length), 0, 1)[::-1]
    value: Callable[[Array], float] = lambda u: np.sort(u) @ weights  # noqa: E731
    setting = (length, value, lambda u: weights[u.argsort().argsort()])
    form = reader.argument(atom, 0, polarity)
    return stack([reader.builder.reduce(ops.Opaque, form.take(run), 1, setting) for run in runs])


class _AtomFunction:
    """A scalar atom as a function of its arguments' entries, NaN outside its domain."""

    def __init__(self, atom: Atom) -> None:
        self._atom = copy.copy(atom)
        self._cuts = np.cumsum([arg.size for arg in atom.args])[:-1]
        self._symmetric = isinstance(atom, _OF_SYMMETRIC)

    def _arguments(self, u: Array) -> list[Array]:
        parts = zip(np.split(u, self._cuts), self._atom.args, strict=True)
        values = [part.reshape(arg.shape, order="F") for part, arg in parts]
        return [(value + value.T) / 2 for value in values] if self._symmetric else values

    def __call__(self, u: Array) -> float:
        try:
            return float(flat(np.real(self._atom.numeric(self._arguments(u))))[0])
        except ValueError:  # which LinAlgError is
            return np.nan

    def gradient(self, u: Array) -> Array:
        try:
            parts = _cvxpy.gradients(self._atom, self._arguments(u))
        except (NotImplementedError, ValueError):
            parts = [None]
        if all(sp.issparse(part) or isinstance(part, np.ndarray) for part in parts):
            gradient = np.concatenate([flat(part.real) for part in parts])
            if gradient.shape == u.shape:
                return np.concatenate([flat(part) for part in self._arguments(gradient)])
        step = _DIFFERENCE * (float(abs(u).max()) or 1.0)
        changes = [self(u + move) - self(u - move) for move in step * np.eye(len(u))]
        return np.array(changes) / (2 * step)
