"""The distances D(u, x) of the proximal term.

`distance(u, x)` is a CVXPY expression for use in any model. In an algorithm a distance acts on the
gap between a coordinate and each of its bounds, and a coordinate without bounds gets the Euclidean
one. To add a distance, subclass `Distance` with its formula and its first two derivatives.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.wraps import nonneg_wrap
from scipy.special import kl_div

from . import _checks
from ._errors import ModelError
from ._linalg.factor import Ldl
from ._linalg.sparse import Array, Sparse
from ._reading.kernel import Kernel, VectorKernel

__all__ = [
    "Bregman",
    "Burg",
    "Distance",
    "Euclidean",
    "FermiDirac",
    "Hellinger",
    "KullbackLeibler",
    "LogQuadratic",
    "PhiDivergence",
    "Power",
    "ReverseKL",
]

_Derivatives = tuple[Array, Array, Array]


@dataclass(frozen=True)
class Distance:
    """D(u, x), strictly convex in u and least at u = x. Most are a sum of d(u_i, x_i)."""

    def __call__(self, x: Any, y: Any) -> cp.Expression:
        """The distance from `x` to the centre `y`."""
        return cp.sum(self._expression(*cp.Expression.broadcast(x, y)))

    def _expression(self, u: cp.Expression, x: cp.Expression) -> cp.Expression:
        raise NotImplementedError

    def _derivatives(self, u: Array, x: Array) -> _Derivatives:
        """d(u, x), and its first and second derivatives in u."""
        raise NotImplementedError

    def _is_inside(self, x: Array) -> Array:
        """Which entries may be a centre."""
        return np.isfinite(sum(self._derivatives(x, x)))

    @property
    def _least_stated(self) -> float:
        """The share of its natural length below which a centre's gap is stated as that share."""
        return 0.0

    def _on(self, entries: Array) -> Distance:
        """The distance of some of the entries."""
        return self

    def _acts_on(self, entries: Array) -> Array:
        """Which of these entries it does not leave to the Euclidean distance."""
        return np.ones(len(entries), dtype=bool)

    @property
    def _floor(self) -> float | None:
        """The least gap at which the derivatives are still finite; None if u may be negative."""
        return 1e-150

    @property
    def _is_bregman(self) -> bool:
        return True


@dataclass(frozen=True, eq=False)
class Euclidean(Distance):
    """(u - x)' M (u - x) / 2. The `metric` M is a positive definite matrix, or its diagonal.

    It acts on the entries of all variables, in column order and in the order of
    `problem.variables()`.
    """

    metric: Any = None

    def __post_init__(self) -> None:
        if self.metric is not None:
            object.__setattr__(self, "metric", _checked_metric(self.metric))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Euclidean):
            return NotImplemented
        if self.metric is None or other.metric is None:
            return self.metric is other.metric
        return self.metric.shape == other.metric.shape and not (self.metric != other.metric).nnz

    def __hash__(self) -> int:
        return hash(self.metric is None)

    def __call__(self, x: Any, y: Any) -> cp.Expression:
        difference = cp.Expression.cast_to_const(x) - y
        if self.metric is None:
            return cp.sum_squares(difference) / 2
        self._check_size(difference.size)
        return cp.quad_form(cp.vec(difference, order="F"), self.metric, assume_PSD=True) / 2

    def _expression(self, u: cp.Expression, x: cp.Expression) -> cp.Expression:
        return cp.square(u - x) / 2

    def _check_size(self, size: int) -> None:
        if self.metric is not None and self.metric.shape[0] != size:
            raise ModelError(
                f"The metric has {self.metric.shape[0]} rows, but the variables have {size} "
                "entries. Give it one row and one column for each."
            )

    def _derivatives(self, u: Array, x: Array) -> _Derivatives:
        return (u - x) ** 2 / 2, u - x, np.ones(len(u))

    @property
    def _floor(self) -> None:
        return None


def _checked_metric(metric: Any) -> sp.csr_array:
    try:
        if not sp.issparse(metric) and np.ndim(metric) < 2:
            metric = sp.diags_array(np.atleast_1d(np.asarray(metric, dtype=float)))
        matrix = sp.csr_array(metric, dtype=float, copy=True)
        symmetric = abs(matrix - matrix.T).max() <= 1e-12 * abs(matrix).max()
    except (TypeError, ValueError):
        symmetric = False
    if symmetric and matrix.diagonal().min() > 0:
        matrix = sp.csr_array((matrix + matrix.T) / 2)
        pattern, values = Sparse.from_scipy(matrix)
        factors = Ldl(pattern)
        if factors.factor(values) and factors.positive() == matrix.shape[0]:
            return matrix
    raise ModelError("`metric` must be a symmetric positive definite matrix, or its diagonal.")


