"""Solves a method's subproblems, each with the help of the one before.

A DCP subproblem goes to the conic solver, and Newton steps refine the answer. The engines take what
is not DCP, and what Newton steps cannot finish.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from .._engines.equilibrium.engine import Equilibrium, feasible_start
from .._engines.shared.session import Session
from .._engines.shared.stand_ins import chain_multipliers
from .._engines.shared.start import Start, admissible
from .._engines.sqp.descent import COLD, WARM, Descent
from .._engines.sqp.step import ACCURATE
from .._errors import Halt, Interrupted, ModelError
from .._linalg.sparse import Array
from .._model.program import Program
from .._tape.tape import Trace
from .._verdict.measures import is_better
from .._verdict.residuals import Iterate
from .._verdict.tolerances import INACCURATE
from .barrier import GapTerm
from .geometry import DistanceTerm, Geometry
from .newton import EXACT, GOOD_ENOUGH, Refinement
from .notation import Call, Position
from .penalty import Penalty
from .small_gaps import resolved
from .stated import Stated
from .watch import Watch

_MOST_STEPS = 300
_HASTY, _PATIENT = 5, 25  # Newton steps without progress: after an engine, and after a conic solve


class Unsolved(Halt):
    """A subproblem has no solution that could be found."""


class Subproblem(NamedTuple):
    """One step: as the method states it, and as a program with derivatives."""

    call: Call
    stated: Stated
    geometry: Geometry
    program: Program
    accept: Callable[[Iterate], bool] | None = None  # ends the solve early
    accuracy: float = ACCURATE  # that the conic solver is asked for


class Solution:
    """`y` holds the multipliers of the user's problem, and `inner` those of the subproblem."""

    def __init__(self, subproblem: Subproblem, trace: Trace, gaps: Array, inner: Array) -> None:
        self.subproblem, self.trace, self.inner = subproblem, trace, inner
        self.position, self.y = Position(trace.z, gaps), inner
        if isinstance(term := subproblem.program.term, DistanceTerm):
            self.y = term.multipliers(subproblem.program, trace, inner)

    @cached_property
    def iterate(self) -> Iterate:
        return Iterate(self.subproblem.program.on(self.trace), self.inner)


