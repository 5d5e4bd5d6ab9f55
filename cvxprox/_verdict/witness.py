"""The last word on an answer: CVXPY's evaluation of the user's own expressions.

The residuals are those of the compiled model, and would certify a slip in compiling it. This check
shares none of that work. It excuses what a move of each variable by a small share of its size would
explain, and so has no unit of its own.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cached_property, lru_cache
from itertools import chain, combinations
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import cvxpy as cp
import numpy as np
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.elementwise.power import Power
from cvxpy.atoms.matrix_frac import MatrixFrac
from cvxpy.transforms import indicator
from cvxpy.transforms.partial_optimize import PartialProblem

from .. import _cvxpy
from .._errors import ModelError, quote
from .._linalg.sparse import Array, finite
from .._model import blame
from .._model.bulk import Bulk, BulkEvaluation, TooLarge, side_by_side
from .._model.domains import Interior, domain
from .._model.evaluation import Evaluation, NoValue
from .._model.program import Point
from .._reading.source import Source
from .._reading.survey import COMPLEX, VARIABLE
from .._tape import diagnostics
from .._tape.forms import ROUNDING
from .conditions import Condition, Interval, are_equal, is_at_most, of_attributes, of_constraint
from .measures import value_scale
from .tolerances import INACCURATE

_FINEST = 1e-6  # the least share of its size by which a variable is taken to be uncertain
_MARGIN = 10  # between the residuals' tolerance and that share
_SINGULAR = 1e-9  # the least eigenvalue of a matrix with ones on its diagonal
_INVERTING = (MatrixFrac, cp.gen_lambda_max)  # their second argument
_MANY = 30  # conditions, from which even a first check is quicker in bulk
_ENTRIES = 300  # of a typical node, beyond which that gains nothing
_MOVES = (1.0, -1.0, 0.1, -0.1)  # in such shares, to the points from which errors are estimated


class Candidate:
    """A point with its multipliers, and the natural size of each coordinate."""

    def __init__(self, point: Point, y: Array | None, lengths: Array) -> None:
        self.model, self.z, self.lengths = point.model, point.z, lengths
        self.value = point.model.source.sign * float(point.value)
        self._point, self._y = point, y

    def value_error(self, tol: float) -> float:
        """What `tol` allows, and rounding. An epigraph has its cone's, however small the atom."""
        point, rounding = self._point, 0.0
        if self._y is not None:
            terms = point.jacobian.absolute().times(abs(self.z)) + abs(point.h)
            rounding = ROUNDING * (abs(self._y) @ terms)
        return float(finite(np.array(tol * value_scale(point) + rounding)))

    def wrong_jacobian(self) -> str | None:
        """The residuals rest on the derivatives that came with the user's functions."""
        if not self.model.source.functions:
            return None
        found = diagnostics.contradicted(self._point.trace)
        return f"the `jacobian` of {found[0]} disagrees with its values" if found else None


class Testimony(NamedTuple):
    """What may be said of a candidate. An `objection` is why `status` is not the one claimed."""

    status: str
    values: Mapping[int, Any]
    value: float
    objection: str | None = None


class _Plan(NamedTuple):
    """For a check in bulk of the `plain` conditions, which compare two sides entry by entry."""

    bulk: Bulk
    plain: list[Condition]
    others: list[Condition]
    sides: tuple[Array, Array]  # their places
    owner: Array  # the condition of each entry
    is_equality: Array
    restricted: Array  # the places of the atoms that have a domain


_witnesses: WeakKeyDictionary[Source, _Witness] = WeakKeyDictionary()


def testify(source: Source, status: str, candidate: Candidate, tol: float) -> Testimony:
    witness = _witnesses.get(source)
    if witness is None or not witness.is_valid():
        witness = _witnesses[source] = _Witness(source)
    with source.written.survey.headroom():
        return witness.testify(status, candidate, tol)


