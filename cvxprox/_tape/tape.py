"""Evaluates a model, its sparse Jacobian and its sparse Hessian.

Operations are sorted into levels, so that the inputs of one level are linear in the slots of the
levels before it, and all operations of a kind on a level run as one NumPy call. The patterns of
all derivatives are found once; a derivative is then a few gathers and weighted counts a level.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .._linalg.sparse import Array, Pattern, Sparse, accumulate, ragged
from .._linalg.triplets import Product, Triplets
from . import operations as ops
from .blocks import ChainRule
from .forms import Form, stack
from .operations import BRINK, Operation, Root

LOGARITHMS = (ops.Log, ops.Log1p)

_MANY = 20_000  # terms, from which compiled products pay for their set-up


class Node(NamedTuple):
    """One use of an operation. A `passive` one has a value but passes on no derivative."""

    operation: type[Operation]
    passive: bool
    inputs: tuple[Form, ...]
    outputs: Form
    data: Any


class _Batch(NamedTuple):
    operation: Operation
    inputs: slice  # of the inputs of its level
    slots: Array
    passive: bool


class _Sizes(NamedTuple):
    """Natural sizes: the values if each coordinate were its unit and no terms were to cancel."""

    slots: Array
    inputs: list[Array]  # of each level


class _Gradients:
    """Where the gradient of each slot stands in one flat array, while the tape is laid out."""

    def __init__(self, slots: int, coordinates: Array) -> None:
        self.n = len(coordinates)
        self.starts, self.counts = np.zeros((2, slots), dtype=np.intp)
        self.col = np.arange(self.n)
        self.starts[coordinates], self.counts[coordinates] = self.col, 1
        self.of_coordinates = np.full(slots, -1, dtype=np.int32)  # the coordinate of a slot
        self.of_coordinates[coordinates] = self.col

    def extend(self, slots: Array, pattern: Pattern) -> slice:
        first = len(self.col)
        self.starts[slots], self.counts[slots] = first + pattern.pointers[:-1], pattern.counts
        self.col = np.concatenate([self.col, pattern.col])
        return slice(first, len(self.col))


class _Linear:
    """A form, ready to be evaluated. Its first `active` entries can be differentiated."""

    def __init__(self, form: Form, active: int, gradients: _Gradients) -> None:
        row, col, val = form.row, form.col, form.val
        if not val.all():
            row, col, val = (part[val != 0] for part in (row, col, val))
        self.size, self.terms = form.size, (row, col, val)
        self._slots = len(gradients.starts)
        self._matrices: dict[bool, Product] = {}  # of the coefficients, and of their sizes
        self._fixed: Array | None = None  # the part of a large Jacobian that never changes
        shape, fixed = (form.size, gradients.n), None
        if active < form.size:
            row, col, val = (part[row < active] for part in self.terms)
        if len(val) > _MANY:
            columns = gradients.of_coordinates[col]
            is_fixed, rest = columns >= 0, np.flatnonzero(columns < 0)
            fixed = val[is_fixed], row.astype(np.int32)[is_fixed], columns[is_fixed]
            row, col, val = row[rest], col[rest], val[rest]
        term, self._source = ragged(gradients.starts[col], gradients.counts[col])
        self._factor, row, col = val[term], row[term], gradients.col[self._source]
        self.pattern, self._landing = Pattern.of(row, col, shape)
        if fixed and len(fixed[0]):
            self._add_fixed(sp.csr_array((fixed[0], fixed[1:]), shape=shape))

    def _add_fixed(self, fixed: sp.csr_array) -> None:
        varying = self.pattern
        self.pattern, self._fixed = Sparse.from_csr(fixed)
        if len(varying):
            self.pattern, ours, theirs = self.pattern.union(varying)
            self._landing, self._fixed = theirs[self._landing], np.zeros(len(self.pattern))
            self._fixed[ours] = fixed.data

    def value(self, slots: Array) -> Array:
        return self._times(self.terms[2], slots)

    def _times(self, values: Array, slots: Array) -> Array:
        row, col, _ = self.terms
        if len(values) > _MANY:
            return self._compiled(values).times(slots)
        return accumulate(row, values * slots[col], self.size)

    def _transposed_times(self, values: Array, weights: Array, slots: int) -> Array:
        row, col, _ = self.terms
        if len(values) > _MANY:
            return self._compiled(values).transposed_times(weights)
        return accumulate(col, values * weights[row], slots)

    @cached_property
    def _triplets(self) -> Triplets:
        return Triplets(*self.terms[:2], (self.size, self._slots))

    def _compiled(self, values: Array) -> Product:
        is_plain = values is self.terms[2]
        if is_plain not in self._matrices:
            self._matrices[is_plain] = self._triplets.holding(values)
        return self._matrices[is_plain]

    def jacobian(self, gradients: Array) -> Array:
        if self._fixed is not None and not len(self._source):
            return self._fixed
        values = accumulate(
            self._landing, self._factor * gradients[self._source], len(self.pattern)
        )
        return values if self._fixed is None else np.add(values, self._fixed, out=values)

    def shrinking(self, gradients: Array, z: Array) -> Array:
        """By entry, whether its terms fall as the coordinate grows, from the gradients of sizes."""
        col = self.pattern.col[self._landing]
        terms = abs(self._factor) * gradients[self._source] * np.sign(z[col])
        if not (terms < 0).any():
            return np.zeros(len(self.pattern), dtype=bool)
        growth = accumulate(self._landing, terms, len(self.pattern))
        return growth + (0 if self._fixed is None else abs(self._fixed)) < 0

    def pull_back(self, weights: Array, slots: int) -> Array:
        return self._transposed_times(self.terms[2], weights, slots)

    @cached_property
    def _sizes(self) -> Array:
        """Of the coefficients. The error of a long sum grows with the root of its length."""
        row, col, val = self.terms
        across, down = (np.maximum(np.sqrt(np.bincount(index)) / 4, 1) for index in (row, col))
        sizes = across[row]
        np.maximum(sizes, down[col], out=sizes)
        return np.abs(np.multiply(sizes, val, out=sizes), out=sizes)

    def bound(self, slots: Array) -> Array:
        """The rounding bound of each entry, from those of the slots."""
        return self._times(self._sizes, slots)

    def pull_back_sizes(self, weights: Array, slots: int) -> Array:
        return self._transposed_times(self._sizes, weights, slots)


class _Level:
    """The operations whose inputs are known at the same time."""

    def __init__(self, nodes: Sequence[Node], gradients: _Gradients) -> None:
        groups = defaultdict(list)
        for node in sorted(nodes, key=lambda node: node.passive):
            groups[node.operation, node.passive].append(node)
        self.batches: list[_Batch] = []
        forms: list[Form] = []
        size = 0
        for (kind, passive), uses in groups.items():
            operation = kind([use.outputs.size for use in uses], [use.data for use in uses])
            forms += [use.inputs[k] for k in range(len(uses[0].inputs)) for use in uses]
            slots = np.concatenate([use.outputs.col for use in uses])
            inputs = slice(size, size + len(operation.owner))
            self.batches.append(_Batch(operation, inputs, slots, passive))
            size = inputs.stop
        self.active = [batch for batch in self.batches if not batch.passive]
        self.inputs = _Linear(
            stack(forms), self.active[-1].inputs.stop if self.active else 0, gradients
        )

        self.owner = np.zeros(size, dtype=np.intp)  # the slot of each input; 0 for passive ones
        place = np.zeros(size, dtype=np.intp)
        count = 0
        for operation, inputs, slots, _ in self.active:
            self.owner[inputs], place[inputs] = slots[operation.owner], count + operation.owner
            count += len(slots)
        entries = self.inputs.pattern
        pattern, self.landing = Pattern.of(place[entries.row], entries.col, (count, gradients.n))
        slots = np.concatenate([place[:0], *(batch.slots for batch in self.active)])
        self.gradients = gradients.extend(slots, pattern)
        self.norms = next((b for b in self.active if isinstance(b.operation, Root)), None)

    def chain(self, slopes: Array, entries: Array, gradients: Array) -> None:
        """Fills in the `gradients` of its slots, from the `entries` of its inputs' gradients."""
        part, chained = self.gradients, slopes[self.inputs.pattern.row] * entries
        gradients[part] = accumulate(self.landing, chained, part.stop - part.start)