@dataclass(frozen=True)
class KullbackLeibler(Distance):
    """u log(u / x) - u + x: the Bregman distance of u log u."""

    def _expression(self, u: cp.Expression, x: cp.Expression) -> cp.Expression:
        return cp.kl_div(u, x)

    def _derivatives(self, u: Array, x: Array) -> _Derivatives:
        logarithm = np.log(u) - np.log(x)
        return u * logarithm - u + x, logarithm, 1 / u

    @property
    def _floor(self) -> float:
        return 1e-300


@dataclass(frozen=True)
class FermiDirac(KullbackLeibler):
    """The Bregman distance of (u - l) log(u - l) + (r - u) log(r - u) on [l, r].

    As an expression it takes l and r from the `bounds` of the variable `x`, or else is on [0, 1].
    """

    def __call__(self, x: Any, y: Any) -> cp.Expression:
        bounds = getattr(x, "bounds", None) or (0.0, 1.0)
        u, centre = cp.Expression.broadcast(x, y)
        total = cp.Constant(0.0)
        for sign, bound in zip((1, -1), bounds, strict=True):
            # On a side without a bound both gaps are 1, which adds nothing.
            real = 1.0 if isinstance(bound, cp.Expression) else np.isfinite(bound) + 0.0
            limit = bound if isinstance(bound, cp.Expression) else np.where(real, bound, 0.0)
            gaps = (cp.multiply(sign * real, v - limit) + (1 - real) for v in (u, centre))
            total += super().__call__(*gaps)
        return total


@dataclass(frozen=True)
class Burg(Distance):
    """u / x - log(u / x) - 1: the Bregman distance of -log u."""

    def _expression(self, u: cp.Expression, x: cp.Expression) -> cp.Expression:
        return u / x - cp.log(u) + cp.log(x) - 1

    def _derivatives(self, u: Array, x: Array) -> _Derivatives:
        return u / x - np.log(u / x) - 1, 1 / x - 1 / u, 1 / (u * u)


@dataclass(frozen=True)
class Power(Distance):
    """The Bregman distance of u^alpha - u^beta, for alpha >= 1 and 0 < beta < 1."""

    alpha: float
    beta: float

    def __post_init__(self) -> None:
        _checks.number("alpha", self.alpha, "1 or more", lambda v: 1 <= v < np.inf)
        _checks.number("beta", self.beta, "between 0 and 1", lambda v: 0 < v < 1)

    def _expression(self, u: cp.Expression, x: cp.Expression) -> cp.Expression:
        a, b = self.alpha, self.beta
        slope = a * x ** (a - 1) - b * x ** (b - 1)
        return u**a - u**b - (x**a - x**b) - cp.multiply(slope, u - x)

    def _derivatives(self, u: Array, x: Array) -> _Derivatives:
        a, b = self.alpha, self.beta
        here, there = (a * v ** (a - 1) - b * v ** (b - 1) for v in (u, x))
        value = u**a - u**b - (x**a - x**b) - there * (u - x)
        return value, here - there, a * (a - 1) * u ** (a - 2) + b * (1 - b) * u ** (b - 2)


@dataclass(frozen=True)
class _Divergence(Distance):
    @property
    def _is_bregman(self) -> bool:
        return False


@dataclass(frozen=True)
class ReverseKL(_Divergence):
    """x log(x / u) - x + u: the phi-divergence of t - log t - 1, used for quasiconvex models."""

    def _expression(self, u: cp.Expression, x: cp.Expression) -> cp.Expression:
        return cp.kl_div(x, u)

    def _derivatives(self, u: Array, x: Array) -> _Derivatives:
        return kl_div(x, u), 1 - x / u, x / (u * u)


@dataclass(frozen=True)
class Hellinger(_Divergence):
    """(sqrt u - sqrt x)^2: the phi-divergence of (sqrt t - 1)^2."""

    def _expression(self, u: cp.Expression, x: cp.Expression) -> cp.Expression:
        return u - 2 * cp.multiply(cp.sqrt(x), cp.sqrt(u)) + x

    def _derivatives(self, u: Array, x: Array) -> _Derivatives:
        root = np.sqrt(x / u)
        return (np.sqrt(u) - np.sqrt(x)) ** 2, 1 - root, root / (2 * u)


