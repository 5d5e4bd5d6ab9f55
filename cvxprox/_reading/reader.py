"""Walks an expression tree and turns it into a `Form`, one rule an atom.

A rule gets the atom's *polarity*: +1 if the model gains from a smaller value, -1 if from a larger
one, and 0 if it cannot tell. A convex atom of polarity +1 may be replaced by its epigraph, which
keeps it exact in every subproblem. With polarity -1 it is a concave term, to be linearised. That
is all the difference-of-convex algebra that the default method needs.
"""

from __future__ import annotations

from collections.abc import Callable
from enum import Enum
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.prod import Prod

from .._cvxpy import stored_value
from .._errors import ModelError, quote
from .._linalg.sparse import Array
from .._tape.builder import Builder
from .._tape.forms import Form, flat, numbered
from .survey import CURVED, KINK, LOOSE, MISSIGNED, PARAMETER, VARIABLE, Survey

INFINITY = 1e30  # stands for an infinite bound, so that zero times it is zero

Rule = Callable[["Reader", Any, int], Form]


class Mode(Enum):
    CONIC = "every nonlinear atom becomes cones, but for the objective's quadratics"
    SMOOTH = "smooth atoms go on the tape; the others become cones if their polarity allows"
    POINTWISE = "every atom goes on the tape, with a subgradient at its kinks"


class Rules:
    """A table of rules by class of atom. A subclass has the rule of its base."""

    def __init__(self) -> None:
        self._rules: dict[type, Rule | None] = {}

    def __call__(self, *kinds: type) -> Callable[[Rule], Rule]:
        def register(rule: Rule) -> Rule:
            self._rules.update(dict.fromkeys(kinds, rule))
            return rule

        return register

    def get(self, kind: type) -> Rule | None:
        if kind not in self._rules:
            self._rules[kind] = next(filter(None, map(self._rules.get, kind.__mro__)), None)
        return self._rules[kind]


LINEAR = Rules()  # for atoms that every mode reads alike


