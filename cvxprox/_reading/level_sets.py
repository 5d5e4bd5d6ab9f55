"""The level sets of DQCP expressions, as DCP constraints.

CVXPY's own reduction is not used: it changes the attributes of the user's variables, and its answer
depends on the values that they hold.
"""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.binary_operators import DivExpression
from cvxpy.atoms.elementwise.elementwise import Elementwise
from cvxpy.atoms.elementwise.power import Power
from cvxpy.constraints import Inequality

from .. import _cvxpy
from .._errors import ModelError, quote
from .._linalg.roots import increasing_root
from .._linalg.sparse import Array
from .._tape.forms import numbered
from .survey import STEP_ATOMS

_SLIVER = 1e-3  # taken off the open end of a step, since CVXPY's ceil and floor round to 1e-4
_ROUNDING = 1e-9  # of a level that came through other atoms, against one step
_BISECTED = 1e-13  # and against the level itself
_FARTHEST = 710.0  # the asinh of about the largest float

Constraints = list[cp.Constraint]


def convex_equivalent(constraint: cp.Constraint) -> Constraints:
    """DCP constraints for the set of a DQCP one, at the present values of its Parameters."""
    if constraint.is_dcp():
        return [constraint]
    if isinstance(constraint, Inequality):
        parts = level_set(*_as_level(constraint))
    else:
        parts = level_set(constraint.expr, 0.0, -1 if isinstance(constraint, cp.NonNeg) else 1)
    if any(issubclass(kind, STEP_ATOMS) for kind in constraint.atoms()):
        parts = parts + _where_finite(constraint.expr)
    for part in parts:
        part.label = quote(constraint)
    return parts


def _as_level(constraint: Inequality) -> tuple[cp.Expression, Array, int]:
    """The arguments of `level_set` for an inequality with one constant side."""
    sense = -1 if constraint.args[0].is_constant() else 1
    varying, fixed = constraint.args[::sense]
    level = np.broadcast_to(fixed.value, constraint.shape)
    return varying, _tightest(level, varying.shape, sense), sense


def _where_finite(f: Any) -> Constraints:
    """The domains of the elementwise atoms in f, without the steps that lie on a pole."""
    parts = [c for arg in f.args for c in _where_finite(arg)]
    if not isinstance(f, Elementwise) or len(f.args) > 1 or f.is_constant():
        return parts
    for bound in _cvxpy.own_domain(f):
        if bound.is_dqcp():
            arg, edge, sense = _as_level(bound)
            with np.errstate(all="ignore"):
                is_closed = np.isfinite(f.numeric([edge])).all()
            parts += (level_set if is_closed else strict_level_set)(arg, edge, sense)
    return parts


def strict_level_set(f: Any, level: Any, sense: int) -> Constraints:
    """f < level or f > level for a monotone function of a staircase, and otherwise the closure."""
    level = np.broadcast_to(np.asarray(level, dtype=float), f.shape)
    if isinstance(f, STEP_ATOMS):
        return level_set(f, level - 2 * sense * _error_of(level), sense)
    if not f.is_dcp() and (position := _monotone_argument(f)) is not None:
        inside = np.nextafter(level, -sense * np.inf)
        return strict_level_set(*_inverted(f, position, inside, sense))
    return level_set(f, level, sense)


def level_set(f: cp.Expression, level: Any, sense: int) -> Constraints:
    """f <= level for `sense` +1, and f >= level for -1."""
    level = np.broadcast_to(np.asarray(level, dtype=float), f.shape)
    near, far = (f.is_nonneg(), f.is_nonpos())[::sense]
    if (sense * level == -np.inf).any() or (near and (sense * level < 0).any()):
        return [cp.Constant(1) <= 0]
    if f.is_convex() if sense > 0 else f.is_concave():
        return [f <= level if sense > 0 else f >= level]
    if (sense * level == np.inf).all() or (far and (sense * level >= 0).all()):
        return []
    if far:
        level = sense * np.minimum(sense * level, 0)
    if isinstance(f, (cp.maximum, cp.max) if sense > 0 else (cp.minimum, cp.min)):
        if getattr(f, "axis", None) is not None and not f.keepdims:
            level = np.expand_dims(level, f.axis)
        return [c for a in f.args for c in level_set(a, _tightest(level, a.shape, sense), sense)]
    for kind, rule in _RULES.items():
        if isinstance(f, kind):
            return rule(f, level, sense)
    if (position := _monotone_argument(f)) is not None:
        domain = [constraint for constraint in _cvxpy.own_domain(f) if constraint.is_dcp()]
        return level_set(*_inverted(f, position, level, sense)) + domain
    if isinstance(f, DivExpression):
        top, bottom = f.args
        excess = top - cp.multiply(level, bottom)
        return [excess <= 0 if bottom.is_nonneg() == (sense > 0) else excess >= 0]
    if isinstance(f, cp.multiply):  # a b >= root^2, with both sides of order 1
        a, b = (arg if arg.is_nonneg() else -arg for arg in f.args)
        root = np.sqrt(abs(level))
        unit = np.where(root, root, 1.0)
        return [cp.multiply(root / unit, cp.inv_pos(b / unit)) <= a / unit]
    raise ModelError(f"The level sets of {quote(f)} are not known. Rewrite it with other atoms.")


