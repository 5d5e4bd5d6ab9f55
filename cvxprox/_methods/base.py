"""What every method has: settings, a recipe for its model, and iterates."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count

from .. import _checks
from .._engines import default
from .._engines.shared.session import Session
from .._engines.shared.start import Start
from .._model.model import Recipe
from .._reading.source import Source
from .._verdict.residuals import Iterate
from .growing_steps import Steps, adaptive


@dataclass(frozen=True)
class Algorithm:
    """Immutable settings. A subclass has a field `step`, and writes `_published`."""

    def __post_init__(self) -> None:
        if self._step is not None:
            _checks.scheduled("step", self._step, 1, _checks.positive)

    @property
    def _step(self) -> _checks.Schedule | None:
        return vars(self)["step"]

    @property
    def _is_automatic(self) -> bool:
        """Whether the settings leave everything to the package."""
        return self._step is None

    def _recipe(self, source: Source) -> Recipe:
        return default.recipe(source) if self._is_automatic else self._published_recipe(source)

    def _published_recipe(self, source: Source) -> Recipe:
        return Recipe(conic=source.field is not None)

    def _iterates(self, session: Session, start: Start) -> Iterator[Iterate]:
        if self._is_automatic:
            return default.iterates(session, start)
        if (step := self._step) is None:
            return adaptive(self._published, session, start)
        steps = ((k, _checks.scheduled("step", step, k, _checks.positive)) for k in count(1))
        return self._published(session, start, steps)

    def _published(self, session: Session, start: Start, steps: Steps) -> Iterator[Iterate]:
        raise NotImplementedError
