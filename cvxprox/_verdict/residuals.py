"""A point with its multipliers: the only source of the word "optimal"."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from .._linalg.sparse import Array, largest
from .._model.program import Point
from .judgement import Judgement
from .measures import Measures, Residuals, measure
from .objections import SLOPELESS, Objection
from .poles import pole
from .search import Found, admitted, as_it_is, refitted, search, search_thoroughly
from .tolerances import CERTAIN, INACCURATE, PRECISION


class Iterate:
    """A point with multipliers in the dual cone. Its residuals are computed when first asked for.

    `provisional` marks a KKT point that is not the last word.
    """

    def __init__(self, point: Point, y: Array, step_size: float = math.inf) -> None:
        self.point, self.z, self.step_size = point, point.z, step_size
        self.y = admitted(point, y) if y.any() else y.copy()
        self.provisional = False
        self.guarantee: str | None = None
        self.step_error: float | None = None

    @cached_property
    def measures(self) -> Measures:
        return measure(self.point, self.y)

    @property
    def stationarity(self) -> Array:
        """The gradient of the Lagrangian."""
        return self.measures.stationarity

    @property
    def residuals(self) -> Residuals:
        return self.measures.residuals

    @property
    def violation_gain(self) -> float:
        """How much of the value is owed to violating constraints, to first order.

        A huge multiplier makes this large though every residual is small.
        """
        return self.measures.violation_gain

    @property
    def error(self) -> float:
        """What engines drive down: the largest of all measures.

        It measures complementarity by min(slack, multiplier) in every model, which bounds the
        distance to a solution where their product bounds only its square.
        """
        return self.measures.error

    @cached_property
    def _first_search(self) -> Found:
        return search(self.point, self.y)

    @cached_property
    def found(self) -> Found:
        """The end of a thorough search from here for a point that passes the test."""
        first = self._first_search
        return first if first.passes else search_thoroughly(self.point, first)

    def seems_within(self, tol: float) -> bool:
        """Whether the residuals are small against guessed sizes, which proves nothing."""
        return max(self.residuals.largest, self.violation_gain) <= tol

    def solved(self, tol: float) -> Iterate | None:
        """A point that passes the test, if this one seems near enough to look and leads to one."""
        if self.point.program.term:
            return self if self.seems_within(tol) else None
        is_within = self.seems_within(tol)
        if not (is_within or (self.seems_within(INACCURATE) and not self.point.model.is_large)):
            return None
        if not self._is_searched:
            return None
        passes = self._first_search.passes
        return self.proved if is_within or passes else None

    @cached_property
    def _is_searched(self) -> bool:
        backoff = self.point.program.backoff
        if not backoff.is_due(self.error):
            return False
        if not self._first_search.passes:
            backoff.failed(self.error)
        return True

    @cached_property
    def proved(self) -> Iterate | None:
        """A point that passes the test, however far from one this seems."""
        return _Proved(self.found.judgement, self.step_size) if self.found.passes else None

    def proved_directly(self) -> Iterate | None:
        """The same, if Newton steps alone lead to it."""
        return self.proved if self._first_search.passes else None

    def proved_as_it_is(self) -> Iterate | None:
        """The same for a convex model, where a factorisation would cost more than the solve."""
        judgement = as_it_is(self.point, self.y)
        return _Proved(judgement, self.step_size) if judgement else None

    def proved_by_refitting(self) -> Iterate | None:
        judgement = refitted(self.point, self.y)
        return _Proved(judgement, self.step_size) if judgement else None

    def within(self, tol: float) -> bool:
        """Whether this very point is optimal: one that passes the test lies within `tol` of it."""
        solution = self.solved(tol) if self.seems_within(tol) else None
        return solution is not None and _is_close(self.point, solution.point, tol)

    @property
    def is_near(self) -> bool:
        """Whether this point deserves `optimal_inaccurate`."""
        if not self.seems_near or self.point.program.term:
            return self.seems_near
        judgement, moves, passes = self.found
        if passes:
            return _is_close(self.point, judgement.point, INACCURATE)
        # Where multipliers do not exist, those on the way to a solution still mean something.
        objection = judgement.lasting_objection
        if self.objection or (objection and objection.text is not SLOPELESS):
            return False
        if not largest(moves) ** 2 <= INACCURATE or pole(self.point, self.y) is not None:
            return False
        # Where multipliers have run away, the step is short because of their curvature.
        lengths, slope = self.point.lengths, abs(judgement.point.gradient)
        left = (
            abs(judgement.stationarity) - INACCURATE * judgement.terms - judgement.noise
        ) * lengths
        return largest(left) <= INACCURATE * largest(slope * lengths) or not judgement.y.any()

    @cached_property
    def objection(self) -> Objection | None:
        return Judgement(self.point, self.y).lasting_objection

    @property
    def seems_near(self) -> bool:
        violation_gain = self.violation_gain if self.point.model.recipe.conic else 0.0
        return max(self.residuals.largest, violation_gain) <= INACCURATE


class _Proved(Iterate):
    """A point that passes the test. Its residuals are relative to their own terms."""

    def __init__(self, judgement: Judgement, step_size: float) -> None:
        super().__init__(judgement.point, 0 * judgement.y, step_size)
        self.y = judgement.y
        self.found, self.proved = Found(judgement, 0 * self.z, True), self
        self.measures = _exact_measures(judgement)

    def seems_within(self, tol: float) -> bool:
        return self.found.judgement.is_within(tol)

    def within(self, tol: float) -> bool:
        return self.seems_within(tol)


def standing(iterate: Iterate) -> tuple[float, float]:
    """Sorts feasible points first, by their value, and the others by their violation."""
    primal, value = iterate.residuals.primal, iterate.point.value
    return primal * (primal > CERTAIN), value if math.isfinite(value) else math.inf


def _is_close(point: Point, other: Point, tol: float) -> bool:
    """Near a minimum the value changes with the square of the distance, hence the root."""
    own = slice(point.model.variables)
    lengths = np.minimum(point.lengths[own], max(largest(other.distances[own]), 1.0))
    return bool((abs(other.z - point.z)[own] <= math.sqrt(tol) * lengths).all())


def _exact_measures(judgement: Judgement) -> Measures:
    """The residuals of a point that passes, each relative to its own terms."""
    rows = judgement.point.model.rows
    by_coordinate = PRECISION * abs(judgement.stationarity) / (judgement.noise + 1e-300)
    errors = PRECISION * abs(judgement.row_errors) / (judgement.row_noise + 1e-300)
    if judgement.excess > 1:
        by_coordinate, errors = judgement.relative
    by_row = errors * (judgement.point.violation != 0)
    residuals = Residuals(largest(by_row), largest(by_coordinate), largest(errors * ~rows.equality))
    return Measures(
        judgement.stationarity, residuals, 0.0, residuals.largest, by_coordinate, by_row
    )
