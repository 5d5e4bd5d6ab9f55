"""CVXPY's own values of expressions, at a point that the variables need not hold."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cache
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.affine.wraps import Wrap
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.elementwise.power import Power
from cvxpy.atoms.geo_mean import GeoMean
from cvxpy.atoms.pnorm import Pnorm
from cvxpy.atoms.quad_form import QuadForm
from cvxpy.atoms.quantum_rel_entr import quantum_rel_entr
from cvxpy.atoms.suppfunc import SuppFuncAtom
from cvxpy.transforms import indicator
from cvxpy.transforms.partial_optimize import PartialProblem
from scipy.special import roots_sh_legendre

from .. import _cvxpy
from .._linalg.sparse import Array
from .._tape.forms import dense
from ..atoms._function import Function

_TAKE_SPARSE = (MulExpression, QuadForm, NegExpression, cp.transpose, Wrap)
_SAME_SIZE = (NegExpression, cp.real, cp.imag)  # as their argument's terms
_ENTROPIES = (cp.von_neumann_entr, quantum_rel_entr)


class NoValue(Exception):
    """CVXPY has no way to evaluate an atom at a point of its domain."""


class Evaluation:
    """Each atom's `numeric`, once for each node. It gives NaN where CVXPY would raise.

    An indicator counts as zero, and a partial optimisation as its objective: the caller sees to
    their constraints. Exponents are the user's, where CVXPY would round them to fractions.
    """

    def __init__(self, values: Mapping[int, Any], quadrature: bool = True) -> None:
        """`values` are by id. With `quadrature`, an entropy has the `quad_approx` of its cones."""
        self.values, self._quadrature = values, quadrature
        self.used_quadrature = False
        self._terms: dict[int, Any] = {}
        self._known: dict[int, tuple[Any, Any]] = {}

    def __call__(self, node: Any) -> Array:
        return dense(self._value(node) if isinstance(node, cp.Expression) else node)

    def terms(self, node: Any) -> Array:
        """The sum of the sizes of the terms that make up each entry, however they cancel."""
        return dense(self._terms_of(node)) if isinstance(node, cp.Expression) else abs(self(node))

    def _terms_of(self, node: Any) -> Any:
        if not isinstance(node, AffAtom) or 0 in node.shape:
            return abs(self._value(node))
        if id(node) not in self._terms:
            args = [self._terms_of(arg) for arg in node.args]
            if isinstance(node, DivExpression):
                args[1] = abs(self._value(node.args[1]))
            self._terms[id(node)] = (
                args[0] if isinstance(node, _SAME_SIZE) else self._of(node, args)
            )
        return self._terms[id(node)]

    def _value(self, node: Any) -> Any:
        known = self._known.get(id(node))
        if known is None:  # an id is only good while its object lives
            known = self._known[id(node)] = (self._new_value(node), node)
        return known[0]

    def _new_value(self, node: Any) -> Any:
        kind: type = type(node)
        role = _role(kind)
        if role is Atom:
            args = node.args
            return self._of(node, [self._value(arg) for arg in args]) if args else _stored(node)
        if role is cp.Variable:
            return self.values[node.id]
        if role is PartialProblem:
            return self._value(node.args[0].objective.expr)
        return np.zeros(())

    def _of(self, node: Any, args: list[Any]) -> Any:
        if 0 in (shape := node.shape):
            return np.zeros(shape)
        if {*map(type, args)} != {np.ndarray} and not _keeps_sparse(node, args):
            args = [dense(arg) for arg in args]
        kind: type = type(node)
        try:
            value = self._numeric(node, args) if _is_special(kind) else node.numeric(args)
        except ValueError:  # which LinAlgError is
            if isinstance(node, Function):
                raise
            value = np.nan
        is_sparse = not isinstance(value, (np.ndarray, float)) and sp.issparse(value)
        return value if is_sparse else shaped(np.asarray(value), shape)

    def _numeric(self, atom: Any, args: list[Any]) -> Any:
        if isinstance(atom, cp.perspective):
            return _perspective(atom, *args)
        if isinstance(atom, SuppFuncAtom):
            value = _cvxpy.support(atom, args[0])
            if not np.isfinite(value):  # on the edge of its domain, only rounding decides that
                raise NoValue
            return value
        value = _cvxpy.exact(atom).numeric(args)
        if self._quadrature and isinstance(atom, _ENTROPIES) and atom.quad_approx:
            self.used_quadrature = True
            return _approximate_entropy(atom, *args) if np.isfinite(value) else value
        return value


@cache
def _role(kind: type) -> type:
    """By class, since `isinstance` is slow on CVXPY's."""
    return next((k for k in (cp.Variable, indicator, PartialProblem) if issubclass(kind, k)), Atom)


@cache
def _is_special(kind: type) -> bool:
    return issubclass(kind, (cp.perspective, SuppFuncAtom, Power, Pnorm, GeoMean, *_ENTROPIES))


def _stored(leaf: Any) -> Any:
    value = _cvxpy.stored_value(leaf)
    is_matrix = type(value) is not np.ndarray and sp.issparse(value) and value.ndim == 2
    return sp.csr_array(value) if is_matrix else dense(value)


def approximate_rel_entr(x: Array, y: Array, m: int, k: int) -> Array:
    """x log(x / y), with Fawzi, Saunderson and Parrilo's m nodes and k square roots."""
    nodes, weights = roots_sh_legendre(m)
    root = ((y / x) ** 0.5**k - 1)[..., None]
    logs = 2**k * (weights * root / (nodes * root + 1)).sum(axis=-1)
    return np.where(x > 0, -x * logs, 0.0)


def _approximate_entropy(atom: Any, first: Array, second: Array | None = None) -> Any:
    x, u = np.linalg.eigh(first)
    if second is None:
        return -approximate_rel_entr(x, np.ones(1), *atom.quad_approx).sum()
    y, v = np.linalg.eigh(second)
    terms = approximate_rel_entr(x[:, None], np.maximum(y, 0), *atom.quad_approx)
    return (abs(u.conj().T @ v) ** 2 * terms).sum()


def _keeps_sparse(atom: Any, args: list[Any]) -> bool:
    if isinstance(atom, AddExpression):
        return all(sp.issparse(arg) and arg.shape == atom.shape for arg in args)
    return isinstance(atom, _TAKE_SPARSE) and all(np.ndim(arg) <= 2 for arg in args)


def shaped(value: Array, shape: tuple[int, ...]) -> Array:
    if value.shape == shape:
        return value
    return np.full(shape, value.item()) if value.size == 1 else value.reshape(shape, order="F")


def _perspective(atom: cp.perspective, scale: Array, *args: Array) -> Any:
    """As CVXPY's, which would change the variables, and multiplies the recession function by 0."""
    values = {v.id: arg for v, arg in zip(atom.f.variables(), args, strict=True)}
    if scale == 0 and atom.f_recession is not None:
        return Evaluation(values)(atom.f_recession)
    if scale <= 0 or np.isclose(scale, 0):  # where CVXPY too asks for a recession function
        raise NoValue
    return scale * Evaluation({key: value / scale for key, value in values.items()})(atom.f)
