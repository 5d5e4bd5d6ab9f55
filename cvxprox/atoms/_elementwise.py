"""The elementwise atoms. A class here is all that the package knows of its atom."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np
from scipy import special

from .. import _cvxpy
from .._errors import ModelError, quote
from .._linalg.sparse import Array
from .._tape.forms import dense
from .._tape.operations import POSITIVE, OfTwo, elementwise, off_edge
from ._base import SmoothAtom, sign_of

_NEAREST = 1e-12  # to the edge of an arc, where its slope stops growing as that of a root does


class _OfOne(SmoothAtom):
    def __init__(self, x: Any) -> None:
        super().__init__(x)


class _Odd(_OfOne):
    """An odd and increasing function."""

    def _sign(self) -> int:
        return sign_of(self.args[0])

    def _slope(self, position: int) -> int:
        return 1


class loggamma(_OfOne):
    """The logarithm of the gamma function, for x > 0. CVXPY's own is piecewise linear."""

    operation = elementwise(
        lambda u: np.where(u >= 0, special.gammaln(u), np.nan),
        lambda u, v: special.digamma(u),
        lambda u, v: special.polygamma(1, u),
        domain=POSITIVE,
        is_dimensionless=True,
    )

    def _bend(self) -> int:
        return 1


class erf(_Odd):
    """The error function."""

    operation = elementwise(
        special.erf,
        lambda u, v: 2 / np.sqrt(np.pi) * np.exp(-u * u),
        lambda u, v: -4 / np.sqrt(np.pi) * u * np.exp(-u * u),
        saturates=True,
    )

    def _bend(self) -> int:
        return -self._sign()


class atan(_Odd):
    """The inverse tangent, between -pi / 2 and pi / 2."""

    operation = elementwise(
        np.arctan,
        lambda u, v: 1 / (1 + u * u),
        lambda u, v: -2 * u / (1 + u * u) ** 2,
        saturates=True,
    )

    def _bend(self) -> int:
        return -self._sign()


def _arc_slope(u: Array) -> Array:
    return np.maximum((1 - u) * (1 + u), _NEAREST) ** -0.5


def _arc_bend(u: Array) -> Array:
    return np.where((1 - u) * (1 + u) > _NEAREST, u * _arc_slope(u) ** 3, 0.0)


class asin(_Odd):
    """The inverse sine, for -1 <= x <= 1."""

    operation = elementwise(
        np.arcsin,
        lambda u, v: _arc_slope(u),
        lambda u, v: _arc_bend(u),
        domain=(-1.0, 1.0),
        is_dimensionless=True,
    )

    def _bend(self) -> int:
        return self._sign()


class acos(_OfOne):
    """The inverse cosine, for -1 <= x <= 1."""

    operation = elementwise(
        np.arccos,
        lambda u, v: -_arc_slope(u),
        lambda u, v: -_arc_bend(u),
        domain=(-1.0, 1.0),
        is_dimensionless=True,
    )

    def _sign(self) -> int:
        return 1

    def _slope(self, position: int) -> int:
        return -1

    def _bend(self) -> int:
        return -sign_of(self.args[0])


class cosh(_OfOne):
    """The hyperbolic cosine. It has cones, so CVXPY's own solvers take it too."""

    operation = elementwise(np.cosh, lambda u, v: np.sinh(u), lambda u, v: v, is_dimensionless=True)

    def _sign(self) -> int:
        return 1

    def _slope(self, position: int) -> int:
        return sign_of(self.args[0])

    def _bend(self) -> int:
        return 1


_cvxpy.register_conic_form(cosh, lambda x: (cp.exp(x) + cp.exp(-x)) / 2)


