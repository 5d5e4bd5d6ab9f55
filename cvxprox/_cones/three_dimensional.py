"""Exponential and power cones. Projecting on either is one scalar equation.

The equations are those of Friberg, "Projection onto the exponential cone: a univariate
root-finding problem" (2023), and Hien, "Differential properties of Euclidean projection onto
power cone" (2015).
"""

from abc import abstractmethod
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.special import expit

from .._linalg.roots import increasing_root
from .._linalg.sparse import Array
from .base import Cone, Face

_FLAT = 1e16  # an inverse penalty at which the boundary has no curvature to speak of
_WIDEST_RATIO = 1e15
_WIDEST_LOGIT = 300.0


class _Boundary(NamedTuple):
    """Projections on the curved part of a boundary, one a row."""

    ray: Array  # along the slack
    multiplier: Array
    bend: Array  # the multiplier moves by -bend bend' times the slack's move


def _unit(vectors: Array) -> Array:
    vectors = vectors / np.maximum(abs(vectors).max(axis=1, keepdims=True), 1e-300)
    return vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1.0)


class _ThreeDimensional(Cone):
    @abstractmethod
    def _flat(self, t: Array) -> tuple[Array, Array]:
        """Which cones project on their curved boundary, and what the others hold at zero."""

    @abstractmethod
    def _boundary(self, t: Array, which: Array) -> _Boundary: ...

    def multiplier(self, t: Array) -> Array:
        t = t.reshape(-1, 3)
        curved, pinned = self._flat(t)
        y = np.where(pinned, -t, 0.0)
        if curved.any():
            y[curved] = self._boundary(t[curved], curved).multiplier
        return y.ravel()

    def face(self, t: Array) -> Face:
        t = t.reshape(-1, 3)
        curved, pinned = self._flat(t)
        entries = np.arange(t.size).reshape(-1, 3)
        ray, multiplier, bend = self._boundary(t[curved], curved)
        normal = _unit(multiplier)
        tangent = _unit(np.cross(_unit(ray), normal))
        curvature = np.nan_to_num((bend * tangent).sum(axis=1) ** 2, nan=_FLAT)
        return Face.stack(
            [
                Face.dense(normal, entries[curved], np.zeros(len(normal))),
                Face.dense(tangent, entries[curved], 1 / np.maximum(curvature, 1 / _FLAT)),
                Face.pinning(entries[pinned & ~curved[:, None]]),
            ]
        )


class Exponential(_ThreeDimensional):
    """The closure of {(a, b, c): b exp(a / b) <= c, b > 0}."""

    def inward(self) -> Array:
        return np.tile([-1.0, 1.0, 1.0], len(self.sizes))

    def dual_map(self) -> sp.sparray:
        block = np.array([[1.0, -1.0, 0.0], [-1.0, 0.0, 0.0], [0.0, 0.0, 1.0]])
        return sp.kron(sp.eye_array(len(self.sizes)), block)

    def _flat(self, t: Array) -> tuple[Array, Array]:
        a, b, c = t.T
        inside = (b > 0) & (b * np.exp(a / b) <= c) & (c >= 0)
        apex = (a > 0) & (a * np.exp(b / a - 1) <= -c) & (c <= 0)
        side = (a <= 0) & (b <= 0)
        pinned = np.column_stack([apex, apex | side, apex | (side & (c < 0))])
        return ~(inside | apex | side), pinned

    def _boundary(self, t: Array, which: Array) -> _Boundary:
        # t = p (r, 1, exp(r)) + q (1, 1 - r, -exp(-r)) with p, q > 0; the unknown is asinh(r).
        a, b, c = t.T

        def mismatch(angle: Array) -> tuple[Array, Array]:
            r = np.sinh(angle)
            up, down, middle = np.exp(r - abs(r)), np.exp(-r - abs(r)), np.exp(-abs(r))
            p, q = (r - 1) * a + b, a - r * b
            value = p * up - q * down - (r * (r - 1) + 1) * c * middle
            slope = (p + a) * up + (q + b) * down - (2 * r - 1) * c * middle
            return value, (slope - np.sign(r) * value) * np.cosh(angle)

        low = np.maximum(np.where(a > 0, 1 - b / a, -np.inf), np.where(b < 0, a / b, -np.inf))
        high = np.minimum(np.where(a < 0, 1 - b / a, np.inf), np.where(b > 0, a / b, np.inf))
        low, high = np.arcsinh(np.clip([low, high], -_WIDEST_RATIO, _WIDEST_RATIO))
        r = np.sinh(increasing_root(mismatch, low, high, np.zeros(len(t))))
        p, q = np.maximum([(r - 1) * a + b, a - r * b], 0) / (r * (r - 1) + 1)
        # One of p and q cancels in that formula. The last entry of t gives it accurately.
        small, rising = np.exp(-abs(r)), r > 0
        last = np.maximum(np.where(rising, c + q * small, p * small - c), 1e-300)
        p, q = np.where(rising, last * small, p), np.where(rising, q, last * small)
        one, zero = np.ones(len(t)), np.zeros(len(t))
        up, down = np.where(rising, 1, small), np.where(rising, small, 1)
        return _Boundary(
            np.column_stack([r * down, down, up]),
            np.column_stack([-q, (r - 1) * q, np.where(rising, q * small, last)]),
            np.sqrt(q / p)[:, None] * np.column_stack([one, -r, zero]),
        )


