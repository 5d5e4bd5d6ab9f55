"""One pass over a model: what is in it, and whether it is fit to be read."""

from __future__ import annotations

import sys
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.elementwise.power import Power, PowerApprox
from cvxpy.atoms.matrix_frac import MatrixFrac
from cvxpy.atoms.pnorm import Pnorm
from cvxpy.atoms.prod import Prod
from cvxpy.atoms.quad_form import QuadForm
from cvxpy.atoms.suppfunc import SuppFuncAtom
from cvxpy.transforms import indicator

from .. import _cvxpy
from .._errors import ModelError, quote
from .._tape.forms import dense
from .._tape.operations import of_atom
from ..atoms._base import OwnAtom
from ..atoms._function import Function
from . import claims

# What an expression has in it, as bits.
VARIABLE = 1
PARAMETER = 2
CURVED = 4  # an atom that is not affine
KINK = 8  # an atom that is not smooth
STEP = 16  # an atom that is piecewise constant
MISSIGNED = 32  # an atom such as x**3, of which what CVXPY says holds for x >= 0 only
LOOSE = 64  # an atom whose epigraph only a solve can make tight
NOT_DCP = 128  # a product of variables, or a wave. Without this bit only CVXPY can tell.
NOT_DQCP = 256  # such a term, added to another that varies
COMPLEX = 512
NO_CONES = 1024  # an atom that no conic solver takes, whatever its curvature
USER_CODE = 2048  # a function of the user's

_UNDISCIPLINED = MISSIGNED | NOT_DCP | NOT_DQCP

STEP_ATOMS = (cp.ceil, cp.floor, cp.sign, cp.length)
TOO_DEEP = (
    "An expression is nested too deeply. Build sums with cp.sum or +, and give the stages of a "
    "long recursion their own variables and equality constraints."
)
_DEEPEST = 2000  # CVXPY's own recursion would overflow the C stack not far beyond this
_FRAMES = 10
_SMALL_MATRIX = 12  # up to this order, a semidefinite cone costs less than the rest of a step
_TIED = (cp.abs, cp.norm1, cp.norm_inf, cp.max, cp.min, cp.maximum, cp.minimum, cp.cummax, Pnorm)
_SMOOTH = (  # beside those that are one operation
    *(_cvxpy.Huber, cp.cumprod, cp.one_minus_pos, cp.log_sum_exp, cp.quad_over_lin, QuadForm),
    *(Power, Prod, cp.kl_div, cp.rel_entr, cp.xexp, cp.log_det, cp.tr_inv, MatrixFrac),
    *(cp.gmatmul, cp.eye_minus_inv),
)
# CVXPY calls these increasing, whatever the sign of their argument.
_INCREASING_IF_POSITIVE = (cp.xexp, cp.cumprod, cp.pf_eigenvalue, cp.eye_minus_inv)


@cache
def _own_traits(kind: type) -> int:
    if issubclass(kind, (cp.nlp.sin, cp.nlp.cos)):
        return CURVED | NOT_DCP
    if issubclass(kind, OwnAtom) and not _cvxpy.has_conic_form(kind):
        return CURVED | NO_CONES | (USER_CODE if issubclass(kind, Function) else 0)
    if issubclass(kind, _SMOOTH) or of_atom(kind):
        return CURVED
    if issubclass(kind, AffAtom):
        return 0
    if issubclass(kind, STEP_ATOMS):
        return CURVED | KINK | STEP
    return CURVED | KINK | (0 if issubclass(kind, _TIED) else LOOSE)


def _broken_rules(atom: Atom, below: int) -> int:
    """Of an atom with several arguments that vary."""
    if type(atom) is AddExpression:
        return NOT_DQCP if below & NOT_DCP else 0
    return NOT_DCP if type(atom) in (cp.multiply, MulExpression, DivExpression) else 0


def is_restricted_power(atom: cp.Expression) -> bool:
    """Whether CVXPY takes this polynomial to be defined for a nonnegative base only."""
    p = atom.p.value
    is_uneven = isinstance(atom, PowerApprox) or (p is not None and p % 2)
    return bool(is_uneven and _is_whole_from_three(p))


def _is_whole_from_three(p: Any) -> bool:
    """Without the powers of two, whose monotonicity CVXPY gives for either sign."""
    return bool(p is not None and p > 2 and p % 1 == 0 and int(p) & (int(p) - 1))


