"""The method of multipliers, and its proximal form.

Hestenes (1969), Powell (1969) and Rockafellar (1976); Pennanen (2002) for the nonconvex case.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from .._checks import Schedule
from .._engines.shared.session import Session
from .._engines.shared.start import Start
from .._model.model import Recipe
from .._model.program import QuadraticTerm
from .._reading.source import Source
from .._verdict.residuals import Iterate
from .base import Algorithm
from .growing_steps import Steps
from .subproblem_solver import ExactSolver


@dataclass(frozen=True)
class _Multipliers(Algorithm):
    step: Schedule | None = None

    _proximal: ClassVar[bool]

    def _published_recipe(self, source: Source) -> Recipe:
        return super()._published_recipe(source)._replace(relaxed=True)

    def _published(self, session: Session, start: Start, steps: Steps) -> Iterator[Iterate]:
        # The penalty |P(y + c H)|^2 / 2c is, but for a constant, the least y's + c |s|^2 / 2 over
        # slacks s with H - s in K. At that s, P(y + c H) = y + c s.
        model, solver = session.model, ExactSolver(session, start)
        x, y = start.z, np.zeros(model.n)
        is_slack = np.zeros(model.n)
        is_slack[model.slacks] = 1.0
        for _, c in steps:
            weights = c * is_slack + self._proximal * model.multiplicity / c
            solution = solver.solve(QuadraticTerm(weights, x, linear=y))
            s = solution.z * is_slack
            x, y = solution.z - s, y + c * s
            yield solver.iterate(x, solution.y, c)


@dataclass(frozen=True)
class MethodOfMultipliers(_Multipliers):
    """x+ = argmin f(u) + |P(y + c_k H(u))|^2 / (2 c_k), and y+ = P(y + c_k H(x+)).

    Args:
        step: c_k, a positive number or a function of k = 1, 2, ...; None lets the package choose.
    """

    _proximal = False


@dataclass(frozen=True)
class ProximalMultipliers(_Multipliers):
    """The method of multipliers with |u - x|^2 / (2 c_k) added to each subproblem.

    Args:
        step: c_k, a positive number or a function of k = 1, 2, ...; None lets the package choose.
    """

    _proximal = True