class PowerCone(_ThreeDimensional):
    """{(a, b, c): a^alpha b^(1 - alpha) >= |c|}, with an alpha for each cone."""

    def __init__(self, rows: Array, sizes: Array, alpha: Array) -> None:
        super().__init__(rows, sizes)
        self.alpha = alpha
        self._weights = np.column_stack([alpha, 1 - alpha])

    def inward(self) -> Array:
        return np.tile([1.0, 1.0, 0.0], len(self.sizes))

    def dual_map(self) -> sp.sparray:
        return sp.diags_array(
            1 / np.column_stack([self._weights, np.ones(len(self.alpha))]).ravel()
        )

    def _flat(self, t: Array) -> tuple[Array, Array]:
        base, height, weights = t[:, :2], abs(t[:, 2]), self._weights
        inside = (base >= 0).all(axis=1) & ((abs(base) ** weights).prod(axis=1) >= height)
        apex = (base <= 0).all(axis=1) & ((abs(base / weights) ** weights).prod(axis=1) >= height)
        side = ~inside & (height <= 1e-30 * abs(base).max(axis=1))
        pinned = np.column_stack([apex[:, None] | (side[:, None] & (base < 0)), apex | side])
        return ~(inside | apex | side), pinned

    def _boundary(self, t: Array, which: Array) -> _Boundary:
        # |c| is shared between the slack and the multiplier; the unknown is the share's logit.
        height, weights = abs(t[:, 2:]), self._weights[which]
        base = t[:, :2] / height

        def parts(logit: Array) -> tuple[Array, Array, Array, Array]:
            kept, lost = expit(logit)[:, None], expit(-logit)[:, None]
            product = weights * kept * lost
            root = np.sqrt(base * base + 4 * product)
            big = (abs(base) + root) / 2
            slack = np.where(base > 0, big, product / big)
            return kept, lost, slack, product / slack

        def mismatch(logit: Array) -> tuple[Array, Array]:
            kept, lost, slack, y = parts(logit)
            value = np.log(kept[:, 0]) - (weights * np.log(slack)).sum(axis=1)
            return value, lost[:, 0] - (weights * (lost - kept) * y / (slack + y)).sum(axis=1)

        edge = np.full(len(t), _WIDEST_LOGIT)
        kept, lost, slack, y = parts(increasing_root(mismatch, -edge, edge, 0 * edge))
        sign = np.sign(t[:, 2:])
        bend = np.sqrt(kept * lost * weights.prod(axis=1, keepdims=True)) * [1, -1] / slack
        return _Boundary(
            np.hstack([slack, sign * kept]),
            np.hstack([y, -sign * lost]) * height,
            np.hstack([bend, np.zeros_like(sign)]),
        )
