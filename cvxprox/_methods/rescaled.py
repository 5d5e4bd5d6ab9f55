"""The rescaled proximal method on a box.

Silva, Eckstein and Humes (2001), "Rescaling and stepsize selection in proximal methods using
separable generalized distances".
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field

import cvxpy as cp
import numpy as np

from .._checks import Schedule
from .._linalg.sparse import Array
from .._prox.inexact import Rule
from .._prox.notation import Notation
from .._prox.prox import LONGEST, Prox
from ..distances import Distance, KullbackLeibler
from .base import Published


@dataclass(frozen=True)
class RescaledProximal(Published):
    """e in T(x+) + grad D(x+, x) / alpha, with alpha_i = c_k max(1, d_i''(x_i, x_i)).

    Args:
        distance: D, a separable distance from `cvxprox.distances`.
        step: c_k, a positive number or a function of k = 1, 2, ...; None makes it grow.
        inexact: `Relative` or `Summable`, which limits e. None is e = 0.
    """

    distance: Distance = field(default_factory=KullbackLeibler)
    step: Schedule | None = None
    inexact: Rule | None = None

    @staticmethod
    def _subproblem(s: Notation) -> cp.Problem:
        alpha = s.c
        return cp.Problem(cp.Minimize(s.f + cp.sum(s.d / alpha)), s.constraints)

    def iterates(self, prox: Prox, x: Array) -> Iterator[Array]:
        for k, c in prox.steps(self.step, self.distance):
            alpha = c * np.maximum(1, prox.curvature(x, self.distance))
            allowance = self.inexact._at(k, of_residual=True) if self.inexact else None
            x = prox(x, np.minimum(alpha, LONGEST), self.distance, allowance=allowance)
            yield x
