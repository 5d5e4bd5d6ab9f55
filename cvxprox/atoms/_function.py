"""An expression made of the user's own NumPy code."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from .._errors import ModelError
from .._linalg.sparse import Array
from .._tape.differences import differentiate
from .._tape.forms import dense, flat
from ._base import OwnAtom, diagonal_gradients

Shape = tuple[int, ...]


def function(
    f: Callable[..., Any],
    *arguments: Any,
    jacobian: Callable[..., Any] | None = None,
    hessian: Callable[..., Any] | None = None,
    elementwise: bool = False,
    shape: int | Shape | None = None,
) -> cp.Expression:
    """The expression f(*arguments), for a smooth function `f` of NumPy arrays.

    An exception in `f` ends the solve and reaches the caller. A NaN only shortens the step.

    Args:
        f: takes the arguments' values, and returns a number or an array.
        arguments: expressions or constants.
        jacobian: takes the same values, and returns an array of the shape of f followed by that of
            the argument, or a tuple of one for each argument. None uses finite differences.
        hessian: takes those values and then weights in the shape of f. It returns the Hessian of
            the weighted sum of f's entries, in all arguments' entries in column order, or a nested
            tuple of its blocks. None uses finite differences.
        elementwise: whether each entry of f depends only on the same entry of the broadcast
            arguments. Every derivative then has the shape of f, and costs a few calls in all.
        shape: of f. None calls `f` now to find it, with ones for values that are missing.
    """
    for name, given in (("f", f), ("jacobian", jacobian), ("hessian", hessian)):
        if not callable(given) and (given is not None or name == "f"):
            raise ModelError(f"`{name}` must be a function, not {type(given).__name__}.")
    if not arguments:
        raise ModelError("`function` needs at least one argument for f, as in function(f, x).")
    args = [cp.Expression.cast_to_const(argument) for argument in arguments]
    if elementwise:
        shape = np.broadcast_shapes(*(arg.shape for arg in args))
    elif shape is None:
        with np.errstate(all="ignore"):
            shape = np.shape(dense(f(*map(_trial_value, args))))
    name = getattr(f, "__name__", type(f).__name__)
    return Function(*args, Routine(name, f, jacobian, hessian, elementwise, np.empty(shape).shape))


def _trial_value(arg: cp.Expression) -> Any:
    value = arg.value
    if value is None:
        value = np.ones(arg.shape)
        value = arg.project(value) if isinstance(arg, cp.Variable) else value
    return _handed(value)


def _handed(value: Any) -> Any:
    """A copy, which the user's code may keep or change."""
    return np.array(dense(value).real, dtype=float)[()]


class Routine(NamedTuple):
    """What was passed to `function`."""

    name: str
    f: Callable[..., Any]
    jacobian: Callable[..., Any] | None
    hessian: Callable[..., Any] | None
    is_elementwise: bool
    shape: Shape


class Function(OwnAtom):
    def __init__(self, *args: Any) -> None:
        """The last of `args` is the `Routine`, as CVXPY passes it to make a copy."""
        self.routine: Routine = args[-1]
        super().__init__(*args[:-1])

    def get_data(self) -> list[Routine]:
        return [self.routine]

    def name(self) -> str:
        return f"{self.routine.name}({', '.join(arg.name() for arg in self.args)})"

    def shape_from_args(self) -> Shape:
        return self.routine.shape

    def numeric(self, values: list[Any]) -> Any:
        code = Flattened(self, {})
        return code.value(code.inputs(values)).reshape(self.shape, order="F")[()]

    def _grad(self, values: list[Any]) -> list[Any]:
        code = Flattened(self, {})
        u = code.inputs(values)
        slopes = code.jacobian(u)
        if slopes is None:
            slopes = np.array([_slope(code, u, j) for j in range(code.width)])
        if code.is_elementwise:
            return diagonal_gradients(self, slopes)
        parts = np.split(slopes, np.cumsum([arg.size for arg in self.args])[:-1])
        return list(map(sp.csc_array, parts))


def _slope(code: Flattened, u: Array, j: int) -> Array:
    def along(step: Array) -> Array:
        moved = u.copy()
        moved[j] += step
        return code.value(moved)

    size = np.asarray(abs(u[j]))
    with np.errstate(all="ignore"):
        return differentiate(along, code.value(u), size, size + np.inf, size + np.inf).slope


