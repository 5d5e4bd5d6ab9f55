"""Solves the subproblems of the published methods, each warm-started from the one before."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from itertools import islice

import cvxpy as cp
import numpy as np

from .._conic.quadratic import Quadratic, Step
from .._engines import default
from .._engines.equilibrium.engine import Equilibrium, diverged, feasible_start
from .._engines.shared.feasibility import check_feasible
from .._engines.shared.session import Session
from .._engines.shared.start import Start, admissible
from .._engines.sqp.descent import COLD, WARM, Descent
from .._engines.sqp.step import ACCURATE
from .._errors import Halt, Interrupted, ModelError
from .._linalg.sparse import Array, largest
from .._model.model import Recipe
from .._model.program import Program, QuadraticTerm, Term
from .._model.units import generic_point
from .._verdict.endings import unbounded
from .._verdict.measures import is_better
from .._verdict.residuals import Iterate
from .._verdict.tolerances import DIVERGED, INACCURATE

_EXACT = 1e-12
_NOTHING = 1e-20
_GOOD_ENOUGH = 1e-9  # where rounding may stop a subproblem's residual from falling
_MOST_STEPS = 300
_ROUNDS = 3  # changes of the active set
_SUSPICIOUS = 100  # after so many iterations, ask whether there is a solution at all
_SECOND_OPINION = 300  # iterations of the default method that may answer that


class Unsolved(Halt):
    """A subproblem has no solution that could be found."""


def automatic_from(session: Session, z: Array) -> Iterator[Iterate]:
    """The default method, from a point of this session's model."""
    own = slice(session.model.variables)
    session = session.recompiled(default.recipe(session.source))
    start = generic_point(session.model)
    start[own] = z[own]
    return default.iterates(session, Start(start, given=True))


