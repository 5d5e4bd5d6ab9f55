"""The rescaled proximal method on a box.

Silva, Eckstein and Humes (2001), "Rescaling and stepsize selection in proximal methods using
separable generalized distances".
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from .._checks import Schedule
from .._engines.shared.session import Session
from .._engines.shared.start import Start
from .._verdict.residuals import Iterate
from ..distances import Distance, KullbackLeibler
from .growing_steps import Steps
from .inexact import Rule
from .proximal import ProximalMethod, Stepper


@dataclass(frozen=True)
class RescaledProximal(ProximalMethod):
    """e in T(x+) + grad D(x+, x) / alpha, with alpha_i = c_k max(1, d_i''(x_i, x_i)).

    Args:
        distance: D, a separable distance from `cvxprox.distances`.
        step: c_k, a positive number or a function of k = 1, 2, ...; None makes it grow.
        inexact: `Relative` or `Summable`, which limits e. None is e = 0.
    """

    distance: Distance = field(default_factory=KullbackLeibler)
    step: Schedule | None = None
    inexact: Rule | None = None

    def _published(self, session: Session, start: Start, steps: Steps) -> Iterator[Iterate]:
        stepper = Stepper(session, start, self.distance, self.inexact, by_residual=True)
        for k, c in steps:
            alpha = c * np.maximum(1, stepper.geometry.curvature(stepper.x))
            x, y = stepper.resolvent(k, alpha)
            yield stepper.move(x, y, c)