class Flattened:
    """A routine as the tape takes it: a function of the entries of the arguments that vary."""

    def __init__(self, atom: Function, fixed: Mapping[int, Any]) -> None:
        """`fixed` has the values of the other arguments, by position."""
        self._routine = routine = atom.routine
        self.name, self.is_elementwise = routine.name, routine.is_elementwise
        self._shapes = [routine.shape if self.is_elementwise else arg.shape for arg in atom.args]
        self._fixed = {k: np.broadcast_to(dense(v), self._shapes[k]) for k, v in fixed.items()}
        self._sizes = [1 if self.is_elementwise else arg.size for arg in atom.args]
        self._varying = [k for k in range(len(atom.args)) if k not in fixed]
        self._cuts = np.cumsum([self._sizes[k] for k in self._varying])
        self.width = int(self._cuts[-1])

    def inputs(self, values: Sequence[Any]) -> Array:
        parts = [
            flat(np.broadcast_to(dense(values[k]).real, self._shapes[k])) for k in self._varying
        ]
        return np.array(parts) if self.is_elementwise else np.concatenate(parts)

    def value(self, u: Array) -> Array:
        answer, shape = self._routine.f(*self._values(u)), self._routine.shape
        return self._checked("f", answer, shape).ravel(order="F")

    def jacobian(self, u: Array) -> Array | None:
        if self._routine.jacobian is None:
            return None
        answer, shape = self._routine.jacobian(*self._values(u)), self._routine.shape
        if not self._is_by_argument(answer):
            answer = self._split(self._checked("jacobian", answer, shape, self._whole), -1)
        parts = [self._checked("jacobian", answer[k], shape, self._axes(k)) for k in self._varying]
        return np.hstack(parts).T

    def hessian(self, u: Array, weights: Array) -> Array | None:
        if self._routine.hessian is None:
            return None
        shape, varying = self._routine.shape, self._varying
        answer = self._routine.hessian(*self._values(u), _handed(weights.reshape(shape, order="F")))
        lanes = shape if self.is_elementwise else ()
        if not (self._is_by_argument(answer) and all(map(self._is_by_argument, answer))):
            whole = self._checked("hessian", answer, lanes, self._whole, self._whole)
            answer = [self._split(rows, -1) for rows in self._split(whole, -2)]
        blocks = [
            [
                self._checked("hessian", answer[i][j], lanes, *map(self._axes, (i, j)))
                for j in varying
            ]
            for i in varying
        ]
        hessian: Array = np.moveaxis(np.block(blocks), 0, -1)
        return hessian if self.is_elementwise else hessian[..., 0]

    def _values(self, u: Array) -> list[Any]:
        values = dict(self._fixed)
        for k, part in zip(self._varying, np.split(u, self._cuts[:-1]), strict=True):
            values[k] = part.reshape(self._shapes[k], order="F")
        return [_handed(values[k]) for k in range(len(values))]

    def _axes(self, position: int) -> Shape:
        """What a derivative in this argument adds to a shape."""
        return () if self.is_elementwise else self._shapes[position]

    @property
    def _whole(self) -> Shape:
        """The same for all arguments at once."""
        return self._axes(0) if len(self._sizes) == 1 else (sum(self._sizes),)

    def _split(self, whole: Array, axis: int) -> list[Array]:
        return np.split(whole, np.cumsum(self._sizes)[:-1], axis)

    def _is_by_argument(self, answer: Any) -> bool:
        count = len(self._sizes)
        return isinstance(answer, (tuple, list) if count > 1 else tuple) and len(answer) == count

    def _checked(self, what: str, answer: Any, *shapes: Shape) -> Array:
        """An array of the `shapes` one after another, with each of them as one axis."""
        array, sizes = dense(answer), tuple(math.prod(shape) for shape in shapes)
        expected = sum(shapes, ())
        if array.dtype.kind not in "biuf":
            kind = "complex numbers" if array.dtype.kind == "c" else type(answer).__name__
            raise ModelError(f"`{what}` of {self.name} returned {kind}. Return real numbers.")
        if array.ndim == 0 and what != "f" and (self.is_elementwise or array == 0):
            return np.full(sizes, float(array))
        if _squeezed(array.shape) not in (_squeezed(expected), _squeezed(sizes)):
            raise ModelError(
                f"`{what}` of {self.name} returned the shape {array.shape}. Return {expected}."
            )
        return array.astype(float).reshape(sizes, order="F")


def _squeezed(shape: Shape) -> Shape:
    return tuple(length for length in shape if length != 1)
