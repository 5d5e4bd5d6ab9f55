"""What every method has: an iteration, the subproblem that it solves, and a way to be run."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, fields, is_dataclass

import cvxpy as cp
import numpy as np

from .. import _checks
from .._engines import default
from .._engines.shared.session import Session
from .._engines.shared.start import Start
from .._errors import Halt, ModelError
from .._linalg.sparse import Array
from .._model.model import Recipe
from .._prox.by_variable import as_distance
from .._prox.inexact import Relative, Summable
from .._prox.notation import Notation
from .._prox.prox import Prox, Steps
from .._reading.source import Source
from .._verdict.residuals import Iterate
from ..distances import Distance
from .growing_steps import adaptive


class Method:
    """The base of every method. To write your own, subclass it and define `iterates`."""

    def iterates(self, prox: Prox, x: Array) -> Iterator[Array]:
        """Yields one point for each iteration, for as long as it is asked.

        Args:
            prox: `prox(centre, step, distance=Euclidean(), linear=None)` is the feasible u that
                minimises f(u) + linear'u + D(u, centre) / step, or the resolvent of a variational
                inequality. A yielded point is judged with the multipliers of the last call.
            x: the start: the entries of all variables, in column order and in the order of
                `problem.variables()`.
        """
        raise ModelError(f"{type(self).__name__} must define `iterates(self, prox, x)`.")

    @staticmethod
    def _subproblem(s: Notation) -> cp.Problem | None:
        objective = s.f + (cp.sum(s.d / s.c) if s.c.ndim else s.D / s.c)
        if s.linear is not None:
            objective += s.linear @ s.u
        return cp.Problem(cp.Minimize(objective), s.constraints)

    @property
    def _is_automatic(self) -> bool:
        """Whether the settings leave everything to the package."""
        return False

    @property
    def _reads_variables(self) -> bool:
        """Whether the user's code runs between iterations, and may look for the iterate."""
        return True

    def _recipe(self, source: Source) -> Recipe:
        return default.recipe(source) if self._is_automatic else self._own_recipe(source)

    def _own_recipe(self, source: Source) -> Recipe:
        return Recipe.of_steps(source)

    def _run(self, session: Session, start: Start) -> Iterator[Iterate]:
        return self._judged(session, start, None)

    def _judged(self, session: Session, start: Start, steps: Steps | None) -> Iterator[Iterate]:
        prox = Prox(session, start, self._subproblem, steps)
        points = self.iterates(prox, prox.start.copy())
        if not isinstance(points, Iterable) or hasattr(points, "shape"):
            raise ModelError(f"{type(self).__name__}.iterates must `yield` its points.")
        yield from map(prox.judged, points)
        raise Halt(cp.USER_LIMIT, f"{type(self).__name__} yielded no more points.")


@dataclass(frozen=True)
class Published(Method):
    """Immutable settings, among them `step`, and perhaps `distance` and `inexact`."""

    _check_step = staticmethod(_checks.positive)

    def __post_init__(self) -> None:
        settings = vars(self)
        if settings["step"] is not None:
            _checks.schedule("step", settings["step"], self._check_step)
        if np.ndim(settings["step"]):
            settings["step"] = tuple(map(float, settings["step"]))
        if "distance" in settings:
            settings["distance"] = as_distance(settings["distance"])
        if not isinstance(rule := settings.get("inexact"), (Summable, Relative, type(None))):
            raise ModelError(
                f"`inexact` must be None, Summable(...) or Relative(...), not {rule!r}."
            )

    @property
    def _reads_variables(self) -> bool:
        return _has_schedule(self)

    def _run(self, session: Session, start: Start) -> Iterator[Iterate]:
        if self._is_automatic:
            return default.iterates(session, start)
        if vars(self)["step"] is None:
            return adaptive(self._judged, session, start)
        return super()._run(session, start)


def _has_schedule(setting: object) -> bool:
    if isinstance(setting, Distance):
        return False
    if is_dataclass(setting):
        return any(_has_schedule(getattr(setting, field.name)) for field in fields(setting))
    return callable(setting)
