"""The exceptions of the package, and how they quote a model."""

import pickle
from typing import Any

import cvxpy as cp

_LONGEST_QUOTE = 120


class ModelError(ValueError):
    """A model or an option that cvxprox cannot handle. No variable has changed."""


class UnsuitableSolver(ModelError, cp.SolverError):
    """The named solver cannot take the model, so that CVXPY's `solver_path` tries the next."""


class Halt(Exception):
    """Ends a run short of a solution. The driver turns it into a status and a message."""

    def __init__(self, status: str, message: str, certificate: Any = None) -> None:
        """A `certificate` is a model, and multipliers on its rows that prove it infeasible."""
        super().__init__(status, message)
        self.certificate = certificate
        self.status = status
        self.message = message


class Interrupted(Halt):
    """A limit was reached: no fallback or restart may catch this and go on."""


class Endless(Halt):
    """The objective falls steadily along a feasible ray, as far as it was followed."""


def portable(error: Exception) -> Exception:
    """One that can leave a worker. An error that fails to unpickle breaks a pool or a cluster."""
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")
    return error


def quote(thing: object) -> str:
    """An expression or a constraint on one short line, by its label if it has one."""
    try:
        text = " ".join((getattr(thing, "label", None) or str(thing)).split())
    except RecursionError:
        text = type(thing).__name__
    return text if len(text) <= _LONGEST_QUOTE else text[: _LONGEST_QUOTE - 3] + "..."


def listing(names: list[str], most: int = 5, separator: str = "; ") -> str:
    """The first few of `names`, and how many more there are."""
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return separator.join(names[:most]) + more
