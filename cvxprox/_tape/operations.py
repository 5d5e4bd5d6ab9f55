"""The nonlinear operations of the tape, with their first and second derivatives.

One object does all the operations of its kind on one level of the tape. Each input belongs to one
output, its `owner`. A value is NaN outside the operation's domain.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar, Protocol, Self

import cvxpy as cp
import numpy as np
from scipy.special import expit, ndtr, xlogy

from .._linalg.sparse import Array
from .blocks import Block

# These three are shares of the natural sizes of an operation's inputs.
TIE = 1e-7  # pieces this close are both active
TIP = 1e-4  # a norm this small counts as being at its kink
BRINK = 1e-8  # an input this small counts as being at the edge of its domain

_EDGE = 1e-30  # where a slope that is infinite at zero is taken instead
_ROUNDING = 1e-11  # an input this far below zero is zero, for a domain that includes its edge

_OF_ATOMS: dict[type, type[Operation]] = {}


class Surroundings(Protocol):
    """What the tape knows of an operation's inputs at a point, beside their values."""

    @property
    def sizes(self) -> Array:
        """The natural size of each, which does not vanish where the input does."""

    @property
    def room(self) -> tuple[Array, Array]:
        """How far each can fall and rise within the bounds. Both are NaN for one that is fixed."""


class Operation:
    """An elementwise function of one input, unless a subclass says otherwise."""

    has_edge: ClassVar = False  # whether its domain is u >= 0, with a curvature that has no limit
    is_elementwise: ClassVar = False  # whether all entries of one use meet the same function
    is_homogeneous: ClassVar = False  # whether the inputs' sizes give that of the output
    is_dimensionless: ClassVar = False  # whether 1 is a natural size of its input
    saturates: ClassVar = False  # whether it is, and the function is flat far out on some side
    is_relative: ClassVar = False  # whether its derivatives or pieces depend on `surroundings`
    calls_user: ClassVar = False  # whether it runs the user's code
    hidden_rounding: ClassVar = 1.0  # how many operations' rounding errors its value may hold
    domain: ClassVar = (-np.inf, np.inf)  # of its first input, with an infinite slope at the edge

    blocks: Sequence[Block] = ()  # of second derivatives, beside those of the `pairs`
    surroundings: Surroundings

    def __init__(self, sizes: Sequence[int], data: Sequence[Any]) -> None:
        """`sizes` and `data` hold the number of outputs and the settings of each use."""
        self.size = sum(sizes)
        self.owner = np.arange(self.size)

    def within(self, surroundings: Surroundings) -> Self:
        """This operation, for use at one point."""
        local = copy.copy(self)
        local.surroundings = surroundings
        return local

    def pairs(self) -> tuple[Array, Array]:
        """The pairs of inputs, each once, whose second derivative may be nonzero."""
        return self.owner, self.owner

    def value(self, u: Array) -> Array:
        raise NotImplementedError

    def first(self, u: Array, value: Array) -> Array:
        """The derivative of each input's owner with respect to it."""
        raise NotImplementedError

    def second(self, u: Array, value: Array) -> Array:
        """The second derivative for each of the `pairs`."""
        raise NotImplementedError

    def slope_rounding(self, slopes: Array) -> Array:
        """The error of each input's slope, in roundings, where the operation hides some."""
        steepest = np.zeros(self.size)
        np.maximum.at(steepest, self.owner, abs(slopes))
        return self.hidden_rounding * steepest[self.owner]

    def products(self, u: Array, weights: Array, directions: Sequence[Any]) -> Iterator[Array]:
        """For each of the `blocks`, the Hessian of weights'outputs times its matrix of directions.

        The rows are the block's leading inputs and then its others. A direction moves the former.
        """
        raise NotImplementedError

    def crossed(self, u: Array, weights: Array, moves: Sequence[Array]) -> Iterator[Array]:
        """For each block, its leading rows of that Hessian times a move of its other inputs."""
        raise NotImplementedError

    def poles(self) -> Array:
        """The inputs whose change of sign takes the value through infinity."""
        return self.owner[:0]

    def singular(self) -> Array:
        """The inputs at whose zero the value is infinite, on one side or on both."""
        return self.poles()

    def natural_sizes(self, constants: Array) -> Array:
        """What is known of the size of each input, given that of its constant term."""
        return np.maximum(constants, 1.0) if self.is_dimensionless or self.saturates else constants

    def output_sizes(self, sizes: Array, value: Array) -> Array:
        """The natural sizes of the outputs, from the inputs' and from one `value`."""
        if self.is_homogeneous:
            return abs(self.value(sizes))
        return np.ones(self.size) if self.is_dimensionless or self.saturates else abs(value)

    def pieces(self, u: Array, value: Array) -> Array | None:
        """How many smooth pieces meet at each output, or None for a smooth operation."""
        return None


