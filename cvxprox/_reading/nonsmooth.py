"""Rules for atoms with kinks: as exact cones where the polarity allows, and else on the tape."""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.elementwise.power import Power
from cvxpy.atoms.geo_mean import GeoMean
from cvxpy.atoms.matrix_frac import MatrixFrac
from cvxpy.atoms.pnorm import Pnorm
from cvxpy.atoms.quad_form import QuadForm
from cvxpy.transforms.partial_optimize import PartialProblem

from .. import _cvxpy
from .._cones import SecondOrder
from .._errors import ModelError, quote
from .._linalg.sparse import Array
from .._tape import operations as ops
from .._tape.forms import Form
from .constraints import impose, impose_semidefinite, impose_symmetry, interleave
from .linear import lines, total
from .opaque import opaque
from .reader import Mode, Reader, Rules
from .smooth import is_quadratic, keep_positive, scan, smooth_rule
from .survey import CURVED, LOOSE, PARAMETER, STEP_ATOMS, VARIABLE, hidden_parameters

_KINKED = Rules()
_SPECTRAL = (cp.lambda_max, cp.sigma_max, cp.normNuc)


def nonlinear(reader: Reader, atom: Any, polarity: int) -> Form:
    """The rule for every atom that is not in the table of linear ones."""
    smooth, kinked = smooth_rule(type(atom)), _KINKED.get(type(atom))
    if isinstance(atom, cp.quad_over_lin):
        _note_divisor(reader, atom.args[1])
    if (
        isinstance(atom, MatrixFrac)
        and polarity > 0
        and not reader.disciplined
        and reader.survey.deserves_cone(atom.args[1])
    ):
        return _epigraph(reader, atom, polarity)  # which, unlike the formula, holds on that edge
    if reader.mode is not Mode.CONIC:
        return (smooth or kinked or _other)(reader, atom, polarity)
    if smooth and is_quadratic(reader, atom):
        if polarity:  # only affine atoms lie between this one and the objective
            return smooth(reader, atom, 0)
        if isinstance(atom, Power) or (
            isinstance(atom, cp.quad_over_lin) and reader.is_number(atom.args[1])
        ):
            return _squares(reader, atom)
    if isinstance(atom, _cvxpy.Huber):  # whose square stays one in the objective
        return _epigraph(reader, atom, polarity)
    return kinked(reader, atom, 0) if kinked else _epigraph(reader, atom, 0)


def _note_divisor(reader: Reader, divisor: cp.Expression) -> None:
    """A constant divisor of squares has no row to keep it positive, so it is checked instead."""
    known = reader.is_number(divisor) and divisor.value > 0
    if not (known or reader.traits(divisor) & VARIABLE):
        reader.builder.divisors.append((divisor, True))


def _is_exact(reader: Reader, sense: int) -> bool:
    """Whether a convex atom of polarity `sense` may be replaced by its epigraph."""
    return reader.mode is Mode.CONIC or sense > 0


def _mean_has_cones(reader: Reader, polarity: int) -> bool:
    """Such cones add entries of any sizes together, and lose the small ones to rounding.

    The smooth reading of a convex model is the second opinion on its cones, and so has none.
    """
    return reader.mode is Mode.CONIC or (polarity < 0 and not reader.disciplined)


def _largest(reader: Reader, atom: Any, pieces: Form, size: int, sense: int) -> Form:
    """The largest of each of `size` equal runs of `pieces`."""
    builder, length = reader.builder, pieces.size // size
    if reader.mode is Mode.POINTWISE or (sense < 0 and reader.mode is Mode.SMOOTH):
        return builder.reduce(ops.Maximum, pieces, size, length)
    top = builder.tie(ops.Maximum, pieces, size, length)
    builder.constrain(pieces - top.take(np.arange(size).repeat(length)), atom)
    if not _is_exact(reader, sense):
        # Wanted in both directions: top >= max is exact, and top <= max is a concave constraint.
        builder.constrain(top - builder.reduce(ops.Maximum, pieces, size, length), atom)
    return top


def _signed(reader: Reader, arg: cp.Expression, sign: int, sense: int) -> Form:
    """sign * arg, as a piece of a maximum of polarity `sense`."""
    is_loose = sense < 0 and reader.traits(arg) & LOOSE
    if is_loose and not (reader.trusts(arg) and (sign * arg).is_convex()):
        sense = 0  # nothing would tighten the epigraph of a piece that seems not to be the largest
    return reader.read(arg, sign * sense * (reader.mode is Mode.SMOOTH)).scaled(sign)


def _both_signs(reader: Reader, arg: cp.Expression, sense: int) -> Form:
    """Each entry of `arg`, followed by its negative."""
    side = reader.sign(arg) if reader.traits(arg) & CURVED else 0
    signs = (side, side) if side else (1, -1)
    return interleave([_signed(reader, arg, sign, sense) for sign in signs])


def _magnitudes(reader: Reader, atom: Any, sense: int) -> Form:
    arg = atom.args[0]
    if reader.sign(arg):
        return _signed(reader, arg, reader.sign(arg), sense)
    return _largest(reader, atom, _both_signs(reader, arg, sense), arg.size, sense)