class Reader:
    def __init__(
        self, builder: Builder, survey: Survey, mode: Mode, disciplined: bool, nonlinear: Rule
    ) -> None:
        """A `disciplined` model is DCP or DQCP, and has the domains that CVXPY gives its atoms."""
        self.builder, self.traits, self.mode = builder, survey.traits, mode
        self.disciplined = disciplined
        self.leaves: dict[int, Form] = {}  # by CVXPY's id
        self._nonlinear = nonlinear
        self._polarised = {Mode.CONIC: CURVED, Mode.SMOOTH: KINK | LOOSE, Mode.POINTWISE: 0}[mode]
        self._forms: dict[tuple[int, int], Form] = {}
        self._numberings: dict[tuple[int, ...], Array] = {}
        self.survey = survey

    def in_mode(self, mode: Mode, disciplined: bool) -> Reader:
        """A reader of the same variables that reads atoms in another way."""
        reader = Reader(self.builder, self.survey, mode, disciplined, self._nonlinear)
        reader.leaves = self.leaves
        return reader

    def read(self, expression: cp.Expression, polarity: int = 0) -> Form:
        traits = self.traits(expression)
        key = (id(expression), polarity if traits & self._polarised else 0)
        form = self._forms.get(key)
        if form is None:
            form = self._forms[key] = self._read(expression, key[1], traits)
        return form

    def _read(self, expression: cp.Expression, polarity: int, traits: int) -> Form:
        if not traits & (VARIABLE | PARAMETER):
            return Form.constant(finite(flat(expression.value), expression, self.builder.infinite))
        if 0 in expression.shape:
            self.keep_domains(*expression.args)
            return Form.constant(np.zeros(0))
        rule = LINEAR.get(type(expression))
        if rule is not None:
            return rule(self, expression, polarity)
        if not traits & VARIABLE:
            return self.builder.given(expression, expression.size)
        if isinstance(expression, Atom) and not expression.args[0].size:
            self.keep_domains(*expression.args)
            return _of_nothing(expression)
        return self._nonlinear(self, expression, polarity)

    def keep_domains(self, *expressions: cp.Expression) -> None:
        """Of expressions whose values do not matter, such as those that are multiplied by zero."""
        for expression in expressions:
            if self.traits(expression) & CURVED:
                self.read(expression)

    def argument(self, atom: cp.Expression, position: int, polarity: int) -> Form:
        """An argument of a nonlinear atom, with the polarity that the atom passes on."""
        arg = atom.args[position]
        if self.mode is not Mode.SMOOTH or not polarity or not self.is_polarised(arg):
            return self.read(arg)
        if not self.trusts(*atom.args):
            return self.read(arg)
        slope = 1 if atom.is_incr(position) else -1 if atom.is_decr(position) else 0
        return self.read(arg, polarity * slope)

    def bind(self, stand_in: cp.Variable, form: Form) -> cp.Variable:
        """Makes a new variable read as `form`."""
        self.leaves[stand_in.id] = form
        return stand_in

    def is_polarised(self, expression: cp.Expression) -> bool:
        """Whether its polarity makes any difference to how `expression` is read."""
        return bool(self.traits(expression) & self._polarised)

    def is_number(self, expression: cp.Expression) -> bool:
        return not self.traits(expression) & (VARIABLE | PARAMETER)

    def number(self, expression: cp.Expression) -> Any:
        """The value of a constant factor, sparse if it is."""
        value = expression.value
        if not np.isfinite(value.data if sp.issparse(value) else value).all():
            raise ModelError(f"The factor {quote(expression)} is not finite. Check its data.")
        return value

    def setting(self, expression: cp.Expression) -> Array:
        """The value of a constant that shapes the model, such as an exponent."""
        if self.is_number(expression):
            return flat(expression.value)
        return self.builder.guard(expression)

    def sign(self, expression: cp.Expression) -> int:
        """+1 if `expression` is known to be nonnegative, -1 if nonpositive, and otherwise 0."""
        if not self.trusts(expression):
            return 0
        if expression.is_nonneg() or expression.is_nonpos():
            return 1 if expression.is_nonneg() else -1
        if self.traits(expression) & (VARIABLE | PARAMETER) == PARAMETER:
            return int(self.builder.guard(expression, _common_sign)[0])
        return 0

    def trusts(self, *expressions: cp.Expression) -> bool:
        """Whether CVXPY's signs and curvatures hold for these expressions as they are read."""
        return self.disciplined or not any(self.traits(e) & MISSIGNED for e in expressions)

    def numbered(self, shape: tuple[int, ...]) -> Array:
        if shape not in self._numberings:
            self._numberings[shape] = numbered(shape)
        return self._numberings[shape]

    def pick(self, form: Form, entries: Array) -> Form:
        """The entries of `form` that an array of numbers names, in column order."""
        entries = entries.ravel(order="F")
        if len(entries) > form.size:
            form = self.builder.shared(form, len(entries))
        return form.take(entries)

    def broadcast(self, form: Form, shape: tuple[int, ...], target: tuple[int, ...]) -> Form:
        if shape == target:
            return form
        entries = self.numbered(shape if form.size > 1 else ())
        return self.pick(form, np.broadcast_to(entries, target))

    def runs(self, atom: cp.Expression) -> Array:
        return runs_of(atom, self.numbered(atom.args[0].shape))


def runs_of(atom: cp.Expression, entries: Array) -> Array:
    """Row k holds those `entries` of an atom's first argument that it reduces to its entry k."""
    axis = getattr(atom, "axis", None)
    if axis is None or not entries.ndim:
        return entries.reshape(1, -1, order="F")
    axes = np.atleast_1d(axis)
    entries = np.moveaxis(entries, axes, np.arange(-len(axes), 0))
    return entries.reshape(atom.size, -1, order="F")


def _of_nothing(atom: Atom) -> Form:
    """An atom of an empty array."""
    if isinstance(atom, Prod):
        return Form.constant(np.ones(atom.size))
    if atom.is_atom_convex() and atom.is_nonneg():  # a norm or a sum of squares
        return Form.constant(np.zeros(atom.size))
    raise ModelError(f"{quote(atom)} has no value, as its argument is empty. Leave it out.")


def _common_sign(values: Array) -> Array:
    return np.array([1 if (values >= 0).all() else -1 if (values <= 0).all() else 0])


def finite(values: Array, origin: cp.Expression, infinite: list[cp.Expression]) -> Array:
    """`values` with INFINITY for the infinite ones. If there are any, `origin` joins `infinite`."""
    if abs(values[0]) < INFINITY if len(values) == 1 else np.isfinite(values).all():
        return values
    if np.isnan(values).any():
        raise ModelError(f"The value of {quote(origin)} holds NaN. Check its data.")
    infinite.append(origin)
    return values.clip(-INFINITY, INFINITY)


def given_values(expression: cp.Expression, infinite: list[cp.Expression]) -> Array:
    """What the slots of an expression of Parameters hold. A sparse one has no slots for zeros."""
    value = stored_value(expression)
    sparse = getattr(expression, "sparse_idx", None) is not None
    return finite(flat(value.data if sparse else value), expression, infinite)
