"""Rules for the atoms that move, add and multiply entries."""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.atoms.affine.concatenate import Concatenate
from cvxpy.atoms.affine.diag import diag_mat, diag_vec
from cvxpy.atoms.affine.hstack import Hstack
from cvxpy.atoms.affine.index import index, special_index
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.affine.trace import Trace
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.affine.vstack import Vstack
from cvxpy.atoms.affine.wraps import Wrap

from .._errors import ModelError, quote
from .._linalg.sparse import Array
from .._tape import operations as ops
from .._tape.forms import Form, add, flat, numbered, stack
from .reader import LINEAR, Reader
from .survey import VARIABLE


@LINEAR(cp.Parameter)
def _parameter(reader: Reader, parameter: cp.Parameter, polarity: int) -> Form:
    if parameter.sparse_idx is None:
        return reader.builder.given(parameter, parameter.size)
    places = np.ravel_multi_index(parameter.sparse_idx, parameter.shape, order="F")
    return reader.builder.given(parameter, len(places)).placed(places, parameter.size)


@LINEAR(Wrap, cp.conj, cp.real)
def _same(reader: Reader, atom: Any, polarity: int) -> Form:
    return reader.read(atom.args[0], polarity)


@LINEAR(cp.imag)
def _zero(reader: Reader, atom: Any, polarity: int) -> Form:
    reader.keep_domains(*atom.args)
    return Form.constant(np.zeros(atom.size))


@LINEAR(NegExpression)
def _negation(reader: Reader, atom: Any, polarity: int) -> Form:
    return -reader.read(atom.args[0], -polarity)


@LINEAR(AddExpression)
def _addition(reader: Reader, atom: Any, polarity: int) -> Form:
    shape = atom.shape
    return add([reader.broadcast(reader.read(a, polarity), a.shape, shape) for a in atom.args])


@LINEAR(index, special_index)
def _index(reader: Reader, atom: Any, polarity: int) -> Form:
    arg, key = atom.args[0], atom.get_data()[-1]
    return reader.pick(reader.read(arg, polarity), reader.numbered(arg.shape)[key])


@LINEAR(Promote, cp.broadcast_to)
def _broadcast(reader: Reader, atom: Any, polarity: int) -> Form:
    return reader.broadcast(reader.read(atom.args[0], polarity), atom.args[0].shape, atom.shape)


@LINEAR(cp.reshape, cp.transpose, Hstack, Vstack, Concatenate, diag_mat, cp.upper_tri)
def _rearrangement(reader: Reader, atom: Any, polarity: int) -> Form:
    """The atom itself shows where entries go, when it is applied to their numbers."""
    firsts = np.cumsum([0] + [arg.size for arg in atom.args])
    moved = atom.numeric([numbered(a.shape, k) for a, k in zip(atom.args, firsts, strict=False)])
    form = stack([reader.read(arg, polarity) for arg in atom.args])
    return reader.pick(form, np.asarray(moved).astype(np.intp))


@LINEAR(diag_vec)
def _diagonal_matrix(reader: Reader, atom: Any, polarity: int) -> Form:
    form, order = reader.read(atom.args[0], polarity), atom.shape[0]
    first = atom.k * order if atom.k >= 0 else -atom.k
    return form.placed(first + (order + 1) * np.arange(form.size), atom.size)


@LINEAR(Sum)
def _sum(reader: Reader, atom: Any, polarity: int) -> Form:
    return total(reader.read(atom.args[0], polarity), reader.runs(atom))


def total(form: Form, runs: Array) -> Form:
    """The sum over each row of `runs`, which name every entry once."""
    owner = np.zeros(form.size, dtype=np.intp)
    if len(runs) > 1:
        owner[runs] = np.arange(len(runs))[:, None]
    return form.summed(owner, len(runs))


@LINEAR(Trace)
def _trace(reader: Reader, atom: Any, polarity: int) -> Form:
    runs = np.linalg.diagonal(reader.numbered(atom.args[0].shape)).reshape(atom.size, -1, order="F")
    diagonal = reader.read(atom.args[0], polarity).take(runs.ravel())
    return diagonal.summed(np.arange(atom.size).repeat(runs.shape[1]), atom.size)


