"""The method of multipliers, and its proximal form.

Hestenes (1969), Powell (1969) and Rockafellar (1976); Pennanen (2002) for the nonconvex case.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import cvxpy as cp
from cvxpy.constraints import Equality, Inequality

from .._checks import Schedule
from .._linalg.sparse import Array
from .._model.model import Recipe
from .._prox.notation import Notation
from .._prox.prox import Prox
from .._reading.source import Source
from .base import Published


@dataclass(frozen=True)
class _Multipliers(Published):
    step: Schedule | None = None

    _proximal: ClassVar[bool]

    @classmethod
    def _subproblem(cls, s: Notation) -> cp.Problem | None:
        if not s.model.source.is_dcp:
            return None
        objective, constraints = s.f, []
        for constraint in s.constraints:
            projections, needed = _projected(constraint, s.multipliers(constraint), s.c)
            objective += sum(cp.sum_squares(part) for part in projections) / (2 * s.c)
            constraints += needed
        if cls._proximal:
            objective += cp.sum_squares(s.u - s.x) / (2 * s.c)
        return cp.Problem(cp.Minimize(objective), constraints)

    def iterates(self, prox: Prox, x: Array) -> Iterator[Array]:
        y = prox.multipliers
        for _, c in prox.steps(self.step):
            x, y = prox.penalized(x, y, c, self._proximal)
            yield x

    @property
    def _is_automatic(self) -> bool:
        return self.step is None

    def _own_recipe(self, source: Source) -> Recipe:
        return super()._own_recipe(source)._replace(relaxed=True)


def _projected(
    constraint: cp.Constraint, y: list[cp.Parameter], c: cp.Parameter
) -> tuple[list[cp.Expression], list[cp.Constraint]]:
    """P(y + c H(u)) for one constraint, and what else it takes to state that."""
    if not y:  # it has no multiplier, and stays a constraint
        return [], [constraint]
    if isinstance(constraint, (Equality, cp.Zero)):
        return [y[0] + c * constraint.expr], []
    if isinstance(constraint, (Inequality, cp.NonPos)):
        return [cp.pos(y[0] + c * constraint.expr)], []
    if isinstance(constraint, cp.NonNeg):
        return [cp.pos(y[0] - c * constraint.expr)], []
    # For H = -a with a in a cone, P(y + c H) is the shortest y + c (v - a) with v in that cone.
    nearest = [cp.Variable(a.shape, name="nearest") for a in constraint.args]
    parts = zip(y, nearest, constraint.args, strict=True)
    return [part + c * (v - a) for part, v, a in parts], [constraint.copy(nearest)]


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
