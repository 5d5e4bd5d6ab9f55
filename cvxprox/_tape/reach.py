"""How many coordinates an entry of a deep form depends on.

A form's `width` adds up those of its terms, which counts a coordinate once for each path to it. In
the stages of an integrator that is hundreds of times too many.
"""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Sequence

import numpy as np

from .forms import Form
from .tape import Node

_MOST = 64  # coordinates that are worth counting


class _TooWide(Exception):
    pass


class Reach:
    def __init__(self, nodes: Sequence[Node]) -> None:
        self._nodes, self._known = nodes, dict[int, frozenset[int]]()

    def width(self, form: Form) -> int:
        """That of the longest entry and of two others, or the form's own bound if it is wide."""
        longest = int(np.bincount(form.row, minlength=1).argmax())
        try:
            return max(
                len(self._of(form, k, k + 1)) for k in {longest, form.size // 2, form.size - 1}
            )
        except (_TooWide, RecursionError):
            return form.width

    def _of(self, form: Form, first: int, stop: int) -> frozenset[int]:
        slots = form.col[(form.row >= first) & (form.row < stop)]
        if (
            len(slots) > _MOST * _MOST
            or len(found := frozenset().union(*map(self._of_slot, set(slots.tolist())))) > _MOST
        ):
            raise _TooWide
        return found

    def _of_slot(self, slot: int) -> frozenset[int]:
        if slot not in self._known:
            found = frozenset([slot] if slot else [])  # a Parameter counts as a coordinate
            number = (
                bisect_right(self._nodes, slot, key=lambda node: node.outputs.col[:1].sum()) - 1
            )
            if number >= 0 and not (node := self._nodes[number]).passive:
                entry, size = slot - int(node.outputs.col[0]), node.outputs.size
                if entry < size:
                    runs = ((form, form.size // size) for form in node.inputs)
                    found = frozenset().union(
                        *(self._of(f, entry * k, entry * k + k) for f, k in runs)
                    )
            self._known[slot] = found
        return self._known[slot]
