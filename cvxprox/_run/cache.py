"""What is kept for each problem between solves."""

from __future__ import annotations

from typing import Any
from weakref import WeakKeyDictionary

import cvxpy as cp

from .._engines.shared.session import Workspace
from .._errors import ModelError
from .._reading.source import FieldProblem, Source

# Kept beside the problems, so that a copy or a pickle of one carries no cache.
_workspaces: WeakKeyDictionary[Any, Workspace] = WeakKeyDictionary()


def workspace_of(problem: Any) -> Workspace:
    if not isinstance(problem, (cp.Problem, FieldProblem)):
        raise ModelError(
            f"Expected a cp.Problem or a VariationalInequality, not {type(problem).__name__}."
        )
    workspace = _workspaces.get(problem)
    if workspace is not None:
        workspace.source.check_parameters()
        if workspace.source.is_valid():
            return workspace
        del _workspaces[problem]
    if isinstance(problem, cp.Problem):
        source = Source(problem.objective, problem.constraints)
    else:
        source = Source(problem._objective, problem._constraints, problem._field)
    return _workspaces.setdefault(problem, Workspace(source))