class _Pairs:
    """The pairs of inputs with a second derivative, numbered through all levels."""

    def __init__(self, levels: Sequence[_Level]) -> None:
        self.starts = np.cumsum([0] + [level.inputs.size for level in levels])
        lefts, rights, owners = ([np.zeros(0, dtype=np.intp)] for _ in range(3))
        on_edges = [np.zeros(0, dtype=bool)]
        for level, first in zip(levels, self.starts, strict=False):
            for operation, inputs, slots, _ in level.active:
                left, right = operation.pairs()
                lefts.append(left + (first + inputs.start))
                rights.append(right + (first + inputs.start))
                owners.append(slots[operation.owner[left]])
                on_edges.append(np.full(len(left), operation.has_edge))
        self.left, self.right, self.owner = map(np.concatenate, (lefts, rights, owners))
        self.edges = np.concatenate(on_edges).nonzero()[0]  # where curvature has no limit


class _Curvature:
    """How second derivatives of the operations, and their inputs' gradients, make a Hessian."""

    def __init__(self, levels: Sequence[_Level], pairs: _Pairs, n: int) -> None:
        rows, cols = ([np.zeros(0, dtype=np.intp)] for _ in range(2))
        self.blocks: list[tuple[int, _Batch, list[ChainRule]]] = []  # with the depth of each
        for depth, level in enumerate(levels):
            pattern = level.inputs.pattern
            rows.append(pattern.row + pairs.starts[depth])
            cols.append(pattern.col)
            for batch in level.active:
                if blocks := batch.operation.blocks:
                    rules = [ChainRule(block, pattern, batch.inputs.start) for block in blocks]
                    self.blocks.append((depth, batch, rules))
        row, col, left, right = np.concatenate(rows), np.concatenate(cols), pairs.left, pairs.right
        pair, p, q = Pattern(row, col, (pairs.starts[-1], n)).pairs(left, right)
        mixed = (left != right)[pair]
        once = mixed | (p <= q)
        self.pair, self.p, self.q = pair[once], p[once], q[once]
        i, j, diagonal = col[self.p], col[self.q], np.arange(n)
        self.factor = 1.0 + (mixed[once] & (i == j))
        if rules := [rule for _, _, own in self.blocks for rule in own]:
            row, col = np.hstack([(rule.row, rule.col) for rule in rules])
            self.block_factor = 1.0 + (row == col)
            i, j = np.concatenate([i, row]), np.concatenate([j, col])
        upper, landing = Pattern.of(
            np.concatenate([np.minimum(i, j), diagonal]),
            np.concatenate([np.maximum(i, j), diagonal]),
            (n, n),
        )
        self.landing, self.entries = landing[: len(i)], len(upper)
        self.pattern, landing = Pattern.of(
            np.concatenate([upper.row, upper.col]), np.concatenate([upper.col, upper.row]), (n, n)
        )
        self.mirror = np.empty(len(self.pattern), dtype=np.intp)
        self.mirror[landing] = np.tile(np.arange(len(upper)), 2)


