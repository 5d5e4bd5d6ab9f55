"""Derivatives of a function that is known only by its values, in any units and within bounds.

A stencil of five points gives a slope to fourth order. Its third and fourth differences show
whether the step was short enough, so the first step, a share of a natural size, need not be right.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._linalg.sparse import Array

Along = Callable[[Array], Array]  # the values after one input, or each entry's own, has moved

SMOOTH = 1e-5  # a roughness at which a slope has about eleven digits
ROUGH = 3e-2  # and three or more

_STEP = 1e-3  # of an input's size
_SHRINK, _ROUNDS = 8.0, 12
_GROW, _GROWTHS = 1e3, 4
_NOISY = 20.0  # a roughness that has grown this much with shorter steps is that of noise
_FALL = 4.0  # and so are higher differences that fall by less. Those of a kink fall as the step
_ROUNDING = 1e-14  # of a value
_LOST = 1e-11  # a change this small against the value leaves a slope too few digits
_NOISE = 1e-8  # a rough change this small against the value is none
_BENT = 1.1

# Rows are for a central stencil and a one-sided one, and columns for their four outer points.
_OFFSETS = np.array([[-2.0, -1, 1, 2], [1, 2, 3, 4]])
_SLOPE = np.array([[1, -8, 8, -1], [48, -36, 16, -3]]) / 12
_SECOND = np.array([[0.0, 1, 1, 0], [-2, 1, 0, 0]])
_THIRD = np.array([[-0.5, 1, -1, 0.5], [3, -3, 1, 0]])
_FOURTH = np.array([[1.0, -4, -4, 1], [-4, 6, -4, 1]])


class Estimate(NamedTuple):
    """For each value, its slope and how that was found."""

    slope: Array
    step: Array  # signed
    one_sided: Array
    roughness: Array  # the higher differences, against the lower ones
    scale: Array  # of the slope over the input's size, which does not vanish at a minimum
    noise: Array  # of the slope, as the values' rounding and their fourth difference show it

    @property
    def error(self) -> Array:
        """The size of the higher differences."""
        return self.roughness * self.scale * abs(self.step)

    @property
    def length(self) -> Array:
        """The size of the input for which this step would have been the first."""
        return abs(self.step) / _STEP

    @property
    def is_bent(self) -> Array:
        """Whether the function is smooth over this `length`, but not straight, as beside a kink."""
        return (self.roughness <= SMOOTH) & (self.scale > _BENT * abs(self.slope))

    def is_kinked(self, size: Array, value: Array) -> Array:
        """Whether it is straight where steps had to be short, or rough beyond any noise."""
        is_straight = (self.roughness <= SMOOTH) & (self.scale > 0) & ~self.is_bent
        is_rough = (
            (self.roughness > _STEP)
            & (self.error > _NOISE * abs(value))
            & (self.error > SMOOTH * np.max(self.scale * abs(self.step)))
        )
        return is_rough | (is_straight & (self.length < size / _SHRINK))

    def unless(self, replaced: Array, other: Estimate) -> Estimate:
        return Estimate(*(np.where(replaced, b, a) for a, b in zip(self, other, strict=True)))


def differentiate(
    along: Along, value: Array, size: Array, below: Array, above: Array, smooth: float = SMOOTH
) -> Estimate:
    """`size` and the room `below` and `above` are numbers, or have an entry for each value."""
    step = _STEP * np.where(size > 0, size, 1.0)
    best, below, above = _stencil(along, value, step, below, above)
    is_open = ~(best.roughness <= smooth) & np.isfinite(value)
    shorter, trial = step, best
    for _ in range(_ROUNDS):
        if not is_open.any():
            break
        shorter, before = shorter / _SHRINK, trial.error
        trial, below, above = _stencil(along, value, shorter, below, above)
        best = best.unless(is_open & (2 * trial.roughness < best.roughness), trial)
        is_open &= ~(best.roughness <= smooth)
        is_faint = ~(trial.error > _STEP * abs(value))
        is_noise = (trial.roughness > _NOISY * best.roughness) | (_FALL * trial.error > before)
        is_open &= ~(is_faint & is_noise)
    for _ in range(_GROWTHS):
        is_lost = abs(best.scale * best.step) < _LOST * abs(value)
        is_lost = (is_lost if step.ndim else is_lost.all()) & (8 * step < below + above)
        if not is_lost.any():
            break
        step = np.where(is_lost, _GROW * step, step)
        trial, below, above = _stencil(along, value, step, below, above)
        best = best.unless(is_lost & (trial.roughness <= SMOOTH), trial)
    return best


def _stencil(
    along: Along, value: Array, step: Array, below: Array, above: Array
) -> tuple[Estimate, Array, Array]:
    """Also the room that is left, which is none on a side where the function had no value."""
    one_sided = 2 * step > np.minimum(below, above)
    room = np.maximum(below, above)
    step = np.where(one_sided & (room > 0), np.minimum(step, room / 5), step)
    step = np.where(one_sided & (below > above), -step, step)
    digits, exponent = np.frexp(step)
    step = np.ldexp(np.trunc(64 * digits) / 64, exponent)  # so short that no offset rounds it
    kind = one_sided.astype(int)
    changes = np.stack([along(offset * step) - value for offset in _OFFSETS[kind].T], axis=-1)
    slope, second, third, fourth = (
        (weights[kind] * changes).sum(axis=-1) for weights in (_SLOPE, _SECOND, _THIRD, _FOURTH)
    )
    scale = abs(slope) + abs(second) / _STEP
    error, rounding = abs(third) + abs(fourth), _ROUNDING * abs(value)
    slope = np.where(abs(slope) <= np.minimum(error, _NOISE * abs(value)), 0.0, slope)
    excess = np.maximum(error - rounding, 0)
    roughness = np.nan_to_num(excess / np.where(excess, scale, 1.0), nan=np.inf, posinf=np.inf)
    first, last = (~np.isfinite(changes[..., k]) & np.isfinite(value) for k in (0, -1))
    if not step.ndim:
        first, last = first.any(), last.any()
    below = np.where(~one_sided & first & ~last, 0.0, below)
    above = np.where(~one_sided & last & ~first, 0.0, above)
    noise = (rounding + np.minimum(abs(fourth), _NOISE * scale)) / abs(step)
    parts = np.broadcast_arrays(slope / step, step, one_sided, roughness, abs(scale / step), noise)
    return Estimate(*parts), below, above


def second_difference(change: Callable[[Array], Array], one_sided: Array) -> Array:
    """The c of a `change`(t) = c t^2 + O(t^3), without a step backwards where it is `one_sided`."""
    t = np.where(one_sided, 2.0, -1.0)
    return (t**3 * change(np.ones(t.shape)) - change(t)) / (t**3 - t**2)
