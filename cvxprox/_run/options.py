"""The options of a solve, checked."""

from __future__ import annotations

import difflib
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from typing import Any

import cvxpy as cp
import numpy as np

from .. import _checks
from .._errors import ModelError, UnsuitableSolver
from .._methods import Method
from .._results.record import Iteration

_FOR_THE_SOLVER = "For an option of the conic solver, name the `solver` or use `solver_options`."
_HINTS = {"best_of": "Use `starts` for a multistart."}
_WITHOUT_EFFECT = ("canon_backend", "enforce_dpp", "bibtex")
_CVXPY_KEYWORDS = ("gp", "qcp", "nlp", "ignore_dpp")


@dataclass(frozen=True)
class Options:
    algorithm: Method | None = None
    tol: float = 1e-8
    max_iter: int | None = None
    time_limit: float | None = None
    solver: str | None = None
    solver_options: Mapping[str, Any] | None = None
    warm_start: bool = True
    starts: int = 1
    seed: int = 0
    callback: Callable[[Iteration], Any] | None = None
    verbose: bool = False
    multipliers: Mapping[cp.Constraint, Any] | None = None
    # CVXPY's words for the kind of model, which cvxprox finds out for itself
    gp: bool = False
    qcp: bool = False
    nlp: bool = False
    ignore_dpp: bool = False

    @classmethod
    def of(cls, **options: Any) -> Options:
        known = [field.name for field in fields(cls)]
        if isinstance(options.get("algorithm"), str) and options.get("solver") is None:
            options["solver"] = options.pop("algorithm")  # where CVXPY takes it
        for name in _WITHOUT_EFFECT:
            options.pop(name, None)
        if options.pop("requires_grad", False):
            raise ModelError(
                "Leave out `requires_grad`: every `result = cvxprox.solve(problem)` has "
                "`result.backward` and `result.sensitivity`."
            )
        theirs = {"verbose": True} if options.pop("solver_verbose", False) else {}
        for name in options.keys() - known:
            close = difflib.get_close_matches(name, [*known, "executor"], 1)
            if options.get("solver") is None or name in _HINTS:
                hint = f"Did you mean `{close[0]}`?" if close else _FOR_THE_SOLVER
                raise ModelError(f"There is no option `{name}`. {_HINTS.get(name, hint)}")
            theirs[name] = options.pop(name)
        if theirs and isinstance(given := options.get("solver_options") or {}, Mapping):
            options["solver_options"] = theirs | dict(given)
        return cls(**options)

    def __post_init__(self) -> None:
        if self.algorithm is not None and not isinstance(self.algorithm, Method):
            raise ModelError(
                f"`algorithm` must be an object such as cvxprox.ProximalPoint(), or None, not "
                f"{self.algorithm!r}."
            )
        _checks.positive("tol", self.tol)
        _checks.whole("starts", self.starts, 1)
        _checks.whole("seed", self.seed, 0)
        for name in ("warm_start", "verbose", *_CVXPY_KEYWORDS):
            if not isinstance(value := getattr(self, name), (int, np.bool_, type(None))):
                raise ModelError(f"`{name}` must be True or False, not {value!r}.")
        if self.max_iter is not None:
            _checks.whole("max_iter", self.max_iter, 1)
        if self.time_limit is not None:
            _checks.number("time_limit", self.time_limit, "a positive number", lambda v: v > 0)
        if self.callback is not None and not callable(self.callback):
            raise ModelError(f"`callback` must be a function or None, not {self.callback!r}.")
        if self.solver_options is not None and not isinstance(self.solver_options, Mapping):
            raise ModelError(
                f"`solver_options` must be a dict or None, not {self.solver_options!r}."
            )
        if self.multipliers is not None and not (
            isinstance(self.multipliers, Mapping)
            and all(isinstance(key, cp.Constraint) for key in self.multipliers)
        ):
            raise ModelError(
                f"`multipliers` must be a dict with constraints for keys, not {self.multipliers!r}."
            )
        if self.solver is not None:
            object.__setattr__(self, "solver", _solver_name(self.solver))

    @property
    def seconds(self) -> float:
        return math.inf if self.time_limit is None else self.time_limit


def _solver_name(solver: Any) -> str:
    name = solver.upper() if isinstance(solver, str) else ""
    if name in (cp.CLARABEL, cp.SCS):
        return name
    usable = [s for s in cp.installed_solvers() if s not in (cp.IPOPT, cp.UNO)]
    if name not in usable:
        raise UnsuitableSolver(
            f"`solver` must name an installed conic solver ({', '.join(usable)}), not {solver!r}."
        )
    return name
