"""Collects the slots, operations and constraint rows of a model while it is read."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from .._cones import Cone, PowerCone, Rows
from .._linalg.sparse import Array
from . import operations as ops
from .definite import OfDefinite, Triangle
from .forms import NONLINEAR, Form, flat
from .identities import Identities
from .reach import Reach
from .tape import Node

# A function of w coordinates has w * w second derivatives. A wide input therefore gets a
# coordinate of its own, and a constraint that defines it, once these numbers are passed.
_NARROW = 8
_MOST_ENTRIES = 50_000  # from one operation
_MOST_ENTRIES_IN_ALL = 1_000_000


class Block(NamedTuple):
    """Consecutive constraint rows, and the constraint, variable or atom that they come from."""

    first: int
    form: Form
    equality: bool
    origin: Any


class Guard(NamedTuple):
    """The model stays valid while `feature` of the value of `expression` is `expected`."""

    expression: cp.Expression
    feature: Callable[[Array], Array]
    expected: Array


class Builder:
    def __init__(self) -> None:
        self.slots, self.n, self.m = 1, 0, 0
        self.coordinates: list[Array] = []
        self.nodes: list[Node] = []
        self.blocks: list[Block] = []
        self.givens: list[tuple[slice, cp.Expression]] = []
        self.guards: list[Guard] = []
        self.domains: list[Array] = []  # rows
        self.open_domains: list[Array] = []  # rows at whose edge a slope is infinite
        self.has_poles = False  # whether one is so at the edge of a cone
        self.infinite: list[cp.Expression] = []  # numbers
        self.divisors: list[tuple[cp.Expression, bool]] = []  # constants, and if they must be > 0
        self.two_sided: list[cp.Expression] = []  # norms and eigenvalues without a polarity
        self.tops: dict[int, Form] | None = None  # their epigraphs by id, if they are to get any
        self.matrices: dict[Hashable, tuple[Form, Triangle]] = {}  # that are kept definite
        self.definite_cones = False  # whether cones do that, however large
        self.of_definite: type[OfDefinite] = OfDefinite
        self.first_order = False  # whether the user's functions go without second derivatives
        self.tied = 0
        self.exact_hessian = True
        self.highest_lifted_degree = NONLINEAR
        self._cones: dict[type[Cone], list[tuple[Array, int, Any]]] = defaultdict(list)
        self._known_domains: set[Hashable] = set()
        self._known_zeros: set[Hashable] = set()
        self._identities = Identities(self.nodes)
        self._reach = Reach(self.nodes)
        self._hessian_entries = 0

    def _new(self, size: int, degree: int, level: int, width: int) -> Form:
        self.slots += size
        return Form.of_slots(self.slots - size, size, degree, level, width)

    def free(self, size: int, level: int = 0) -> Form:
        """New coordinates."""
        form = self._new(size, 1, level, 1)
        self.coordinates.append(form.col)
        self.n += size
        return form

    def given(self, expression: cp.Expression, size: int) -> Form:
        """Slots that take the value of an expression of Parameters before each solve."""
        self.givens.append((slice(self.slots, self.slots + size), expression))
        return self._new(size, 0, 0, 0)

    def guard(
        self, expression: cp.Expression, feature: Callable[[Array], Array] = np.copy
    ) -> Array:
        """`feature` of the value of an expression, on which the model is about to depend."""
        self.guards.append(Guard(expression, feature, feature(flat(expression.value))))
        return self.guards[-1].expected

    def apply(self, operation: type[ops.Operation], form: Form, data: Any = None) -> Form:
        """An elementwise operation."""
        form = self.narrowed(form)
        degree = min(form.degree * (2 if operation is ops.Square else NONLINEAR), NONLINEAR)
        return self._record(operation, (form,), form.size, degree, form.width, data)

    def record(
        self, operation: type[ops.Operation], form: Form, width: int, data: Any = None
    ) -> Form:
        """The same, without a stand-in, for a form whose entries have this `width`."""
        return self._record(operation, (form,), form.size, NONLINEAR, width, data)

    def reduce(self, operation: type[ops.Operation], form: Form, size: int, data: Any) -> Form:
        """An operation that makes `size` outputs from as many equal runs of `form`."""
        width = form.width * (form.size // size)
        return self._record(operation, (form,), size, NONLINEAR, width, data)

    def product(self, left: Form, right: Form, lift: bool = True) -> Form:
        if lift and self._too_dense(left, right):
            left, right = self.lift(left), self.lift(right)
        degree, width = min(left.degree + right.degree, NONLINEAR), left.width + right.width
        return self._record(ops.Product, (left, right), left.size, degree, width, None)

    def combine(self, operation: type[ops.Operation], left: Form, right: Form) -> Form:
        """An elementwise operation of two inputs."""
        left, right = self.narrowed(left), self.narrowed(right)
        degree = NONLINEAR if left.degree or right.degree else 0
        width = left.width + right.width
        return self._record(operation, (left, right), left.size, degree, width, None)

    def frozen(self, operation: type[ops.Operation], form: Form, size: int, data: Any) -> Form:
        """An operation whose derivative is taken to be zero."""
        outputs = self._new(size, NONLINEAR, form.level + 1, 0)
        self.nodes.append(Node(operation, True, (form,), outputs, data))
        return outputs

    def tie(self, operation: type[ops.Operation], form: Form, size: int, data: Any = None) -> Form:
        """New coordinates that each evaluation resets to the result of an operation.

        A step may move them freely, under the constraints that the caller adds, but every point
        that is judged has their true values.
        """
        outputs = self.free(size, form.level + 1)
        self.nodes.append(Node(operation, True, (form,), outputs, data))
        self.tied += size
        return outputs

    def lift(self, form: Form) -> Form:
        """Coordinates that stand for `form`."""
        if form.degree > self.highest_lifted_degree:
            return form
        stand_in = self.tie(ops.Identity, form, form.size)
        self.constrain(form - stand_in, None, equality=True)
        return stand_in

    def narrowed(self, form: Form) -> Form:
        """`form`, or a stand-in if a function of each entry would fill the Hessian."""
        return self.lift(form) if self._too_dense(form, form) else form

    def shared(self, form: Form, uses: int) -> Form:
        """`form`, or a stand-in if using its entries so often would fill the Jacobian."""
        width = min(form.width, self.n)
        crowded = width > _NARROW and uses > 4 * form.size and uses * width > _MOST_ENTRIES
        return self.lift(form) if crowded else form

    def condensed(self, form: Form) -> Form:
        """`form`, or a stand-in if it depends on far more coordinates than it has entries."""
        count = min(self.n, form.width * form.size if form.level else len(np.unique(form.col)))
        is_wide = form.degree and count > 2 * form.size and count**2 > _MOST_ENTRIES
        return self.lift(form) if is_wide else form

    def recurs(self, form: Form, length: int) -> bool:
        """Whether cumulative sums of this length should get coordinates of their own."""
        entries = form.size * length * form.width
        return entries > _MOST_ENTRIES and form.degree <= self.highest_lifted_degree

    def _too_dense(self, left: Form, right: Form) -> bool:
        widths = min(left.width, self.n), min(right.width, self.n)
        if min(widths) <= _NARROW:
            return False
        if (
            left.size * widths[0] * widths[1] > _MOST_ENTRIES // 10
            and min(left.level, right.level) > 1
        ):
            left.width, right.width = self._reach.width(left), self._reach.width(right)
            if min(widths := (min(left.width, self.n), min(right.width, self.n))) <= _NARROW:
                return False
        entries = left.size * widths[0] * widths[1]
        if entries > _MOST_ENTRIES or self._hessian_entries > _MOST_ENTRIES_IN_ALL:
            return True
        self._hessian_entries += entries
        return False

    def _record(
        self,
        operation: type[ops.Operation],
        inputs: tuple[Form, ...],
        size: int,
        degree: int,
        width: int,
        data: Any,
    ) -> Form:
        level = 1 + max(inputs[0].level, inputs[-1].level)
        outputs = self._new(size, degree, level, min(width, self.n))
        self.nodes.append(Node(operation, False, inputs, outputs, data))
        return outputs

    def constrain(self, form: Form, origin: Any, equality: bool = False) -> Array:
        """Adds the rows form <= 0, or form == 0, and returns their numbers."""
        self.blocks.append(Block(self.m, form, equality, origin))
        self.m += form.size
        return np.arange(self.m - form.size, self.m)

    def annul(self, form: Form, origin: Any) -> None:
        """Keeps form == 0, with no rows for what is so already."""
        if (key := form.key()) not in self._known_zeros:
            self._known_zeros.add(key)
            needed = np.flatnonzero(~self._identities.vanishes(form, self.slots))
            if len(needed):
                self.constrain(form.take(needed), origin, equality=True)

    def cone(
        self, kind: type[Cone], form: Form, size: int, origin: Any, alpha: Any = None
    ) -> Array:
        """Puts each run of `size` entries of `form` in a cone."""
        rows = self.constrain(-form, origin)
        self._cones[kind].append((rows, size, alpha))
        return rows

    def domain(self, form: Form, origin: Any, steep: bool) -> None:
        """Keeps form >= 0. A `steep` function has an infinite slope at the edge."""
        if not form.val.all():  # an entry that is always zero could never be strictly inside
            form = form.take(np.unique(form.row[form.val != 0]))
        key = (steep, form.key())
        if form.degree and form.size and key not in self._known_domains:
            self._known_domains.add(key)
            rows = self.constrain(-form, origin)
            self.domains.append(rows)
            if steep:
                self.open_domains.append(rows)

    def rows(self) -> Rows:
        equality = np.array([block.equality for block in self.blocks], dtype=bool)
        cones: list[Cone] = []
        for kind, uses in self._cones.items():
            rows = np.concatenate([rows for rows, _, _ in uses])
            sizes = np.concatenate([np.full(len(rows) // size, size) for rows, size, _ in uses])
            if kind is PowerCone:
                cones.append(PowerCone(rows, sizes, np.concatenate([a for _, _, a in uses])))
            else:
                cones.append(kind(rows, sizes))
        return Rows(equality.repeat([block.form.size for block in self.blocks] or 0), cones)
