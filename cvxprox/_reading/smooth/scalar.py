"""Rules for smooth atoms that are made of functions of single numbers."""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.elementwise.power import Power
from cvxpy.atoms.pnorm import Pnorm
from cvxpy.atoms.prod import Prod
from cvxpy.atoms.quad_form import QuadForm

from ..._cvxpy import Huber
from ..._linalg.sparse import Array
from ..._tape import operations as ops
from ..._tape.forms import Form, stack
from ..linear import lines, nonzeros, total
from ..reader import Mode, Reader, Rules
from ..survey import VARIABLE, is_restricted_power

SMOOTH = Rules()


def keep_positive(reader: Reader, atom: Any, position: int, form: Form, steep: bool = True) -> Form:
    """Adds the domain form >= 0, unless that argument cannot be negative anyway."""
    if form.degree <= 1 or reader.sign(atom.args[position]) <= 0:
        reader.builder.domain(form, atom, steep)
    return form


def elementwise(reader: Reader, atom: Any, polarity: int) -> Form:
    """The rule for every atom that is one operation."""
    operation = ops.of_atom(type(atom))
    assert operation
    forms = [reader.argument(atom, k, polarity) for k in range(len(atom.args))]
    form, (low, high) = forms[0], operation.domain
    if high < np.inf:
        reader.builder.domain(stack([form - low, -form + high]), atom, steep=True)
    elif low > -np.inf:
        keep_positive(reader, atom, 0, form - low if low else form)
    if len(forms) == 1:
        return reader.builder.apply(operation, form)
    left, right = map(reader.broadcast, forms, [arg.shape for arg in atom.args], [atom.shape] * 2)
    return reader.builder.combine(operation, left, right)


def needs_nonnegative_base(atom: Power, disciplined: bool) -> bool:
    p = float(atom.p.value)
    restricted = disciplined and (p < 0 or is_restricted_power(atom))
    return p % 1 != 0 or p == -1 or restricted  # x**-1 is CVXPY's inv_pos


@SMOOTH(Power)
def _power(reader: Reader, atom: Any, polarity: int) -> Form:
    builder, base = reader.builder, atom.args[0]
    p = float(reader.setting(atom.p)[0])
    if p == 0:
        reader.keep_domains(base)
        return Form.constant(np.ones(atom.size))
    if p == 1:
        return reader.read(base, polarity)
    if p == 2 and isinstance(base, Pnorm) and base.p == 2:
        return total(
            builder.apply(ops.Square, reader.argument(base, 0, polarity)), reader.runs(base)
        )
    if (
        p > 1
        and p != 2
        and isinstance(base, cp.abs)
        and reader.disciplined
        and base.args[0].is_affine()
    ):
        return builder.apply(ops.AbsolutePower, reader.read(base.args[0]), p)
    positive = needs_nonnegative_base(atom, reader.disciplined)
    if polarity and reader.mode is Mode.SMOOTH:
        side = 1 if positive or (p > 0 and p % 2) else reader.sign(base)
        form = reader.read(base, polarity * int(np.sign(p)) * (abs(side) if p % 2 else side))
    else:
        form = reader.read(base)
    if positive:
        operation = ops.SubquadraticPower if 1 < p < 2 else ops.PositivePower
        if 0 < p < 1 and reader.mode is Mode.SMOOTH:
            squares = p >= 0.5 and form.degree > 1 and reader.sign(base) > 0
            operation = ops.RootOfSquares if squares else ops.ConcavePower
        return builder.apply(operation, keep_positive(reader, atom, 0, form, p < 1), p)
    return builder.apply(ops.Square if p == 2 else ops.IntegerPower, form, p)


@SMOOTH(Huber)
def _huber(reader: Reader, atom: Any, polarity: int) -> Form:
    form = reader.argument(atom, 0, polarity)
    return reader.builder.apply(ops.Huber, form, reader.setting(atom.M)[0])


@SMOOTH(cp.xexp)
def _xexp(reader: Reader, atom: Any, polarity: int) -> Form:
    form = reader.argument(atom, 0, polarity * (reader.sign(atom.args[0]) > 0))
    return reader.builder.product(form, reader.builder.apply(ops.Exp, form))


@SMOOTH(cp.one_minus_pos)
def _one_minus(reader: Reader, atom: Any, polarity: int) -> Form:
    form = reader.read(atom.args[0])
    keep_positive(reader, atom, 0, form, steep=False)
    reader.builder.domain(-form + 1.0, atom, steep=False)
    return -form + 1.0