def lines(reader: Reader, atom: Any) -> Array:
    """Each row holds the entries that a cumulative atom runs along."""
    entries = reader.numbered(atom.args[0].shape)
    if atom.axis is None or not entries.ndim:
        return entries.reshape(1, -1)
    return np.moveaxis(entries, atom.axis, -1).reshape(-1, entries.shape[atom.axis])


@LINEAR(cp.cumsum)
def _cumulative_sum(reader: Reader, atom: Any, polarity: int) -> Form:
    form, runs, builder = reader.read(atom.args[0], polarity), lines(reader, atom), reader.builder
    if atom.axis is None:
        form, runs = form.take(runs[0]), np.arange(form.size)[None]
    if builder.recurs(form, runs.shape[1]):
        # The triangle of ones would be dense; sums[k] - sums[k - 1] = form[k] is not.
        back = runs.ravel().argsort()
        sums = builder.tie(
            ops.Evaluation, form, form.size, lambda u: u[runs].cumsum(axis=1).ravel()[back]
        )
        before = sums.take(runs[:, :-1].ravel()).placed(runs[:, 1:].ravel(), form.size)
        builder.constrain(form + before - sums, None, equality=True)
        return sums
    later, earlier = np.tril_indices(runs.shape[1])
    return form.take(runs[:, earlier].ravel()).summed(runs[:, later].ravel(), form.size)


@LINEAR(cp.multiply)
def _multiply(reader: Reader, atom: Any, polarity: int) -> Form:
    left, right = atom.args
    if reader.is_number(right):
        left, right = right, left
    if reader.is_number(left):
        return _scaled(reader, atom, right, flat(reader.number(left)), polarity)
    left, right = _factors(reader, atom, polarity)
    shapes = [arg.shape for arg in atom.args]
    return reader.builder.product(
        reader.broadcast(left, shapes[0], atom.shape),
        reader.broadcast(right, shapes[1], atom.shape),
    )


@LINEAR(DivExpression)
def _divide(reader: Reader, atom: Any, polarity: int) -> Form:
    top, bottom = atom.args
    if reader.is_number(bottom):
        divisor = flat(bottom.value)
        if not divisor.all():
            raise ModelError(f"{quote(atom)} divides by zero. Check its data.")
        return _scaled(reader, atom, top, 1 / divisor, polarity)
    if not reader.traits(bottom) & VARIABLE:
        reader.builder.divisors.append((bottom, False))
    side = reader.sign(bottom) if reader.is_polarised(atom) else 0
    opposite = -polarity * abs(side) * reader.sign(top) if side else 0
    inverse = reader.builder.apply(ops.IntegerPower, reader.read(bottom, opposite), -1)
    inverse = reader.broadcast(inverse, bottom.shape, atom.shape)
    if reader.is_number(top) and top.shape == atom.shape:
        return inverse.scaled(flat(reader.number(top)))
    numerator = reader.broadcast(reader.read(top, polarity * side), top.shape, atom.shape)
    return reader.builder.product(numerator, inverse)


def _scaled(reader: Reader, atom: Any, arg: cp.Expression, factor: Array, polarity: int) -> Form:
    """`arg` times numbers, entry by entry."""
    is_polarised = polarity and reader.is_polarised(arg)
    if (
        arg.shape == atom.shape
        and not is_polarised
        and len(factor) in (1, atom.size)
        and (not polarity or factor.all())
    ):
        return reader.read(arg).scaled(factor)
    other = atom.args[arg is atom.args[0]]
    factor = flat(np.broadcast_to(factor.reshape(other.shape, order="F"), atom.shape))
    entries = np.broadcast_to(reader.numbered(arg.shape), atom.shape).ravel(order="F")
    return mapped(reader, arg, (np.arange(atom.size), entries, factor), atom.size, polarity)


def mapped(
    reader: Reader, arg: cp.Expression, matrix: tuple[Array, Array, Array], size: int, polarity: int
) -> Form:
    """A matrix of numbers, as triplets, times `arg`. Negative numbers reverse the polarity."""
    row, col, values = matrix
    if polarity and reader.is_polarised(arg):
        parts = [(values > 0, polarity), (values < 0, -polarity)]
    else:
        parts = [(values != 0, 0)]
    if not values.any():
        reader.read(arg, polarity)  # its domain holds all the same
    terms = [
        reader.builder.shared(reader.read(arg, sense), int(part.sum())).mapped(
            *(matrix if part.all() else (row[part], col[part], values[part])), size
        )
        for part, sense in parts
        if part.any()
    ]
    return add(terms) if terms else Form.constant(np.zeros(size))


