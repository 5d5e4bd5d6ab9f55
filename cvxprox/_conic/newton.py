"""Newton steps on the face of a subproblem that a guess of its solution points to.

An interior-point solver is accurate only to the square root of its tolerance where a constraint is
weakly active or a cone is curved, and it cannot start from a point. These steps give its answer
full accuracy, and they solve the next subproblem outright when the active set has barely changed.
"""

from __future__ import annotations

from weakref import WeakKeyDictionary

import numpy as np

from .._cones import Semidefinite
from .._linalg.factor import DenseLdl, Lu, is_dominant, symmetric_factors
from .._linalg.sparse import Array, Pattern, Sparse, largest
from .._model.model import Model
from .quadratic import Quadratic, Step

NEGATIVE = 1e-7  # scaled curvature that is more than rounding
REGULARIZATION = 1e-8  # of both blocks of the matrix that is factored; refinement undoes it

_SHARP = 1e-15
_REFINEMENTS = 10
_SOLVED = 1e-13  # relative residual at which refinement stops
_NOISE = 1e-14
_CONSISTENT = 1e-6  # relative residual above which the face has no solution
_SIGN = 1e-12  # a multiplier or a slack may be wrong by this, relative to the step
_LARGEST_TRIANGLE = 1500  # the face of a larger matrix costs more than a conic solve


class System:
    """The matrix [[H, J'], [J, -W]], for one pair of patterns."""

    def __init__(self, hessian: Pattern, jacobian: Pattern, symmetric: bool) -> None:
        self.key = (hessian, jacobian, symmetric)
        m, self.n = jacobian.shape
        rows, below = np.arange(self.n, self.n + m), jacobian.row + self.n
        pattern, landing = Pattern.of(
            np.concatenate([hessian.row, below, jacobian.col, rows]),
            np.concatenate([hessian.col, jacobian.col, below, rows]),
            (self.n + m,) * 2,
        )
        self._order = np.empty(len(landing), dtype=np.intp)
        self._order[landing] = np.arange(len(landing))
        self._matrix = Sparse.zeros(pattern)
        self._signs = np.concatenate([np.ones(self.n), -np.ones(m)])
        self._usual = symmetric_factors(pattern) if symmetric else Lu(pattern)
        self.factors = self._usual

    def factor(self, hessian: Array, jacobian: Array, compliance: Array) -> bool:
        values = np.concatenate([hessian, jacobian, jacobian, -compliance])[self._order]
        self._matrix = Sparse(self._matrix.pattern, values)
        self.factors = self._usual
        return self.factors.factor(self._matrix.shifted(REGULARIZATION * self._signs).values)

    def sharpen(self) -> bool:
        """Factors the same matrix with pivoting, and so with next to no regularisation."""
        if self.factors is not self._usual:
            return False
        pivoted = (DenseLdl if isinstance(self._usual, DenseLdl) else Lu)(self._matrix.pattern)
        if pivoted.factor(self._matrix.shifted(_SHARP * self._signs).values):
            self.factors = pivoted
        return self.factors is pivoted

    def is_convex(self) -> bool:
        """Whether H is positive definite on the null space of J."""
        return isinstance(self.factors, Lu) or self.factors.positive() == self.n

    def solve(self, right: Array, guess: Array) -> tuple[Array, bool]:
        """The solution near `guess`, and whether the system has one.

        Each refinement is a step of the proximal method of multipliers on this face, so redundant
        rows and flat directions keep the values that `guess` gave them.
        """
        wanted = residual = right - self._matrix.times(guess)
        start = size = largest(abs(wanted))
        change = np.zeros(len(guess))
        for count in range(_REFINEMENTS):
            trial = change + self.factors.solve(residual)
            residual = wanted - self._matrix.times(trial)
            before, size = size, largest(abs(residual))
            if count and not size < before:
                size = before
                break
            change = trial
            if size <= _SOLVED * start or (count and size > 0.7 * before):
                break
        return guess + change, size <= _CONSISTENT * start or size <= _NOISE * largest(abs(right))


