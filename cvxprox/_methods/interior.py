"""The interior proximal method with one curvature-scaled step.

Silva, Eckstein and Humes (2001), "Rescaling and stepsize selection in proximal methods using
separable generalized distances".
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field

import cvxpy as cp

from .._checks import Schedule
from .._errors import ModelError
from .._linalg.sparse import Array
from .._prox.inexact import Rule
from .._prox.notation import Notation
from .._prox.prox import LONGEST, Prox
from ..distances import Distance, KullbackLeibler
from .base import Published


@dataclass(frozen=True)
class InteriorProximal(Published):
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

    @staticmethod
    def _subproblem(s: Notation) -> cp.Problem:
        alpha = s.c
        return cp.Problem(cp.Minimize(s.f + s.D / alpha), s.constraints)

    def iterates(self, prox: Prox, x: Array) -> Iterator[Array]:
        for k, c in prox.steps(self.step, self.distance):
            alpha = c * max(1, prox.curvature(x, self.distance).max())
            allowance = self.inexact._at(k, of_residual=True) if self.inexact else None
            x = prox(x, min(alpha, LONGEST), self.distance, allowance=allowance)
            yield x
