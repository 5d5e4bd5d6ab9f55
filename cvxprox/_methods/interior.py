"""The interior proximal method with one curvature-scaled step.

Silva, Eckstein and Humes (2001), "Rescaling and stepsize selection in proximal methods using
separable generalized distances".
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field

from .._checks import Schedule
from .._engines.shared.session import Session
from .._engines.shared.start import Start
from .._errors import ModelError
from .._verdict.residuals import Iterate
from ..distances import Distance, KullbackLeibler
from .growing_steps import Steps
from .inexact import Rule
from .proximal import ProximalMethod, Stepper


@dataclass(frozen=True)
class InteriorProximal(ProximalMethod):
    """e in T(x+) + grad D(x+, x) / alpha, with alpha = c_k max(1, h''(x_1), ..., h''(x_n)).

    Args:
        distance: D, the Bregman distance of a separable h.
        step: c_k, a positive number or a function of k = 1, 2, ...; None makes it grow.
        inexact: `Summable` or `Relative`, which limits e. None is e = 0.
    """

    distance: Distance = field(default_factory=KullbackLeibler)
    step: Schedule | None = None
    inexact: Rule | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.distance._is_bregman:
            raise ModelError(
                f"InteriorProximal needs a Bregman distance, which {type(self.distance).__name__} "
                "is not. Use KullbackLeibler(), or RescaledProximal."
            )

    def _published(self, session: Session, start: Start, steps: Steps) -> Iterator[Iterate]:
        stepper = Stepper(session, start, self.distance, self.inexact, by_residual=True)
        for k, c in steps:
            alpha = c * max(1, stepper.geometry.curvature(stepper.x).max())
            x, y = stepper.resolvent(k, alpha)
            yield stepper.move(x, y, c)
