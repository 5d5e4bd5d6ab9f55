"""Newton steps on the face of a subproblem that a guess of its solution points to.

An interior-point solver is accurate only to the square root of its tolerance where a constraint is
weakly active or a cone is curved, and it cannot start from a point. These steps give its answer
full accuracy, and they solve the next subproblem outright when the active set has barely changed.
"""

from __future__ import annotations

from weakref import WeakKeyDictionary

import numpy as np

from .._cones.semidefinite import LARGEST_TRIANGLE, Semidefinite
from .._linalg.factor import is_dominant
from .._linalg.sparse import Array, Multiplier, Pattern, Sparse, largest
from .._model.model import Model
from .quadratic import Quadratic, Step
from .saddle import SaddlePoint

NEGATIVE = 1e-7  # scaled curvature that is more than rounding

_SIGN = 1e-12  # a multiplier or a slack may be wrong by this, relative to the step
_FEW = 20  # wrong signs, which are mended one by one if they do not get fewer
_SHORT = 10  # entries of a row that costs next to nothing in a factorisation


class Newton:
    """Factors one face at a time, and keeps the symbolic work for the next."""

    def __init__(self) -> None:
        self._system: SaddlePoint | None = None
        self._active: Array | Sparse = np.zeros(0)
        self._product = Multiplier()

    @staticmethod
    def affordable(qp: Quadratic) -> bool:
        matrices = [cone for cone in qp.rows.cones if isinstance(cone, Semidefinite)]
        return all(cone.sizes.max() <= LARGEST_TRIANGLE for cone in matrices)

    def factor(self, qp: Quadratic, v: Array, check: bool = True) -> bool:
        """Factors the face on which v = y + h lies. Fails where `check` finds it not convex."""
        rows, (pattern, values) = qp.rows, qp.jacobian
        if rows.cones:
            self._active, inverse_penalty = _padded_face(qp, v)
            pattern, values = self._product(self._active, qp.jacobian)
            self._normal = inverse_penalty == 0
            inverse_penalty = inverse_penalty + self._active.times(
                qp.inverse_penalty * ~rows.curved
            )
        else:
            # An inactive row stays in the matrix, as "its multiplier is 0", to keep the pattern.
            self._active = active = rows.equality | (v > 0)
            values, inverse_penalty = (
                values * active[pattern.row],
                np.where(active, qp.inverse_penalty, 1.0),
            )
        system = self.system(qp.hessian.pattern, pattern, qp.symmetric)
        if not system.factor(qp.hessian.values, values, inverse_penalty, if_convex=check):
            return False
        if not check or is_dominant(qp.hessian) or system.is_convex():
            return True
        return qp.rows.size > 0 and system.stiffen() and system.is_convex()

    def system(self, hessian: Pattern, jacobian: Pattern, symmetric: bool = True) -> SaddlePoint:
        if self._system is None or self._system.key != (hessian, jacobian, symmetric):
            self._system = SaddlePoint(hessian, jacobian, symmetric)
        return self._system

    def inherit(self, other: Newton, hessian: Pattern, jacobian: Pattern) -> None:
        """Takes over the symbolic work of a model that differs only in its numbers."""
        system = other._system
        if system and hessian.equals(system.key[0]) and jacobian.equals(system.key[1]):
            system.key, self._system, other._system = (
                (hessian, jacobian, system.key[2]),
                system,
                None,
            )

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
        if not step.exact and self.pivot():
            return self.solve(qp.gradient, qp.offsets, guess)
        return step

    def pivot(self) -> bool:
        """Factors the last face again, with pivots."""
        return self._system is not None and self._system.pivot()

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
        v = qp.shifted_multipliers(guess)
        first, changes = None, len(v) + 1
        for _ in range(rounds):
            if not self.factor(qp, v, check):
                break
            step, active = self.solve(qp.gradient, shifted, guess), v > 0
            wrong = wrong_signs(qp, step, active)
            if not (step.exact or wrong.any()) and self.pivot():
                # The right face, but so nearly singular that refinement makes no headway.
                step = self.solve(qp.gradient, shifted, guess)
                wrong = wrong_signs(qp, step, active)
            count = int(np.count_nonzero(wrong))
            if not count:
                return step
            first = first or Step(step.d, step.y, False)
            if count > max(2 * changes, _FEW):
                break
            if changes <= count <= _FEW:
                # Block pivots may cycle. Single ones seldom do (Judice and Pires, 1994).
                wrong, count = _worst(qp, step, active, wrong), 0
            v, changes = np.where(active ^ wrong, 1.0, -1.0), count
        return first

    def _refine_curved(self, qp: Quadratic, guess: Step, rounds: int, check: bool) -> Step | None:
        """A semismooth Newton method on y = P(y + h + J d), for the projection P on K*."""
        shifted = qp.h + qp.inverse_penalty * qp.anchor * ~qp.rows.curved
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


def _padded_face(qp: Quadratic, v: Array) -> tuple[Sparse, Array]:
    """Short inactive rows stay in it, as "the multiplier is 0", so its pattern seldom changes."""
    idle = qp.rows.inequality & ~(v > 0) & (qp.jacobian.pattern.counts <= _SHORT)
    directions, inverse_penalty = qp.rows.face(np.where(idle, 1.0, v))
    entries = idle[directions.pattern.col]
    directions.values[entries], inverse_penalty[directions.pattern.row[entries]] = 0.0, 1.0
    return directions, inverse_penalty


def wrong_signs(qp: Quadratic, step: Step, active: Array) -> Array:
    """The active rows whose multiplier is negative, and the other rows that are violated."""
    margin = _SIGN * largest(abs(step.d)) + 1e-16
    return qp.rows.inequality & (np.where(active, -step.y, qp.value_of_rows(step)) > margin)


def _worst(qp: Quadratic, step: Step, active: Array, wrong: Array) -> Array:
    """The rows whose multiplier is negative, and the one that is violated most."""
    violations = qp.value_of_rows(step) * (wrong & ~active)
    return wrong & (active | (violations == largest(violations)))


_of_models: WeakKeyDictionary[Model, Newton] = WeakKeyDictionary()


def newton_of(model: Model) -> Newton:
    """The one that holds the symbolic factorisation of this model."""
    return _of_models.get(model) or _of_models.setdefault(model, Newton())
