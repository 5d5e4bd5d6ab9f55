"""The proximal point method.

Martinet (1970) and Rockafellar (1976); relaxed by Eckstein and Bertsekas (1992); with Bregman
distances by Censor and Zenios (1992), and with phi-divergences by Iusem, Svaiter and Teboulle
(1994).
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field

import cvxpy as cp

from .. import _checks
from .._checks import Schedule
from .._linalg.sparse import Array
from .._prox.inexact import Rule
from .._prox.notation import Notation
from .._prox.prox import Prox
from ..distances import Distance, Euclidean
from .base import Published


@dataclass(frozen=True)
class ProximalPoint(Published):
    """J(x) = argmin f(u) + D(u, x) / c_k over the feasible set, and x+ = (1 - rho) x + rho J(x).

    Args:
        distance: D, from `cvxprox.distances`, or a dict of separable ones by variable or slice.
        step: c_k, a positive number or a function of k = 1, 2, ...; None lets the package choose.
            With a separable distance it may have one entry for each coordinate.
        relaxation: rho, strictly between 0 and 2, or a function of k.
        inexact: `Summable` or `Relative`, to solve each subproblem no better than needed.
    """

    distance: Distance = field(default_factory=Euclidean)
    step: Schedule | None = None
    relaxation: Schedule = 1.0
    inexact: Rule | None = None

    _check_step = staticmethod(_checks.positive_entries)

    def __post_init__(self) -> None:
        super().__post_init__()
        _checks.schedule("relaxation", self.relaxation, _between_0_and_2)

    @staticmethod
    def _subproblem(s: Notation) -> cp.Problem:
        distance = cp.sum(s.d / s.c) if s.c.ndim else s.D / s.c
        return cp.Problem(cp.Minimize(s.f + distance), s.constraints)

    def iterates(self, prox: Prox, x: Array) -> Iterator[Array]:
        x = prox.inside(x, self.distance)
        for k, c in prox.steps(self.step, self.distance, self._check_step):
            rho = _checks.scheduled("relaxation", self.relaxation, k, _between_0_and_2)
            allowance = self.inexact._at(k, of_residual=False) if self.inexact else None
            resolvent = prox(x, c, self.distance, allowance=allowance)
            x = (1 - rho) * x + rho * resolvent
            if rho != 1 and not prox.is_inside(x, self.distance):
                x = resolvent
            yield x

    @property
    def _is_automatic(self) -> bool:
        plain = self.distance == Euclidean() and self.relaxation == 1 and self.inexact is None
        return self.step is None and plain


def _between_0_and_2(name: str, value: object) -> float:
    return _checks.number(name, value, "between 0 and 2", lambda v: 0 < v < 2)