@_KINKED(cp.abs)
def _abs(reader: Reader, atom: Any, polarity: int) -> Form:
    return _magnitudes(reader, atom, polarity)


@_KINKED(cp.norm1)
def _norm1(reader: Reader, atom: Any, polarity: int) -> Form:
    return total(_magnitudes(reader, atom, polarity), reader.runs(atom))


@_KINKED(cp.norm_inf)
def _norm_inf(reader: Reader, atom: Any, polarity: int) -> Form:
    entries = 2 * reader.runs(atom)[:, :, None] + np.arange(2)
    pieces = _both_signs(reader, atom.args[0], polarity).take(entries.ravel())
    return _largest(reader, atom, pieces, atom.size, polarity)


@_KINKED(cp.max, cp.min)
def _extreme_entry(reader: Reader, atom: Any, polarity: int) -> Form:
    sign = 1 if isinstance(atom, cp.max) else -1
    pieces = _signed(reader, atom.args[0], sign, sign * polarity).take(reader.runs(atom).ravel())
    return _largest(reader, atom, pieces, atom.size, sign * polarity).scaled(sign)


@_KINKED(cp.maximum, cp.minimum)
def _extreme_argument(reader: Reader, atom: Any, polarity: int) -> Form:
    sign = 1 if isinstance(atom, cp.maximum) else -1
    pieces = [
        reader.broadcast(_signed(reader, arg, sign, sign * polarity), arg.shape, atom.shape)
        for arg in atom.args
    ]
    return _largest(reader, atom, interleave(pieces), atom.size, sign * polarity).scaled(sign)


@_KINKED(cp.cummax)
def _cummax(reader: Reader, atom: Any, polarity: int) -> Form:
    def larger(a: Form, b: Form) -> Form:
        return _largest(reader, atom, interleave([a, b]), a.size, polarity)

    return scan(_signed(reader, atom.args[0], 1, polarity), lines(reader, atom), atom, larger)


@_KINKED(Pnorm)
def _pnorm(reader: Reader, atom: Any, polarity: int) -> Form:
    builder, p, runs = reader.builder, float(atom.original_p), reader.runs(atom)
    if p > 1 and runs.shape[1] == 1:
        return _magnitudes(reader, atom, polarity)
    exact = _is_exact(reader, polarity) if p > 1 else _mean_has_cones(reader, polarity)
    if exact and p != 2 and (atom.axis is None or reader.mode is Mode.CONIC):
        return _epigraph(reader, atom, polarity)
    if p == 2 and not polarity and (top := _relaxed(reader, atom)):
        return top
    form = reader.argument(atom, 0, polarity)
    if p < 1:
        power = ops.ConcavePower if p > 0 else ops.PositivePower
        powers = builder.apply(power, keep_positive(reader, atom, 0, form), p)
        return builder.apply(ops.PositivePower, total(powers, runs), 1 / p)
    if exact and p == 2:
        size, length = runs.shape
        form = form.take(runs.ravel())
        norms = builder.tie(ops.Norm, form, size, length)
        builder.cone(SecondOrder, interleave([norms, form]), 1 + length, atom)
        return norms
    powers = builder.apply(ops.Square if p == 2 else ops.AbsolutePower, form, p)
    return builder.apply(ops.Root, total(powers, runs), p)


def _squares(reader: Reader, atom: Any) -> Form:
    """A sum of squares as a cone: |u|^2 <= t exactly when |(t - 1, 2 u)| <= t + 1."""
    single = isinstance(atom, Power)
    runs = np.arange(atom.size)[:, None] if single else reader.runs(atom)
    size, length = runs.shape
    form = reader.read(atom.args[0]).take(runs.ravel())
    sums = reader.builder.tie(ops.SumSquares, form, size, length)
    cones = interleave([sums + 1.0, sums - 1.0, form.scaled(2.0)])
    reader.builder.cone(SecondOrder, cones, 2 + length, atom)
    return sums if single else sums.scaled(1 / reader.setting(atom.args[1]))


@_KINKED(GeoMean)
def _geo_mean(reader: Reader, atom: Any, polarity: int) -> Form:
    if _mean_has_cones(reader, polarity):
        return _epigraph(reader, atom, polarity)
    builder, weights = reader.builder, _cvxpy.geometric_mean_weights(atom)
    runs = reader.runs(atom)[:, weights > 0]
    form = keep_positive(reader, atom, 0, reader.argument(atom, 0, polarity).take(runs.ravel()))
    logs = builder.apply(ops.Log, form).scaled(np.tile(weights[weights > 0], len(runs)))
    return builder.apply(ops.Exp, total(logs, np.arange(runs.size).reshape(runs.shape)))


@_KINKED(cp.dist_ratio)
def _dist_ratio(reader: Reader, atom: Any, polarity: int) -> Form:
    x, a, b = (cp.vec(arg, order="F") for arg in atom.args)
    if reader.disciplined:
        impose(reader, 2 * (b - a) @ x <= b @ b - a @ a)
    return reader.read(cp.norm(x - a) / cp.norm(x - b), polarity)


