"""Finds entries that are the same function of the coordinates, however they were built.

Every slot gets a number, as if each coordinate and Parameter had a random value and each operation
but the product were some other function without a domain. Forms that are equal as formulas, such
as entries (i, j) and (j, i) of X X', then have equal numbers, and almost surely no others do.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._linalg.sparse import Array, accumulate
from .forms import ROUNDING, Form
from .operations import Product
from .tape import Node


class Identities:
    def __init__(self, nodes: Sequence[Node]) -> None:
        """`nodes` may grow between calls."""
        self._nodes, self._done = nodes, 0
        self._numbers = np.ones(1)
        self._random = np.random.default_rng(0)

    def vanishes(self, form: Form, slots: int) -> Array:
        """Whether each entry is zero at every point."""
        fresh = self._random.uniform(1, 2, slots - len(self._numbers))
        self._numbers = numbers = np.concatenate([self._numbers, fresh])
        for operation, _, inputs, outputs, _ in self._nodes[self._done :]:
            if operation is Product:
                numbers[outputs.col] = self._sums(inputs[0]) * self._sums(inputs[1])
            elif inputs[0].size == outputs.size and operation.is_elementwise:
                scales = self._random.uniform(1, 2, len(inputs))
                numbers[outputs.col] = scales @ np.cbrt([self._sums(part) for part in inputs])
        self._done = len(self._nodes)
        sizes = accumulate(form.row, abs(form.val * numbers[form.col]), form.size)
        return (abs(self._sums(form)) <= ROUNDING * sizes) & np.isfinite(sizes)

    def _sums(self, form: Form) -> Array:
        return accumulate(form.row, form.val * self._numbers[form.col], form.size)
