"""Hands a method's `cp.Problem` to the conic solver, cones and all.

It is compiled once, with its Parameters as inputs of the tape, so it need not be DPP.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property

import cvxpy as cp
import numpy as np

from .._conic.solver import Answer, Outcome
from .._engines.shared.session import Session, Workspace
from .._engines.shared.twins import Twins
from .._errors import ModelError
from .._kkt.quadratic import Quadratic, only_rows
from .._linalg.sparse import Array
from .._model.model import Model, Recipe
from .._model.program import Program, Sizes
from .._reading.source import Source
from .notation import Call, Notation

Statement = Callable[[Notation], cp.Problem | None]


class Stated:
    """The subproblem of one method with one distance. It is built when it is first needed."""

    def __init__(self, session: Session, statement: Statement, symbols: Notation) -> None:
        self._session, self._statement, self._symbols = session, statement, symbols
        self._twins: Twins | None = None
        self._is_easy = session.conic.names[0] in (cp.CLARABEL, cp.SCS)  # a loose answer will do
        self._is_refused = False  # by a solver that lacks one of its cones

    @cached_property
    def _problem(self) -> cp.Problem | None:
        source = self._session.source
        if source.field or not self._session.model.variables:
            return None
        with source.survey.headroom():
            return self._statement(self._symbols)

    @cached_property
    def _workspace(self) -> Workspace | None:
        if (problem := self._problem) is None:
            return None
        source = Source(problem.objective, problem.constraints)
        return Workspace(source) if source.is_dcp else None

    @property
    def is_dcp(self) -> bool:
        return self._workspace is not None

    def problem(self, call: Call) -> cp.Problem | None:
        """The subproblem with the data of this call, if it is DCP."""
        if not self.is_dcp:
            return None
        self._symbols.assign(call)
        return self._problem

    def answers(self, call: Call, z: Array, accuracy: float) -> Iterator[tuple[Array, Array]]:
        """The solver's points and multipliers in the session's model, with z for what they lack.

        Each is more careful than the last. There is none if the solver cannot take the problem.
        """
        model = self._compiled(call)
        if model is None or self._twins is None:
            return
        origin = Program(model, Sizes(model)).on(model.origin())
        qp = only_rows(Quadratic.at(origin, np.zeros(model.m)))
        for outcome, step in self._attempts(qp, accuracy):
            is_point = outcome not in (Outcome.INFEASIBLE, Outcome.UNBOUNDED)
            if is_point and np.isfinite(step.d.sum() + step.y.sum()):
                yield self._twins.carried(step.d, step.y, z)

    def _attempts(self, qp: Quadratic, accuracy: float) -> Iterator[Answer]:
        conic = self._session.conic
        if self._is_easy:
            yield conic.quickly(qp, accuracy)
        self._is_easy = False
        yield next(conic.attempts(qp, accuracy))

    def _compiled(self, call: Call) -> Model | None:
        if self._workspace is None or self._is_refused:
            return None
        self._symbols.assign(call)
        try:
            model = self._workspace.compiled(Recipe(conic=True)).model
        except ModelError:  # a step or a centre beyond the range of a conic solver's data
            return None
        if self._twins is None or self._twins.stated is not model:
            if not self._has_cones_of(model):
                self._is_refused = True
                return None
            self._twins = Twins(model, self._session.model)
        return model

    def _has_cones_of(self, model: Model) -> bool:
        conic = self._session.conic
        try:
            if conic.names[0] not in (cp.CLARABEL, cp.SCS):
                conic.check_suitable(model.rows)
        except ModelError:
            return False
        return True