@_KINKED(cp.gen_lambda_max, cp.condition_number)
def _eigenvalue_ratio(reader: Reader, atom: Any, polarity: int) -> Form:
    """Both are the least t with A <= t B: for the condition number, B = s I with s I <= A."""
    if polarity <= 0:
        return _other(reader, atom, polarity)
    builder, order = reader.builder, atom.args[0].shape[0]
    matrix, ratio = reader.read(atom.args[0]), builder.free(1)
    if isinstance(atom, cp.gen_lambda_max):
        metric = floor = reader.read(atom.args[1])
    else:
        diagonal = (order + 1) * np.arange(order)
        metric = builder.free(1).take(0 * diagonal).placed(diagonal, matrix.size)
        impose_semidefinite(builder, matrix - metric, order, atom)
        floor = metric
    impose_semidefinite(builder, floor, order, atom)
    for arg in atom.args:
        impose_symmetry(reader, arg, atom)
    scaled = builder.product(reader.broadcast(ratio, (), (matrix.size,)), metric)
    impose_semidefinite(builder, scaled - matrix, order, atom)
    return ratio


@_KINKED(*STEP_ATOMS)
def _step(reader: Reader, atom: Any, polarity: int) -> Form:
    if not reader.disciplined:
        example = ", as sign(q) * abs(q)**p by cvxprox.atoms.signed_power(q, p)"
        raise ModelError(
            f"{quote(atom)} is piecewise constant, which only a DQCP model may be. "
            f"Replace it by a continuous expression{example * isinstance(atom, cp.sign)}."
        )
    form, evaluate = reader.read(atom.args[0]), atom.numeric
    values: Callable[[Array], Array] = lambda u: np.broadcast_to(evaluate([u]), u.shape)  # noqa: E731
    steps = reader.builder.frozen(ops.Evaluation, form, form.size, values)
    return steps.take(np.arange(atom.size))


def _other(reader: Reader, atom: Any, polarity: int) -> Form:
    """Eigenvalues, sorted sums and the like: CVXPY knows their cones and their gradients."""
    is_atom = hasattr(atom, "is_atom_convex")
    convex = atom.is_atom_convex() if is_atom else atom.is_convex()
    concave = atom.is_atom_concave() if is_atom else atom.is_concave()
    sense = polarity if convex else -polarity if concave else -1
    if sense > 0:
        return _epigraph(reader, atom, polarity)
    two_sided = sense == 0 and reader.mode is Mode.SMOOTH
    if two_sided and isinstance(atom, _SPECTRAL) and (top := _relaxed(reader, atom)):
        return top
    value = opaque(reader, atom, polarity)
    if two_sided and isinstance(atom, (cp.sum_largest, cp.dotsort)):
        top = _epigraph(reader, atom, 0)  # wanted in both directions, as in `_largest`
        reader.builder.constrain(top - value, atom)
        return top
    return value


def _relaxed(reader: Reader, atom: Any) -> Form | None:
    """Notes a convex atom that has no polarity. Returns its epigraph if the recipe asks for it."""
    builder = reader.builder
    if reader.mode is not Mode.SMOOTH:
        return None
    builder.two_sided.append(atom)
    if builder.tops is None:
        return None
    builder.tops[id(atom)] = _epigraph(reader, atom, 0)
    return builder.tops[id(atom)]


def _epigraph(reader: Reader, atom: Any, polarity: int) -> Form:
    """CVXPY's cones for an atom, over arguments that may be anything."""
    if isinstance(atom, PartialProblem):
        expression, constraints = atom.args[0].objective.expr, atom.args[0].constraints
    elif _cvxpy.has_conic_form(type(atom)):
        args = [_stand_in(reader, atom, k, polarity) for k in range(len(atom.args))]
        baked = hidden_parameters(atom) if not isinstance(atom, _cvxpy.Huber) else []
        if isinstance(atom, QuadForm) and reader.traits(atom.args[1]) & PARAMETER:
            baked = atom.args[1].parameters()
        if isinstance(atom, cp.tr_inv):  # CVXPY's value needs what its cones leave out
            impose_symmetry(reader, atom.args[0], atom)
        for parameter in baked:
            reader.builder.guard(parameter)
        try:
            expression, constraints = _cvxpy.conic_form(atom, args)
        except (ValueError, NotImplementedError) as error:
            raise ModelError(f"CVXPY has no cones for {quote(atom)}: {error}") from error
    else:
        raise ModelError(f"cvxprox cannot handle {quote(atom)}. Rewrite it with other atoms.")
    for constraint in constraints:
        impose(reader, constraint, origin=atom)
    return reader.read(expression, polarity)


def _stand_in(reader: Reader, atom: Any, position: int, polarity: int) -> Any:
    """A variable that is read as this argument.

    CVXPY's cones take affine arguments only, and some trip over the value that an argument holds.
    """
    arg = atom.args[position]
    if not isinstance(arg, cp.Expression) or not reader.traits(arg) & VARIABLE:
        return arg
    stand_in = cp.Variable(arg.shape, symmetric=arg.ndim > 1 and arg.is_symmetric())
    return reader.bind(stand_in, reader.argument(atom, position, polarity))