class Survey:
    """The variables, Parameters and traits of some expressions and constraints.

    As in CVXPY, leaves with one id are one leaf. `twins` has the objects beyond the first.
    """

    def __init__(self, roots: Iterable[cp.Expression | cp.Constraint]) -> None:
        self._leaves: dict[int, Any] = {}
        self._twins: list[Any] = []
        self._nonlinear: list[cp.Expression] = []  # each node after its arguments
        self.restricted_powers: list[cp.Expression] = []
        self.signed_constants: list[cp.Expression] = []  # whose signs only their values can confirm
        self.small_forms: list[QuadForm] = []
        self.found = self.depth = 0
        self.entries = 0  # of the data
        self._columns: Counter[int] = Counter()  # that each matrix divides, in matrix_frac
        self._traits: dict[int, int] = {}
        self._seen: list[object] = []  # an id is only good while its object lives
        for root in roots:
            self.found |= self.traits(root)
        # Later calls of `traits` meet leaves that are not the user's.
        leaves, self.twins = self._leaves.values(), tuple(self._twins)
        self.nonlinear = tuple(self._nonlinear)
        self.variables = tuple(leaf for leaf in leaves if isinstance(leaf, cp.Variable))
        self.parameters = tuple(leaf for leaf in leaves if isinstance(leaf, cp.Parameter))
        _cvxpy.reserve_ids(max(self._leaves, default=0) + 1)  # they may be from another process

    def __len__(self) -> int:
        """The number of nodes."""
        return len(self._seen)

    @contextmanager
    def headroom(self) -> Iterator[None]:
        """Room on the stack to walk these expressions, which takes several frames a level."""
        limit, frames = sys.getrecursionlimit(), _FRAMES * self.depth
        if 2 * frames <= limit:
            yield
            return
        sys.setrecursionlimit(limit + frames)
        try:
            yield
        finally:
            sys.setrecursionlimit(limit)

    def deserves_cone(self, matrix: cp.Expression) -> bool:
        """Whether this argument of a smooth function is small, and may be singular at a solution.

        The cone is the better model of that edge. A likelihood has enough samples to keep off it.
        """
        return self._columns[id(matrix)] < matrix.shape[0] <= _SMALL_MATRIX

    def traits(self, node: cp.Expression, depth: int = 0) -> int:
        traits = self._traits.get(id(node))
        if traits is not None:
            return traits
        if depth > self.depth:
            self.depth = depth
            if depth > _DEEPEST:
                raise ModelError(TOO_DEEP)
        traits = varying = 0
        for arg in node.args:
            if isinstance(arg, list):  # the constraints of a nested problem
                for constraint in arg:
                    traits |= self.traits(constraint, depth + 1)
            else:
                found = self.traits(arg, depth + 1)
                traits, varying = traits | found, varying + (found & VARIABLE)
        if isinstance(node, Atom):
            traits |= self._atom(node, traits)
            if varying > 1:
                traits |= _broken_rules(node, traits)
        elif isinstance(node, cp.Constant):
            traits = self._constant(node)
        elif isinstance(node, cp.Variable):
            traits = self._variable(node)
        elif isinstance(node, cp.Parameter):
            traits = PARAMETER | self._leaf(node)
            self.entries += node.size
        elif isinstance(node, cp.Expression):
            traits |= CURVED | KINK | LOOSE
            self._nonlinear.append(node)
            if isinstance(node, indicator) and (
                traits & NOT_DCP or not all(part.is_dcp() for part in node.args)
            ):
                traits |= _UNDISCIPLINED
        self._traits[id(node)] = traits
        self._seen.append(node)
        return traits

    def _atom(self, atom: Atom, below: int) -> int:
        kind: type = type(atom)
        traits = _own_traits(kind)
        if not traits:
            if isinstance(atom, DivExpression) and self._traits[id(atom.args[1])] & VARIABLE:
                divisor = atom.args[1]  # across whose zero the quotient is not monotone
                return (
                    0 if atom.size > 1 or divisor.is_nonneg() or divisor.is_nonpos() else NOT_DQCP
                )
            return 0
        for setting in hidden_parameters(atom):
            below |= self.traits(setting)
        if not below & VARIABLE:
            if isinstance(atom, claims.SIGNED_IN_DOMAIN):
                self.signed_constants.append(atom)
            return below & PARAMETER | traits & USER_CODE
        self._nonlinear.append(atom)
        if isinstance(atom, Power):
            traits |= self._power(atom, below)
        elif isinstance(atom, Pnorm) and atom.p != 2:
            traits |= LOOSE
        elif isinstance(atom, (MatrixFrac, cp.log_det, cp.tr_inv)):
            matrix = atom.args[-1]
            if isinstance(atom, MatrixFrac) and matrix.size:
                self._columns[id(matrix)] += atom.args[0].size // matrix.shape[0]
            traits |= LOOSE if matrix.shape[0] <= _SMALL_MATRIX else 0
        elif isinstance(atom, QuadForm) and claims.is_small(atom):
            self.small_forms.append(atom)
        elif isinstance(atom, _INCREASING_IF_POSITIVE):
            traits |= _UNDISCIPLINED if below & MISSIGNED or not atom.args[0].is_nonneg() else 0
        elif isinstance(atom, SuppFuncAtom) and not atom.args[0].is_affine():
            traits |= _UNDISCIPLINED
        return traits | below

    def _power(self, atom: Power, below: int) -> int:
        p, is_fixed = atom.p.value, isinstance(atom.p, cp.Constant)
        takes_either_sign = not is_fixed or (p < -1 and p % 1 == 0) or _is_whole_from_three(p)
        if not takes_either_sign or atom.args[0].is_nonneg():
            return 0
        if not is_fixed:
            return _UNDISCIPLINED
        if is_restricted_power(atom):
            self.restricted_powers.append(atom)
        elif p > 0 and below & CURVED:  # an even power is called increasing, and has no domain
            return _UNDISCIPLINED
        return MISSIGNED

    def _constant(self, constant: cp.Constant) -> int:
        value = constant.value
        entries = value if type(value) is np.ndarray or not sp.issparse(value) else value.data
        if entries != entries if entries.size == 1 else np.isnan(entries).any():
            raise ModelError(
                f"The data {quote(constant)} holds NaN. Replace or drop those entries."
            )
        self.entries += entries.size
        return COMPLEX if entries.dtype.kind == "c" else 0

    def _variable(self, variable: cp.Variable) -> int:
        if variable.attributes["integer"] or variable.attributes["boolean"]:
            raise ModelError(
                f"The variable {variable.name()} is integer or boolean, and cvxprox solves "
                "continuous problems. Relax it, or use a mixed-integer solver."
            )
        traits = VARIABLE | self._leaf(variable)
        for bound in variable.bounds or ():
            if isinstance(bound, cp.Expression):
                self.traits(bound)
        return traits

    def _leaf(self, leaf: Any) -> int:
        first = self._leaves.setdefault(leaf.id, leaf)
        if first is not leaf:
            kept, twin = (first, leaf) if _stands_for(first, leaf) else (leaf, first)
            if not _stands_for(kept, twin):
                raise ModelError(
                    f"{first.name()} and {leaf.name()} have one id, which makes them the same to "
                    "CVXPY, but their shapes or attributes differ. Build the model in one process."
                )
            self._leaves[leaf.id] = kept
            self._twins.append(twin)
        return COMPLEX if leaf.is_complex() else 0


def _stands_for(leaf: Any, other: Any) -> bool:
    """Whether `other` is the same kind of leaf, with the same attributes or with none."""

    def same(a: Any, b: Any) -> bool:
        if isinstance(a, (list, tuple)) and isinstance(b, (list, tuple)):
            return len(a) == len(b) and all(map(same, a, b))
        if isinstance(a, cp.Expression) or isinstance(b, cp.Expression):
            return str(a) == str(b)
        return np.array_equal(dense(a), dense(b))

    return (
        isinstance(leaf, cp.Variable) == isinstance(other, cp.Variable)
        and leaf.shape == other.shape
        and leaf.is_complex() == other.is_complex()
        and (
            all(value is None or value is False for value in other.attributes.values())
            or all(same(value, other.attributes[name]) for name, value in leaf.attributes.items())
        )
    )


def hidden_parameters(atom: cp.Expression) -> list[cp.Parameter]:
    """The Parameters of an atom that are not among its arguments, such as an exponent."""
    settings = [atom.__dict__.get(name) for name in ("p", "M", "f", "A")]
    return [
        parameter
        for setting in settings
        if isinstance(setting, cp.Expression) and not isinstance(setting, cp.Constant)
        for parameter in setting.parameters()
    ]
