"""The inertial proximal method for a difference of convex functions, f = g - h.

Andrade, Lopes and Sousa (2021), as Frazão (2022) states it; see also Maingé and Moudafi (2008).
Without inertia it is the proximal DC algorithm of Sun, Sampaio and Candido (2003).
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from .. import _checks
from .._checks import Schedule
from .._engines.shared.stand_ins import chain_multipliers
from .._errors import ModelError
from .._linalg.factor import Definiteness
from .._linalg.sparse import Array
from .._model.model import Recipe
from .._model.program import Point
from .._prox.notation import Notation
from .._prox.prox import Prox
from .._reading.dc_split import QUADRATIC_H, H, convex_part
from .._reading.source import Source
from .base import Published

_MARGIN = 2.5  # of an automatic rho over the inertia, where the theory needs 2
_STRICT = 1e-9


@dataclass(frozen=True)
class InertialDC(Published):
    """x+ = argmin g(u) + |u - y|^2 / (2 c_k), for y = x + c_k (w + gamma (x - x_previous)).

    Here w is a subgradient of h at x. The objective's concave terms make up -h, and its others g.

    Args:
        step: c_k, a positive number or a function of k = 1, 2, ...; None lets the package choose.
        inertia: gamma, a number or a function of k, which should be below half of h's modulus of
            convexity. None is 0.
        rho: adds rho |x|^2 / 2 to both g and h, which raises that modulus by rho. None is 0 with
            a `step`, and enough for the `inertia` without one.
    """

    step: Schedule | None = None
    inertia: Schedule | None = None
    rho: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.inertia is not None:
            _checks.schedule("inertia", self.inertia, _checks.nonnegative)
        if self.rho is not None:
            _checks.nonnegative("rho", self.rho)

    @staticmethod
    def _subproblem(s: Notation) -> cp.Problem | None:
        if (part := convex_part(s.model.source)) is None:
            return None
        g, domain = part
        y = s.x - s.c * s.linear
        return cp.Problem(
            cp.Minimize(g + cp.sum_squares(s.u - y) / (2 * s.c)), s.constraints + domain
        )

    def iterates(self, prox: Prox, x: Array) -> Iterator[Array]:
        x = previous = prox.entries(prox.point(x).z)
        rho, safe = self.rho or 0.0, 0.0
        for k, c in prox.steps(self.step):
            gamma = _checks.scheduled("inertia", self.inertia or 0.0, k, _checks.nonnegative)
            if gamma > safe:
                rho, safe = self._rho(prox.point(x), gamma, rho)
            w, d = _subgradient(prox, x), gamma * (x - previous)
            # With rho in both g and w, it is the same subproblem for a shorter step.
            x, previous = prox(x, c / (1 + c * rho), linear=-(w + d)), x
            yield x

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

    def _own_recipe(self, source: Source) -> Recipe:
        return Recipe(split=True)

    def _rho(self, point: Point, gamma: float, rho: float) -> tuple[float, float]:
        """rho, and the inertia that needs no further check.

        It warns, once, unless the quadratic terms of h, and rho, show that gamma < m / 2.
        """
        counts, weights = point.model.multiplicity, np.zeros(len(point.trace.outputs))
        weights[QUADRATIC_H] = 1.0
        margin = (rho - 2 * gamma * (1 + _STRICT)) * counts + (counts == 0)
        if Definiteness()(point.trace.hessian(weights).shifted(margin)):
            return rho, gamma
        if self.step is None and self.rho is None:
            return _MARGIN * gamma, gamma
        warnings.warn(
            f"inertia = {gamma} is not shown to be below half of the modulus of convexity of h, so "
            f"the method may not converge. Lower it, or set rho above {2 * gamma}.",
            stacklevel=2,
        )
        return rho, np.inf


def _subgradient(prox: Prox, x: Array) -> Array:
    """Of h."""
    point, model = prox.point(x), prox.model
    w = model.output_gradient(point.trace, len(point.trace.outputs) + H)
    if w[model.variables :].any():
        w += point.jacobian.transposed_times(chain_multipliers(point, w))
    return prox.entries(w / np.maximum(model.multiplicity, 1))
