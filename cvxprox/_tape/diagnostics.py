"""What a trace shows beside values and derivatives: sums, poles, edges, kinks and flat parts."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._linalg.sparse import Array, Sparse, ragged
from .operations import ConcavePower, Maximum, Operation
from .rounding import Rounding
from .tape import LOGARITHMS, Trace, _Linear
from .user_code import UserCode


class Sums(NamedTuple):
    """Linear forms of the slots, at a point."""

    gradients: Sparse
    constants: Array  # their sizes. That of a function's argument is at least its natural one, 1.
    affine: Array
    shrinking: Array  # by entry of the gradients, whether its terms fall as the coordinate grows


def sums(trace: Trace) -> list[Sums]:
    """The inputs of each level, and then the outputs."""
    if trace.sums is not None:
        return trace.sums
    tape, values = trace.tape, trace.jacobian
    fixed, curved = np.where(tape.is_data, trace.slots, 0.0), ~tape.is_constant
    curved[tape.coordinates] = False
    slot, entry = ragged(*tape.gradient_places)
    of_sizes = np.zeros(tape.gradient_entries)
    of_sizes[entry] = trace._gradients[entry] * np.sign(trace.slots[slot])

    def of(form: _Linear, gradients: Array) -> Sums:
        affine = form.bound(curved + 0.0) == 0
        shrinking = form.shrinking(of_sizes, trace.z)
        return Sums(Sparse(form.pattern, gradients), abs(form.value(fixed)), affine, shrinking)

    found = []
    for level, gradients in zip(tape.levels, trace._input_gradients, strict=True):
        found.append(of(level.inputs, gradients))
        for operation, inputs, _, _ in level.active:
            found[-1].constants[inputs] = operation.natural_sizes(found[-1].constants[inputs])
    trace.sums = [*found, of(tape.outputs, values)]
    return trace.sums


def saturated(trace: Trace, faint: float) -> Array:
    """The coordinates that enter functions such as exp or tanh only where those are flat."""
    trace.jacobian  # noqa: B018 (fills in the slopes)
    flat, live = np.zeros((2, len(trace.z)), dtype=bool)
    for level, slopes in zip(trace.tape.levels, trace._slopes, strict=True):
        for operation, inputs, _, _ in level.active:
            is_dead = isinstance(operation, UserCode) and not slopes[inputs].any()
            if operation.saturates or is_dead:
                pattern, _ = level.inputs.pattern.rows(inputs.start, inputs.stop)
                is_flat = (abs(slopes[inputs]) <= faint)[pattern.row]
                flat[pattern.col[is_flat]] = live[pattern.col[~is_flat]] = True
    return flat & ~live


def singularities(trace: Trace, weights: Array) -> Iterator[tuple[Array, Array, Sparse]]:
    """Of logarithms and quotients: gains, distances from the pole, and the latter's gradients.

    A gain is what weights'outputs loses, to first order, over the whole distance.
    """
    adjoints = None
    for depth, level in enumerate(trace.tape.levels):
        for operation, inputs, slots, _ in level.active:
            is_logarithm = isinstance(operation, LOGARITHMS)
            if not (is_logarithm or len(singular := operation.singular())):
                continue
            adjoints = trace._adjoints(weights) if adjoints is None else adjoints
            u = np.exp(trace.slots[slots]) if is_logarithm else trace._inputs[depth][inputs]
            gains = adjoints[level.owner[inputs]] * trace._slopes[depth][inputs] * u
            if not is_logarithm:
                gains *= np.isin(np.arange(len(u)), singular)
            pattern, part = level.inputs.pattern.rows(inputs.start, inputs.stop)
            yield gains, abs(u), Sparse(pattern, trace._input_gradients[depth][part])


def at_poles(rounding: Rounding, weights: Array) -> Array:
    """The coordinates of logarithms and quotients that matter, and whose argument is rounding."""
    trace, blamed = rounding.trace, np.zeros(len(rounding.trace.z), dtype=bool)
    slots = trace.slots.copy()
    for depth, level in enumerate(trace.tape.levels):
        if not (lost := rounding.is_lost(depth, level.inputs.value(slots))).any():
            continue
        singular = np.zeros(len(lost), dtype=bool)
        for operation, inputs, outputs, _ in level.active:
            is_logarithm = isinstance(operation, LOGARITHMS)
            singular[inputs][slice(None) if is_logarithm else operation.singular()] = True
            if isinstance(operation, ConcavePower):  # the root of rounding is rounding too
                slots[outputs] *= ~lost[inputs]
        if (lost := lost & singular).any():
            lost &= trace._adjoints(weights)[level.owner] != 0
            blamed[level.inputs.pattern.col[lost[level.inputs.pattern.row]]] = True
    return blamed


def on_edges(trace: Trace, rounding: float = 0.0) -> tuple[Array, Array] | None:
    """The outputs if the roots on their brinks fell to zero, and the coordinates that move.

    A root stays where a bound holds it, or if its input is only `rounding` of its terms.
    """
    if not (brinks := trace._brinks()):
        return None
    trace.jacobian  # noqa: B018 (fills in the inputs' gradients)
    zeroed, moved = [], np.zeros(len(trace.z), dtype=bool)
    for depth, (u, is_near) in enumerate(zip(trace._inputs, brinks, strict=True)):
        pattern = trace.tape.levels[depth].inputs.pattern
        terms = Sparse(pattern, abs(trace._input_gradients[depth])).times(abs(trace.z))
        below, _ = trace._room(depth, slice(0, len(u)))
        zeroed.append(is_near & (u > rounding * terms) & (u <= below))
        moved[pattern.col[zeroed[-1][pattern.row]]] = True
    if not moved.any():
        return None
    return Trace(trace.tape, trace.given, trace.z, zeroed=zeroed).outputs, moved


def contradicted(trace: Trace) -> list[str]:
    """The names of the user's functions whose derivatives their values refute here."""
    trace.jacobian  # noqa: B018 (makes the calls)
    return [
        name
        for operation, *_ in trace._operations()
        if isinstance(operation, UserCode)
        for name in operation.contradicted()
    ]