def _factors(reader: Reader, atom: Any, polarity: int) -> tuple[Form, Form]:
    """Both arguments of a product, each with the polarity that the other's sign gives it."""
    left, right = (
        reader.read(arg, polarity and reader.is_polarised(arg) and polarity * reader.sign(other))
        for arg, other in (atom.args, atom.args[::-1])
    )
    return left, right


def _bilinear(reader: Reader, atom: Any, polarity: int, triples: list[Array]) -> Form:
    """Entry k of the atom is the sum of left[i] * right[j] over the `triples` (k, i, j)."""
    out, *entries = (part.ravel() for part in np.broadcast_arrays(*triples))
    for fixed in (0, 1):
        if reader.is_number(atom.args[fixed]):
            values = flat(reader.number(atom.args[fixed]))[entries[fixed]]
            matrix = (out, entries[1 - fixed], values)
            return mapped(reader, atom.args[1 - fixed], matrix, atom.size, polarity)
    left, right = _factors(reader, atom, polarity)
    products = reader.builder.product(reader.pick(left, entries[0]), reader.pick(right, entries[1]))
    return products.summed(out, atom.size)


def nonzeros(value: Any, shape: tuple[int, int]) -> tuple[Array, Array, Array]:
    """The triplets of a dense or sparse matrix of numbers, seen in this shape."""
    if sp.issparse(value):
        entries = sp.coo_array(value.reshape(shape))
        return entries.row.astype(np.intp), entries.col.astype(np.intp), entries.data.astype(float)
    value = np.asarray(value, dtype=float).reshape(shape)
    if value.all():
        rows, cols = map(np.arange, shape)
        return rows.repeat(len(cols)), np.tile(cols, len(rows)), value.ravel()
    row, col = value.nonzero()
    return row, col, value[row, col]


@LINEAR(MulExpression)
def _matrix_product(reader: Reader, atom: Any, polarity: int) -> Form:
    left, right = atom.args
    if not (left.ndim and right.ndim):
        return _multiply(reader, atom, polarity)
    left_shape = left.shape if left.ndim > 1 else (1, *left.shape)
    right_shape = right.shape if right.ndim > 1 else (*right.shape, 1)
    (m, inner), n = left_shape[-2:], right_shape[-1]
    if left.ndim > 2 or right.ndim > 2:
        batch = np.broadcast_shapes(left_shape[:-2], right_shape[:-2])
        out = numbered((*batch, m, n))[..., :, None, :]
        triples = [out, numbered(left_shape)[..., None], numbered(right_shape)[..., None, :, :]]
        return _bilinear(reader, atom, polarity, triples)
    if reader.is_number(left):
        i, k, values = nonzeros(reader.number(left), (m, inner))
        j, matrix = np.arange(n)[:, None], (i, k, values)
        if n != 1:
            matrix = ((i + m * j).ravel(), (k + inner * j).ravel(), np.tile(values, n))
        return mapped(reader, right, matrix, atom.size, polarity)
    if reader.is_number(right):
        k, j, values = nonzeros(reader.number(right), (inner, n))
        i = np.arange(m)[:, None]
        matrix = ((i + m * j).ravel(), (i + m * k).ravel(), np.tile(values, m))
        return mapped(reader, left, matrix, atom.size, polarity)
    # Only the entries of the left factor that have any terms take part.
    k, i = np.divmod(np.unique(_factors(reader, atom, polarity)[0].row), m)
    j = np.arange(n)[:, None]
    return _bilinear(reader, atom, polarity, [i + m * j, i + m * k, k + inner * j])


@LINEAR(cp.kron)
def _kronecker_product(reader: Reader, atom: Any, polarity: int) -> Form:
    left, right = (reader.numbered(arg.shape) for arg in atom.args)
    triples = [numbered(atom.shape), np.kron(left, right * 0 + 1), np.kron(left * 0 + 1, right)]
    return _bilinear(reader, atom, polarity, triples)


@LINEAR(cp.conv, cp.convolve)
def _convolution(reader: Reader, atom: Any, polarity: int) -> Form:
    i, j = np.arange(atom.args[0].size)[:, None], np.arange(atom.args[1].size)
    return _bilinear(reader, atom, polarity, [i + j, i, j])
