"""The resolvent and the Yosida regularisation, as functions of an array."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

from .. import _checks
from .._conic.solver import ConicSolver
from .._engines.shared.session import Session
from .._engines.shared.start import Start
from .._errors import Halt, ModelError
from .._linalg.sparse import Array
from .._methods import Method
from .._model.model import Model, Recipe
from .._model.units import generic_point, natural_units
from .._prox.prox import Prox
from .._run.cache import workspace_of
from .._run.one_run import numerics
from .._tape.forms import flat

_TOL = 1e-10


def resolvent(problem: Any, step: float) -> Callable[[Any], Array]:
    """J = (I + step T)^-1: the prox of a DCP problem, or the resolvent of a variational inequality.

    J takes and returns an array of the variable's shape. For several variables it is one vector of
    all their entries, in column order and in the order of `problem.variables()`. It reads the
    Parameters at each call, and leaves the problem's variables alone.
    """
    return _Resolvent(problem, _checks.positive("step", step))


def yosida(problem: Any, step: float) -> Callable[[Any], Array]:
    """z -> (z - J(z)) / step, for the `resolvent` J: the gradient of the Moreau envelope."""
    return partial(_yosida, resolvent(problem, step), step)


def _yosida(resolve: Callable[[Any], Array], step: float, z: Any) -> Array:
    return -(resolve(z) - z) / step


class _Resolvent:
    def __init__(self, problem: Any, step: float) -> None:
        self._problem, self._step = problem, step
        self._last: tuple[Model, Start] | None = None
        with numerics():
            self._workspace = workspace_of(problem)
            source = self._workspace.source
            if not source.is_dcp or source.real_form:
                raise ModelError(
                    "A resolvent needs a real DCP problem or a variational inequality. For any "
                    "other problem, take a step of ProximalPoint(step=...) with max_iter=1."
                )
            self._session()
        sizes = [variable.size for variable in source.variables]
        self._shape = source.variables[0].shape if len(sizes) == 1 else (sum(sizes),)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Resolvent, (self._problem, self._step)

    def _session(self) -> Session:
        source = self._workspace.source
        source.check_parameters()
        conic = ConicSolver(None, {}, math.inf)
        return Session(self._workspace, Recipe.of_steps(source), conic, _TOL)

    def __call__(self, z: Any) -> Array:
        try:
            entries = flat(z)
        except (TypeError, ValueError) as error:
            raise ModelError(f"z must be an array of the shape {self._shape}: {error}") from error
        fits = np.shape(z) == self._shape or len(entries) == math.prod(self._shape) == 1
        if not (fits and np.isfinite(entries).all()):
            raise ModelError(
                f"z must be a finite array of the shape {self._shape}, not {np.shape(z)}."
            )
        with numerics():
            session = self._session()
            model = session.model
            weights = model.multiplicity
            centre = model.selection.transposed_times(entries) / np.maximum(weights, 1)
            centre = np.where(weights, centre, generic_point(model))
            session.program.sizes.units = natural_units(model, centre)
            start = self._last[1] if self._last and self._last[0] is model else Start(centre, False)
            try:
                prox = Prox(session, start, Method._subproblem)
                image = prox(entries, self._step)
            except Halt as halt:
                kind = ModelError if halt.status == cp.INFEASIBLE else cp.SolverError
                raise kind(halt.message) from None
            self._last = (model, Start(prox.judged(image).z, False, prox.multipliers))
        return image.reshape(np.shape(z), order="F")