def kinked_functions(trace: Trace) -> list[str]:
    """The names of the user's functions that are not smooth next to this point."""
    if not (trace.tape.calls_user and np.isfinite(trace.jacobian).all()):
        return []
    codes = (code for code, *_ in trace._operations() if isinstance(code, UserCode))
    return list(dict.fromkeys(name for code in codes for name in code.kinked()))


def resolved(trace: Trace, units: Array) -> Array:
    """`units`, or smaller ones where a function of the user's shows finer detail here."""
    trace.jacobian  # noqa: B018 (fills in the inputs' gradients)
    finest = units.copy()
    for depth, level in enumerate(trace.tape.levels):
        for batch in level.active:
            if isinstance(code := trace._at(depth, batch)[0], UserCode):
                pattern, part = level.inputs.pattern.rows(batch.inputs.start, batch.inputs.stop)
                moves = code.details()[pattern.row] / abs(trace._input_gradients[depth][part])
                np.fmin.at(finest, pattern.col, moves)
    return finest if (finest < units).any() else units


def kinks(trace: Trace, weights: Array, negligible: float) -> Array:
    """For each nonsmooth output that matters to weights'outputs, how many pieces meet here."""
    counts = [np.zeros(0)]
    shares = None
    for operation, u, value, slots in trace._operations():
        pieces = operation.pieces(u, value)
        if pieces is not None:
            shares = _shares(trace, weights) if shares is None else shares
            counts.append(np.where(shares[slots] > negligible, pieces, 1.0))
    return np.concatenate(counts)


def choices(trace: Trace) -> Array:
    """In the order of `kinks`, the piece that each output is on; -1 if pieces have no names."""
    chosen = [np.zeros(0, dtype=np.intp)]
    for operation, u, value, _ in trace._operations():
        if isinstance(operation, Maximum):
            chosen.append(operation.chosen(u, value))
        elif type(operation).pieces is not Operation.pieces:
            chosen.append(np.full(len(value), -1))
    return np.concatenate(chosen)


def crossings(trace: Trace, weights: Array, negligible: float, most: int) -> list[Array]:
    """For the nearest kinks of maxima that matter, the shortest step that reaches each."""
    found, matters = [], _shares(trace, weights) > negligible
    for depth, level in enumerate(trace.tape.levels):
        for batch in level.active:
            operation, u, value = trace._at(depth, batch)
            if not isinstance(operation, Maximum):
                continue
            best, second = operation.chosen(u, value), operation.runners_up(u, value)
            gaps = value - u[second]
            apart = ~operation.ties(u, value)[second] & matters[batch.slots]
            gradients = Sparse(level.inputs.pattern, trace._input_gradients[depth])
            for k in apart.nonzero()[0][gaps[apart].argsort()[:most]]:
                difference = np.zeros(level.inputs.size)
                difference[batch.inputs][[second[k], best[k]]] = 1.0, -1.0
                normal = gradients.transposed_times(difference)
                found += [normal * gaps[k] / (normal @ normal)] if normal.any() else []
    return sorted(found, key=lambda step: step @ step)[:most]


def _shares(trace: Trace, weights: Array) -> Array:
    """How much weights'outputs changes if a slot does by its size."""
    sizes = np.maximum(trace.tape.sizes(trace).slots, abs(trace.slots))
    return abs(trace._adjoints(weights)) * sizes
