"""Solves a geometric program in logarithms, and finishes on the model as it was written.

The convex problem proves the optimum global. The residuals, the multipliers and their derivatives
belong to the user's own constraints, which a Newton step or two from that optimum settles.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import islice
from weakref import WeakKeyDictionary

import cvxpy as cp
import numpy as np

from ..._errors import Halt, Interrupted, ModelError
from ..._model.evaluation import Evaluation
from ..._model.model import Recipe
from ..._model.program import Sizes
from ..._model.units import natural_units
from ..._reading.log_form import LogForm
from ..._reading.source import Source
from ..._verdict.endings import infeasible, is_local_failure, stalled, undecided
from ..._verdict.residuals import Iterate
from ..._verdict.tolerances import INACCURATE
from ..convex.engine import convex
from ..nonconvex.engine import begin, nonconvex
from ..shared.session import Memory, Session, Workspace
from ..shared.start import Start
from ..sqp.descent import WARM, Descent

Engine = Callable[[Session, Start], Iterator[Iterate]]

_LARGEST_LOG = 230.0  # beyond 1e100 a variable is on its way to zero or infinity
_STEPS_TO_ZERO = 30

_workspaces: WeakKeyDictionary[LogForm, Workspace] = WeakKeyDictionary()


def geometric(session: Session, start: Start, otherwise: Engine) -> Iterator[Iterate]:
    """`otherwise` takes a model on which the convex problem sheds no light."""
    form = session.source.log_form
    assert form
    try:
        optimum = _in_logarithms(session, form, warm=start.y is not None) if form.holds() else None
    except Halt as halt:
        if halt.status != cp.UNBOUNDED or session.source.sign < 0:
            raise
        if not session.source.is_dqcp:  # to whose rules a value that tends to zero is bounded
            yield _at_zero(session, start, halt)
            return
        optimum = None
    if optimum is None:
        yield from otherwise(session, start)
    else:
        yield from _finished(session, _as_written(session, form, optimum), optimum.is_near)


def _at_zero(session: Session, start: Start, halt: Halt) -> Iterate:
    """The infimum is zero. Only a point with a zero in it can attain that."""
    with undecided():
        for iterate in islice(nonconvex(session, start), _STEPS_TO_ZERO):
            if iterate.point.value <= 0 and iterate.within(session.tol):
                iterate.guarantee, iterate.provisional = "global", False
                return iterate
    raise Halt(cp.UNBOUNDED, f"The value tends to 0. In logarithms: {halt.message}") from halt


def _finished(session: Session, first: Iterate, is_optimum: bool) -> Iterator[Iterate]:
    best = first.solved(session.tol) or first
    if best is first:
        try:
            for iterate in Descent(session, WARM, warm=True).run(first):
                if solution := iterate.solved(session.tol):
                    best = solution
                    break
                yield iterate
                best = min(best, iterate, key=lambda each: each.error)
        except Halt as halt:
            if not is_local_failure(halt):
                raise
            yield best
            raise stalled(best) from halt
    least = session.model.objective_at(first.z)
    if is_optimum and best.point.value <= least + INACCURATE * abs(least):
        best.guarantee = "global"
    yield best


def _in_logarithms(session: Session, form: LogForm, warm: bool) -> Iterate | None:
    """The best point of the convex problem. Halts if that proves there is no solution."""
    if form not in _workspaces:
        _workspaces[form] = Workspace(Source(form.objective, form.constraints))
    workspace, last = _workspaces[form], None
    memory, workspace.memory = workspace.memory, None
    try:
        inner = Session(workspace, Recipe(conic=True), session.conic, session.tol)
        inner.program.sizes.units = np.ones(inner.model.n)  # a logarithm has no unit
        start = Start(np.zeros(inner.model.n), False)
        if warm and memory and memory.model is inner.model:
            start = Start(memory.z, True, memory.y)
        for iterate in convex(inner, start):
            last = iterate
    except Interrupted:
        raise
    except Halt as halt:
        if halt.status == cp.INFEASIBLE:
            raise _in_own_words(form, inner, halt) from None
        if halt.status == cp.UNBOUNDED:
            raise
    except (cp.SolverError, ModelError):
        pass
    if last is None or not (abs(last.z[: last.point.model.variables]) < _LARGEST_LOG).all():
        return None
    workspace.memory = Memory(last.point.model, last.z, last.y, last.point.program.sizes)
    return last


def _in_own_words(form: LogForm, inner: Session, halt: Halt) -> Halt:
    model, y = halt.certificate
    form.label()
    origin = inner.recompiled(model.recipe).program.on(model.origin())
    return infeasible(origin, origin.jacobian, y, proved=True)


def _as_written(session: Session, form: LogForm, optimum: Iterate) -> Iterate:
    """Since d log g = dg / g, the multiplier of l <= r is that of its logarithm times f / r."""
    model, source, inner = session.model, session.source, optimum.point.model
    logs, duals = inner.values(optimum.z), inner.dual_values(optimum.z, optimum.y)
    values = {
        key: np.exp(logs.get(log.id, np.zeros(log.shape))) for key, log in form.variables.items()
    }
    at, y = Evaluation(values), np.zeros(model.m)
    value = abs(at(source.objective.expr).item())
    for constraint in source.constraints:
        rows = model.duals[constraint.id][0].rows
        y[rows] = duals.get(constraint.id, 0.0) * value / at(constraint.args[1])
    z = model.coordinates(values)
    sizes = session.program.sizes = Sizes(model)
    sizes.units = np.where(np.isnan(z), natural_units(model, z), z)
    return begin(session, np.where(np.isnan(z), sizes.units, z), y)