class Tape:
    """The function from coordinates z to `outputs`."""

    def __init__(
        self, slots: int, coordinates: Array, nodes: Sequence[Node], outputs: Form
    ) -> None:
        self.coordinates = coordinates
        gradients = _Gradients(slots, coordinates)
        by_level = defaultdict(list)
        for node in nodes:
            by_level[node.outputs.level].append(node)
        self.levels = [_Level(by_level[level], gradients) for level in sorted(by_level)]
        self.outputs = _Linear(outputs, outputs.size, gradients)
        self.gradient_entries = len(gradients.col)
        self.is_constant = gradients.counts == 0  # by slot
        self.gradient_places = (gradients.starts, gradients.counts)
        self.calls_user = any(node.operation.calls_user for node in nodes)
        self.bounds = (np.full(len(coordinates), -np.inf), np.full(len(coordinates), np.inf))
        self._sizes: tuple[Array, Array | None, _Sizes] | None = None

    @cached_property
    def pairs(self) -> _Pairs:
        return _Pairs(self.levels)

    @cached_property
    def curvature(self) -> _Curvature:
        return _Curvature(self.levels, self.pairs, len(self.coordinates))

    @cached_property
    def poles(self) -> list[tuple[int, Array]]:
        """For each level with any, the inputs that may not change sign in a step."""
        found = [
            (depth, batch.inputs.start + batch.operation.poles())
            for depth, level in enumerate(self.levels)
            for batch in level.active
        ]
        return [(depth, inputs) for depth, inputs in found if len(inputs)]

    @cached_property
    def is_result(self) -> Array:
        """By slot, whether an operation writes it."""
        written = np.zeros(len(self.is_constant), dtype=bool)
        for level in self.levels:
            for batch in level.batches:
                written[batch.slots] = True
        return written

    @cached_property
    def is_data(self) -> Array:
        """By slot, whether no coordinate moves it. One without a derivative may still move."""
        moves = ~self.is_constant
        for level in self.levels:
            row, col, _ = level.inputs.terms
            for operation, inputs, slots, passive in level.batches:
                if passive:
                    moved = accumulate(row, moves[col], level.inputs.size)[inputs]
                    moves[slots] |= accumulate(operation.owner, moved, len(slots)) > 0
        return ~moves

    @cached_property
    def roots(self) -> list[tuple[int, _Batch]]:
        """The batches of powers between 0 and 1, with their levels."""
        batches = ((depth, b) for depth, level in enumerate(self.levels) for b in level.active)
        return [(depth, b) for depth, b in batches if isinstance(b.operation, ops.ConcavePower)]

    @property
    def has_poles(self) -> bool:
        """Whether a first or second derivative has no limit, near an edge or a divisor's zero."""
        operations = (batch.operation for level in self.levels for batch in level.active)
        return bool(self.poles) or any(o.has_edge or isinstance(o, LOGARITHMS) for o in operations)

    @cached_property
    def hides_rounding(self) -> bool:
        """Whether an operation's slopes have errors that its own derivatives do not show."""
        operations = (batch.operation for level in self.levels for batch in level.active)
        return self.calls_user or any(type(each) is ops.Checkpoint for each in operations)

    def sizes(self, trace: Trace) -> _Sizes:
        last = self._sizes
        if last is None or last[0] is not trace.given or last[1] is not trace.units:
            slots, found = abs(trace.given), []
            slots[self.coordinates] = 1.0 if trace.units is None else trace.units
            for level in self.levels:
                row, col, val = level.inputs.terms
                found.append(accumulate(row, abs(val) * slots[col], level.inputs.size))
                for operation, inputs, outputs, _ in level.batches:
                    sizes = operation.output_sizes(found[-1][inputs], trace.slots[outputs])
                    sizes[~np.isfinite(sizes)] = 0.0
                    is_fixed = self.is_constant[outputs]
                    slots[outputs] = np.where(is_fixed, abs(trace.slots[outputs]), sizes)
            last = self._sizes = (trace.given, trace.units, _Sizes(slots, found))
        return last[2]


