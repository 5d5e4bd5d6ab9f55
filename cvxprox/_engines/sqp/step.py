"""Solves a subproblem whose Hessian may be indefinite.

The conic solver needs a Hessian that is convex everywhere, which can cost a much stronger proximal
term than the solution's face does. So its answer serves to find that face, on which Newton steps
then use all the curvature that they can. The next subproblem tries that face first.
"""

from __future__ import annotations

import numpy as np

from ..._conic.convexify import Convexifier
from ..._conic.solver import ConicSolver, Outcome
from ..._kkt.newton import Newton
from ..._kkt.quadratic import Quadratic, Step
from ..._linalg.sparse import Array, Sparse

ACCURATE = 1e-8  # a conic answer that was asked for less is not refined

_ROUNDS = 4  # changes of the active set that are cheaper than a conic solve
_WALK, _LONGEST_WALK = 3, 40
_DAMPINGS = (1e-3, 1e-2, 1e-1)  # shares of the shift that makes a subproblem convex
_MARGIN = 1.5  # of a shift over the least that was found to make a face convex
_GROWTH = 3.0


class NonconvexSolver:
    def __init__(
        self, conic: ConicSolver, newton: Newton, convexify: Convexifier, accuracy: float
    ) -> None:
        self._conic, self._newton, self._convexify = conic, newton, convexify
        self._accuracy = accuracy
        self._shift = self._face_shift = 0.0  # the last ones, as guesses for the next
        self._walks = 0
        self._factored = False  # whether `newton` holds the face of the last step

    def from_last_face(self, qp: Quadratic, y: Array) -> Step | None:
        """The solution, if a few changes lead to it from the face of the last multipliers y."""
        guess = Step(np.zeros(len(qp.gradient)), y)
        _, step = self._solved(qp, guess)
        self._conic.subproblems += step is not None
        return step

    def afresh(self, qp: Quadratic) -> Step | Outcome:
        active = qp.rows.equality | (qp.rows.inequality & (qp.anchor > 1e-6) & (qp.h > -1e-3))
        convex, shift = self._convexify(qp, active, self._shift)
        self._shift, self._factored = shift or self._shift, False
        outcome, rough = self._conic.solve(convex, self._accuracy, rough=not qp.rows.cones)
        if outcome is not Outcome.SOLVED:
            return outcome
        rough = convex.cleaned(rough)
        if self._accuracy > ACCURATE:
            return rough
        shifted, step = self._solved(qp, rough)
        if convex is qp:
            return step or rough
        if step is None:
            step = (
                self._damped(qp, rough, shift)
                if qp.rows.cones
                else self._primal_active_set(shifted, rough)
            )
        if step and _value(qp, step) <= _value(qp, rough) + 1e-9:
            return step
        self._factored = False
        return rough

    def cancelling(self, qp: Quadratic, step: Step, h: Array) -> Array | None:
        """A short d with h + J d = 0 on the rows that are active in the last step."""
        newton, zero = self._newton, np.zeros(len(qp.gradient))
        if not self._factored:
            identity = Sparse.zeros(qp.hessian.pattern).shifted(1.0)
            v = qp.shifted_multipliers(step)
            if not (newton.affordable(qp) and newton.factor(qp._replace(hessian=identity), v)):
                return None
        return newton.solve(zero, h, Step(zero, np.zeros(len(h)))).d

    def _solved(self, qp: Quadratic, guess: Step) -> tuple[Quadratic, Step | None]:
        """The subproblem made convex on the face of `guess`, and its solution if that is near."""
        step = self._newton.refine(qp, guess, _ROUNDS)
        if step is None and self._newton.affordable(qp):
            qp = self._convex_on(qp, qp.shifted_multipliers(guess))
            step = self._newton.refine(qp, guess, _ROUNDS)
        self._factored = bool(step and step.exact and _is_descent(qp, step))
        return qp, step if self._factored else None

    def _convex_on(self, qp: Quadratic, v: Array) -> Quadratic:
        def is_convex(shift: float) -> bool:
            return self._newton.factor(qp._replace(hessian=qp.hessian.shifted(shift)), v)

        shift = self._face_shift or 1e-2
        if is_convex(shift):
            while shift > 1e-8 and is_convex(shift / _GROWTH):
                shift /= _GROWTH
        else:
            while not is_convex(shift := shift * _GROWTH) and shift < 1e20:
                pass
        self._face_shift = shift
        return qp._replace(hessian=qp.hessian.shifted(_MARGIN * shift))

    def _damped(self, qp: Quadratic, rough: Step, shift: float) -> Step | None:
        """Newton's method holds on a curved face only so far, so try shorter steps along it."""
        for share in _DAMPINGS if shift else ():
            damped = qp._replace(hessian=qp.hessian.shifted(share * shift))
            step = self._newton.refine(damped, rough, _ROUNDS)
            if step and step.exact and _is_descent(damped, step):
                self._factored = True
                return step
        return None

    def _primal_active_set(self, qp: Quadratic, step: Step) -> Step:
        """The primal active-set method, from a feasible step. Each walk may be longer."""
        newton, rows = self._newton, qp.rows
        v, self._walks = qp.shifted_multipliers(step), self._walks + 1
        for _ in range(min(_WALK + self._walks, _LONGEST_WALK)):
            self._factored = newton.factor(qp, v)
            if not self._factored:
                break
            target = newton.solve_precisely(qp, step)
            if not target.exact:
                break
            now, then = np.minimum(qp.value_of_rows(step), 0), qp.value_of_rows(target)
            blocking = rows.inequality & (v <= 0) & (then > 1e-12)
            shares = np.where(blocking, now / (now - then), 1.0)
            share = shares.min(initial=1.0)
            d, y = (a + share * (b - a) for a, b in zip(step[:2], target[:2], strict=True))
            step = Step(d, rows.project(y))
            if share < 1:
                v = np.where(shares <= share * (1 + 1e-6) + 1e-9, 1.0, v)
            elif (negative := rows.inequality & (y < 0)).any():
                v = np.where(negative, -1.0, v)
            else:
                break
        return step


def _value(qp: Quadratic, step: Step) -> float:
    """The subproblem's objective, with its penalties."""
    d, y, _ = step
    return float(d @ (qp.gradient + qp.hessian.times(d) / 2) + (qp.inverse_penalty * y) @ y / 2)


def _is_descent(qp: Quadratic, step: Step) -> bool:
    """Whether a local solution of a nonconvex subproblem is better than standing still."""
    curvature = step.d @ qp.hessian.times(step.d)
    if curvature >= 0:
        return True
    # A chord of a curved cone begins uphill, even where its end is lower.
    change = qp.gradient @ step.d + (curvature / 2 if qp.rows.cones else 0.0)
    return bool(change <= 2 * abs(step.y) @ abs(qp.rows.project(qp.h)))
