"""The user's own functions on the tape, with finite differences for the derivatives they lack.

Every output has its own copy of the inputs on which it depends: all of them, or one entry of each
argument if the function is elementwise.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any, Protocol

import numpy as np

from .._linalg.sparse import Array
from .blocks import Block
from .differences import ROUGH, SMOOTH, Estimate, differentiate, second_difference
from .forms import dense
from .operations import Operation, Surroundings

_CHECKED = 20  # inputs along which a given Jacobian is compared with differences
_DISAGREEMENT = 1e-3
_FINE = 1e-2  # of the size that an input was taken to have


class Code(Protocol):
    """A function of `width` inputs. If it is elementwise, each input is a row, with an entry for
    each output, and so is each second derivative. Derivatives that were not given are None."""

    name: str
    width: int
    is_elementwise: bool

    def value(self, u: Array) -> Array: ...

    def jacobian(self, u: Array) -> Array | None:
        """A row for each input and a column for each output."""

    def hessian(self, u: Array, weights: Array) -> Array | None: ...


class UserCode(Operation):
    """Each setting is a `Code`."""

    is_relative = calls_user = True
    hidden_rounding = 100.0
    smooth = SMOOTH

    def __init__(self, sizes: Sequence[int], data: Sequence[Code]) -> None:
        super().__init__(sizes, data)
        self.owner = self.owner.repeat(np.repeat([code.width for code in data], sizes))
        self._uses: list[tuple[Code, slice, Array]] = []  # with outputs, and the inputs to read
        self.blocks = []
        for code, size, stop in zip(data, sizes, np.cumsum(sizes), strict=True):
            inputs = self.owner.searchsorted(stop - size) + np.arange(code.width)
            if code.is_elementwise:
                inputs = inputs[:, None] + code.width * np.arange(size)
            else:
                self.blocks.append(Block(inputs, inputs[:0]))
            self._uses.append((code, slice(stop - size, stop), inputs))
        self._calls: list[_Call] = []

    def pairs(self) -> tuple[Array, Array]:
        pairs = [
            inputs[np.array(np.triu_indices(code.width))].reshape(2, -1)
            for code, _, inputs in self._uses
            if code.is_elementwise
        ]
        left, right = np.hstack([np.zeros((2, 0), dtype=np.intp), *pairs])
        return left, right

    def value(self, u: Array) -> Array:
        return np.concatenate([code.value(u[inputs]) for code, _, inputs in self._uses])

    def first(self, u: Array, value: Array) -> Array:
        self._calls = [
            _Call(code, u, value[outputs], inputs, self.surroundings, self.smooth)
            for code, outputs, inputs in self._uses
        ]
        return np.concatenate([call.jacobian.T.ravel() for call in self._calls])

    def second(self, u: Array, value: Array) -> Array:
        parts = [
            call.hessian(np.ones(len(call.value)))[np.triu_indices(call.code.width)].ravel()
            for call in self._calls
            if call.code.is_elementwise
        ]
        return np.concatenate([u[:0], *parts])

    def slope_rounding(self, slopes: Array) -> Array:
        noise = np.concatenate([call.noise().T.ravel() for call in self._calls])
        return self.hidden_rounding * abs(slopes) + noise / np.finfo(float).eps

    def products(self, u: Array, weights: Array, directions: Sequence[Any]) -> Iterator[Array]:
        moves = iter(directions)
        for call, (code, outputs, _) in zip(self._calls, self._uses, strict=True):
            if not code.is_elementwise:
                yield call.hessian(weights[outputs]) @ dense(next(moves))

    def crossed(self, u: Array, weights: Array, moves: Sequence[Array]) -> Iterator[Array]:
        return (np.zeros(len(block.leading)) for block in self.blocks)

    def contradicted(self) -> list[str]:
        return [call.code.name for call in self._calls if call.is_contradicted()]

    def kinked(self) -> list[str]:
        return [call.code.name for call in self._calls if call.has_kink()]

    def details(self) -> Array:
        """For each input, the move over which its function bends if that is short, or else inf."""
        lengths = np.full(len(self.owner), np.inf)
        for call, (_, _, inputs) in zip(self._calls, self._uses, strict=True):
            lengths[inputs] = call.details()
        return lengths


class FirstOrderUserCode(UserCode):
    """For a fraction of the calls: slopes of a few digits, and no second derivatives."""

    smooth = ROUGH

    def products(self, u: Array, weights: Array, directions: Sequence[Any]) -> Iterator[Array]:
        return (np.zeros(moves.shape) for moves in directions)


class _Call:
    """One function at one point."""

    def __init__(
        self,
        code: Code,
        u: Array,
        value: Array,
        inputs: Array,
        surroundings: Surroundings,
        smooth: float,
    ) -> None:
        self.code, self.value, self._u, self._smooth = code, value, u[inputs], smooth
        self._sizes = np.maximum(surroundings.sizes[inputs], abs(self._u))
        below, above = (side[inputs] for side in surroundings.room)
        is_fixed = np.isnan(below.reshape(code.width, -1)).all(axis=1)
        self._moving: list[int] = np.flatnonzero(~is_fixed).tolist()
        self._below, self._above = np.nan_to_num([below, above], nan=np.inf, posinf=np.inf)
        self._estimates: dict[int, Estimate] = {}
        self._given = code.jacobian(self._u) if np.isfinite(value).all() else np.nan * self._u

    @cached_property
    def jacobian(self) -> Array:
        slopes = np.zeros((self.code.width, len(self.value)))
        if self._given is not None:
            return slopes + self._given.reshape(self.code.width, -1)
        for j in self._moving:
            slopes[j] = self._estimate(j).slope
        return slopes

    def noise(self) -> Array:
        """Of the slopes that are differences."""
        noise = np.zeros(self.jacobian.shape)
        for j in self._moving if self._given is None else ():
            noise[j] = self._estimate(j).noise
        return noise

    def is_contradicted(self) -> bool:
        if self._given is None:
            return False
        for j in np.random.default_rng(0).permutation(self._moving)[:_CHECKED]:
            found = self._estimate(j)
            error = abs(self.jacobian[j] - found.slope) - _DISAGREEMENT * found.scale
            rounding = SMOOTH * (abs(self.value) + (abs(self.jacobian.T * self._sizes.T)).sum(1))
            if ((error * self._sizes[j] > rounding) & (found.roughness <= SMOOTH)).any():
                return True
        return False

    def has_kink(self) -> bool:
        """Whether the differences that were taken had to dodge one, or could not."""
        return any(
            found.is_kinked(self._sizes[j], self.value).any()
            for j, found in self._estimates.items()
        )

    def details(self) -> Array:
        """The constants that tell of a variable's size are hidden in the code. A point that is far
        below the size assumed would pass for a solution wherever it stood."""
        lengths = np.full(self._u.shape, np.inf)
        is_small = (abs(self._u) < _FINE * self._sizes) & (self._below > 0) & (self._above > 0)
        doubtful = [j for j in self._moving if is_small[j].any()]
        for j in doubtful if self._given is None else doubtful[:_CHECKED]:
            found = self._estimate(j)
            fine = np.where(is_small[j] & found.is_bent, found.length, np.inf)
            fine[~(fine < _FINE * self._sizes[j])] = np.inf
            lengths[j] = fine if self.code.is_elementwise else fine.min()
        return lengths

    def hessian(self, weights: Array) -> Array:
        """Of weights'values."""
        hessian = self.code.hessian(self._u, weights)
        if hessian is not None:
            return hessian
        hessian = np.zeros((self.code.width, *self._u.shape))
        if weights.any():
            (self._from_values if self._given is None else self._from_slopes)(hessian, weights)
        return hessian

    def _moved(self, *moves: tuple[int, Array]) -> Array:
        u = self._u.copy()
        for j, step in moves:
            u[j] += step
        return u

    def _along(self, j: int, function: Callable[[Array], Any], value: Array) -> Estimate:
        def along(step: Array) -> Array:
            return function(self._moved((j, step)))

        size, below, above = (
            np.asarray(part[j]) for part in (self._sizes, self._below, self._above)
        )
        return differentiate(along, value, size, below, above, self._smooth)

    def _estimate(self, j: int) -> Estimate:
        if j not in self._estimates:
            self._estimates[j] = self._along(j, self.code.value, self.value)
        return self._estimates[j]

    def _total(self, values: Array, weights: Array) -> Array:
        return values * weights if self.code.is_elementwise else values @ weights

    def _from_slopes(self, hessian: Array, weights: Array) -> None:
        def gradient(u: Array) -> Array:
            return self._total(np.asarray(self.code.jacobian(u)), weights)

        here = self._total(self.jacobian, weights)
        for j in self._moving:
            hessian[:, j] = hessian[j] = self._along(j, gradient, here).slope

    def _from_values(self, hessian: Array, weights: Array) -> None:
        """With the steps that the slopes were found with, which keep to the domain."""
        steps, sided, known = {}, {}, dict[Any, Array]()
        for j in self._moving:
            found = self._estimate(j)
            own = ... if self.code.is_elementwise else abs(found.step).argmin()
            steps[j], sided[j] = found.step[own], found.one_sided[own]

        def change(t: Array, *inputs: int) -> Array:
            if (key := (t.tobytes(), inputs)) not in known:
                values = self.code.value(self._moved(*((j, t * steps[j]) for j in inputs)))
                known[key] = self._total(values - self.value, weights)
            return known[key]

        for i, j in combinations_with_replacement(self._moving, 2):

            def mixed(t: Array, i: int = i, j: int = j) -> Array:
                return change(t, i, j) - change(t, i) - change(t, j)

            term = second_difference(mixed, np.asarray(sided[i] | sided[j]))
            hessian[i, j] = hessian[j, i] = term / (steps[i] * steps[j])
