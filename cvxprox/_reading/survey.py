"""One pass over a model: what is in it, and whether it is fit to be read."""

from __future__ import annotations

import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cache

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.elementwise.power import Power
from cvxpy.atoms.pnorm import Pnorm
from cvxpy.atoms.quad_form import QuadForm

from .._errors import ModelError, quote

# What an expression has in it, as bits.
VARIABLE = 1
PARAMETER = 2
CURVED = 4  # an atom that is not affine
KINK = 8  # an atom that is not smooth
STEP = 16  # an atom that is piecewise constant
MISSIGNED = 32  # a power such as x**3, whose sign and curvature CVXPY gives for x >= 0 only
LOOSE = 64  # an atom whose epigraph only a solve can make tight
NOT_DCP = 128  # a product of variables, or a wave. Without this bit only CVXPY can tell.
NOT_DQCP = 256  # such a term, added to another that varies

STEP_ATOMS = (cp.ceil, cp.floor, cp.sign, cp.length)
TOO_DEEP = (
    "An expression is nested too deeply. Build sums with cp.sum or +, and give the stages of a "
    "long recursion their own variables and equality constraints."
)
_DEEPEST = 2000  # CVXPY's own recursion would overflow the C stack not far beyond this
_FRAMES = 10
_TIED = (cp.abs, cp.norm1, cp.norm_inf, cp.max, cp.min, cp.maximum, cp.minimum, cp.cummax, Pnorm)
_SMOOTH = (cp.huber, cp.cumprod, cp.one_minus_pos, cp.log_sum_exp, cp.quad_over_lin, QuadForm)
_SMOOTH_NAMES = (
    *("Power", "Prod", "entr", "exp", "kl_div", "log", "logistic", "rel_entr", "xexp"),
    *("asinh", "atanh", "normcdf", "sinh", "tan", "tanh"),
)


@cache
def _own_traits(kind: type) -> int:
    if kind in (cp.nlp.sin, cp.nlp.cos):
        return CURVED | NOT_DCP
    if issubclass(kind, _SMOOTH) or any(k.__name__ in _SMOOTH_NAMES for k in kind.__mro__):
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
    return bool(p is not None and p > 2 and p % 1 == 0 and int(p) & (int(p) - 1))


class Survey:
    """The variables, Parameters and traits of some expressions and constraints."""

    def __init__(self, roots: Iterable[cp.Expression | cp.Constraint]) -> None:
        self._variables: list[cp.Variable] = []
        self._parameters: list[cp.Parameter] = []
        self.restricted_powers: list[cp.Expression] = []
        self.complex = False
        self.found = self.depth = 0
        self._traits: dict[int, int] = {}
        self._seen: list[object] = []  # an id is only good while its object lives
        for root in roots:
            self.found |= self.traits(root)
        # Later calls of `traits` meet leaves that are not the user's.
        self.variables, self.parameters = tuple(self._variables), tuple(self._parameters)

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
            self._constant(node)
        elif isinstance(node, cp.Variable):
            traits = self._variable(node)
        elif isinstance(node, cp.Parameter):
            traits = PARAMETER
            self._parameters.append(node)
            self.complex |= node.is_complex()
        elif isinstance(node, cp.Expression):
            traits |= CURVED | KINK | LOOSE
        self._traits[id(node)] = traits
        self._seen.append(node)
        return traits

    def _atom(self, atom: Atom, below: int) -> int:
        kind: type = type(atom)
        traits = _own_traits(kind)
        if not traits:
            return 0
        for setting in hidden_parameters(atom):
            below |= self.traits(setting)
        if not below & VARIABLE:
            return below & PARAMETER
        if isinstance(atom, Power) and is_restricted_power(atom) and not atom.args[0].is_nonneg():
            self.restricted_powers.append(atom)
            traits |= MISSIGNED
        elif isinstance(atom, Pnorm) and atom.p != 2:
            traits |= LOOSE
        return traits | below

    def _constant(self, constant: cp.Constant) -> None:
        value = constant.value
        entries = value if type(value) is np.ndarray or not sp.issparse(value) else value.data
        if entries.dtype.kind == "c":
            self.complex = True
        if entries != entries if entries.size == 1 else np.isnan(entries).any():
            raise ModelError(
                f"The data {quote(constant)} holds NaN. Replace or drop those entries."
            )

    def _variable(self, variable: cp.Variable) -> int:
        if variable.attributes["integer"] or variable.attributes["boolean"]:
            raise ModelError(
                f"The variable {variable.name()} is integer or boolean, and cvxprox solves "
                "continuous problems. Relax it, or use a mixed-integer solver."
            )
        self._variables.append(variable)
        self.complex |= variable.is_complex()
        for bound in variable.bounds or ():
            if isinstance(bound, cp.Expression):
                self.traits(bound)
        return VARIABLE


def hidden_parameters(atom: cp.Expression) -> list[cp.Parameter]:
    """The Parameters of an atom that are not among its arguments, such as an exponent."""
    settings = [atom.__dict__.get(name) for name in ("p", "M", "f")]
    return [
        parameter
        for setting in settings
        if isinstance(setting, cp.Expression) and not isinstance(setting, cp.Constant)
        for parameter in setting.parameters()
    ]
