"""CVXPY's evaluation of many small nodes, as in a model that was written in a loop.

Each atom's own `numeric` still gives the values, but for all like nodes of one depth at once. The
trees are walked once, which gives every entry of every node its place in one flat array.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import DivExpression
from cvxpy.atoms.affine.hstack import Hstack
from cvxpy.atoms.affine.index import index, special_index
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.affine.vstack import Vstack
from cvxpy.atoms.elementwise.elementwise import Elementwise
from cvxpy.atoms.elementwise.power import Power

from .. import _cvxpy
from .._linalg.sparse import Array
from .._tape.forms import dense
from ..atoms._base import OwnAtom
from .evaluation import Evaluation, shaped

Places = Any  # an integer, or an array of them in the shape of a node

_ARITHMETIC = (AddExpression, NegExpression, DivExpression, cp.multiply)
_REARRANGEMENTS = (index, special_index, Promote, cp.reshape, cp.transpose, Hstack, Vstack)


class TooLarge(Exception):
    """Arithmetic, and not the walk, takes the time of these expressions."""


class Bulk:
    """A plan for some real expressions, of at most so many `entries` in all their nodes."""

    def __init__(self, roots: Sequence[Any], entries: int) -> None:
        self._room, self._size = entries, 0
        self.known: dict[int, tuple[Places, int, Any]] = {}  # places, depth, and the node itself
        self._constants: list[tuple[Places, Any]] = []
        self._groups: dict[tuple[int, Hashable], list[Any]] = defaultdict(list)
        for root in roots:
            self._place(root)
        self.first = np.empty(self._size)
        for places, value in self._constants:
            self.first[places] = value
        # A step has a node or a function of flat arguments, its places, and those of the arguments.
        self.steps: list[tuple[Any, Places, Any]] = []
        for (_, kind), uses in sorted(self._groups.items(), key=lambda item: item[0][0]):
            if kind is None:
                self.steps += [(node, places[0], None) for node, places in uses]
            else:
                own, *args = side_by_side([places for _, places in uses])
                self.steps.append((_numeric(uses[0][0]), own, args))
        del self._groups, self._constants

    def places(self, node: Any) -> Places:
        return self.known[id(node)][0]

    def _place(self, node: Any) -> tuple[Places, int, Any]:
        if (found := self.known.get(id(node))) is not None:
            return found
        if isinstance(node, (float, np.ndarray, cp.Constant)):
            value = getattr(node, "value", node)
            places, depth = self._new(np.shape(value)), 0
            self._constants.append((places, dense(value)))
        else:
            kind, is_moved = _kind(node), type(node) in _REARRANGEMENTS
            args = [
                self._place(arg)
                for arg in node.args
                if kind or is_moved or not isinstance(arg, cp.Constant)  # which may be sparse
            ]
            depth, sources = max([arg[1] for arg in args], default=0), [arg[0] for arg in args]
            if is_moved:
                moved = node.numeric([np.asarray(source) for source in sources])
                places = shaped(np.asarray(moved, dtype=np.intp), node.shape)
                places = places if node.shape else int(places)
            else:
                places, depth = self._new(node.shape), depth + 1
                self._groups[depth, kind].append((node, [places, *sources]))
        found = self.known[id(node)] = places, depth, node
        return found

    def _new(self, shape: tuple[int, ...]) -> Places:
        first = self._size
        self._size += math.prod(shape)
        if self._size > self._room or self._size == first:
            raise TooLarge
        return np.arange(first, self._size).reshape(shape) if shape else first


class BulkEvaluation(Evaluation):
    """`entries` holds the values of all the plan's nodes."""

    def __init__(self, bulk: Bulk, values: Mapping[int, Any]) -> None:
        super().__init__(values)
        self._places, self.entries = bulk.known, bulk.first.copy()
        entries = self.entries
        for step, places, args in bulk.steps:
            if args is None:
                entries[places] = dense(super()._new_value(step))
            else:
                entries[places] = step([entries[arg] for arg in args])

    def _new_value(self, node: Any) -> Any:
        found = self._places.get(id(node))
        return super()._new_value(node) if found is None else np.asarray(self.entries[found[0]])


def side_by_side(uses: Sequence[Sequence[Places]]) -> Array:
    """Each use's places, broadcast together. Row k has the entries of the k-th of every use."""
    scalars = [use for use in uses if all(type(places) is int for places in use)]
    others = [use for use in uses if not all(type(places) is int for places in use)]
    parts = [np.reshape(np.broadcast_arrays(*use), (len(use), -1)) for use in others]
    return np.hstack([np.array(scalars, dtype=np.intp).reshape(-1, len(uses[0])).T, *parts])


def _kind(node: Any) -> Any:
    """Equal for the nodes that one call can evaluate together, and None for any other."""
    kind = type(node)
    if kind in _ARITHMETIC:
        return kind, len(node.args)
    if kind is cp.quad_over_lin:
        return None if node.args[0].shape else kind
    if not isinstance(node, Elementwise) or isinstance(node, OwnAtom):  # which keeps to its shape
        return None
    if isinstance(node, Power):
        return (kind, float(node.p.value)) if isinstance(node.p, cp.Constant) else None
    return None if node.get_data() else (kind, len(node.args))


def _numeric(node: Any) -> Callable[[list[Array]], Array]:
    if isinstance(node, cp.quad_over_lin):
        return lambda args: args[0] ** 2 / args[1]
    return _cvxpy.exact(node).numeric
