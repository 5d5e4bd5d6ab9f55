"""Turns constraints into rows, and remembers how the rows' multipliers make their duals."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Equality, Inequality

from .. import _cvxpy
from .._cones import Exponential, PowerCone, SecondOrder, Semidefinite
from .._cones.semidefinite import triangle
from .._errors import ModelError, quote
from .._linalg.sparse import Array
from .._tape.builder import Builder
from .._tape.forms import Form, flat, numbered, stack
from .reader import Mode, Reader
from .survey import VARIABLE

Relax = Callable[[Form], Form]


class Dual(NamedTuple):
    """One of a constraint's dual variables: factor * y[rows]."""

    rows: Array
    factor: Array | float = 1.0


def _unchanged(form: Form) -> Form:
    return form


def interleave(forms: Sequence[Form]) -> Form:
    """Runs that take their turn from each form. The first form has one entry in each run."""
    count = forms[0].size
    edges = np.cumsum([0] + [form.size for form in forms])
    runs = [np.arange(first, stop).reshape(count, -1) for first, stop in pairwise(edges)]
    return stack(forms).take(np.hstack(runs).ravel())


def impose(
    reader: Reader, constraint: cp.Constraint, origin: Any = None, relax: Relax = _unchanged
) -> list[Dual]:
    """Adds the rows of a constraint, each form passed through `relax`, and returns its duals."""
    builder, origin = reader.builder, constraint if origin is None else origin
    lower = int(reader.mode is Mode.SMOOTH)  # the polarity of the small side of an inequality
    if isinstance(constraint, (Inequality, Equality, cp.Zero, cp.NonNeg, cp.NonPos)):
        equality = isinstance(constraint, (Equality, cp.Zero))
        if isinstance(constraint, cp.NonNeg):
            form = -reader.read(constraint.expr, -lower)
        else:
            form = reader.read(constraint.expr, 0 if equality else lower)
        rows = builder.constrain(relax(form), origin, equality)
        return [Dual(rows.reshape(constraint.shape, order="F"))]
    if isinstance(constraint, cp.SOC) and constraint.args[0].size and not constraint.args[1].size:
        rows = builder.constrain(relax(-reader.read(constraint.args[0], -lower)), origin)
        return [Dual(rows), Dual(_as_dual(constraint, np.zeros((len(rows), 0), dtype=np.intp)))]
    if any(arg.size == 0 for arg in constraint.args):
        return [Dual(np.zeros(arg.shape, dtype=np.intp)) for arg in constraint.args]
    if isinstance(constraint, cp.PSD):
        shape = constraint.shape
        dual = impose_semidefinite(builder, reader.read(constraint.expr), shape[-1], origin, relax)
        return [Dual(dual.rows.reshape(shape, order="F"), dual.factor)]
    if isinstance(constraint, cp.SOC):
        return _second_order(reader, constraint, origin, relax, -lower)
    if isinstance(constraint, (cp.ExpCone, cp.PowCone3D)):
        form = relax(interleave([reader.read(arg) for arg in constraint.args]))
        if isinstance(constraint, cp.ExpCone):
            rows = builder.cone(Exponential, form, 3, origin)
        else:
            rows = builder.cone(PowerCone, form, 3, origin, reader.setting(constraint.alpha))
        return [Dual(rows[k::3].reshape(constraint.x.shape, order="F")) for k in range(3)]
    if isinstance(constraint, cp.PowConeND):
        return _long_power(reader, constraint, origin, relax)
    if _cvxpy.is_triangle(constraint):
        builder.cone(Semidefinite, reader.read(constraint.expr), constraint.size, origin)
        return []
    parts = _cvxpy.quadrature_form(constraint)
    if parts is None:
        raise ModelError(
            f"cvxprox cannot handle the constraint {quote(constraint)}. It takes equalities, "
            "inequalities, and second-order, exponential, power and semidefinite cones."
        )
    for part in parts:
        impose(reader, part, origin)
    return []  # CVXPY defines no dual for these


