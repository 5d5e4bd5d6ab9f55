"""Rules for how accurately each proximal subproblem is solved."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .. import _checks
from .._checks import Schedule
from .._linalg.sparse import Array


class StepError(NamedTuple):
    """How far a trial point x+ is from solving e in T(x+) + grad D(x+, x) / alpha with e = 0."""

    bound: float  # on its distance from the exact solution
    step: float  # |x+ - x|
    e: Array
    pull: Array  # grad D(x+, x) / alpha
    alpha: Array


@dataclass(frozen=True)
class Summable:
    """|x+ - J(x)| <= eps_k, where J(x) is the exact step (Rockafellar's criterion A).

    `eps` is a function of k with a finite sum, or a number, which stands for eps / k^2. For
    `RescaledProximal` and `InteriorProximal` it bounds |alpha e|.
    """

    eps: Schedule

    def __post_init__(self) -> None:
        self._allowance(1, 0.0)

    def _allowance(self, k: int, step: float) -> float:
        eps = _checks.scheduled("eps", self.eps, k, _checks.nonnegative)
        return eps if callable(self.eps) else eps / k**2

    def _allows_residual(self, k: int, error: StepError) -> bool:
        return bool(np.linalg.norm(error.alpha * error.e) <= self._allowance(k, error.step))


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
        self._sigma(1)
        self._extra(1, 1.0)

    def _sigma(self, k: int) -> float:
        def check(name: str, value: object) -> float:
            return _checks.number(name, value, "between 0 and 1", lambda v: 0 <= v <= 1)

        return _checks.scheduled("sigma", self.sigma, k, check)

    def _extra(self, k: int, step: float) -> float:
        s, z = (
            _checks.scheduled(name, term, k, _checks.nonnegative) / (1 if callable(term) else k**2)
            for name, term in (("s", self.s), ("z", self.z))
        )
        return min(s / step, z) if step else z * (s > 0)

    def _allowance(self, k: int, step: float) -> float:
        return self._sigma(k) * step

    def _allows_residual(self, k: int, error: StepError) -> bool:
        allowed = self._sigma(k) * abs(error.pull) + self._extra(k, error.step)
        return bool((abs(error.e) <= allowed).all())


Rule = Summable | Relative
