"""Complementarity: a >= 0, b >= 0 and a b = 0, stated as that product or as minimum(a, b) == 0.

No point satisfies a constraint qualification there, and the first step would decide each pair for
good. So the products move to the objective, where a finite weight makes them an exact penalty
(Leyffer, Lopez-Calva and Nocedal, 2006). That model is regular, and its solution is the start.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.binary_operators import MulExpression
from cvxpy.atoms.affine.sum import Sum
from cvxpy.constraints import Equality, Inequality

from ..._linalg.sparse import Array, largest
from ..._model.evaluation import Evaluation
from ..._model.model import Recipe
from ..._model.program import Point
from ..._reading.source import Source
from ..._tape.forms import flat
from ..._verdict.endings import undecided
from ..._verdict.measures import is_better, objective_unit
from ..._verdict.residuals import Iterate
from ..._verdict.search import fitted
from ..._verdict.tolerances import FAINTEST
from ..shared.session import Session, Workspace
from ..shared.start import Start, admissible, read_start, scattered

Engine = Callable[[Session, Start], Iterator[Iterate]]

_WEIGHTS = 10.0 ** np.arange(-1, 7)  # the penalty's slope, against the objective's
_ITERATIONS = 300  # for each weight
_SAME = 1e-10


class Pair(NamedTuple):
    """Two expressions that are nonnegative, and one of which is zero in each entry."""

    a: cp.Expression
    b: cp.Expression
    signs: list[cp.Constraint]  # what keeps them nonnegative, unless the other constraints do


def complementary_start(session: Session, start: Start, engine: Engine) -> Start:
    """A start at which the pairs are decided, if the model has any and the penalty finds one."""
    source, signs = session.source, _Signs(session, start.z)
    pairs = {c.id: pair for c in source.constraints if (pair := _pair(c, signs))}
    if not pairs or source.real_form:
        return start
    rows = [c for c in source.constraints if c.id not in pairs]
    rows += [sign for pair in pairs.values() for sign in pair.signs]
    weight = cp.Parameter(nonneg=True, value=0.0)
    products = sum(cp.sum(cp.multiply(a, b)) for a, b, _ in pairs.values())
    objective = cp.Minimize(source.sign * source.objective.expr + weight * products)
    with undecided():
        given = admissible(session, session.program, start.z)
        found = _penalized(
            session, given, Workspace(Source(objective, rows)), weight, list(pairs.values()), engine
        )
        is_feasible = start.given and not given.violation.any()
        if found and not (is_feasible and is_better(given, found)):
            return Start(found.z, True, fitted(found, FAINTEST))
    return start


def _penalized(
    session: Session,
    given: Point,
    twin: Workspace,
    weight: cp.Parameter,
    pairs: list[Pair],
    engine: Engine,
) -> Point | None:
    """Solves the `twin` with ever more `weight` on the products, until they vanish."""
    model, inner = session.model, Session(twin, Recipe(), session.conic, session.tol)
    first, sizes = read_start(inner, warm=False), inner.program.sizes
    lengths = [_lengths(given, side) for pair in pairs for side in (pair.a, pair.b)]
    slope = largest(abs(given.gradient) * given.lengths) or objective_unit(given)
    unit = slope / max(largest(a * b) for a, b in zip(lengths[::2], lengths[1::2], strict=True))

    def solved(start: Start) -> tuple[Start, Point | None]:
        """Where a run ends, and that point of the model if it decides every pair."""
        inner, last = Session(twin, Recipe(), session.conic, session.tol), None
        inner.program.sizes = sizes.forgotten(inner.model)
        with undecided():
            *_, last = islice(engine(inner, start), _ITERATIONS)
        if not (last and last.seems_near):
            return start, None
        z = model.coordinates(inner.model.values(last.z))
        point = session.program.at(np.where(np.isnan(z), given.z, z))
        sides = (flat(model.evaluate(side, point.z)) for pair in pairs for side in (pair.a, pair.b))
        shares = list(map(np.divide, sides, lengths))
        is_decided = max(map(largest, map(np.minimum, shares[::2], shares[1::2]))) <= FAINTEST
        return Start(last.z, True, last.y), point if is_decided else None

    start = first
    for share in _WEIGHTS:
        weight.value, before = share * unit, start
        start, point = solved(start)
        if point:
            # Weights that were too small may have led far from a good start.
            direct = solved(first)[1] if first.given and before is not first else None
            return direct if direct and is_better(direct, point) else point
    return None


def _lengths(point: Point, side: cp.Expression) -> Array:
    """The natural size of each entry: that of its terms."""
    terms = flat(Evaluation(point.model.values(point.lengths)).terms(side))
    return np.where(terms > 0, terms, 1.0)


def _pair(constraint: cp.Constraint, signs: _Signs) -> Pair | None:
    if not isinstance(constraint, (Equality, Inequality)):
        return None
    left, right = constraint.args
    if isinstance(constraint, Equality) and isinstance(left, cp.Constant):
        left, right = right, left
    is_zero = isinstance(right, cp.Constant) and not flat(right.value).any()
    if not (is_zero and isinstance(left, (cp.minimum, cp.maximum, MulExpression, Sum))):
        return None
    atom = left.args[0] if isinstance(left, Sum) else left
    if len(atom.args) != 2 or any(arg.is_constant() for arg in atom.args):
        return None
    if isinstance(left, (cp.minimum, cp.maximum)):
        a, b = (arg if isinstance(left, cp.minimum) else -arg for arg in left.args)
        return Pair(a, b, [a >= 0, b >= 0]) if isinstance(constraint, Equality) else None
    is_inner = isinstance(atom, MulExpression) and all(arg.ndim == 1 for arg in atom.args)
    if not (isinstance(atom, cp.multiply) or is_inner):
        return None
    a, b = atom.args
    if not ((first := signs.of(a)) and (second := signs.of(b))):
        return None
    is_pair = first == second or isinstance(constraint, Equality)
    return Pair(first * a, second * b, []) if is_pair else None


class _Signs:
    """Finds the inequalities that an expression is a multiple of, from two random points."""

    def __init__(self, session: Session, z: Array) -> None:
        self._session, self._z = session, z

    @cached_property
    def _samples(self) -> tuple[list[Array], Array, Array]:
        """The points, the rows' sorted ratios between them, and their signs at the first."""
        program, random = self._session.program, np.random.default_rng(0)
        points = [program.at(scattered(program.at(self._z), random)) for _ in range(2)]
        first, second = (-point.h[program.model.rows.inequality] for point in points)
        order = np.argsort(ratios := first / second)
        return [point.z for point in points], ratios[order], np.sign(first[order])

    def of(self, expression: cp.Expression) -> int:
        """1 or -1 if the constraints give all entries that sign, and otherwise 0."""
        if expression.is_nonneg() or expression.is_nonpos():
            return 1 if expression.is_nonneg() else -1
        points, ratios, signs = self._samples
        first, second = (flat(self._session.model.evaluate(expression, z)) for z in points)
        wanted = first / second
        place = ratios.searchsorted(wanted - _SAME * abs(wanted))
        if (place == len(ratios)).any() or not np.allclose(ratios[place], wanted, _SAME, 0):
            return 0
        found = np.unique(signs[place] * np.sign(first))
        return int(found[0]) if len(found) == 1 else 0
