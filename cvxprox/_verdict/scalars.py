"""CVXPY's evaluation of a model that was written in a loop, one kind of node at a time.

Each atom's own `numeric` still gives the values, but for all scalar nodes of one depth at once.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import DivExpression
from cvxpy.atoms.affine.index import index
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.elementwise.elementwise import Elementwise
from cvxpy.atoms.elementwise.power import Power

from .. import _cvxpy
from .._linalg.sparse import Array
from .._model.evaluation import Evaluation
from .._tape.forms import numbered
from ..atoms._base import OwnAtom

_ARITHMETIC = (AddExpression, NegExpression, DivExpression, cp.multiply)


class Scalars:
    """The values of some real expressions of the shape ()."""

    def __init__(self, roots: Sequence[Any]) -> None:
        self._known: dict[int, tuple[int, int]] = {}  # each node's place and depth
        self._first: list[float] = []  # the values that never change
        self._others: list[tuple[int, Any]] = []
        self._picks: dict[int, tuple[Any, list[tuple[int, int]], Array]] = {}
        self._groups: dict[Hashable, list[tuple[Any, list[int]]]] = defaultdict(list)
        self._roots = np.array([self._place(root)[0] for root in roots], dtype=np.intp)
        self._values = np.array(self._first)
        self._gathers = [(whole, *np.array(pairs).T) for whole, pairs, _ in self._picks.values()]
        self._steps = [
            (_numeric(group[0][0]), np.array([places for _, places in group]).T)
            for _, group in sorted(self._groups.items(), key=lambda item: item[0][0])  # type: ignore[index]
        ]

    def _place(self, node: Any) -> tuple[int, int]:
        if id(node) in self._known:
            return self._known[id(node)]
        kind = _kind(node)
        args = [self._place(arg) for arg in node.args] if kind else []
        place, depth = len(self._first), 1 + max((depth for _, depth in args), default=0)
        self._first.append(np.nan)
        if kind:
            self._groups[depth, len(args), kind].append((node, [place, *(at for at, _ in args)]))
        elif isinstance(node, (float, cp.Constant)):
            self._first[place] = float(getattr(node, "value", node))
        elif type(node) is index:
            if id(whole := node.args[0]) not in self._picks:
                self._picks[id(whole)] = whole, [], numbered(whole.shape)
            _, pairs, numbers = self._picks[id(whole)]
            pairs.append((place, int(numbers[node.key].item())))
        else:
            self._others.append((place, node))
        return self._known.setdefault(id(node), (place, depth))

    def __call__(self, at: Evaluation) -> Array:
        values = self._values.copy()
        for place, node in self._others:
            values[place] = at(node).item()
        for whole, places, entries in self._gathers:
            values[places] = at(whole).ravel(order="F")[entries]
        for numeric, (places, *args) in self._steps:
            values[places] = numeric([values[arg] for arg in args])
        return values[self._roots]


def _kind(node: Any) -> Any:
    """Equal for the nodes that one call can evaluate together."""
    if not getattr(node, "args", None) or any(getattr(a, "shape", None) != () for a in node.args):
        return None
    if isinstance(node, Power):
        return (type(node), float(node.p.value)) if isinstance(node.p, cp.Constant) else None
    is_own = isinstance(node, OwnAtom)  # whose `numeric` keeps to its shape
    is_plain = isinstance(node, Elementwise) and not (is_own or node.get_data())
    return type(node) if is_plain or type(node) in (*_ARITHMETIC, cp.quad_over_lin) else None


def _numeric(node: Any) -> Callable[[list[Array]], Array]:
    if isinstance(node, cp.quad_over_lin):
        return lambda args: args[0] ** 2 / args[1]
    return _cvxpy.exact(node).numeric