class Newton:
    """Factors one face at a time, and keeps the symbolic work for the next."""

    def __init__(self) -> None:
        self._system: System | None = None
        self._active: Array | Sparse = np.zeros(0)

    @staticmethod
    def affordable(qp: Quadratic) -> bool:
        matrices = [cone for cone in qp.rows.cones if isinstance(cone, Semidefinite)]
        return all(cone.sizes.max() <= _LARGEST_TRIANGLE for cone in matrices)

    def factor(self, qp: Quadratic, v: Array, check: bool = True) -> bool:
        """Factors the face on which v = y + h lies. Fails where `check` finds it not convex."""
        rows, (pattern, values) = qp.rows, qp.jacobian
        if rows.cones:
            self._active, compliance = rows.face(v)
            pattern, values = Sparse.from_scipy(self._active.to_scipy() @ qp.jacobian.to_scipy())
            self._normal = compliance == 0
            compliance = compliance + self._active.times(qp.compliance * ~rows.curved)
        else:
            # An inactive row stays in the matrix, as "its multiplier is 0", to keep the pattern.
            self._active = active = rows.equality | (v > 0)
            values, compliance = values * active[pattern.row], np.where(active, qp.compliance, 1.0)
        key = (qp.hessian.pattern, pattern, qp.symmetric)
        if self._system is None or self._system.key != key:
            self._system = System(*key)
        if not self._system.factor(qp.hessian.values, values, compliance):
            return False
        return not check or is_dominant(qp.hessian) or self._system.is_convex()

    def solve(self, gradient: Array, h: Array, guess: Step) -> Step:
        """Solves H d + gradient + J'y = 0 and h + J d - W y = 0 on the face last factored."""
        assert self._system is not None
        active, n = self._active, len(gradient)
        if isinstance(active, Sparse):
            h, y = active.times(h), active.times(guess.y) * self._normal
        else:
            h, y = h * active, guess.y * active
        both, exact = self._system.solve(
            -np.concatenate([gradient, h]), np.concatenate([guess.d, y])
        )
        y = active.transposed_times(both[n:]) if isinstance(active, Sparse) else both[n:]
        return Step(both[:n], y, exact)

    def solve_precisely(self, qp: Quadratic, guess: Step) -> Step:
        """The minimiser on the face last factored. If that fails, it is factored with pivots."""
        step = self.solve(qp.gradient, qp.offsets, guess)
        if not step.exact and self._sharpen():
            return self.solve(qp.gradient, qp.offsets, guess)
        return step

    def _sharpen(self) -> bool:
        return self._system is not None and self._system.sharpen()

    def least_curved(self, qp: Quadratic, rounds: int) -> Array:
        """Inverse iteration on the face last factored, until `qp` curves down along it."""
        assert self._system is not None
        factors, n = self._system.factors, len(qp.gradient)
        direction = np.random.default_rng(0).normal(size=n)
        rest = np.zeros(factors.pattern.shape[0] - n)
        for count in range(rounds):
            direction = factors.solve(np.concatenate([direction, rest]))[:n]
            direction /= largest(abs(direction)) or 1.0
            if count > 2 and direction @ qp.hessian.times(direction) < -NEGATIVE:
                break
        return direction

    def refine(self, qp: Quadratic, guess: Step, rounds: int, check: bool = True) -> Step | None:
        """Follows the faces from `guess` towards the solution, which the step is if `exact`.

        Returns None when the first face cannot be factored, or is not convex.
        """
        if not self.affordable(qp):
            return None
        if qp.rows.cones:
            return self._refine_curved(qp, guess, 2 * rounds, check)
        shifted = qp.offsets
        v = qp.pointer(guess)
        first, changes = None, len(v) + 1
        for _ in range(rounds):
            if not self.factor(qp, v, check):
                break
            step, active = self.solve(qp.gradient, shifted, guess), v > 0
            wrong = _wrong_signs(qp, step, active)
            if not (step.exact or wrong.any()) and self._sharpen():
                # The right face, but so nearly singular that refinement makes no headway.
                step = self.solve(qp.gradient, shifted, guess)
                wrong = _wrong_signs(qp, step, active)
            count = int(np.count_nonzero(wrong))
            if not count:
                return step
            first = first or Step(step.d, step.y, False)
            if count > 2 * changes:
                break
            v, changes = np.where(active ^ wrong, 1.0, -1.0), count
        return first

    def _refine_curved(self, qp: Quadratic, guess: Step, rounds: int, check: bool) -> Step | None:
        """A semismooth Newton method on y = P(y + h + J d), for the projection P on K*."""
        shifted = qp.h + qp.compliance * qp.anchor * ~qp.rows.curved
        best, least, failures = None, np.inf, 0
        v = guess.y + qp.value_of_rows(guess)
        for _ in range(rounds):
            if not (np.isfinite(v).all() and self.factor(qp, v, check)):
                break
            guess = self.solve(qp.gradient, shifted, Step(guess.d, qp.rows.project(v)))
            v = guess.y + qp.value_of_rows(guess)
            error = largest(abs(guess.y - qp.rows.project(v))) / max(1.0, largest(abs(guess.y)))
            failures += not error < least / 2
            if error < least:
                best, least = Step(guess.d, guess.y, guess.exact and error <= 1e-10), error
            if error <= 1e-14 or failures >= 2:
                break
        return best


def _wrong_signs(qp: Quadratic, step: Step, active: Array) -> Array:
    """The active rows whose multiplier is negative, and the other rows that are violated."""
    margin = _SIGN * largest(abs(step.d)) + 1e-16
    return qp.rows.inequality & (np.where(active, -step.y, qp.value_of_rows(step)) > margin)


_of_models: WeakKeyDictionary[Model, Newton] = WeakKeyDictionary()


def newton_of(model: Model) -> Newton:
    """The one that holds the symbolic factorisation of this model."""
    return _of_models.get(model) or _of_models.setdefault(model, Newton())
