"""The inertial proximal method for a difference of convex functions, f = g - h.

Maingé and Moudafi (2008). Without inertia it is the proximal DC algorithm of Sun, Sampaio and
Candido (2003).
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .. import _checks
from .._checks import Schedule
from .._engines.shared.session import Session
from .._engines.shared.start import Start, admissible
from .._errors import ModelError
from .._linalg.factor import Definiteness
from .._linalg.sparse import Array
from .._model.model import Recipe
from .._model.program import Point, QuadraticTerm
from .._reading.source import Source
from .._verdict.residuals import Iterate
from .base import Algorithm
from .growing_steps import Steps
from .subproblem_solver import ExactSolver

_G, _H, _QUADRATIC_H = -3, -2, -1  # the last outputs of a model that is split


@dataclass(frozen=True)
class InertialDC(Algorithm):
    """x+ = argmin g(u) + |u - y|^2 / (2 c_k), for y = x + c_k (w + gamma (x - x_previous)).

    Here w is a subgradient of h at x. The objective's concave terms make up -h, and its others g.

    Args:
        step: c_k, a positive number or a function of k = 1, 2, ...; None lets the package choose.
        inertia: gamma, which should be below half of h's modulus of convexity. None is 0.
        rho: adds rho |x|^2 / 2 to both g and h, which raises that modulus by rho. None is 0 with
            a `step`, and enough for the `inertia` without one.
    """

    step: Schedule | None = None
    inertia: float | None = None
    rho: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("inertia", "rho"):
            if getattr(self, name) is not None:
                _checks.nonnegative(name, getattr(self, name))

    @property
    def _is_automatic(self) -> bool:
        return self.step is None and self.inertia is None and self.rho is None

    def _recipe(self, source: Source) -> Recipe:
        if source.field:
            raise ModelError(
                "InertialDC needs an objective, which a variational inequality does not have. "
                "Use ProximalPoint or ProximalMultipliers."
            )
        return super()._recipe(source)

    def _published_recipe(self, source: Source) -> Recipe:
        return Recipe(split=True)

    def _published(self, session: Session, start: Start, steps: Steps) -> Iterator[Iterate]:
        model, solver = session.model, ExactSolver(session, start)
        point = session.program.at(start.z)
        point = point if point.is_regular else admissible(session, session.program, start.z)
        outputs, gamma = len(point.trace.outputs), self.inertia or 0.0
        rho, previous = self._rho(point), point.z
        for _, c in steps:
            x = point.z
            w = _subgradient(point, outputs + _H)
            d = gamma * model.multiplicity * (x - previous)
            # With rho in both g and w, the subproblem is, but for a constant:
            term = QuadraticTerm(model.multiplicity * (1 / c + rho), x, linear=-(w + d))
            solution = solver.solve(term, objective=outputs + _G)
            iterate = solver.iterate(solution.z, solution.y, c)
            yield iterate
            point, previous = iterate.point, x

    def _rho(self, point: Point) -> float:
        """Warns unless the quadratic terms of h, and rho, show that gamma < m / 2."""
        gamma, rho, model = self.inertia or 0.0, self.rho or 0.0, point.model
        weights = np.zeros(len(point.trace.outputs))
        weights[_QUADRATIC_H] = 1.0
        margin = (rho - 2 * gamma * (1 + 1e-9)) * model.multiplicity + (model.multiplicity == 0)
        if not gamma or Definiteness()(point.trace.hessian(weights).shifted(margin)):
            return rho
        if self.step is None and self.rho is None:
            return 2.5 * gamma
        warnings.warn(
            f"inertia = {gamma} is not shown to be below half of the modulus of convexity of h, so "
            f"the method may not converge. Lower it, or set rho above {2 * gamma}.",
            stacklevel=2,
        )
        return rho


def _subgradient(point: Point, output: int) -> Array:
    """In the user's coordinates. A wide expression has a stand-in, the last entry of its row."""
    model = point.model
    w = model.output_gradient(point.trace, output)
    if w[model.variables :].any():
        jacobian = point.jacobian
        defining = model.rows.equality & (jacobian.pattern.counts > 0)
        last = jacobian.pattern.pointers[1:] - 1
        stand_in = jacobian.pattern.col[last]
        defining &= stand_in >= model.variables
        defining &= abs(jacobian.values[last]) == 1
        while np.isfinite(w).all() and (y := defining * w[stand_in] * jacobian.values[last]).any():
            w -= jacobian.transposed_times(y)  # the chain rule, one level at a time
    return w