@SMOOTH(cp.rel_entr, cp.kl_div)
def _relative_entropy(reader: Reader, atom: Any, polarity: int) -> Form:
    builder = reader.builder
    x, y = (
        reader.broadcast(
            keep_positive(reader, atom, k, reader.argument(atom, k, polarity)),
            arg.shape,
            atom.shape,
        )
        for k, arg in enumerate(atom.args)
    )
    entropy = -(builder.apply(ops.Entropy, x) + builder.product(x, builder.apply(ops.Log, y)))
    return entropy - x + y if isinstance(atom, cp.kl_div) else entropy


@SMOOTH(cp.quad_over_lin)
def _quad_over_lin(reader: Reader, atom: Any, polarity: int) -> Form:
    builder = reader.builder
    squares = total(
        builder.apply(ops.Square, reader.argument(atom, 0, polarity)), reader.runs(atom)
    )
    if reader.is_number(atom.args[1]):
        return squares.scaled(1 / reader.setting(atom.args[1]))
    divisor = keep_positive(reader, atom, 1, reader.argument(atom, 1, polarity))
    inverse = builder.apply(ops.PositivePower, divisor, -1)
    return builder.product(squares, reader.broadcast(inverse, (), (squares.size,)))


@SMOOTH(QuadForm)
def _quad_form(reader: Reader, atom: Any, polarity: int) -> Form:
    builder, matrix = reader.builder, atom.args[1]
    x = reader.read(atom.args[0])
    x = builder.shared(x, x.size * x.size)
    if reader.is_number(matrix):
        image = x.mapped(*nonzeros(reader.number(matrix), matrix.shape), x.size)
    else:
        entries = reader.read(matrix)
        used = np.unique(entries.row)
        col, row = np.divmod(used, x.size)
        image = builder.product(entries.take(used), x.take(col)).summed(row, x.size)
    # Lifting either factor would hide the matrix's definiteness from the subproblem.
    return total(builder.product(x, image, lift=False), np.arange(x.size)[None])


@SMOOTH(cp.log_sum_exp)
def _log_sum_exp(reader: Reader, atom: Any, polarity: int) -> Form:
    builder, runs = reader.builder, reader.runs(atom)
    size, length = runs.shape
    form = builder.narrowed(reader.argument(atom, 0, polarity).take(runs.ravel()))
    owner = np.arange(size).repeat(length)
    # Any shift is exact, and this one cannot overflow.
    peak = builder.frozen(ops.Maximum, form, size, length)
    terms = builder.record(ops.ShiftedExp, form - peak.take(owner), form.width, length)
    return builder.apply(ops.LogOfSum, terms.summed(owner, size)) + peak


@SMOOTH(Prod)
def _prod(reader: Reader, atom: Any, polarity: int) -> Form:
    form, runs = reader.read(atom.args[0]), reader.runs(atom)
    while runs.shape[1] > 1:
        size, half = len(runs), runs.shape[1] // 2
        left, right, odd = runs[:, :half], runs[:, half : 2 * half], runs[:, 2 * half :]
        pairs = reader.builder.product(form.take(left.ravel("F")), form.take(right.ravel("F")))
        form = stack([pairs, form.take(odd.ravel("F"))])
        runs = np.arange(form.size).reshape(size, -1, order="F")
    return form.take(runs.ravel())


@SMOOTH(cp.cumprod)
def _cumprod(reader: Reader, atom: Any, polarity: int) -> Form:
    return scan(reader.read(atom.args[0]), lines(reader, atom), atom, reader.builder.product)


def scan(form: Form, runs: Array, atom: Any, combine: Callable[[Form, Form], Form]) -> Form:
    """A cumulative atom along each row of `runs`, in about log2 of their length rounds."""
    reach = 1
    while reach < runs.shape[1]:
        later, earlier = runs[:, reach:].ravel(), runs[:, :-reach].ravel()
        source = np.arange(form.size)
        source[later] = form.size + np.arange(len(later))
        form = stack([form, combine(form.take(later), form.take(earlier))]).take(source)
        reach *= 2
    return form.take(runs[0]) if atom.axis is None else form


def is_quadratic(reader: Reader, atom: Any) -> bool:
    """Whether this atom is a quadratic function of its first argument."""
    if isinstance(atom, Power):
        return bool(atom.p.value == 2) and not isinstance(atom.args[0], Pnorm)
    if isinstance(atom, cp.quad_over_lin):
        return not reader.traits(atom.args[1]) & VARIABLE
    return isinstance(atom, QuadForm)
