"""A table of values as an expression."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.wraps import nonneg_wrap, nonpos_wrap
from cvxpy.atoms.elementwise.elementwise import Elementwise

from .._errors import ModelError
from .._linalg.sparse import Array
from .._tape.forms import dense, flat
from .._tape.operations import Operation
from ._base import OwnAtom, diagonal_gradients

_STRAIGHT = 1e-14  # a change of slope, against the slopes, that is rounding


def interp(x: Any, xp: Any, fp: Any, kind: str = "linear") -> cp.Expression:
    """The table with the values `fp` at the increasing points `xp`, at each entry of `x`.

    "linear" has the values of `numpy.interp`, with true kinks. It is DCP if the table is convex or
    concave and the bounds of `x` keep it inside. "cubic" has those of SciPy's `CubicSpline`.
    """
    if kind not in ("linear", "cubic"):
        raise ModelError(f"`kind` must be 'linear' or 'cubic', not {kind!r}.")
    x, (xp, fp) = cp.Expression.cast_to_const(x), _table(xp, fp)
    if kind == "cubic":
        from scipy.interpolate import CubicSpline

        return Spline(x, CubicSpline(xp, fp))
    lower, upper = (np.asarray(dense(bound), dtype=float) for bound in x.get_bounds())
    slopes = np.concatenate([[0.0], np.diff(fp) / np.diff(xp), [0.0]])
    passed = int(np.count_nonzero(xp <= lower.min()))  # the kinks that x is always beyond
    anchor, bends = max(passed - 1, 0), np.diff(slopes)
    line = fp[anchor] + slopes[passed] * (x - xp[anchor])
    met = (xp > lower.min()) & ~(xp >= upper.max()) & (abs(bends) > _STRAIGHT * abs(slopes).max())
    for side in (met & (bends > 0), met & (bends < 0)):
        if side.any():
            column = cp.reshape(x, (x.size, 1), order="F") @ np.ones((1, side.sum()))
            kinks = cp.pos(column - np.broadcast_to(xp[side], column.shape)) @ bends[side]
            line += cp.reshape(kinks, x.shape, order="F")
    # CVXPY cannot tell the sign of that sum.
    return nonneg_wrap(line) if fp.min() >= 0 else nonpos_wrap(line) if fp.max() <= 0 else line


def _table(xp: Any, fp: Any) -> tuple[Array, Array]:
    try:
        xp, fp = np.array(xp, dtype=float), np.array(fp, dtype=float)
    except (TypeError, ValueError) as error:
        raise ModelError(f"`xp` and `fp` must be arrays of numbers: {error}") from error
    if xp.ndim != 1 or xp.shape != fp.shape or len(xp) < 2:
        raise ModelError(
            f"`xp` and `fp` need one flat shape of 2 or more, not {xp.shape} and {fp.shape}."
        )
    if not np.isfinite(xp + fp).all():
        raise ModelError("The table is not finite. Drop its entries that are NaN or infinite.")
    if (np.diff(xp) <= 0).any():
        raise ModelError("`xp` must be strictly increasing. Sort the table, and merge its repeats.")
    return xp, fp


class Spline(OwnAtom, Elementwise):
    def __init__(self, x: Any, spline: Any) -> None:
        self.spline = spline
        super().__init__(x)

    def get_data(self) -> list[Any]:
        return [self.spline]

    def name(self) -> str:
        return f"interp({self.args[0].name()})"

    def numeric(self, values: list[Any]) -> Array:
        return self.spline(dense(values[0]))[()]

    def _grad(self, values: list[Any]) -> list[Any]:
        return diagonal_gradients(self, [self.spline(flat(values[0]), 1)])


class Splines(Operation):
    """The setting of each use is its spline."""

    is_elementwise, hidden_rounding = True, 10.0

    def __init__(self, sizes: Any, data: Any) -> None:
        super().__init__(sizes, data)
        self._splines, self._cuts = data, np.cumsum(sizes)[:-1]

    def _derivative(self, u: Array, order: int) -> Array:
        parts = zip(self._splines, np.split(u, self._cuts), strict=True)
        return np.concatenate([spline(part, order) for spline, part in parts])

    def value(self, u: Array) -> Array:
        return self._derivative(u, 0)

    def first(self, u: Array, value: Array) -> Array:
        return self._derivative(u, 1)

    def second(self, u: Array, value: Array) -> Array:
        return self._derivative(u, 2)