class _Witness:
    """What a problem asks of a point. It holds no reference to the `Source`."""

    def __init__(self, source: Source) -> None:
        objective, constraints, survey = source.written
        self._objective = objective.expr
        self._leaves = [*survey.variables, *source.twins]
        disciplined = not source.field and (source.is_dcp or source.is_dqcp)
        self._conditions = [c for variable in survey.variables for c in of_attributes(variable)]
        self._conditions += [c for each in constraints for c in of_constraint(each, each)]
        self._domains: list[cp.Constraint] = []
        self._restricted: list[Atom] = []  # the atoms that have a domain
        self._exponents: list[tuple[cp.Expression, float]] = []  # on which domains depend
        self._inverted: dict[int, cp.Expression] = {}
        self._is_nested = False
        self._interior: Interior | None = None
        for node in survey.nonlinear:
            if isinstance(node, (indicator, PartialProblem)):
                inner = node.args if isinstance(node, indicator) else node.args[0].constraints
                self._conditions += [c for each in inner for c in of_constraint(each, each)]
                self._is_nested = True
                continue
            if isinstance(node, Power) and not isinstance(node.p, cp.Constant):
                self._exponents.append((node.p, float(node.p.value)))
            if isinstance(node, _INVERTING) and survey.traits(node.args[1]) & VARIABLE:
                self._inverted[id(node.args[1])] = node.args[1]
            if parts := [c for c in domain(node, disciplined) if survey.traits(c) & VARIABLE]:
                self._conditions += [c for part in parts for c in of_constraint(part, node)]
                self._domains += parts
                self._restricted.append(node)
        self._is_real, self._nodes = not survey.found & COMPLEX, len(survey)
        self._checks = 0

    @cached_property
    def _plan(self) -> _Plan | None:
        plain = [c for c in self._conditions if c.test in (is_at_most, are_equal)]
        if self._is_nested or not self._is_real:
            return None
        roots = [self._objective, *self._restricted, *(arg for c in plain for arg in c.args)]
        try:
            bulk = Bulk(roots, _ENTRIES * self._nodes)
        except TooLarge:
            return None
        start = [[0, 0, -1]]  # so that neither list is empty
        sides = [[*map(bulk.places, c.args), k] for k, c in enumerate(plain)]
        left, right, owner = side_by_side(start + sides)[:, 1:]
        is_equality = np.array([c.test is are_equal for c in plain], dtype=bool)[owner]
        restricted = side_by_side([[0], *([bulk.places(a)] for a in self._restricted)])[0, 1:]
        others = [c for c in self._conditions if c.test not in (is_at_most, are_equal)]
        return _Plan(bulk, plain, others, (left, right), owner, is_equality, restricted)

    def _evaluation(self, values: Mapping[int, Any]) -> Evaluation:
        self._checks += 1
        if (self._checks > 1 or len(self._conditions) >= _MANY) and self._plan:
            with suppress(NoValue, ValueError):
                return BulkEvaluation(self._plan.bulk, values)
        return Evaluation(values)

    def _doubtful(self, at: Evaluation, share: float) -> tuple[list[Atom], list[Condition]]:
        """The atoms that may have no value, and the conditions that may fail."""
        if not (isinstance(at, BulkEvaluation) and (plan := self._plan)):
            return self._restricted, self._conditions
        sides = (at.entries[places] for places in plan.sides)
        left, right = (Interval(side, finite(share * abs(side))) for side in sides)
        holds = np.where(plan.is_equality, are_equal(left, right), is_at_most(left, right))
        atoms = [] if np.isfinite(at.entries[plan.restricted]).all() else self._restricted
        return atoms, [plan.plain[k] for k in np.unique(plan.owner[~holds])] + plan.others

    def is_valid(self) -> bool:
        return all(exponent.value == value for exponent, value in self._exponents)

    def testify(self, status: str, candidate: Candidate, tol: float) -> Testimony:
        if status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            return self._unsolved(status, candidate)
        if wrong := candidate.wrong_jacobian():
            return self._unsolved(cp.USER_LIMIT, candidate)._replace(objection=wrong)
        own = self._evaluation(candidate.model.values(candidate.model.box.clip(candidate.z)))
        grades = [(cp.OPTIMAL, tol), (cp.OPTIMAL_INACCURATE, max(tol, INACCURATE))]
        objection = None
        for grade, accuracy in grades[status != cp.OPTIMAL :]:
            errors = _Errors(candidate, max(_MARGIN * accuracy, _FINEST))
            found = next(self._objections(own, errors), None)
            if found and own.used_quadrature:  # which only cones use, so not against the DCP rules
                exact = Evaluation(own.values, quadrature=False)
                found = next(self._objections(exact, errors), None) and found
            at = own if found is None else None
            if found or self._is_fragile(own):
                at = self._confirmed_inside(own, errors, accuracy) or at
            if at is not None:
                return Testimony(grade, at.values, self._value(at, candidate), objection)
            objection = found
        at = self._defined(own, candidate)
        return Testimony(cp.USER_LIMIT, at.values, self._value(at, candidate), objection)

    def _unsolved(self, status: str, candidate: Candidate) -> Testimony:
        at = Evaluation(candidate.model.values(candidate.z))
        if status == cp.USER_LIMIT:
            at = self._defined(at, candidate)
            if self._is_nested:  # whose inner constraints and variables are anything so far
                held = [(leaf, at.values[leaf.id]) for leaf in self._leaves]
                with suppress(cp.SolverError, cp.DCPError):
                    value = np.real(_cvxpy.value_at(self._objective, held)).item()
                    return Testimony(status, at.values, value)
            return Testimony(status, at.values, self._value(at, candidate))
        if status in (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE):
            exactly = _Errors(candidate, 0.0)
            with suppress(NoValue):
                value = at(self._objective).real.item()
                if math.isfinite(value) and all(exactly.allow(c, at) for c in self._conditions):
                    return Testimony(cp.USER_LIMIT, at.values, value, "it is feasible")
        return Testimony(status, at.values, candidate.value)

    def _value(self, at: Evaluation, candidate: Candidate) -> float:
        if at.used_quadrature:
            at = Evaluation(at.values, quadrature=False)
        try:
            return float(at(self._objective).real.item())
        except NoValue:
            return candidate.value

    def _objections(self, at: Evaluation, errors: _Errors) -> Iterator[str]:
        atoms, conditions = self._doubtful(at, errors.share)
        for atom in atoms:
            with suppress(NoValue):
                if not np.isfinite(at(atom)).all():  # outside its domain, it may be infinite
                    yield f"{quote(atom)} has no value"
        for condition in conditions:
            with suppress(NoValue):
                if not errors.allow(condition, at):
                    yield f"it violates {blame.describe(condition.origin)}"
        with suppress(NoValue):
            value, claimed = at(self._objective).real.item(), errors.candidate.value
            if not self._has_value(at, errors):
                yield f"{quote(self._objective)} is {value:.9g} and not {claimed:.9g}"

    def _has_value(self, at: Evaluation, errors: _Errors) -> bool:
        """Near 0 / 0 a tiny move explains any value, but does not make this point a solution."""
        candidate = errors.candidate
        difference = abs(at(self._objective).real.item() - candidate.value)
        if difference <= candidate.value_error(errors.share):
            return True
        rounding = ROUNDING * finite(at.terms(self._objective)).item()
        if difference > candidate.value_error(math.sqrt(errors.share)) + abs(rounding):
            return False
        return errors.allow(Condition(None, [self._objective, candidate.value], are_equal), at)

    def _confirmed_inside(self, own: Evaluation, errors: _Errors, tol: float) -> Evaluation | None:
        """On an edge, a value may be NaN, as for (-1e-17)**1.5, or noise, as for 0 / 0."""
        claimed = errors.candidate.value
        best, least = None, (True, math.inf)
        for at in self._inside(own, errors.candidate):
            if next(self._objections(at, errors), None) is None:
                difference = abs(self._value(at, errors.candidate) - claimed)
                score = (self._is_fragile(at), difference)
                if score < least:
                    best, least = at, score
                if score <= (False, tol * abs(claimed)):
                    break
        return best

    def _is_fragile(self, at: Evaluation) -> bool:
        """Whether a matrix that CVXPY inverts is so near singular that the value is mostly luck."""
        for matrix in self._inverted.values():
            roots = np.sqrt(abs((value := at(matrix)).diagonal()))
            scaled = value / roots[:, None] / roots
            if not (np.isfinite(scaled).all() and np.linalg.eigvalsh(scaled)[0] > _SINGULAR):
                return True
        return False

    def _defined(self, own: Evaluation, candidate: Candidate) -> Evaluation:
        """The nearest of the points at which no atom is outside its domain or at a pole."""
        return next(filter(self._is_defined, chain([own], self._inside(own, candidate))), own)

    def _is_defined(self, at: Evaluation) -> bool:
        for atom in self._restricted:
            with suppress(NoValue):
                if not np.isfinite(at(atom)).all():
                    return False
        return True

    def _inside(self, own: Evaluation, candidate: Candidate) -> Iterator[Evaluation]:
        """Points ever farther inside all domains, as long as the move is tiny."""
        if not self._domains:
            return
        model, lengths = candidate.model, candidate.lengths
        with suppress(ModelError):
            if self._interior is None or not self._interior.is_valid():
                self._interior = Interior(self._domains)
            for moved in self._interior.points(own.values, model.values(lengths)):
                move = abs(model.coordinates(moved) - candidate.z) / lengths
                if not (move[: model.variables] <= _FINEST).all():
                    return
                yield Evaluation(moved)


