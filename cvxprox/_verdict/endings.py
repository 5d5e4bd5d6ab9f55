"""The ways in which a run can end short of a solution, and their words."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import cvxpy as cp
import numpy as np

from .._errors import Halt, Interrupted, ModelError
from .._linalg.sparse import Array, Sparse
from .._model import blame
from .._model.model import Model
from .._model.program import Point
from .messages import obstacle
from .residuals import Iterate


def infeasible(point: Point, jacobian: Sparse, y: Array, proved: bool) -> Halt:
    """The ending for rows whose multipliers y show a conflict."""
    model, norms = point.model, jacobian.scaled(np.ones(len(y)), point.units).row_norms()
    # A nonlinear row may conflict just where its slope vanishes.
    at_rest = np.fmax(norms, abs(point.violation))
    shares = y * np.where(model.linear & (norms > 0), norms, at_rest)
    culprits = blame.rows(model, shares)
    if proved:
        return Halt(
            cp.INFEASIBLE, f"These cannot hold together: {culprits}. Relax one of them.", (model, y)
        )
    return Halt(
        cp.INFEASIBLE_INACCURATE,
        f"No feasible point was found; near the last point these conflict: {culprits}. "
        "Try another start or `starts=20`, or relax one of them.",
    )


def unbounded(model: Model, direction: Array, proved: bool) -> Halt:
    """`direction` is in natural units."""
    names = blame.variables(model, direction)
    if proved:
        return Halt(cp.UNBOUNDED, f"The objective is unbounded along {names}. Add a bound there.")
    return Halt(
        cp.UNBOUNDED_INACCURATE,
        f"The objective keeps improving towards infinity or a singularity in {names}, so there may "
        "be no solution. Add a bound there, or try another start.",
    )


def stalled(last: Iterate) -> Halt:
    return Halt(
        cp.USER_LIMIT,
        f"Progress stopped at a residual of {last.error:.1e}, short of a KKT point. "
        f"{obstacle(last)} Try another start.",
    )


def is_local_failure(halt: Halt) -> bool:
    """Whether another start might do better."""
    local = halt.status in (cp.USER_LIMIT, cp.INFEASIBLE_INACCURATE)
    return local and not isinstance(halt, Interrupted)


@contextmanager
def local_failures_ignored() -> Iterator[None]:
    try:
        yield
    except Halt as halt:
        if not is_local_failure(halt):
            raise
    except (cp.SolverError, ModelError):
        pass


@contextmanager
def undecided() -> Iterator[None]:
    """For an attempt whose failure, of whatever kind, shows nothing."""
    try:
        yield
    except Interrupted:
        raise
    except (Halt, ModelError, cp.SolverError):
        pass
