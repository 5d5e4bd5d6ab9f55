"""Rules for how accurately each proximal subproblem is solved, and the error that they limit."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .. import _checks
from .._checks import Schedule
from .._engines.sqp.step import ACCURATE
from .._linalg.factor import Definiteness
from .._linalg.sparse import Array, Sparse, largest
from .._verdict.residuals import Iterate
from .notation import Call

_LOOSEST = 1e-3  # the conic solver's tolerance under a rule, at most


@dataclass(frozen=True)
class Summable:
    """|x+ - J(x)| <= eps_k, where J(x) is the exact step (Rockafellar's criterion A).

    `eps` is a function of k with a finite sum, or a number, which stands for eps / k^2. For
    `RescaledProximal` and `InteriorProximal` it bounds |alpha e|.
    """

    eps: Schedule

    def __post_init__(self) -> None:
        _checks.schedule("eps", self.eps, _checks.nonnegative)

    def _at(self, k: int, of_residual: bool) -> Allowance:
        return Allowance(of_residual, eps=_summable("eps", self.eps, k))


@dataclass(frozen=True)
class Relative:
    """|x+ - J(x)| <= sigma_k |x+ - x| (Rockafellar's criterion B).

    `sigma` is a number in [0, 1] or a function of k. For `RescaledProximal` and `InteriorProximal`
    the rule is Silva, Eckstein and Humes's, coordinate by coordinate:
    |e_i| <= sigma |d_i'(x+_i, x_i)| / alpha_i + min(s_k / |x+ - x|, z_k).
    A number for `s` or `z` stands for that number over k^2.
    """

    sigma: Schedule
    s: Schedule = 0.0
    z: Schedule = 0.0

    def __post_init__(self) -> None:
        _checks.schedule("sigma", self.sigma, _share)
        _checks.schedule("s", self.s, _checks.nonnegative)
        _checks.schedule("z", self.z, _checks.nonnegative)

    def _at(self, k: int, of_residual: bool) -> Allowance:
        sigma = _checks.scheduled("sigma", self.sigma, k, _share)
        s, z = _summable("s", self.s, k), _summable("z", self.z, k)
        return Allowance(of_residual, sigma=sigma, s=s, z=z)


Rule = Summable | Relative


def _share(name: str, value: object) -> float:
    return _checks.number(name, value, "between 0 and 1", lambda v: 0 <= v <= 1)


def _summable(name: str, terms: Schedule, k: int) -> float:
    return _checks.scheduled(name, terms, k, _checks.nonnegative) / (1 if callable(terms) else k**2)


class Allowance(NamedTuple):
    """A rule at one k. It limits the residual e if `of_residual`, and else |x+ - J(x)|."""

    of_residual: bool
    eps: float = 0.0
    sigma: float = 0.0
    s: float = 0.0
    z: float = 0.0

    @property
    def accuracy(self) -> float:
        """For the conic solver, whose distance to the solution is about the root of its gap."""
        return min(max((self.eps + self.sigma) ** 2 / 10, ACCURATE), _LOOSEST)

    def admits(self, call: Call, trial: Iterate) -> bool:
        own = slice(trial.point.model.variables)
        move = float(np.linalg.norm((trial.z - call.centre.z)[own]))
        if not self.of_residual:
            bound = error_bound(trial)
            return bound is not None and bound <= self.eps + self.sigma * move
        if trial.residuals.primal > ACCURATE:
            return False
        e, term = _residual(trial), trial.point.program.term
        if self.eps:
            return bool(np.linalg.norm((call.step * e)[own]) <= self.eps)
        assert term
        extra = min(self.s / move, self.z) if move else self.z * (self.s > 0)
        return bool((abs(e) <= self.sigma * abs(term.gradient(trial.z)) + extra)[own].all())


def _residual(trial: Iterate) -> Array:
    """The e in T(x+) + grad D(x+, x) / alpha. A multiplier on an inactive row is part of it."""
    point = trial.point
    reach = point.jacobian.absolute().times(point.units)
    unearned = trial.y * (point.h < -ACCURATE * reach) * point.model.rows.inequality
    return trial.stationarity - point.jacobian.transposed_times(unearned)


def error_bound(trial: Iterate) -> float | None:
    """With D / alpha of modulus m, a feasible u has |u - J(x)| <= |e| / m + sqrt(gap / m).

    None where m is so small that this is longer than the point itself.
    """
    point, own = trial.point, slice(trial.point.model.variables)
    assert point.program.term
    curvature = point.program.term.hessian(point.z)
    modulus = (
        _least_eigenvalue(curvature, own) if isinstance(curvature, Sparse) else curvature[own].min()
    )
    norms = point.jacobian.row_norms()
    outside = np.linalg.norm(point.violation / np.where(norms, norms, 1.0))
    gap = abs(trial.y @ (point.h - point.violation)) + abs(trial.y) @ abs(point.violation)
    # An auxiliary coordinate moves by up to its rows' slope for each unit of the user's.
    auxiliary = np.linalg.norm(trial.stationarity[own.stop :]) * max(1.0, largest(norms))
    residual = np.linalg.norm(trial.stationarity[own]) + auxiliary
    bound = float(residual / modulus + np.sqrt(gap / modulus) + outside)
    return bound if bound <= np.linalg.norm(point.lengths[own]) else None


def _least_eigenvalue(matrix: Sparse, own: slice) -> np.float64:
    """A lower bound, within a factor of two, for a positive semidefinite matrix."""
    block, is_definite = Sparse.from_scipy(matrix.to_scipy()[own, own]), Definiteness()
    diagonal = block.values[block.pattern.diagonal]
    for least in diagonal.min() * 0.5 ** np.arange(np.finfo(float).nmant):
        if is_definite(block.shifted(-least)):
            return least
    return np.float64(0.0)
