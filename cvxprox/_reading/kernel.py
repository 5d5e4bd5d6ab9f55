"""A user's function of one number, such as the h of a Bregman distance, with its derivatives."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression

from .._errors import ModelError
from .._linalg.sparse import Array
from .._tape.builder import Builder
from .._tape.tape import Tape, Trace
from .nonsmooth import nonlinear
from .reader import Mode, Reader
from .survey import KINK, PARAMETER, Survey
from .variables import Placement

_PROBES = np.geomspace(1e-3, 20, 60)  # where convexity is tested
_FADED, _HUGE = 1e-8, 1e100  # curvature, relative to that at 1 and absolute
_MARGIN = 1e-9
_TINY = 10.0 ** -np.arange(3, 151)


class Kernel:
    def __init__(self, function: Callable[[Any], Any], name: str) -> None:
        self._function, self._name = function, name
        self._tapes: dict[int, tuple[Tape, Array]] = {}
        points, positive = self._believable(np.concatenate([-_PROBES[::-1], _PROBES]))
        self.floor: float | None = None  # the least gap, if the function acts on gaps
        if self._is_strictly_convex(points) and (points[0] < 0 or not positive):
            return
        if not (positive and self._is_strictly_convex(points[points > 0])):
            raise ModelError(f"`{name}` must be strictly convex: its slope has to rise everywhere.")
        usable = np.isfinite(sum(self(_TINY))) & (np.diff(self(_TINY)[1], prepend=np.inf) <= 0)
        self.floor = float(_TINY[max(np.logical_and.accumulate(usable).sum() - 1, 0)])

    @staticmethod
    def of(function: Callable[[Any], Any], name: str) -> Kernel:
        if not callable(function):
            raise ModelError(f"`{name}` must be a function from a CVXPY expression to one.")
        with np.errstate(all="ignore"):
            return _remembered(function, name)

    def expression(self, u: cp.Expression) -> cp.Expression:
        """The function at u. It is written down for a scalar, where `*` is elementwise too."""
        scalar = cp.Variable()

        def spread(node: cp.Expression) -> cp.Expression:
            if node is scalar or node.is_constant():
                return u if node is scalar else node
            args = [spread(arg) for arg in node.args]
            return sum(args[1:], args[0]) if isinstance(node, AddExpression) else node.copy(args)

        return spread(self._function(scalar))

    def is_inside(self, u: Array) -> Array:
        """Whether the function is defined at each entry, and on both sides of it."""
        around = (self(u + step * np.maximum(abs(u), 1.0)) for step in (-_MARGIN, 0.0, _MARGIN))
        return np.isfinite(sum(sum(parts) for parts in around))

    def _believable(self, points: Array) -> tuple[Array, bool]:
        """The points of the domain, short of tails where the curvature overflows or is rounded
        away, and whether the domain holds every positive number."""
        value, slope, curvature = self(points)
        kept = np.ones(len(points), dtype=bool)
        for tail in ((points < -1).nonzero()[0][::-1], (points > 1).nonzero()[0]):
            change = curvature[tail] / curvature[tail[0]]
            extreme = ((change > 0) & (change < _FADED)) | (curvature[tail] > _HUGE)
            kept[tail] = ~np.logical_or.accumulate(extreme)
        defined = np.isfinite(value + slope + curvature)
        return points[kept & defined], bool(defined[kept & (points > 0)].all())

    def _is_strictly_convex(self, points: Array) -> bool:
        if len(points) < 2:
            return False
        _, slope, curvature = self(points)
        return bool((np.diff(slope) > 0).all() and (curvature > 0).all())

    def __call__(self, u: Array) -> tuple[Array, Array, Array]:
        """The value and the first two derivatives at each entry of u."""
        if len(u) not in self._tapes:
            self._tapes[len(u)] = self._compile(len(u))
        with np.errstate(all="ignore"):
            trace, ones = Trace(*self._tapes[len(u)], u), np.ones(len(u))
            return trace.outputs, trace.jacobian, trace.hessian(ones).values

    def _compile(self, size: int) -> tuple[Tape, Array]:
        u = cp.Variable(size)
        unfit = ModelError(
            f"`{self._name}` must map a CVXPY expression to a smooth, strictly convex one of the "
            "same shape, entry by entry, with no other variable or Parameter."
        )
        try:
            expression = self.expression(u)
        except (AttributeError, TypeError, ValueError, RuntimeError) as error:
            raise unfit from error
        if not isinstance(expression, cp.Expression) or expression.shape != u.shape:
            raise unfit
        survey, builder = Survey([expression]), Builder()
        if (
            len(survey.variables) != 1
            or survey.variables[0] is not u
            or survey.found & (KINK | PARAMETER)
        ):
            raise unfit
        reader = Reader(builder, survey, Mode.POINTWISE, expression.is_convex(), nonlinear)
        coordinates = Placement(reader, u).form.col
        outputs = reader.read(expression)
        tape = Tape(builder.slots, coordinates, builder.nodes, outputs)
        pattern = tape.outputs.pattern
        if builder.n != size or len(pattern) != size or (pattern.row != pattern.col).any():
            raise unfit
        return tape, np.eye(1, builder.slots)[0]


_remembered = lru_cache(maxsize=16)(Kernel)