class _Surroundings:
    """Of one batch's inputs. It holds no reference to the trace, which holds it."""

    def __init__(self, trace: Trace, depth: int, batch: _Batch) -> None:
        self.sizes = trace.tape.sizes(trace).inputs[depth][batch.inputs]
        if batch.operation.calls_user:
            if len(trace._input_gradients) <= depth:
                trace.jacobian  # noqa: B018 (fills in those gradients)
            moves = trace.tape.levels[depth].inputs.pattern.counts[batch.inputs] > 0
            fixed = np.inf if trace.moves_parameters else np.nan
            below, above = trace._room(depth, batch.inputs)
            self.room = (np.where(moves, below, fixed), np.where(moves, above, fixed))


class Trace:
    """The tape evaluated at one point. `given` holds the slots of constants and Parameters.

    Some coordinates are tied to an operation, which overwrites them: `z` has their true values.
    Without `calls`, the user's functions are NaN: a point that only serves to read affine rows
    from may be one at which they fail. `zeroed` marks, by level, inputs that are taken as zero.
    If it is `untied`, the epigraph variables of norms and maxima stay as they are in z.
    """

    units: Array | None = None  # the natural sizes of the coordinates, where they are not 1
    sums: list[Any] | None = None  # kept here by `diagnostics.sums`
    moves_parameters = False  # whether slopes in Parameters are worth calls of the user's code

    def __init__(
        self,
        tape: Tape,
        given: Array,
        z: Array,
        calls: bool = True,
        zeroed: Sequence[Array] = (),
        untied: bool = False,
    ) -> None:
        self.tape, self.given, self._calls = tape, given, calls
        self._local: dict[Operation, Operation] = {}
        self.slots = slots = given.copy()
        slots[tape.coordinates] = z
        self._inputs = []
        for depth, level in enumerate(tape.levels):
            u = level.inputs.value(slots)
            if zeroed:
                u[zeroed[depth]] = 0.0
            self._inputs.append(u)
            for operation, inputs, outputs, passive in level.batches:
                is_run = calls or not operation.calls_user
                slots[outputs] = operation.value(u[inputs]) if is_run else np.nan
                if untied and passive and isinstance(operation, (ops.Norm, ops.Maximum)):
                    own = outputs[~tape.is_constant[outputs]]
                    slots[own] = z[tape.gradient_places[0][own]]
        self.z = slots[tape.coordinates]
        self.outputs = tape.outputs.value(slots)
        self._jacobian: Array | None = None
        self._seconds: Array | None = None
        self._slopes: list[Array] = []
        self._input_gradients: list[Array] = []

    @property
    def jacobian(self) -> Array:
        """The values of the outputs' Jacobian, on `tape.outputs.pattern`."""
        if self._jacobian is None:
            gradients = np.empty(self.tape.gradient_entries)
            gradients[: len(self.z)] = 1.0
            self._slopes, self._input_gradients = [], []
            for depth, level in enumerate(self.tape.levels):
                entries = level.inputs.jacobian(gradients)
                self._input_gradients.append(entries)
                slopes = np.zeros(level.inputs.size)
                for batch in level.active:
                    if self._calls or not batch.operation.calls_user:
                        operation, u, value = self._at(depth, batch)
                        slopes[batch.inputs] = operation.first(u, value)
                level.chain(slopes, entries, gradients)
                self._slopes.append(slopes)
            self._gradients, self._jacobian = gradients, self.tape.outputs.jacobian(gradients)
        return self._jacobian

    @property
    def seconds(self) -> Array:
        """The operations' second derivatives, for each of the tape's `pairs`."""
        if self._seconds is None:
            self.jacobian  # noqa: B018 (makes the calls of the user's code)
            parts = [operation.second(u, value) for operation, u, value, _ in self._operations()]
            self._seconds = np.concatenate([self.z[:0], *parts])
        return self._seconds

    def hessian(self, weights: Array, exact: bool = False) -> Sparse:
        """The Hessian of weights'outputs. Its pattern is symmetric and holds the diagonal.

        Unless it is to be `exact`, it leaves out the downward curvature next to tips and edges.
        """
        plan, pairs = self.tape.curvature, self.tape.pairs
        if not len(plan.landing):
            return Sparse.zeros(plan.pattern)
        adjoints = self._adjoints(weights, blunt=not exact)
        second = adjoints[pairs.owner] * self.seconds
        if len(pairs.edges) and not exact:
            # So close to an edge, a concave function's tangent says more than its curvature.
            inputs, sizes = map(np.concatenate, (self._inputs, self.tape.sizes(self).inputs))
            near = pairs.edges[(inputs <= BRINK * sizes)[pairs.left[pairs.edges]]]
            second[near] = np.maximum(second[near], 0)
        entries = np.concatenate(
            self._input_gradients if exact else self._gradients_past_brinks(adjoints)
        )
        terms = second[plan.pair] * entries[plan.p] * entries[plan.q] * plan.factor
        if plan.blocks:
            halves = np.concatenate(list(self._blocks(adjoints)))
            terms = np.concatenate([terms, halves * plan.block_factor])
        return Sparse(plan.pattern, accumulate(plan.landing, terms, plan.entries)[plan.mirror])

    def _blocks(self, adjoints: Array) -> Iterator[Array]:
        for depth, batch, rules in self.tape.curvature.blocks:
            jacobians = [rule.jacobian(self._input_gradients[depth]) for rule in rules]
            directions = list(map(ChainRule.directions, rules, jacobians))
            operation, u, _ = self._at(depth, batch)
            products = operation.products(u, adjoints[batch.slots], directions)
            yield from map(ChainRule.half, rules, jacobians, products)

    def summands(self) -> Array:
        """For each output, the sum of the sizes of the terms that it adds up."""
        row, col, val = self.tape.outputs.terms
        return accumulate(row, abs(val * self.slots[col]), len(self.outputs))

    def crosses_pole(self, other: Trace) -> bool:
        return any(
            ((self._inputs[depth][inputs] > 0) != (other._inputs[depth][inputs] > 0)).any()
            for depth, inputs in self.tape.poles
        )

    def _at(self, depth: int, batch: _Batch) -> tuple[Operation, Array, Array]:
        """A batch's operation as it is at this point, its inputs and its outputs."""
        operation = batch.operation
        if operation.is_relative:
            if operation not in self._local:
                self._local[operation] = operation.within(_Surroundings(self, depth, batch))
            operation = self._local[operation]
        return operation, self._inputs[depth][batch.inputs], self.slots[batch.slots]

    def _room(self, depth: int, inputs: slice) -> tuple[Array, Array]:
        """How far each input can fall and rise within the bounds, to first order."""
        pattern, part = self.tape.levels[depth].inputs.pattern.rows(inputs.start, inputs.stop)
        slopes, (lower, upper) = self._input_gradients[depth][part], self.tape.bounds
        gaps = np.array([self.z - lower, upper - self.z]).clip(0)[:, pattern.col]
        moves = np.where(slopes, abs(slopes) * np.where(slopes > 0, gaps, gaps[::-1]), np.inf)
        below, above = (accumulate(pattern.row, side, pattern.shape[0]) for side in moves)
        return below, above

    def _brinks(self) -> list[Array]:
        """By level, whether each input is that of a root whose slope is capped. Empty if none."""
        found: list[Array] = []
        for depth, batch in self.tape.roots:
            root, u, _ = self._at(depth, batch)
            assert isinstance(root, ops.ConcavePower)
            if (is_near := u <= root.brink).any():
                found = found or [np.zeros(len(inputs), dtype=bool) for inputs in self._inputs]
                found[depth][batch.inputs] = is_near
        return found

    def _gradients_past_brinks(self, adjoints: Array) -> list[Array]:
        """The gradients of each level's inputs, if the roots that rest on an edge stay there."""
        if not (brinks := self._brinks()):
            return self._input_gradients
        gradients, found = np.ones(self.tape.gradient_entries), []
        for level, slopes, is_near in zip(self.tape.levels, self._slopes, brinks, strict=True):
            found.append(level.inputs.jacobian(gradients))
            level.chain(slopes * ~(is_near & (adjoints[level.owner] > 0)), found[-1], gradients)
        return found

    def _operations(self) -> Iterator[tuple[Operation, Array, Array, Array]]:
        for depth, level in enumerate(self.tape.levels):
            for batch in level.active:
                yield *self._at(depth, batch), batch.slots

    def _adjoints(self, weights: Array, blunt: bool = False) -> Array:
        """The derivative of weights'outputs with respect to each operation's output."""
        self.jacobian  # noqa: B018 (fills in the slopes)
        adjoints = self.tape.outputs.pull_back(weights, len(self.slots))
        for depth in range(len(self._slopes) - 1, 0, -1):
            level, slopes = self.tape.levels[depth], self._slopes[depth]
            if blunt and (norms := level.norms):
                # Minus a norm curves down like 1 / norm. Its tangent bounds it better at the tip.
                operation, u, value = self._at(depth, norms)
                tips = norms.slots[np.isinf(operation.pieces(u, value))]  # type: ignore[arg-type]
                adjoints[tips] = np.maximum(adjoints[tips], 0)
            adjoints += level.inputs.pull_back(slopes * adjoints[level.owner], len(adjoints))
        return adjoints