class Solver:
    def __init__(self, session: Session, start: Start) -> None:
        """With multipliers, the start stands for a last solution."""
        self.session, self._start = session, start
        self.last: Solution | None = None
        point = session.program.at(start.z)
        self.watch, self.penalty = Watch(session, point), Penalty(point)

    def solve(self, subproblem: Subproblem) -> Solution:
        self.watch.check()
        source, term = self.session.source, subproblem.program.term
        is_convex = not source.field and (source.is_dcp or subproblem.stated.is_dcp)
        solves, guess = self.session.conic.solves, None
        found = None
        if is_convex:
            found, guess = self._convex(subproblem)
        if found is None:
            if isinstance(term, GapTerm):
                term.pin(subproblem.geometry.plain.at(subproblem.call.centre.z))
            is_owed = is_convex and self.session.conic.solves == solves
            found = self._by_engine(subproblem, guess, must_call_solver=is_owed)
        self.watch.record(found.position.z)
        self.last = found
        return found

    def lower(self, escape_points: Iterable[Array]) -> Solution | None:
        """A better solution of the last subproblem, which is not convex, from other starts."""
        assert self.last
        subproblem, home = self.last.subproblem, self.last.iterate.point
        for z in escape_points:
            with suppress(ModelError):
                inside = Start(subproblem.geometry.position(z).z, given=False)
                found = self._converge(self._cold(subproblem, inside))
                if found and is_better(found.point, home):
                    self.last = self._finished(subproblem, found)
                    return self.last
        return None

    def _previous(self, subproblem: Subproblem) -> tuple[Position, Array]:
        """The last solution, or else the start."""
        last, geometry = self.last, subproblem.geometry
        if last is None:
            y = self._start.y
            return geometry.position(self._start.z), np.zeros(geometry.model.m) if y is None else y
        if last.subproblem.geometry is geometry:
            return last.position, last.inner
        return geometry.position(last.position.z), last.inner

    def _convex(self, subproblem: Subproblem) -> tuple[Solution | None, Start | None]:
        """The solution if it is found, and the conic solver's answer if there is one."""
        previous, y = self._previous(subproblem)
        solves, guess = self.session.conic.solves, None
        for answer in subproblem.stated.answers(subproblem.call, previous.z, subproblem.accuracy):
            if found := self._from_answer(subproblem, *answer):
                return found, None
            guess = Start(answer[0], False, answer[1])
        if self.session.conic.solves == solves and (
            self.session.conic.is_named or subproblem.stated.is_dcp
        ):
            return None, None  # the engines hand the solver what it can take
        return self._refined(subproblem, previous, y, _PATIENT), guess

    def _from_answer(self, subproblem: Subproblem, z: Array, y: Array) -> Solution | None:
        program, geometry = subproblem.program, subproblem.geometry
        if subproblem.call.multipliers is not None:
            z[:], y[:] = self.penalty.completed(program, subproblem.call, z, y)
        position = geometry.nearby(program.model.box.clip(z), subproblem.call.centre)
        point = program.at(position.z)
        y += chain_multipliers(point, point.stationarity(y))
        if subproblem.accept:
            loose = Solution(subproblem, point.trace, position.gaps, y)
            if subproblem.accept(loose.iterate):
                return loose
        return self._refined(subproblem, position, y, _PATIENT)

    def _refined(
        self, subproblem: Subproblem, start: Position, y: Array, patience: int
    ) -> Solution | None:
        least = np.inf
        trials = Refinement(self.session, subproblem.program).trials(start, y, patience)
        for point, gaps, y, error in islice(trials, _MOST_STEPS):
            is_solved = error <= EXACT or least / 2 < error <= GOOD_ENOUGH
            if is_solved or subproblem.accept:
                found = Solution(subproblem, point.trace, gaps, y)
                if is_solved or (subproblem.accept and subproblem.accept(found.iterate)):
                    return found
            least = min(least, error)
        return None

    def _by_engine(
        self, subproblem: Subproblem, guess: Start | None, must_call_solver: bool
    ) -> Solution:
        previous, y = self._previous(subproblem)
        best = None
        if self.last or self._start.y is not None:
            warm = self._warm(subproblem, previous.z, y, not must_call_solver)
            best = self._converge(warm, subproblem.accept)
        # The last multipliers and active set may be what misleads.
        starts = [Start(previous.z, self._start.given and not self.last)]
        for start in [guess, *starts] if guess else starts:
            best = best or self._converge(self._cold(subproblem, start), subproblem.accept)
        if best is None:
            self.watch.check_solvable(by_evidence=False)
            raise Unsolved(
                cp.USER_LIMIT,
                f"The subproblem of iteration {self.watch.steps} has no solution that could be "
                "found. Try another `step`, or `step=None`.",
            )
        return self._finished(subproblem, best)

    def _finished(self, subproblem: Subproblem, found: Iterate) -> Solution:
        """An engine's answer, with the gaps that it cannot resolve solved for again."""
        term = subproblem.program.term
        if not isinstance(term, GapTerm):
            return Solution(subproblem, found.point.trace, found.z[:0], found.y)
        point, gaps, is_coupled = resolved(term, found)
        if is_coupled and not subproblem.accept:
            position = Position(point.z, gaps)
            if refined := self._refined(subproblem, position, found.y, _HASTY):
                return refined
        solution = Solution(subproblem, point.trace, gaps, found.y)
        solution.iterate = found
        return solution

    def _converge(
        self, iterates: Iterator[Iterate], accept: Callable[[Iterate], bool] | None = None
    ) -> Iterate | None:
        best, target = None, min(EXACT, self.session.tol / 100)
        try:
            for iterate in islice(iterates, _MOST_STEPS):
                if iterate.provisional:  # it has diverged
                    return None
                if accept and accept(iterate):
                    return iterate
                stuck = best and best.error <= GOOD_ENOUGH and iterate.error > best.error / 2
                best = iterate if best is None or iterate.error < best.error else best
                if best.error <= target or stuck:
                    break
        except Halt as halt:
            if isinstance(halt, Interrupted) or halt.status == cp.INFEASIBLE:
                raise
            if halt.status == cp.INFEASIBLE_INACCURATE and not self.last:
                self.watch.check_solvable(by_evidence=False)
                raise
        return best if best and best.seems_within(INACCURATE / 100) else None

    def _warm(
        self, subproblem: Subproblem, z: Array, y: Array, on_last_face: bool
    ) -> Iterator[Iterate]:
        program = subproblem.program
        first = Iterate(program.at(self.last.iterate.z if self.last else z), y)
        if not first.point.is_regular:
            return iter(())
        if program.model.operator:
            return Equilibrium(self.session, warm=True).run(first)
        return Descent(self.session, WARM, on_last_face, subproblem.accuracy).run(first)

    def _cold(self, subproblem: Subproblem, start: Start) -> Iterator[Iterate]:
        session, program = self.session, subproblem.program
        y = np.zeros(program.model.m)
        if program.model.operator:
            first = Iterate(feasible_start(session, program, start), y)
            return Equilibrium(session, warm=False).run(first)
        first = Iterate(admissible(session, program, start.z), y)
        weight = WARM if program.model.quadratic else COLD / 100
        return Descent(session, weight, False, subproblem.accuracy).run(first)
