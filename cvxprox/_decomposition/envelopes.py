"""The default: the method of multipliers on "each copy equals x", with Newton steps in x.

What a block returns is its Moreau envelope. The envelope's gradient is the price at which its copy
is optimal, and its Hessian follows from the copy's sensitivity to that price.
"""

from __future__ import annotations

from collections.abc import Generator, Iterator
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from .._errors import Halt
from .._linalg.sparse import Array, largest
from .._verdict.tolerances import FAKED, INACCURATE
from .coordinator import Answers, Coordinator, State

_GROWTH, _STIFFEST = 2.0, 1e5  # of the proximal term
_FALL = 0.1  # of the disagreement, which calls for no stiffer term
_INEXACT = 0.03  # what is left of the slope in x, against the disagreement
_LEAST_DAMPING, _FIRST_DAMPING, _DECAY = 1e-10, 1e-2, 10.0
_ARMIJO = 1e-4
_STUCK, _SAME = 3, 1e-3  # stiffest steps that change the disagreement by no more than this share


class _Envelopes(NamedTuple):
    """Their sum at one x."""

    x: Array
    answers: Answers
    value: float
    slopes: Array  # by copy
    gradient: Array


def newton_rounds(blocks: Coordinator, warm: State | None) -> Iterator[State]:
    """Yields after each round."""
    if warm is None:
        zero = 0 * blocks.start
        alone = blocks.step(zero, blocks.mean(blocks.start), zero)
        yield blocks.state(alone, blocks.mean(alone.copies), zero, 0 * blocks.layout.limits, zero)
        stiffness, prices = _first_stiffness(blocks, alone), zero
        x, _ = blocks.agreement(alone.copies, stiffness)
    else:
        stiffness, prices = warm.stiffness, warm.prices
        x, _ = blocks.agreement(blocks.spread(warm.x), stiffness)
    stiffest, last, stuck = _STIFFEST * stiffness, 0.0, 0
    damping = _FIRST_DAMPING
    while True:
        at, state, damping = yield from _minimised(blocks, x, prices, stiffness, damping)
        gap = float(np.linalg.norm(at.answers.copies - blocks.spread(at.x)))
        stuck = (
            stuck + 1 if (stiffness >= stiffest).all() and abs(gap - last) <= _SAME * last else 0
        )
        if stuck == _STUCK:
            raise _disagreement(blocks, state)
        # Stiffer envelopes agree sooner, but bend more sharply, which Newton's method minds.
        growth = _GROWTH if gap > _FALL * last else 1.0
        x, prices, last, damping = at.x, at.slopes, gap, damping / growth
        stiffness = np.minimum(growth * stiffness, stiffest)


def _first_stiffness(blocks: Coordinator, alone: Answers) -> Array:
    """That for which moving an entry by its size costs about as much as a block's objective."""
    layout = blocks.layout
    sizes, of_name = np.zeros(len(layout.name_of_entry)), np.zeros(len(layout.names))
    np.maximum.at(sizes, layout.entry, abs(alone.copies))
    np.maximum.at(of_name, layout.name_of_entry, sizes)
    of_name = np.where(of_name, of_name, 1.0)[layout.name_of_entry]
    sizes = np.where(sizes > FAKED**0.5 * of_name, sizes, of_name)
    values = np.nan_to_num([abs(reply.value) for reply in alone.replies])
    return (np.average(values, weights=layout.weights) or 1.0) / sizes[layout.entry] ** 2


def _minimised(
    blocks: Coordinator, x: Array, prices: Array, stiffness: Array, damping: float
) -> Generator[State, None, tuple[_Envelopes, State, float]]:
    """Damped Newton steps on the sum of the envelopes, until its slope no longer matters."""
    metric, weights = blocks.gathered(stiffness), blocks.layout.copy_weights

    def evaluated(x: Array) -> _Envelopes:
        answers = blocks.step(prices, x, stiffness, responds=True)
        gaps = answers.copies - blocks.spread(x)
        value = answers.value + float((weights * gaps) @ (prices + stiffness * gaps / 2))
        slopes = prices + stiffness * gaps
        return _Envelopes(x, answers, value, slopes, -blocks.gathered(slopes))

    def judged(at: _Envelopes) -> tuple[State, bool]:
        d, limit_prices = blocks.minimiser(sp.diags_array(metric), at.gradient, at.x)
        gaps = at.answers.copies - blocks.spread(at.x)
        floor = FAKED**2 * float(metric @ at.x**2) / 1e4
        is_least = d @ (metric * d) <= _INEXACT**2 * (weights * stiffness) @ gaps**2 + floor
        return blocks.state(at.answers, at.x, at.slopes, limit_prices, stiffness), bool(is_least)

    at = evaluated(x)
    state, is_least = judged(at)
    yield state
    while not is_least:
        hessian = _hessian(blocks, at.answers, stiffness)
        d, _ = blocks.minimiser(hessian + sp.diags_array(damping * metric), at.gradient, at.x)
        slope, length = float(at.gradient @ d), 1.0
        while True:
            trial = evaluated(at.x + length * d)
            state, is_least = judged(trial)
            yield state
            allowed = _ARMIJO * length * slope + FAKED * abs(at.value)
            if trial.value - at.value <= allowed or length < FAKED:
                break
            length *= _shorter(
                length * slope, trial.value - at.value, length * float(trial.gradient @ d)
            )
        damping = damping / _DECAY if length == 1 else _DECAY * damping / length
        at, damping = trial, min(max(damping, _LEAST_DAMPING), 1.0)
    return at, state, damping


def _shorter(first: float, rise: float, last: float) -> float:
    """Of a failed step, from its slopes at both ends: where the two tangents meet, at most."""
    parabola = -first / (2 * (rise - first))
    meeting = (last - rise) / (last - first) if last > 0 else 1.0
    return float(
        np.clip(
            np.nan_to_num(max(min(parabola, meeting), 1 - 2 * rise / last if last > 0 else 0)),
            1e-3,
            0.9,
        )
    )


def _hessian(blocks: Coordinator, answers: Answers, stiffness: Array) -> sp.csr_array:
    """Sparse where names are known to few blocks. A block that curves down counts as flat."""
    layout, parts = blocks.layout, []
    for reply, own in zip(answers.replies, np.split(stiffness, layout.cuts), strict=True):
        root, share = np.sqrt(own), np.eye(len(own))
        if reply.response is not None:
            given = root[:, None] * reply.response * root
            values, vectors = np.linalg.eigh(share - (given + given.T) / 2)
            share = vectors * values.clip(0, 1) @ vectors.T
        parts.append(root[:, None] * share * root)
    count = len(stiffness)
    spread = sp.csr_array(
        (np.ones(count), layout.unknown, np.arange(count + 1)), (count, layout.size)
    )
    return sp.csr_array(
        spread.T @ (sp.csr_array(sp.block_diag(parts)) * layout.copy_weights) @ spread
    )


def _disagreement(blocks: Coordinator, state: State) -> Halt:
    layout = blocks.layout
    if not largest(state.disagreements) > INACCURATE:
        return Halt(cp.USER_LIMIT, "Progress stopped short of a point that every block confirms.")
    worst = int(state.disagreements.argmax())
    name = layout.names[layout.name_of_entry[layout.entry[worst]]]
    key = layout.keys[int(layout.cuts.searchsorted(worst, "right"))]
    what = (
        f"keep to the limit of {name!r}"
        if layout.is_use[worst]
        else f"agree on {name!r}, least of all {key!r}"
    )
    return Halt(cp.INFEASIBLE_INACCURATE, f"At no price that was tried do the blocks {what}.")