def _tightest(level: Array, shape: tuple[int, ...], sense: int) -> Array:
    """The level for each entry of an expression of this shape that is broadcast against `level`."""
    entries, level = np.broadcast_arrays(numbered(shape), level)
    least = np.full(int(np.prod(shape)), np.inf)
    np.minimum.at(least, entries.ravel(), sense * level.ravel())
    return sense * least.reshape(shape, order="F")


def _monotone_argument(f: Any) -> int | None:
    """The position of the only argument that varies, if the atom is monotone in it."""
    varying = [k for k, arg in enumerate(f.args) if not arg.is_constant()]
    is_monotone = len(varying) == 1 and (f.is_incr(varying[0]) or f.is_decr(varying[0]))
    return varying[0] if is_monotone else None


def _inverted(f: Any, position: int, level: Array, sense: int) -> tuple[cp.Expression, Array, int]:
    """The argument of a monotone atom, with its own level and sense, found by bisection."""
    arg, values = f.args[position], [a.value if a.is_constant() else None for a in f.args]
    inner = sense if f.is_incr(position) else -sense
    shape = arg.shape if arg.size == f.size else f.shape

    def side(angle: Array) -> tuple[Array, Array]:
        values[position] = np.sinh(angle).reshape(shape)
        value = np.ravel(f.numeric(values))
        past = (sense * value <= sense * level.ravel()) != (inner > 0)
        return np.where(past & ~np.isnan(value), 1.0, -1.0), np.full(f.size, np.nan)

    positive = arg.is_nonneg() or (isinstance(f, Power) and not arg.is_nonpos())
    low = np.full(f.size, 0.0 if positive else -_FARTHEST)
    high = np.full(f.size, -0.0 if arg.is_nonpos() else _FARTHEST)
    edge = np.sinh(increasing_root(side, low, high, (low + high) / 2))
    edge = np.where(side(low)[0] > 0, -np.inf, np.where(side(high)[0] < 0, np.inf, edge))
    return arg, _tightest(edge.reshape(shape), arg.shape, inner), inner


def _error_of(level: Array) -> Array:
    return _ROUNDING + _BISECTED * np.nan_to_num(abs(level), posinf=0)


def _rounded(f: Any, level: Array, sense: int) -> Constraints:
    edge = sense * np.floor(sense * level + _error_of(level))
    is_open = isinstance(f, cp.floor) == (sense > 0)
    return level_set(f.args[0], edge + is_open * sense * (1 - _SLIVER), sense)


def _sign(f: Any, level: Array, sense: int) -> Constraints:
    """CVXPY's sign of zero is -1."""
    edge = np.where(sense * level >= 1, np.inf, np.where(sense * level < -1, -np.inf, 0.0))
    return level_set(f.args[0], sense * edge + _SLIVER * (sense < 0), sense)


def _length(f: Any, level: Array, sense: int) -> Constraints:
    return [f.args[0][int(level) :] == 0] if level < f.args[0].size else []


def _distance_ratio(f: Any, level: Array, sense: int) -> Constraints:
    """A ball of Apollonius, inside the halfspace that is the atom's domain."""
    x, (a, b) = f.args[0], (arg.value for arg in f.args[1:])
    if level >= 1:
        return [2 * cp.vdot(b - a, x) <= np.vdot(b, b) - np.vdot(a, a)]
    return [cp.norm((1 - level**2) * x - (a - level**2 * b)) <= level * np.linalg.norm(a - b)]


def _eigenvalue_ratio(f: Any, level: Array, sense: int) -> Constraints:
    matrix = f.args[0]
    if isinstance(f, cp.gen_lambda_max):
        return [matrix == matrix.T, f.args[1] >> 0, level * f.args[1] >> matrix]
    least = cp.Variable(nonneg=True) * np.eye(matrix.shape[0])
    return [matrix == matrix.T, matrix >> least, level * least >> matrix]


_RULES: dict[Any, Any] = {
    (cp.ceil, cp.floor): _rounded,
    cp.sign: _sign,
    cp.length: _length,
    cp.dist_ratio: _distance_ratio,
    (cp.gen_lambda_max, cp.condition_number): _eigenvalue_ratio,
}
