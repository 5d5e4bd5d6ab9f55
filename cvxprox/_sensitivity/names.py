"""Names the rows and entries that are to blame, in the user's terms."""

from __future__ import annotations

import cvxpy as cp
import numpy as np

from .._errors import listing, quote
from .._linalg.sparse import Array
from .._model import blame
from .._model.model import Model

_MOST = 5


def rows(model: Model, which: Array) -> str:
    """The constraints, bounds, domains and kinks that have these rows."""
    chosen = np.flatnonzero(which)
    blocks = np.searchsorted(model.firsts, chosen, side="right") - 1
    names = [_block(model, block, chosen[blocks == block]) for block in np.unique(blocks)]
    return listing(list(dict.fromkeys(filter(None, names))))


def _block(model: Model, block: int, chosen: Array) -> str:
    origin = model.origins[block]
    if origin is None:
        return ""
    if isinstance(origin, cp.Variable) and origin.id in model.placements:
        for _, places, bounds in model.placements[origin.id].bounds:
            if len(found := places[np.isin(bounds, chosen)]):
                return f"the bound on {entries(origin, found)}"
    if isinstance(origin, cp.Constraint) and origin.size > 1 and not model.rows.curved[chosen[0]]:
        indices = _indices(origin.shape, chosen - model.firsts[block])
        return f"{quote(origin)} at {listing(indices, separator=', ')}"
    if isinstance(origin, (cp.Variable, cp.Constraint)) or chosen[0] in model.domains:
        return blame.describe(origin)
    return f"a kink of {quote(origin)}"


def entries(expression: cp.Expression, places: Array) -> str:
    """Some entries of an expression, given by their places in column order."""
    if len(places) == expression.size:
        return quote(expression)
    name = quote(expression) if isinstance(expression, cp.Variable) else f"({quote(expression)})"
    return listing([name + index for index in _indices(expression.shape, places)], _MOST, ", ")


def _indices(shape: tuple[int, ...], places: Array) -> list[str]:
    """Only the first few are written out; the others are just counted."""
    indices = np.transpose(np.unravel_index(places[:_MOST], shape, order="F")).tolist()
    return [str(index) for index in indices] + [""] * (len(places) - len(indices))


def coordinates(model: Model, which: Array) -> str:
    """The entries of the user's variables that have these coordinates."""
    found = ((p.variable, p.entries[which[p.coordinates] != 0]) for p in model.placements.values())
    return listing([entries(variable, places) for variable, places in found if len(places)])