def elementwise(
    value: Callable[[Array], Array],
    first: Callable[[Array, Array], Array],
    second: Callable[[Array, Array], Array],
    atom: type | None = None,
    **traits: Any,
) -> type[Operation]:
    """All that is said of a smooth function of one number, such as one of CVXPY's atoms.

    The derivatives take the input and the value. The `traits` are those of `Operation`.
    """
    methods: dict[str, Any] = {"value": value, "first": first, "second": second}
    members = {name: staticmethod(method) for name, method in methods.items()}
    operation = type("Elementwise", (Operation,), {**members, **traits, "is_elementwise": True})
    if atom:
        _OF_ATOMS[atom] = operation
    return operation


def of_atom(kind: type) -> type[Operation] | None:
    """The operation that a class of atoms applies to its broadcast arguments, if that is all."""
    inherited = filter(None, map(_OF_ATOMS.get, kind.__mro__))
    return getattr(kind, "operation", None) or next(inherited, None)


def _closed(u: Array) -> Array:
    return np.where(u >= -_ROUNDING, np.maximum(u, 0.0), np.nan)


def off_edge(u: Array) -> Array:
    return np.where(u > 0, u, _EDGE + _closed(u))


def _normal_density(u: Array) -> Array:
    return np.exp(-u * u / 2) / np.sqrt(2 * np.pi)


POSITIVE = (0.0, np.inf)

Identity = elementwise(
    lambda u: u, lambda u, v: np.ones(len(u)), lambda u, v: np.zeros(len(u)), is_homogeneous=True
)
Square = elementwise(
    np.square, lambda u, v: u + u, lambda u, v: np.full(len(u), 2.0), is_homogeneous=True
)
Exp = elementwise(np.exp, lambda u, v: v, lambda u, v: v, cp.exp, saturates=True)
Log = elementwise(np.log, lambda u, v: 1 / u, lambda u, v: -1 / (u * u), cp.log, domain=POSITIVE)
Log1p = elementwise(
    np.log1p,
    lambda u, v: 1 / (1 + u),
    lambda u, v: -1 / (1 + u) ** 2,
    cp.log1p,
    domain=(-1.0, np.inf),
    is_dimensionless=True,
)
Entropy = elementwise(
    lambda u: -xlogy(_closed(u), _closed(u)),
    lambda u, v: -1 - np.log(off_edge(u)),
    lambda u, v: -1 / off_edge(u),
    cp.entr,
    domain=POSITIVE,
    has_edge=True,
)
elementwise(
    lambda u: np.logaddexp(0, u),
    lambda u, v: expit(u),
    lambda u, v: expit(u) * expit(-u),
    cp.logistic,
    saturates=True,
)
elementwise(np.sin, lambda u, v: np.cos(u), lambda u, v: -v, cp.nlp.sin, is_dimensionless=True)
elementwise(np.cos, lambda u, v: -np.sin(u), lambda u, v: -v, cp.nlp.cos, is_dimensionless=True)
elementwise(
    lambda u: np.where(abs(u) < np.pi / 2, np.tan(u), np.nan),
    lambda u, v: 1 + v * v,
    lambda u, v: 2 * v * (1 + v * v),
    cp.nlp.tan,
    domain=(-np.pi / 2, np.pi / 2),
    is_dimensionless=True,
)
elementwise(np.sinh, lambda u, v: np.cosh(u), lambda u, v: v, cp.nlp.sinh, is_dimensionless=True)
elementwise(
    np.tanh, lambda u, v: 1 - v * v, lambda u, v: 2 * v * (v * v - 1), cp.nlp.tanh, saturates=True
)
elementwise(
    np.arcsinh,
    lambda u, v: 1 / np.hypot(1, u),
    lambda u, v: -u / np.hypot(1, u) ** 3,
    cp.nlp.asinh,
    is_dimensionless=True,
)
elementwise(
    np.arctanh,
    lambda u, v: 1 / (1 - u * u),
    lambda u, v: 2 * u / (1 - u * u) ** 2,
    cp.nlp.atanh,
    domain=(-1.0, 1.0),
    is_dimensionless=True,
)
elementwise(
    ndtr,
    lambda u, v: _normal_density(u),
    lambda u, v: -u * _normal_density(u),
    cp.nlp.normcdf,
    saturates=True,
)