class _Angle(OfTwo):
    def value(self, u: Array) -> Array:
        return np.arctan2(*(u.reshape(2, -1) + 0.0))  # -0.0 would be on the other side of the cut

    def first(self, u: Array, value: Array) -> Array:
        radius = np.hypot(*u.reshape(2, -1))
        y, x = u.reshape(2, -1) / radius
        return np.concatenate([x / radius, -y / radius])

    def second(self, u: Array, value: Array) -> Array:
        a, b = self.first(u, value).reshape(2, -1)
        return np.concatenate([2 * a * b, b * b - a * a, -2 * a * b])


class atan2(SmoothAtom):
    """The angle of the point (x, y), between -pi and pi. It jumps where y = 0 and x < 0."""

    operation = _Angle

    def __init__(self, y: Any, x: Any) -> None:
        super().__init__(y, x)

    def _sign(self) -> int:
        return int(self.args[0].is_nonneg())


class _SignedPower(OfTwo):
    def value(self, u: Array) -> Array:
        x, p = u.reshape(2, -1)
        return np.sign(x) * abs(x) ** p

    def first(self, u: Array, value: Array) -> Array:
        x, p = u.reshape(2, -1)
        size = off_edge(abs(x))
        return np.concatenate([p * size ** (p - 1), value * np.log(size)])

    def second(self, u: Array, value: Array) -> Array:
        x, p = u.reshape(2, -1)
        size = off_edge(abs(x))
        log, slope = np.log(size), size ** (p - 1)
        in_x = p * (p - 1) * self._side(x) * slope / size
        return np.concatenate([in_x, slope * (1 + p * log), value * log * log])

    def _side(self, x: Array) -> Array | float:
        return np.sign(x)


class _Power(_SignedPower):
    domain = POSITIVE

    def value(self, u: Array) -> Array:
        base, exponent = u.reshape(2, -1)
        return np.where(base >= 0, abs(base) ** exponent, np.nan)

    def _side(self, x: Array) -> Array | float:
        return 1.0


def _numbers(arg: cp.Expression) -> Array:
    """Its entries if they are known for good, and otherwise NaN, which fails every comparison."""
    return np.array(np.nan) if arg.variables() or arg.parameters() else dense(arg.value)


def _either(positive: Array, negative: Array) -> int:
    return 1 if positive.all() else -1 if negative.all() else 0


class power(SmoothAtom):
    """base ** exponent, where both may be variables or arrays. The base is kept positive."""

    operation = _Power

    def __init__(self, base: Any, exponent: Any) -> None:
        super().__init__(base, exponent)
        if (_numbers(self.args[0]) < 0).any():
            raise ModelError(f"The base of {quote(self)} is negative. See `signed_power`.")

    def _sign(self) -> int:
        return 1

    def _slope(self, position: int) -> int:
        if position == 0:
            return sign_of(self.args[1])
        return _either((base := _numbers(self.args[0])) >= 1, base <= 1)

    def is_incr(self, idx: int) -> bool:
        # Of a convex base that may be negative, the part that is in the domain is not convex.
        is_cut = idx == 0 and self._bend() > 0 and not self.args[0].is_nonneg()
        return super().is_incr(idx) and not is_cut

    def _bend(self) -> int:
        if self.args[0].is_constant():
            return 1
        p = _numbers(self.args[1])
        return _either((p >= 1) | (p <= 0), (p >= 0) & (p <= 1))


class signed_power(SmoothAtom):
    """sign(x) * abs(x) ** p for p > 0, as in the head loss of a pipe."""

    operation = _SignedPower

    def __init__(self, x: Any, p: Any) -> None:
        super().__init__(x, p)
        if (_numbers(self.args[1]) <= 0).any():
            raise ModelError(
                f"The exponent of {quote(self)} is not positive. Use 1 / signed_power."
            )

    def _sign(self) -> int:
        return sign_of(self.args[0])

    def _slope(self, position: int) -> int:
        return int(position == 0 and sign_of(self.args[1]) > 0)

    def _bend(self) -> int:
        return self._sign() * _either((p := _numbers(self.args[1])) >= 1, p <= 1)