@dataclass(frozen=True)
class LogQuadratic(_Divergence):
    """nu/2 (u - x)^2 + mu (x^2 log(x / u) + u x - x^2), for nu > mu > 0.

    Auslender, Teboulle and Ben-Tiba (1999).
    """

    nu: float = 2
    mu: float = 1

    def __post_init__(self) -> None:
        mu = _checks.positive("mu", self.mu)
        _checks.number("nu", self.nu, f"more than mu = {mu}", lambda v: mu < v < np.inf)

    def _expression(self, u: cp.Expression, x: cp.Expression) -> cp.Expression:
        barrier = cp.multiply(nonneg_wrap(x), cp.kl_div(x, u))
        return self.nu / 2 * cp.square(u - x) + self.mu * barrier

    def _derivatives(self, u: Array, x: Array) -> _Derivatives:
        nu, mu = self.nu, self.mu
        value = nu / 2 * (u - x) ** 2 + mu * x * kl_div(x, u)
        return value, nu * (u - x) + mu * x * (1 - x / u), nu + mu * (x / u) ** 2


@dataclass(frozen=True)
class Bregman(Distance):
    """h(u) - h(x) - h'(x) (u - x), for a smooth, strictly convex `h` that need not be DCP.

    An elementwise `h` whose domain is the positive numbers acts on the gap to each bound. With any
    other domain, such as the whole line, it acts on the coordinates themselves, and their bounds
    stay constraints. So does an `h` with a scalar value, which is a kernel of the whole vector.
    """

    h: Callable[[cp.Expression], cp.Expression]

    def __post_init__(self) -> None:
        VectorKernel.of(self.h)

    def __call__(self, x: Any, y: Any) -> cp.Expression:
        if (kernel := self._vector_kernel) is None:
            return super().__call__(x, y)
        u, centre = (cp.vec(v, order="F") for v in cp.Expression.broadcast(x, y))
        slope = _at_centre(lambda v: kernel(v)[1], centre)
        return kernel.expression(u) - kernel.expression(centre) - slope @ (u - centre)

    @property
    def _vector_kernel(self) -> VectorKernel | None:
        return VectorKernel.of(self.h)

    def _expression(self, u: cp.Expression, x: cp.Expression) -> cp.Expression:
        kernel = Kernel.of(self.h, "h")
        slope = _at_centre(lambda v: kernel(v)[1], x)
        return kernel.expression(u) - kernel.expression(x) - cp.multiply(slope, u - x)

    def _derivatives(self, u: Array, x: Array) -> _Derivatives:
        kernel = Kernel.of(self.h, "h")
        (value, slope, curvature), (centre_value, centre_slope, _) = kernel(u), kernel(x)
        return value - centre_value - centre_slope * (u - x), slope - centre_slope, curvature

    @property
    def _floor(self) -> float | None:
        return Kernel.of(self.h, "h").floor

    def _is_inside(self, x: Array) -> Array:
        return Kernel.of(self.h, "h").is_inside(x)


def _at_centre(slope: Callable[[Array], Array], centre: cp.Expression) -> cp.Expression:
    """A kernel's slope, which follows the centre's Parameters."""
    if centre.variables():
        raise ModelError("The centre of a `Bregman` distance must be a constant or a Parameter.")

    def value() -> Array:
        return slope(np.asarray(centre.value, dtype=float).ravel()).reshape(centre.shape)

    if centre.parameters():
        return cp.CallbackParam(value, centre.shape, name="slope")
    return cp.Constant(value())


@dataclass(frozen=True)
class PhiDivergence(_Divergence):
    """x phi(u / x), for a smooth, strictly convex `phi` with phi(1) = phi'(1) = 0.

    `phi` maps a CVXPY expression to one, elementwise, and need not be DCP.
    """

    phi: Callable[[cp.Expression], cp.Expression]

    def __post_init__(self) -> None:
        value, slope, curvature = Kernel.of(self.phi, "phi")(np.ones(1))
        if not abs(value[0]) + abs(slope[0]) <= 1e-9 * max(1.0, curvature[0]):
            raise ModelError(
                f"`phi` must have phi(1) = phi'(1) = 0, but they are {value[0]:.3g} and "
                f"{slope[0]:.3g}. Subtract its tangent at 1."
            )

    def _expression(self, u: cp.Expression, x: cp.Expression) -> cp.Expression:
        return cp.multiply(nonneg_wrap(x), Kernel.of(self.phi, "phi").expression(u / x))

    def _derivatives(self, u: Array, x: Array) -> _Derivatives:
        value, slope, curvature = Kernel.of(self.phi, "phi")(u / x)
        return x * value, slope, curvature / x

    @property
    def _floor(self) -> float:
        return 1e-100

    @property
    def _least_stated(self) -> float:
        return 1e-6  # no conic solver scales u / x for a smaller x, and Newton steps make up for it
