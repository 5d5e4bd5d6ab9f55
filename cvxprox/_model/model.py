"""A problem compiled to: minimise f(z) subject to h(z) in -K.

The first coordinates of z are the user's variables. The others are auxiliary: epigraph variables,
stand-ins for wide expressions, and slacks.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.pnorm import Pnorm

from .._errors import ModelError, listing, quote
from .._linalg.sparse import Array, Sparse, accumulate
from .._reading.constraints import Dual, impose
from .._reading.dc_split import split
from .._reading.level_sets import convex_equivalent
from .._reading.nonsmooth import nonlinear
from .._reading.reader import Mode, Reader, given_values
from .._reading.source import Source
from .._reading.survey import STEP
from .._reading.variables import Placement
from .._tape.builder import Builder
from .._tape.definite import FirstOrderOfDefinite
from .._tape.forms import Form, flat, stack
from .._tape.tape import Tape, Trace
from .box import Bounds, Box
from .cancellation import Cancellation
from .evaluation import Evaluation, NoValue
from .infinite import only_bounds_are_infinite

_LARGE = 200


class Recipe(NamedTuple):
    """One way to compile a problem."""

    conic: bool = False  # smooth atoms become cones too, which needs a DCP model
    relaxed: bool = False  # each constraint gets a slack, h - s, for a penalty to act on
    split: bool = False  # the objective's parts g and h become outputs of their own
    epigraphs: bool = False  # so do the epigraphs that replace the `two_sided` atoms, a relaxation
    pointwise: bool = False  # every atom goes on the tape, so there are no auxiliary coordinates
    definite_cones: bool = False  # the domain of log_det and the like is a cone, not a smooth row
    first_order: bool = False  # log_det, own functions and the like have no second derivatives
    ceiling: float = math.inf  # on the objective's coefficients of single coordinates

    @classmethod
    def of_steps(cls, source: Source) -> Recipe:
        """The one for Newton steps: smooth, but for the convex set of a variational inequality."""
        return cls(conic=source.field is not None and source.is_dcp)


class Model:
    """The tape's outputs are f, then the m rows h, then the parts of f or the operator's."""

    def __init__(self, source: Source, recipe: Recipe) -> None:
        self.source, self.recipe = source, recipe
        self._cancelled = np.zeros(0, dtype=np.intp)  # the outputs that are left empty
        with source.survey.headroom():
            self._assemble(*self._read(source, recipe))
            self._cancellation = self._watch_cancellation()
            if self._cancellation:
                self._cancelled = self._cancellation.outputs(self.read_parameters([]))
            if len(self._cancelled):
                self._assemble(*self._read(source, recipe))

    def _read(self, source: Source, recipe: Recipe) -> tuple[Builder, Form, list[Form]]:
        builder = Builder()
        builder.definite_cones = recipe.definite_cones
        builder.first_order = recipe.first_order
        if recipe.first_order:
            builder.of_definite, builder.exact_hessian = FirstOrderOfDefinite, False
        if recipe.conic:
            builder.highest_lifted_degree = 1
        if recipe.epigraphs:
            builder.tops = {}
        if recipe.pointwise:
            builder.highest_lifted_degree = -1
        disciplined = not recipe.pointwise and (source.is_dcp or source.is_dqcp)
        mode = Mode.CONIC if recipe.conic else Mode.POINTWISE if recipe.pointwise else Mode.SMOOTH
        reader = Reader(builder, source.survey, mode, disciplined, nonlinear)
        self.placements = {v.id: Placement(reader, v) for v in source.survey.variables}
        self.variables = builder.n  # the number of coordinates that are the user's
        for placement in self.placements.values():
            placement.impose_attributes(reader)
        slacks: list[Array] = []

        def relax(form: Form) -> Form:
            if not recipe.relaxed:
                return form
            slacks.append(np.arange(builder.n, builder.n + form.size))
            return form - builder.free(form.size)

        self.duals = {c.id: self._impose(reader, c, relax) for c in source.constraints}
        self.slacks = _joined(slacks)
        extras: list[Form] = []
        expression = source.objective.expr
        if recipe.split:
            parts = split(reader, expression if source.sign > 0 else -expression)
            objective, extras = parts.g - parts.h, list(parts)
        else:
            objective = reader.read(expression, source.sign).scaled(source.sign)
        if recipe.ceiling < math.inf:
            objective = objective.capped(_joined(builder.coordinates), recipe.ceiling)
        self.operator = source.field.compile(reader, self.placements) if source.field else None
        if self.operator:
            self.operator.first, extras = 1 + builder.m, list(self.operator.outputs)
        self.two_sided = builder.two_sided
        if builder.tops:
            extras = [builder.tops[id(atom)] for atom in self.two_sided]
        return builder, objective, extras

    def _impose(self, reader: Reader, constraint: cp.Constraint, relax: Any) -> list[Dual]:
        if self.source.is_dqcp and reader.traits(constraint) & STEP:
            # A staircase has no multiplier, but the set that it allows is convex.
            for parameter in constraint.parameters():
                reader.builder.guard(parameter)
            for part in convex_equivalent(constraint):
                impose(reader, part, constraint, relax)
            return []
        return impose(reader, constraint, relax=relax)

    def _assemble(self, builder: Builder, objective: Form, extras: list[Form]) -> None:
        self.n, self.m = builder.n, builder.m
        outputs = stack([objective, *(block.form for block in builder.blocks), *extras])
        outputs = outputs.without_cancelled().emptied(self._cancelled)
        self.tape = Tape(builder.slots, _joined(builder.coordinates), builder.nodes, outputs)
        self.rows = builder.rows()
        self.jacobian, self.jacobian_entries = self.tape.outputs.pattern.rows(1, 1 + self.m)
        self.exact_hessian = builder.exact_hessian
        self.has_objective = bool(self.tape.outputs.pattern.counts[0])
        self.definite_orders = [triangle.order for _, triangle in builder.matrices.values()]
        # Whether there are coordinates whose values only a solve can tell.
        self.loose = self.n > self.variables + builder.tied

        curved = np.zeros(builder.slots)
        curved[_joined([node.outputs.col for node in builder.nodes if node.outputs.degree > 1])] = 1
        row, col, _ = self.tape.outputs.terms
        nonlinear_rows = accumulate(row, curved[col], outputs.size)[1 : 1 + self.m]
        self.linear = self.rows.uniform(nonlinear_rows) == 0
        self.degree = objective.degree
        self.quadratic = objective.degree <= 2 and bool(self.linear.all())
        self.open_domains = _joined(builder.open_domains)
        self.has_poles = bool(builder.has_poles or len(self.open_domains) or self.tape.has_poles)
        self.domains = _joined(builder.domains)
        # The cones that stand for atoms. They lose digits where an atom's value is large.
        blocks = (b for b in builder.blocks if self.recipe.conic and _is_lifted(b.origin))
        lifted = _joined([np.arange(b.first, b.first + b.form.size) for b in blocks])
        self.lifted = lifted[self.rows.curved[lifted]]

        single = self.linear & ~self.rows.curved & (self.jacobian.counts == 1)
        single[single] = self.jacobian.col[self.jacobian.pointers[:-1][single]] < self.variables
        self._single_rows = single.nonzero()[0]

        self.firsts = [block.first for block in builder.blocks]
        self.origins = [block.origin for block in builder.blocks]
        self.givens, self.guards = builder.givens, builder.guards
        self._infinite = builder.infinite
        self._divisors = list({(id(d), sign): (d, sign) for d, sign in builder.divisors}.values())
        self._given = np.zeros(builder.slots)
        self._given[0] = 1.0
        self._bound_terms = self._terms_of_bounds()
        self._fresh = True
        self._hessian: tuple[Array, Sparse] | None = None

    def _watch_cancellation(self) -> Cancellation | None:
        """Only a row that adds up products with Parameters can cancel for some of their values."""
        if not self.givens:
            return None
        is_product = np.ones(len(self._given), dtype=bool)
        is_product[0] = is_product[self.tape.coordinates] = False
        for slots, _ in self.givens:
            is_product[slots] = False
        row, col, _ = self.tape.outputs.terms
        products = accumulate(row, is_product[col], 1 + self.m)[1 : 1 + self.m]
        suspects = 1 + np.flatnonzero(self.linear & (products > 0))
        return Cancellation(self.tape, suspects) if len(suspects) else None

    def _terms_of_bounds(self) -> tuple[Array, Array, Array]:
        """Those of the rows of one coordinate, numbered among these rows."""
        row, col, val = self.tape.outputs.terms
        place = np.full(self.tape.outputs.size, -1)
        place[1 + self._single_rows] = np.arange(len(self._single_rows))
        own = (place >= 0)[row]
        return place[row[own]], col[own], val[own]

    def is_valid(self) -> bool:
        """Whether the values of Parameters that shaped this model are still what they were."""
        return all(
            np.array_equal(feature(flat(expression.value)), expected)
            for expression, feature, expected in self.guards
        ) and (
            self._cancellation is None
            or np.array_equal(self._cancellation.outputs(self.read_parameters([])), self._cancelled)
        )

    @property
    def has_cancelled_rows(self) -> bool:
        return bool(len(self._cancelled))

    def revived_rows(self, given: Array) -> Array:
        """Those that cancel to 0 = 0 for the Parameters' values, and not for these other slots."""
        still = self._cancellation.outputs(given) if self._cancellation else self._cancelled
        return np.setdiff1d(self._cancelled, still) - 1

    def read_parameters(self, infinite: list[cp.Expression]) -> Array:
        given = self._given.copy()
        for slots, expression in self.givens:
            given[slots] = given_values(expression, infinite)
        return given

    @property
    def parameter_values(self) -> Array:
        """What the last `refresh` read."""
        return np.concatenate([self._given[:0], *(self._given[slots] for slots, _ in self.givens)])

    def refresh(self) -> None:
        """Reads the Parameters. Points made earlier keep the values that they were made with."""
        infinite = self._infinite.copy()
        self._given = self.read_parameters(infinite)
        for divisor, positive in self._divisors:
            values = flat(divisor.value)
            if not (values > 0 if positive else values).all():
                fault = "zero or negative" if positive else "zero"
                raise ModelError(f"The divisor {quote(divisor)} is {fault}. Check its value.")
        checked = not (self._fresh or self.givens)
        if infinite and not (
            checked or only_bounds_are_infinite(self.tape, self._given, self.rows)
        ):
            raise ModelError(
                f"The data {listing([quote(part) for part in infinite])} is not finite. Only a "
                "bound that cannot bind may be infinite, as in x <= inf."
            )
        if self._fresh or self._is_parameter[self._bound_terms[1]].any():
            self.box = self._find_box()
            self.tape.bounds = (self.box.lower, self.box.upper)
        self._fresh = False

    @cached_property
    def _is_parameter(self) -> Array:
        """By slot, whether Parameters may move it."""
        varies = np.full(len(self._given), bool(self.givens))
        varies[0] = varies[self.tape.coordinates] = False
        return varies

    def _find_box(self) -> Box:
        rows, (row, col, val) = self._single_rows, self._bound_terms
        entries = self.jacobian.pointers[rows]
        if self.tape.is_result[col].any():
            origin = self.origin()
            slopes = origin.jacobian[self.jacobian_entries][entries]
            offsets = origin.outputs[1 + rows]
        else:
            slopes = accumulate(row, val * ~self.tape.is_constant[col], len(rows))
            offsets = accumulate(row, val * self._given[col], len(rows))
        implied = np.zeros(self.m, dtype=bool)
        implied[self.domains] = True
        bounds = Bounds(rows, self.jacobian.col[entries], slopes, 0.0 - offsets / slopes)
        return Box(self.n, bounds, self.rows.equality[rows], implied[rows])

    def trace(self, z: Array, untied: bool = False) -> Trace:
        return Trace(self.tape, self._given, z, untied=untied)

    @property
    def is_large(self) -> bool:
        """Whether factorisations, and not the interpreter, take most of a step's time."""
        return self.n + self.m >= _LARGE

    def origin(self) -> Trace:
        """The trace at zero, from which affine rows are read."""
        return Trace(self.tape, self._given, np.zeros(self.n), calls=False)

    def evaluate(self, expression: cp.Expression, z: Array) -> Any:
        """CVXPY's value of an expression in the user's variables at z, or NaN if it has none."""
        try:
            return Evaluation({key: p.value(z) for key, p in self.placements.items()})(expression)
        except NoValue:
            return np.full(expression.shape, np.nan)

    def objective_at(self, z: Array) -> float:
        """f by CVXPY's own evaluation, which needs no auxiliary coordinates."""
        return self.source.sign * float(flat(self.evaluate(self.source.objective.expr, z))[0])

    def constant_hessian(self, trace: Trace) -> Sparse:
        """Of a `quadratic` model, which only the Parameters change."""
        if self._hessian is None or self._hessian[0] is not trace.given:
            self._hessian = trace.given, trace.hessian(np.eye(1, len(trace.outputs))[0])
        return self._hessian[1]

    def output_gradient(self, trace: Trace, output: int) -> Array:
        pattern = self.tape.outputs.pattern
        entries = slice(pattern.pointers[output], pattern.pointers[output + 1])
        gradient = np.zeros(self.n)
        gradient[pattern.col[entries]] = trace.jacobian[entries]
        return gradient

    @cached_property
    def multiplicity(self) -> Array:
        """How many of the user's entries each coordinate is: 2 off a symmetric diagonal."""
        return np.bincount(self.entry_coordinates, minlength=self.n).astype(float)

    @cached_property
    def entry_coordinates(self) -> Array:
        return _joined([placement.coordinates for placement in self.placements.values()])

    @cached_property
    def selection(self) -> Sparse:
        """The matrix that takes z to all entries of the user's variables, in column order."""
        placements = list(self.placements.values())
        firsts = np.cumsum([0] + [placement.variable.size for placement in placements])
        row = _joined([p.entries + first for p, first in zip(placements, firsts, strict=False)])
        return Sparse.of(row, self.entry_coordinates, np.ones(len(row)), (firsts[-1], self.n))

    @cached_property
    def user_rows(self) -> Array:
        """The rows of the user's constraints and attributes, in the same order for every recipe."""
        bounds = [b.rows for placement in self.placements.values() for b in placement.bounds]
        return _joined(bounds + [np.ravel(d.rows) for duals in self.duals.values() for d in duals])

    def coordinates(self, values: Mapping[int, Any]) -> Array:
        """z for some variables' values, with NaN for every other coordinate."""
        z, real_form = np.full(self.n, np.nan), self.source.real_form
        for key, value in (real_form.lower(values) if real_form else values).items():
            self.placements[key].assign(z, value)
        return z

    def values(self, z: Array) -> dict[int, Any]:
        """The user's variables at z, by id."""
        values = {key: placement.value(z) for key, placement in self.placements.items()}
        real_form = self.source.real_form
        return real_form.lift(values) if real_form else values

    def dual_values(self, z: Array, y: Array) -> dict[int, Any]:
        """The user's constraints' duals for the multipliers y, by id, as CVXPY gives them."""
        duals: dict[int, Any] = {}
        for key, parts in self.duals.items():
            if len(parts) == 1:
                duals[key] = y[parts[0].rows] * parts[0].factor
            elif parts:
                duals[key] = [y[part.rows] * part.factor for part in parts]
        return self.source.real_form.lift_duals(duals) if self.source.real_form else duals


def _is_lifted(origin: Any) -> bool:
    """Whether an atom's cones are more than its definition, as those of a 2-norm are not."""
    return isinstance(origin, Atom) and not (isinstance(origin, Pnorm) and origin.p == 2)


def _joined(parts: list[Array]) -> Array:
    return np.concatenate(parts) if parts else np.zeros(0, dtype=np.intp)