class ExactSolver:
    def __init__(self, session: Session, start: Start) -> None:
        self.session, self._start = session, start
        self.last: Iterate | None = None
        self._solved = 0
        self._moves: deque[float] = deque(maxlen=_SUSPICIOUS // 2)
        self._checked = False
        self._horizon = DIVERGED * max(1.0, largest(abs(start.z)))

    def solve(
        self,
        term: Term,
        objective: int = 0,
        accept: Callable[[Iterate], bool] | None = None,
        accuracy: float = ACCURATE,
    ) -> Iterate:
        """A KKT point of the model plus `term`, or an earlier point that `accept` allows."""
        self._watch()
        program = self.session.program.with_term(term, objective)
        best = None if accept else self._by_linear_solve(program)
        best = best or self._converge(self._iterates(program, accuracy), accept)
        if best is None and self.last:  # the last multipliers and active set may be what misleads
            start = Start(self.last.z, given=False)
            best = self._converge(self._cold_iterates(program, start, accuracy), accept)
        if best is None:
            self._check_solvable(by_evidence=False)
            raise Unsolved(
                cp.USER_LIMIT,
                f"The subproblem of iteration {self._solved} has no solution that could be found. "
                "Try another `step`, or `step=None`.",
            )
        if self.last:
            slacks = best.z[self.session.model.slacks]
            self._moves.append(largest(abs(best.z - self.last.z)) + largest(abs(slacks)))
        self.last = best
        return best

    def lower(self, escape_points: Iterable[Array]) -> Iterate | None:
        """A better solution of the last subproblem, which is not convex, from other starts."""
        assert self.last
        home = self.last.point
        for z in escape_points:
            with suppress(ModelError):
                found = self._converge(self._cold_iterates(home.program, Start(z, given=False)))
                if found and is_better(found.point, home):
                    self.last = found
                    return found
        return None

    def iterate(self, z: Array, y: Array, step_size: float) -> Iterate:
        """The user's problem at the outcome of the last subproblem."""
        assert self.last
        program = self.session.program
        point = program.on(self.last.point.trace) if z is self.last.z else program.at(z)
        iterate = Iterate(point, y, step_size)
        iterate.subproblem = self.last
        return iterate

    def _by_linear_solve(self, program: Program) -> Iterate | None:
        """The solution of a convex quadratic program whose active set is nearly the last one."""
        model, last = program.model, self.last
        is_quadratic = model.quadratic and isinstance(program.term, QuadraticTerm)
        is_convex_program = model.source.is_dcp and not model.operator
        if not (last and is_quadratic and is_convex_program) or model.rows.cones:
            return None
        qp = Quadratic.at(program.on(last.point.trace), last.y)
        step = self.session.newton.refine(qp, Step(0 * last.z, last.y), _ROUNDS, check=False)
        if not (step and step.exact):
            return None
        found = Iterate(program.at(model.box.clip(last.z + step.d)), step.y)
        forces = abs(qp.gradient) + abs(found.point.gradient)
        moves = qp.jacobian.absolute().times(abs(last.z) + abs(step.d))
        slack = np.where(found.y, found.point.h, found.point.violation)
        stationarity = found.point.gradient + qp.jacobian.transposed_times(found.y)
        is_balanced = abs(stationarity) <= _EXACT * (forces + min(1.0, largest(forces)))
        if not (is_balanced.all() and (abs(slack) <= _EXACT * moves + _NOTHING).all()):
            return None
        self.session.conic.subproblems += 1
        return found

    def _converge(
        self, iterates: Iterator[Iterate], accept: Callable[[Iterate], bool] | None = None
    ) -> Iterate | None:
        best, target = None, min(_EXACT, self.session.tol / 100)
        try:
            for iterate in islice(iterates, _MOST_STEPS):
                if iterate.provisional:  # it has diverged
                    return None
                if accept and accept(iterate):
                    return iterate
                stuck = best and best.error <= _GOOD_ENOUGH and iterate.error > best.error / 2
                best = iterate if best is None or iterate.error < best.error else best
                if best.error <= target or stuck:
                    break
        except Halt as halt:
            if isinstance(halt, Interrupted) or halt.status == cp.INFEASIBLE:
                raise
            if halt.status == cp.INFEASIBLE_INACCURATE and not self.last:
                self._check_solvable(by_evidence=False)
                raise
        return best if best and best.within(INACCURATE / 100) else None

    def _iterates(self, program: Program, accuracy: float) -> Iterator[Iterate]:
        if self.last is None:
            return self._cold_iterates(program, self._start, accuracy)
        first = Iterate(program.on(self.last.point.trace), self.last.y)
        if program.model.operator:
            return Equilibrium(self.session, warm=True).run(first)
        return Descent(self.session, WARM, True, accuracy).run(first)

    def _cold_iterates(
        self, program: Program, start: Start, accuracy: float = ACCURATE
    ) -> Iterator[Iterate]:
        session, y = self.session, np.zeros(program.model.m)
        if program.model.operator:
            first = Iterate(feasible_start(session, program, start), y)
            return Equilibrium(session, warm=False).run(first)
        first = Iterate(admissible(session, program, start.z), y)
        weight = WARM if program.model.quadratic else COLD / 100
        return Descent(session, weight, False, accuracy).run(first)

    def _watch(self) -> None:
        """Halts a run whose iterates have diverged, or drift as they do without a solution."""
        self._solved += 1
        model, source = self.session.model, self.session.source
        if self.last and largest(abs(self.last.z)) > self._horizon:
            self._check_solvable(by_evidence=False)
            z = self.last.z
            raise diverged(model, z) if source.field else unbounded(model, z, proved=False)
        if self._solved % _SUSPICIOUS == 0 and not self._checked:
            drifts = self._moves[-1] >= 0.9 * self._moves[0] > 0
            self._checked = drifts or (source.is_dcp and not source.field)
            if self._checked:
                self._check_solvable(by_evidence=drifts)

    def _check_solvable(self, by_evidence: bool) -> None:
        """Halts on a proof that there is no solution or, `by_evidence`, on the default's word."""
        session, source = self.session, self.session.source
        endings = cp.settings.INF_OR_UNB if by_evidence else (cp.INFEASIBLE, cp.UNBOUNDED)
        try:
            if by_evidence or (source.is_dcp and not source.field):
                default = automatic_from(session, (self.last or self._start).z)
                for iterate in islice(default, _SECOND_OPINION):
                    if iterate.within(session.tol) and not iterate.provisional:
                        return
            else:
                session = session.recompiled(Recipe(conic=source.is_dcp))
                check_feasible(session, session.program.at(np.zeros(session.model.n)))
        except Halt as halt:
            if isinstance(halt, Interrupted) or halt.status in endings:
                raise
        except cp.SolverError:
            return
