"""The proximal point method.

Martinet (1970) and Rockafellar (1976); relaxed by Eckstein and Bertsekas (1992); with Bregman
distances by Censor and Zenios (1992), and with phi-divergences by Iusem, Svaiter and Teboulle
(1994).
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field

from .. import _checks
from .._checks import Schedule
from .._engines.shared.session import Session
from .._engines.shared.start import Start
from .._verdict.residuals import Iterate
from ..distances import Distance, Euclidean
from .growing_steps import Steps
from .inexact import Rule
from .proximal import ProximalMethod, Stepper


@dataclass(frozen=True)
class ProximalPoint(ProximalMethod):
    """J(x) = argmin f(u) + D(u, x) / c_k over the feasible set, and x+ = (1 - rho) x + rho J(x).

    Args:
        distance: D, from `cvxprox.distances`.
        step: c_k, a positive number or a function of k = 1, 2, ...; None lets the package choose.
        relaxation: rho, strictly between 0 and 2.
        inexact: `Summable` or `Relative`, to solve each subproblem no better than needed.
    """

    distance: Distance = field(default_factory=Euclidean)
    step: Schedule | None = None
    relaxation: float = 1.0
    inexact: Rule | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        _checks.number("relaxation", self.relaxation, "between 0 and 2", lambda v: 0 < v < 2)

    @property
    def _is_automatic(self) -> bool:
        plain = self.distance == Euclidean() and self.relaxation == 1 and self.inexact is None
        return self.step is None and plain

    def _published(self, session: Session, start: Start, steps: Steps) -> Iterator[Iterate]:
        stepper = Stepper(session, start, self.distance, self.inexact, by_residual=False)
        for k, c in steps:
            resolvent, y = stepper.resolvent(k, c)
            x = stepper.geometry.relax(stepper.x, resolvent, self.relaxation)
            yield stepper.move(x, y, c)
