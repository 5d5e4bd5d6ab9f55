"""Constraints and attributes as tests on numbers, each of which is known up to an error."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Equality, Inequality, OpRelEntrConeQuad
from scipy.linalg import eigh

from .._errors import ModelError, quote
from .._linalg.sparse import Array
from .._model.evaluation import NoValue, approximate_rel_entr
from .._tape.forms import ROUNDING, flat


class Interval(NamedTuple):
    value: Array
    error: Any

    @property
    def low(self) -> Array:
        return self.value.real - self.error

    @property
    def high(self) -> Array:
        return self.value.real + self.error

    @property
    def least_size(self) -> Array:
        return np.maximum(abs(self.value) - self.error, 0.0)


class Condition(NamedTuple):
    """`test` takes an Interval for each of `args`, and is true where some of their points pass."""

    origin: Any  # the constraint, variable or atom
    args: Sequence[Any]
    test: Callable[..., Any]


def of_constraint(constraint: Any, origin: Any) -> Iterator[Condition]:
    args = constraint.args
    if any(0 in arg.shape for arg in args[:1]):
        return
    if isinstance(constraint, (Inequality, cp.NonPos)):
        yield Condition(origin, [*args, 0.0][:2], is_at_most)
    elif isinstance(constraint, (Equality, cp.Zero)):
        yield Condition(origin, [*args, 0.0][:2], are_equal)
    elif isinstance(constraint, cp.NonNeg):
        yield Condition(origin, [0.0, *args], is_at_most)
    elif isinstance(constraint, cp.PSD):
        yield Condition(origin, args, _is_semidefinite)
    elif isinstance(constraint, cp.SOC):
        yield Condition(origin, args, lambda t, x: _in_second_order(t, x, constraint.axis))
    elif isinstance(constraint, cp.ExpCone):
        yield Condition(origin, args, _in_exponential)
    elif isinstance(constraint, cp.PowCone3D):
        yield Condition(origin, [*args, constraint.alpha], _in_power)
    elif isinstance(constraint, cp.PowConeND):
        axis = constraint.axis
        yield Condition(origin, [*args, constraint.alpha], partial(_in_long_power, axis))
    elif isinstance(constraint, cp.RelEntrConeQuad):
        yield Condition(origin, args, partial(_in_quadrature, constraint.m, constraint.k))
    elif isinstance(constraint, OpRelEntrConeQuad):
        yield Condition(origin, args, partial(_in_operator_quadrature, constraint.m, constraint.k))
    else:
        raise ModelError(f"cvxprox cannot check {quote(constraint)}. Write it with other cones.")


def of_attributes(x: cp.Variable) -> Iterator[Condition]:
    """A pattern of zeros needs no test: a value is stored without the entries outside it."""
    attributes = x.attributes
    if not x.size:
        return
    if x.is_nonneg():
        yield Condition(x, [0.0, x], is_at_most)
    if x.is_nonpos():
        yield Condition(x, [x, 0.0], is_at_most)
    if x.bounds:
        yield Condition(x, [x.bounds[0], x], is_at_most)
        yield Condition(x, [x, x.bounds[1]], is_at_most)
    if attributes["imag"]:
        yield Condition(x, [x], lambda a: abs(a.value.real) <= a.error)
    is_definite = attributes["PSD"] or attributes["NSD"]
    if is_definite:
        yield Condition(x, [x if attributes["PSD"] else -x], _is_semidefinite)
    if is_definite or attributes["hermitian"]:
        yield Condition(x, [x], lambda a: abs(a.value - a.value.mT.conj()) <= a.error)
    elif attributes["symmetric"]:
        yield Condition(x, [x], lambda a: abs(a.value - a.value.mT) <= a.error)


def is_at_most(a: Interval, b: Interval) -> Array:
    return a.low <= b.high


def are_equal(a: Interval, b: Interval) -> Array:
    return abs(a.value - b.value) <= a.error + b.error


def _widened(matrix: Interval) -> Array:
    """By Gershgorin, errors move no eigenvalue farther than their row sums on the diagonal do."""
    value, error = matrix.value + matrix.value.mT.conj(), matrix.error + matrix.error.mT
    return (value + error.sum(axis=-1)[..., None] * np.eye(value.shape[-1])) / 2


def _is_semidefinite(matrix: Interval) -> Array:
    value = _widened(matrix)
    if not np.isfinite(value).all():
        return np.array(False)
    roots = np.sqrt(abs(value).max(axis=-1))
    roots = np.where(roots, roots, 1.0)
    scaled = value / roots[..., None] / roots[..., None, :]
    return np.linalg.eigvalsh(scaled)[..., 0] >= -ROUNDING * value.shape[-1]


def _in_second_order(t: Interval, x: Interval, axis: int) -> Array:
    norms = np.linalg.norm(x.least_size, axis=axis if x.value.ndim > 1 else None)
    return flat(norms) <= flat(t.high)


def _in_exponential(x: Interval, y: Interval, z: Interval) -> Array:
    best = np.clip(x.low, np.maximum(y.low, 0), y.high)  # y exp(x / y) is least at y = x
    least = np.where(best > 0, best * np.exp(x.low / best), np.where(x.low <= 0, 0.0, np.inf))
    return (y.high >= 0) & (least <= z.high)


def _in_power(x: Interval, y: Interval, z: Interval, alpha: Interval) -> Array:
    share = flat(alpha.value)
    return flat(x.high) ** share * flat(y.high) ** (1 - share) >= flat(z.least_size)


def _in_long_power(axis: int, bases: Interval, z: Interval, alpha: Interval) -> Array:
    means = flat((bases.high**alpha.value).prod(axis=axis))
    return means >= flat(z.least_size)


def _in_quadrature(m: int, k: int, x: Interval, y: Interval, z: Interval) -> Array:
    xs = np.stack([np.maximum(x.low, 0), np.maximum(x.value, 0), x.high])
    least = approximate_rel_entr(xs, y.high, m, k).min(axis=0)
    return (x.high >= 0) & (y.high >= 0) & (least <= z.high)


def _in_operator_quadrature(m: int, k: int, x: Interval, y: Interval, z: Interval) -> Array:
    """The same cone for matrices, in a basis in which x is the identity and y is diagonal."""
    if not (_is_semidefinite(x) and _is_semidefinite(y)):
        return np.array(False)
    first, second = _widened(x), _widened(y)
    try:
        ratios, vectors = eigh(second, first)
    except np.linalg.LinAlgError as error:  # x is singular, and exactly so
        raise NoValue from error
    basis, entropies = first @ vectors, approximate_rel_entr(np.ones(1), ratios.clip(0), m, k)
    least = (basis * entropies) @ basis.conj().T
    # Raising x to `first` may have raised the entropy, by at most its slope times the errors.
    margin = z.error + (1 + abs(entropies).max()) * x.error
    return _is_semidefinite(Interval(z.value - least, margin))
