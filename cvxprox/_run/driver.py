"""Runs a method: limits, history, the callback and interruptions."""

from __future__ import annotations

import math
import time
from contextlib import suppress

import cvxpy as cp
import numpy as np

from .._engines.default import guarantee
from .._engines.shared.session import Session
from .._engines.shared.start import Start
from .._errors import Halt, Interrupted
from .._linalg.sparse import Array
from .._methods import Method
from .._model.model import Model
from .._prox.prox import MethodIterate
from .._results.log import Log
from .._results.record import Iteration
from .._results.write_back import write_duals, write_values
from .._verdict.creep import Creep
from .._verdict.messages import nearly
from .._verdict.residuals import Iterate, standing
from .options import Options

_ITERATIONS = {True: 3000, False: 10_000}  # by whether the method is the default


class Run:
    """After `follow`, or an exception in it, this holds the last iterate and why it is the last."""

    def __init__(self, session: Session, options: Options, start: Array, began: float) -> None:
        self.session, self.options, self.began = session, options, began
        self.history: list[Iteration] = []
        self.last: Iterate | None = None
        self._best: Iterate | None = None
        self.previous = self._z = start
        self.status, self.message = cp.USER_LIMIT, "The run was interrupted."
        self.guarantee: str | None = None
        self.certificate: tuple[Model, Array] | None = None  # of infeasibility
        self._creep = Creep(start)
        self._own = 0  # iterations that were the method's own, and not the default's

    def follow(self, method: Method, start: Start, log: Log) -> None:
        self._follow(method, start, log)
        if not (method._is_automatic or self.last is None or isinstance(self.last, MethodIterate)):
            self.message += (
                f" The default method finished the run, after {self._own} iterations of "
                f"{type(method).__name__}."
            )

    def _follow(self, method: Method, start: Start, log: Log) -> None:
        session, callback = self.session, self.options.callback
        limit = self.options.max_iter or _ITERATIONS[method._is_automatic]
        iterates, is_watched = method._run(session, start), method._reads_variables
        if is_watched:
            self._show(
                session.model, start.z, np.zeros(session.model.m) if start.y is None else start.y
            )
        try:
            while True:
                try:
                    iterate = next(iterates)
                except cp.SolverError as error:
                    if self.last is None:
                        raise
                    raise Halt(cp.USER_LIMIT, f"{error} Try another `solver`.") from error
                if iterate is not self.last:
                    log.iteration(self._record(iterate))
                    if callback or is_watched:
                        self._show(iterate.point.model, iterate.z, iterate.y)
                    if callback and is_true(callback(self.history[-1])):
                        raise Interrupted(cp.USER_LIMIT, "The callback asked to stop.")
                if iterate.within(session.tol) and not iterate.provisional:
                    return self._succeed(iterate)
                if method._is_automatic and not self.options.max_iter:
                    self._creep.check()
                if len(self.history) >= limit:
                    raise Interrupted(
                        cp.USER_LIMIT,
                        f"The limit of {limit} iterations was reached. Raise `max_iter`.",
                    )
                session.conic.check_time()
        except Halt as halt:
            ending = self._creep.explained(halt)
            self.status, self.message = ending.status, ending.message
            self.certificate = halt.certificate
            stalled = halt.status == cp.USER_LIMIT and not isinstance(halt, Interrupted)
            with suppress(Interrupted):
                if stalled and self.last and self.last.is_near:
                    self.message = nearly(self.last, session.tol)
                    self.status = cp.OPTIMAL_INACCURATE
            if self.status == cp.USER_LIMIT and method._is_automatic and not session.source.field:
                self.last = self._best

    def _show(self, model: Model, z: Array, y: Array) -> None:
        """Puts an iterate where a callback, a schedule or the user's own method looks for it."""
        write_values(model.source, model.values(z))
        write_duals(model.source, model.dual_values(z, y))

    def _record(self, iterate: Iterate) -> Iteration:
        model = iterate.point.model
        own = slice(model.variables)
        step = iterate.z[own] - self._z[own]
        value = iterate.value if isinstance(iterate, MethodIterate) else iterate.point.value
        self._own += isinstance(iterate, MethodIterate)
        record = Iteration(
            len(self.history) + 1,
            self.session.source.sign * float(value) + 0.0,
            float(iterate.step_size),
            math.sqrt((step * model.multiplicity[own]) @ step),
            iterate.residuals,
            time.perf_counter() - self.began,
            iterate.step_error,
        )
        self.history.append(record)
        self._creep.record(iterate)
        self._best = min(iterate, self._best or iterate, key=standing)
        self.last, self.previous, self._z = iterate, self._z, iterate.z
        return record

    def _succeed(self, iterate: Iterate) -> None:
        self.status = cp.OPTIMAL
        self.message = f"The KKT residuals are within {self.session.tol:g}."
        try:
            self.guarantee = guarantee(self.session, iterate)
        except Interrupted:
            self.guarantee = None


def is_true(answer: object) -> bool:
    """Only True stops a run, so that a callback may end in any expression."""
    return isinstance(answer, (bool, np.bool_)) and bool(answer)