class ShiftedExp(Exp):  # type: ignore[misc, valid-type]
    """The terms of log_sum_exp. The setting is the length of a use's sums."""

    def __init__(self, sizes: Sequence[int], data: Sequence[Any]) -> None:
        super().__init__(sizes, data)
        self.lengths = np.repeat(data, np.array(sizes) // data)


class LogOfSum(Log):  # type: ignore[misc, valid-type]
    """Of those terms."""


class Checkpoint(Operation):
    """The identity. Its error is that of a stable method: a few roundings of its coordinates.

    A bound that added up the terms of an integrator's steps would grow with their stiffness.
    """

    is_elementwise = is_homogeneous = True
    hidden_rounding = 30.0

    def pairs(self) -> tuple[Array, Array]:
        return self.owner[:0], self.owner[:0]

    def value(self, u: Array) -> Array:
        return u

    def first(self, u: Array, value: Array) -> Array:
        return np.ones(len(u))

    def second(self, u: Array, value: Array) -> Array:
        return u[:0]


class Evaluation(Operation):
    """Any function from a vector to one of its size, which is the setting. Only ever passive."""

    def __init__(self, sizes: Sequence[int], data: Sequence[Any]) -> None:
        super().__init__(sizes, data)
        self._functions, self._cuts = data, np.cumsum(sizes)[:-1]

    def value(self, u: Array) -> Array:
        parts = zip(self._functions, np.split(u, self._cuts), strict=True)
        return np.concatenate([function(part) for function, part in parts])


class _WithNumber(Operation):
    """An elementwise function with one number `p` as its setting."""

    is_elementwise = is_homogeneous = True

    def __init__(self, sizes: Sequence[int], data: Sequence[Any]) -> None:
        super().__init__(sizes, data)
        self.p = np.array(data, dtype=float).repeat(sizes)


class IntegerPower(_WithNumber):
    """u^p on the whole line."""

    def value(self, u: Array) -> Array:
        return u**self.p

    def first(self, u: Array, value: Array) -> Array:
        return self.p * u ** (self.p - 1)

    def second(self, u: Array, value: Array) -> Array:
        return self.p * (self.p - 1) * u ** (self.p - 2)

    def poles(self) -> Array:
        return (self.p < 0).nonzero()[0]


class PositivePower(_WithNumber):
    """u^p on u >= 0."""

    has_edge = True

    def value(self, u: Array) -> Array:
        return _closed(u) ** self.p

    def first(self, u: Array, value: Array) -> Array:
        return self.p * off_edge(u) ** (self.p - 1)

    def second(self, u: Array, value: Array) -> Array:
        return self.p * (self.p - 1) * off_edge(u) ** (self.p - 2)

    def singular(self) -> Array:
        return (self.p < 0).nonzero()[0]


class SubquadraticPower(PositivePower):
    """u^p for 1 < p < 2. Its curvature stops growing where it would drown that along the edge."""

    is_relative = True

    def second(self, u: Array, value: Array) -> Array:
        return super().second(np.maximum(u, _ROUNDING * self.surroundings.sizes), value)


class ConcavePower(PositivePower):
    """u^p for 0 < p < 1, whose slope stops growing just short of zero.

    A steeper one would swamp the rest of a gradient in rounding. Where a point is stationary on the
    edge with this slope, it is with the true one too: the edge's multiplier takes up the rest.
    """

    is_relative = True
    _NEAREST: ClassVar = 1e-12
    _STEEPEST: ClassVar = 1e6

    def __init__(self, sizes: Sequence[int], data: Sequence[Any]) -> None:
        super().__init__(sizes, data)
        self._share = np.maximum((self._STEEPEST / self.p) ** (1 / (self.p - 1)), self._NEAREST)

    @property
    def brink(self) -> Array:
        """The input below which the slope grows no more."""
        return self._share * self.surroundings.sizes

    def first(self, u: Array, value: Array) -> Array:
        return super().first(np.maximum(_closed(u), self.brink), value)

    def second(self, u: Array, value: Array) -> Array:
        return np.where(u > self.brink, super().second(u, value), 0.0)


class RootOfSquares(ConcavePower):
    """The same for a u that cannot be negative, whose own slope vanishes where u does."""

    _NEAREST = 1e-18
    _STEEPEST = 1e9


class AbsolutePower(_WithNumber):
    """|u|^p for p > 1."""

    is_relative = True

    def value(self, u: Array) -> Array:
        return abs(u) ** self.p

    def first(self, u: Array, value: Array) -> Array:
        return self.p * np.sign(u) * abs(u) ** (self.p - 1)

    def second(self, u: Array, value: Array) -> Array:
        least = off_edge(_ROUNDING * self.surroundings.sizes)
        return self.p * (self.p - 1) * np.maximum(abs(u), least) ** (self.p - 2)


class Root(_WithNumber):
    """u^(1/p), the last step of a p-norm. Slope 0 at u = 0 gives the norm the subgradient 0."""

    is_relative = True

    def value(self, u: Array) -> Array:
        return np.maximum(u, 0) ** (1 / self.p)

    def first(self, u: Array, value: Array) -> Array:
        return np.where(u > 0, value / (self.p * u), 0.0)

    def second(self, u: Array, value: Array) -> Array:
        return np.where(u > 0, value * (1 - self.p) / (self.p * u) ** 2, 0.0)

    def pieces(self, u: Array, value: Array) -> Array:
        return np.where(value <= TIP * self.value(self.surroundings.sizes), np.inf, 1.0)


class Huber(_WithNumber):
    def value(self, u: Array) -> Array:
        return np.where(abs(u) <= self.p, u * u, self.p * (2 * abs(u) - self.p))

    def first(self, u: Array, value: Array) -> Array:
        return 2 * np.clip(u, -self.p, self.p)

    def second(self, u: Array, value: Array) -> Array:
        return 2.0 * (abs(u) <= self.p)


class OfTwo(Operation):
    """An elementwise function of the first half of the inputs and the second half."""

    is_elementwise = True

    def __init__(self, sizes: Sequence[int], data: Sequence[Any]) -> None:
        super().__init__(sizes, data)
        self._left, self._right = self.owner, self.owner + self.size
        self.owner = np.concatenate([self._left, self._left])

    def pairs(self) -> tuple[Array, Array]:
        """Twice in the first input, once in each, and twice in the second."""
        left, right = self._left, self._right
        return np.concatenate([left, left, right]), np.concatenate([left, right, right])


class Product(OfTwo):
    is_homogeneous = True

    def __init__(self, sizes: Sequence[int], data: Sequence[Any]) -> None:
        super().__init__(sizes, data)
        self._partner = np.concatenate([self._right, self._left])
        self._ones = np.ones(self.size)

    def pairs(self) -> tuple[Array, Array]:
        return self._left, self._right

    def value(self, u: Array) -> Array:
        return u[: self.size] * u[self.size :]

    def first(self, u: Array, value: Array) -> Array:
        return u[self._partner]

    def second(self, u: Array, value: Array) -> Array:
        return self._ones


class _Runs(Operation):
    """A function of each run of inputs. The setting is the length of a use's runs."""

    is_homogeneous = True

    def __init__(self, sizes: Sequence[int], data: Sequence[Any]) -> None:
        super().__init__(sizes, data)
        lengths = np.array(data).repeat(sizes)
        self._heads = lengths.cumsum() - lengths
        self.owner = self.owner.repeat(lengths)


class SumSquares(_Runs):
    """Only ever passive, as is `Norm`."""

    def value(self, u: Array) -> Array:
        return np.add.reduceat(u * u, self._heads)


class Norm(SumSquares):
    def value(self, u: Array) -> Array:
        return np.sqrt(super().value(u))


class Maximum(_Runs):
    is_relative = True

    def pairs(self) -> tuple[Array, Array]:
        return self.owner[:0], self.owner[:0]

    def value(self, u: Array) -> Array:
        return np.maximum.reduceat(u, self._heads)

    def chosen(self, u: Array, value: Array) -> Array:
        """The first largest input of each run."""
        places = np.where(u < value[self.owner], len(u), np.arange(len(u)))
        return np.minimum.reduceat(places, self._heads)

    def runners_up(self, u: Array, value: Array) -> Array:
        """The largest input of each run after the chosen one."""
        others = u.copy()
        others[self.chosen(u, value)] = -np.inf
        return self.chosen(others, self.value(others))

    def first(self, u: Array, value: Array) -> Array:
        slopes = np.zeros(len(u))
        slopes[self.chosen(u, value)] = 1.0
        return slopes

    def second(self, u: Array, value: Array) -> Array:
        return u[:0]

    def ties(self, u: Array, value: Array) -> Array:
        """Whether each input is as good as the largest of its run."""
        sizes = self.surroundings.sizes
        sizes = np.maximum(sizes, sizes[self.chosen(u, value)][self.owner])
        return u >= value[self.owner] - TIE * (sizes + abs(value)[self.owner])

    def pieces(self, u: Array, value: Array) -> Array:
        return np.add.reduceat(self.ties(u, value).astype(float), self._heads)


class Opaque(Operation):
    """Scalar functions known only by their value and gradient, such as an eigenvalue.

    The setting is (number of inputs, value, gradient). Second derivatives are differences of the
    gradient where that is affordable and the function is smooth, and zero elsewhere.
    """

    is_relative = True
    hidden_rounding = 100.0
    MOST_INPUTS: ClassVar = 100
    _DIFFERENCE: ClassVar = 1e-6
    _JUMP: ClassVar = 1e-2  # a gradient that moves this much over _DIFFERENCE has met a kink

    def __init__(self, sizes: Sequence[int], data: Sequence[Any]) -> None:
        super().__init__(sizes, data)
        lengths = np.array([length for length, _, _ in data])
        self.owner = self.owner.repeat(lengths)
        self._uses = [
            (np.arange(end - length, end), value, gradient)
            for end, (length, value, gradient) in zip(lengths.cumsum(), data, strict=True)
        ]
        self._small = [use for use in self._uses if len(use[0]) <= self.MOST_INPUTS]

    def pairs(self) -> tuple[Array, Array]:
        pairs = [inputs[np.array(np.triu_indices(len(inputs)))] for inputs, _, _ in self._small]
        left, right = np.hstack([np.zeros((2, 0), dtype=np.intp), *pairs])
        return left, right

    def value(self, u: Array) -> Array:
        return np.array([value(u[inputs]) for inputs, value, _ in self._uses], dtype=float)

    def first(self, u: Array, value: Array) -> Array:
        return np.concatenate([gradient(u[inputs]) for inputs, _, gradient in self._uses])

    def second(self, u: Array, value: Array) -> Array:
        parts = [u[:0]]
        for inputs, _, gradient in self._small:
            changes = self._changes(gradient, u, inputs, np.eye(len(inputs)))
            hessian = np.zeros((len(inputs),) * 2) if changes is None else (changes + changes.T) / 2
            parts.append(hessian[np.triu_indices(len(inputs))])
        return np.concatenate(parts)

    def pieces(self, u: Array, value: Array) -> Array:
        random = np.random.default_rng(0)
        kinked = [
            self._changes(gradient, u, inputs, random.normal(size=(2, len(inputs)))) is None
            for inputs, _, gradient in self._uses
        ]
        return np.where(kinked, np.inf, 1.0)

    def output_sizes(self, sizes: Array, value: Array) -> Array:
        """A value may well be zero at a kink. Most of these functions are of degree one."""
        return np.fmax(abs(value), [sizes[inputs].max() for inputs, _, _ in self._uses])

    def _changes(self, gradient: Any, u: Array, inputs: Array, moves: Array) -> Array | None:
        """The derivative of the gradient along each of `moves`, or None at a kink."""
        u = u[inputs]
        step = self._DIFFERENCE * max(self.surroundings.sizes[inputs].max(), abs(u).max())
        changes = np.array([gradient(u + step * m) - gradient(u - step * m) for m in moves])
        smooth = abs(changes).max() <= self._JUMP * abs(gradient(u)).max()
        return changes / (2 * step) if smooth else None
