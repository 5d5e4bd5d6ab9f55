"""Recognises an objective that is a weighted sum of squares."""

from __future__ import annotations

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.binary_operators import MulExpression
from cvxpy.atoms.elementwise.power import Power
from cvxpy.atoms.pnorm import Pnorm
from cvxpy.atoms.quad_form import QuadForm

from ..._linalg.sparse import Array, accumulate
from ..._reading.nonsmooth import nonlinear
from ..._reading.reader import Mode, Reader
from ..._reading.source import Source
from ..._reading.survey import Survey
from ..._tape.builder import Builder
from ..._tape.forms import flat


class Squares(NamedTuple):
    """residual' weights residual, for a sparse matrix of weights."""

    residual: cp.Expression
    weights: Any


def as_squares(source: Source) -> list[Squares] | None:
    """The terms of the objective, or None if it is anything but such a sum, or the root of one."""
    expression, weights = source.objective.expr, np.full(1, float(source.sign))
    while (parts := _pulled_back(expression, weights)) and sum(len(w) for _, w in parts) == 1:
        ((expression, weights),) = parts
    if weights[0] > 0 and _is_norm(expression):
        expression, weights = cp.square(expression), weights**2
    elif weights[0] > 0 and _is_power(expression, 0.5):
        expression, weights = expression.args[0], weights**2
    terms, pending = [], [(expression, weights)]
    for expression, weights in pending:
        if (term := _own_squares(expression, weights)) is not None:
            terms.append(term)
        elif (parts := _pulled_back(expression, weights)) is not None:
            pending += parts
        else:
            return None
    return terms or None


def _is_norm(expression: Any) -> bool:
    return isinstance(expression, Pnorm) and expression.p == 2


def _is_power(expression: Any, p: float) -> bool:
    return isinstance(expression, Power) and bool(expression.p.value == p)


def _own_squares(atom: Any, weights: Array) -> Squares | None:
    """weights'atom, if the atom itself squares its argument and no weight is negative."""
    if (weights < 0).any() or not atom.args:
        return None
    residual = atom.args[0]
    if isinstance(atom, QuadForm) and atom.args[1].is_constant() and atom.args[1].is_psd():
        return Squares(residual, weights[0] * sp.csr_array(atom.args[1].value))
    if isinstance(atom, cp.quad_over_lin) and atom.args[1].is_constant():
        weights = _spread(atom, weights / flat(atom.args[1].value))
    elif _is_power(atom, 2) and _is_norm(residual):
        residual, weights = residual.args[0], _spread(residual, weights)
    elif isinstance(atom, MulExpression) and residual is atom.args[1]:
        if residual.ndim > 1 and not isinstance(atom, cp.multiply):
            return None
        weights = np.broadcast_to(weights, residual.size)
    elif not _is_power(atom, 2):
        return None
    return Squares(residual, sp.diags_array(weights))


def _spread(atom: Any, weights: Array) -> Array:
    """For each entry of an atom's argument, the weight of the entry that it is reduced to."""
    shape = atom.args[0].shape
    kept = np.zeros(shape).sum(axis=getattr(atom, "axis", None), keepdims=True).shape
    return flat(np.broadcast_to(weights.reshape(kept, order="F"), shape))


def _pulled_back(atom: Any, weights: Array) -> list[tuple[cp.Expression, Array]] | None:
    """The weights of the arguments that vary, if weights'atom is linear in them."""
    if not isinstance(atom, AffAtom):
        return None
    stand_ins = [cp.Variable(a.shape) if a.variables() else cp.Constant(a.value) for a in atom.args]
    linear, builder = atom.copy(stand_ins), Builder()
    reader = Reader(builder, Survey([linear]), Mode.POINTWISE, False, nonlinear)
    form = reader.read(linear)
    by_slot = accumulate(form.col, form.val * weights[form.row], builder.slots)
    if form.degree > 1 or by_slot[0]:
        return None
    pairs = zip(atom.args, stand_ins, strict=True)
    return [(arg, by_slot[reader.read(s).col]) for arg, s in pairs if isinstance(s, cp.Variable)]
