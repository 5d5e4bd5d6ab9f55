"""Takes an objective apart term by term, as the user wrote it, and splits it as g - h."""

from collections.abc import Iterator
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.binary_operators import MulExpression
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.quad_form import QuadForm

from .. import _cvxpy
from .._linalg.sparse import Array
from .._tape.builder import Builder
from .._tape.forms import Form, add, flat
from .nonsmooth import nonlinear
from .reader import Mode, Reader
from .source import Source
from .survey import VARIABLE

G, H, QUADRATIC_H = -3, -2, -1  # the last outputs of a model that is split


class Split(NamedTuple):
    """f = g - h with h convex. g is convex too unless some term is neither convex nor concave."""

    g: Form
    h: Form
    quadratic_h: Form  # the quadratic terms of h, which bound its modulus of convexity from below


def split(reader: Reader, objective: cp.Expression) -> Split:
    pointwise = reader.in_mode(Mode.POINTWISE, reader.disciplined)
    zero = Form.constant(np.zeros(1))
    g, h = [zero], [zero]
    for term in terms(reader, objective):
        if _is_subtracted(reader, term):
            h.append(-pointwise.read(term))
        else:
            g.append(reader.read(term, 1))
    return Split(add(g), add(h), add([form for form in h if form.degree <= 2]))


def convex_part(source: Source) -> tuple[cp.Expression, list[cp.Constraint]] | None:
    """g in the user's atoms, and the domain of h. None if CVXPY would read them in another way."""
    objective = source.objective.expr if source.sign > 0 else -source.objective.expr
    if source.is_dcp:
        return objective, []
    reader = Reader(Builder(), source.survey, Mode.POINTWISE, source.is_dqcp, nonlinear)
    if not reader.trusts(objective, *source.constraints):
        return None
    g, domain = [], []
    for term in terms(reader, objective):
        if _is_subtracted(reader, term):
            domain += term.domain
        else:
            g.append(term)
    return sum(g[1:], g[0]) if g else cp.Constant(0.0), domain


def _is_subtracted(reader: Reader, term: cp.Expression) -> bool:
    return reader.trusts(term) and term.is_concave() and not term.is_convex()


def terms(reader: Reader, total: cp.Expression) -> Iterator[cp.Expression]:
    """Scalars that add up to `total`. Each is affine, or one atom with weights of one sign."""
    for weights, atom in _weighted_atoms(reader, np.ones(1), total):
        for part in (np.maximum(weights, 0), np.minimum(weights, 0)):
            if part.any() and (part == part[0]).all():
                yield cp.sum(atom) if part[0] == 1 else float(part[0]) * cp.sum(atom)
            elif part.any():
                yield cp.sum(cp.multiply(part.reshape(atom.shape, order="F"), atom))


def _weighted_atoms(
    reader: Reader, weights: Array, expression: cp.Expression
) -> Iterator[tuple[Array, cp.Expression]]:
    """Carries the weights of an expression's entries down through its linear atoms."""
    args = expression.args
    varying = [k for k, arg in enumerate(args) if reader.traits(arg) & VARIABLE]
    if isinstance(expression, AddExpression) and all(a.shape == expression.shape for a in args):
        for arg in args:
            yield from _weighted_atoms(reader, weights, arg)
    elif isinstance(expression, NegExpression):
        yield from _weighted_atoms(reader, -weights, args[0])
    elif (
        len(varying) == 2
        and args[0] is args[1]
        and (squares := _as_squares(expression)) is not None
    ):
        yield weights, squares
    elif isinstance(expression, QuadForm) and varying == [0] and not expression.is_dcp():
        # x'Px = x'(P + s I)x - s x'x, and Gershgorin's s makes the first term convex.
        matrix = sp.csr_array(_value(reader, args[1]))
        shift = (abs(matrix).sum(axis=1) - abs(matrix.diagonal()) - matrix.diagonal()).max()
        identity = sp.eye_array(matrix.shape[0])
        yield weights, cp.quad_form(args[0], matrix + shift * identity, assume_PSD=True)
        yield -shift * weights, cp.sum_squares(args[0])
    elif (
        isinstance(expression, AffAtom)
        and expression.is_atom_affine()
        and not expression.is_affine()
    ):
        # At zero, with its constant arguments in place, the atom is its own offset.
        values = [
            np.zeros(a.shape) if k in varying else _value(reader, a) for k, a in enumerate(args)
        ]
        stand_ins = [
            cp.Variable(a.shape) if k in varying else cp.Constant(values[k])
            for k, a in enumerate(args)
        ]
        transposes = _cvxpy.gradients(expression.copy(stand_ins), values)
        for k in varying:
            yield from _weighted_atoms(reader, flat(transposes[k] @ weights), args[k])
        yield weights, cp.Constant(expression.copy([cp.Constant(v) for v in values]).value)
    else:
        yield weights, expression


def _value(reader: Reader, constant: cp.Expression) -> Array:
    """The model is compiled again when a Parameter in it changes, since the split may."""
    if not reader.is_number(constant):
        reader.setting(constant)
    return constant.value


def _as_squares(product: cp.Expression) -> cp.Expression | None:
    """x * x or x @ x, by an atom whose curvature CVXPY knows."""
    if isinstance(product, cp.multiply):
        return cp.square(product.args[0])
    is_inner = isinstance(product, MulExpression) and product.args[0].ndim == 1
    return cp.sum_squares(product.args[0]) if is_inner else None