class _Errors:
    """How far expressions are uncertain if the coordinates and all data are by a `share`."""

    def __init__(self, candidate: Candidate, share: float) -> None:
        self.candidate, self.share = candidate, share

    def allow(self, condition: Condition, at: Evaluation) -> bool:
        """Most conditions hold as closely as their sides can show, which spares the estimates."""
        values = [at(arg) for arg in condition.args]
        args = [Interval(v, finite(self.share * abs(v))) for v in values]
        estimates = (lambda arg: ROUNDING * finite(at.terms(arg)), self._spread)
        for estimate in estimates if self.share else ():
            if condition.test(*args).all():
                return True
            pairs = zip(condition.args, args, strict=True)
            args = [Interval(value, error + estimate(arg)) for arg, (value, error) in pairs]
        return bool(condition.test(*args).all())

    def _spread(self, expression: Any) -> Array:
        """The candidate's own value is left out, so that it cannot excuse itself by being wild."""
        pairs = combinations([nearby(expression) for nearby in self._samples], 2)
        return np.max([finite(abs(a - b)) for a, b in pairs], axis=0)

    @cached_property
    def _samples(self) -> list[Evaluation]:
        """Moves go all up or all down, so that some stay inside a domain at whose edge z is."""
        model, z, lengths = self.candidate.model, self.candidate.z, self.candidate.lengths
        moves = self.share * lengths * _shares(len(z))
        inside = model.box.clip if model.source.functions else np.asarray  # they may fail outside
        return [Evaluation(model.values(inside(z + move))) for move in moves]


@lru_cache(maxsize=1)
def _shares(count: int) -> Array:
    uneven = np.random.default_rng(0).uniform(0.5, 1.0, (len(_MOVES), count))
    return np.array(_MOVES)[:, None] * uneven