def impose_semidefinite(
    builder: Builder, form: Form, order: int, origin: Any, relax: Relax = _unchanged
) -> Dual:
    """Makes the symmetric part of each matrix in `form` positive semidefinite."""
    row, col, weight = triangle(order)
    entries = numbered((form.size // order**2, order, order))
    upper, lower = entries[:, row, col].ravel(), entries[:, col, row].ravel()
    halves = np.tile(weight / 2, len(entries))
    rows = builder.cone(
        Semidefinite, relax((form.take(upper) + form.take(lower)).scaled(halves)), len(row), origin
    )
    source = np.empty(form.size, dtype=np.intp)
    source[upper] = source[lower] = rows
    return Dual(source, np.where(np.eye(order), 1.0, np.sqrt(0.5)))


def impose_symmetry(reader: Reader, matrix: cp.Expression, origin: Any) -> None:
    if reader.traits(matrix) & VARIABLE and not matrix.is_symmetric():
        form, entries = reader.read(matrix), numbered(matrix.shape)
        row, col = np.triu_indices(matrix.shape[-1], 1)
        upper, lower = entries[..., row, col].ravel(), entries[..., col, row].ravel()
        reader.builder.annul(form.take(upper) - form.take(lower), origin)


def _columns(constraint: Any, arg: cp.Expression) -> Array:
    """Row k holds the entries of `arg` that belong to cone k."""
    entries = numbered(arg.shape)
    if arg.ndim < 2:
        return entries.reshape(1, -1)
    return entries.T if constraint.axis == 0 else entries


def _as_dual(constraint: Any, rows: Array) -> Array:
    """The inverse of `_columns`, but for a vector, whose dual CVXPY makes a column."""
    return rows.T if constraint.axis == 0 else rows


def _second_order(
    reader: Reader, constraint: cp.SOC, origin: Any, relax: Relax, polarity: int
) -> list[Dual]:
    head, tail = constraint.args
    runs = _columns(constraint, tail)
    form = interleave([reader.read(head, polarity), reader.read(tail).take(runs.ravel())])
    size = 1 + runs.shape[1]
    rows = reader.builder.cone(SecondOrder, relax(form), size, origin).reshape(-1, size)
    return [Dual(rows[:, 0]), Dual(_as_dual(constraint, rows[:, 1:]) if tail.ndim else rows[0, 1])]


def _long_power(reader: Reader, constraint: cp.PowConeND, origin: Any, relax: Relax) -> list[Dual]:
    """prod w^alpha >= |z| as a chain of three-dimensional cones, each on one w and the rest."""
    builder, runs = reader.builder, _columns(constraint, constraint.W)
    count, length = runs.shape
    bases, height = (relax(reader.read(arg)) for arg in constraint.args)
    if length == 1:  # w >= |z|
        rows = builder.cone(SecondOrder, interleave([bases, height]), 2, origin)
        return [Dual(_as_base_dual(constraint, rows[::2, None])), Dual(rows[1::2])]
    alpha = flat(reader.setting(constraint.alpha))[runs]
    shares = (alpha / alpha[:, ::-1].cumsum(axis=1)[:, ::-1])[:, :-1].ravel(order="F")
    links = builder.free(count * (length - 2))
    firsts = bases.take(runs[:, :-1].ravel(order="F"))
    form = interleave([firsts, stack([links, bases.take(runs[:, -1])]), stack([height, links])])
    rows = builder.cone(PowerCone, form, 3, origin, shares).reshape(length - 1, count, 3)
    of_bases = np.vstack([rows[:, :, 0], rows[-1, :, 1]]).T
    return [Dual(_as_base_dual(constraint, of_bases)), Dual(rows[0, :, 2])]


def _as_base_dual(constraint: cp.PowConeND, rows: Array) -> Array:
    rows = _as_dual(constraint, rows)
    return rows.squeeze() if rows.shape[-1] == 1 else rows
