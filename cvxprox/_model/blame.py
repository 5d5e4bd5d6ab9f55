"""Names, for a message, the parts of the user's model behind some rows or coordinates."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.atom import Atom

from .. import _cvxpy
from .._errors import listing, quote
from .._linalg.sparse import Array
from .model import Model

_REAL_SHARE = 1e-4  # of the largest weight


def rows(model: Model, weights: Array) -> str:
    """The constraints, attributes and domains of the rows with a real share of `weights`."""
    heavy = _weighty(weights)
    blocks = np.searchsorted(model.firsts, heavy, side="right") - 1
    origins = {id(o): o for o in (model.origins[block] for block in blocks) if o is not None}
    domains = {id(model.origins[block]) for block in blocks[np.isin(heavy, model.domains)]}
    if model.recipe.conic:  # all that the objective's cones can rule out is outside its domain
        atoms = _atoms(model.source.objective)
        domains |= {id(a) for a in atoms if id(a) in origins and _cvxpy.own_domain(a)}
    named = [o for o in origins.values() if isinstance(o, (cp.Constraint, cp.Variable))]
    named += [o for key, o in origins.items() if key in domains]
    return listing([describe(origin) for origin in named or origins.values()])


def variables(model: Model, weights: Array) -> str:
    """The user's variables that have a real share of `weights`."""
    heavy = _weighty(weights[: model.variables])
    placements = model.placements.values()
    names = [p.variable.name() for p in placements if np.isin(p.coordinates, heavy).any()]
    return listing(names, separator=", ")


def _weighty(weights: Array) -> Array:
    sizes = np.nan_to_num(abs(weights))
    heavy = (sizes > _REAL_SHARE * sizes.max(initial=0)).nonzero()[0]
    return heavy[np.argsort(-sizes[heavy], kind="stable")]


def _atoms(root: Any) -> list[Atom]:
    """Each once, however often it is shared."""
    found, seen = [root], set[int]()
    for node in found:
        fresh = {id(a): a for a in node.args if isinstance(a, Atom) and id(a) not in seen}
        found += fresh.values()
        seen |= fresh.keys()
    return found[1:]


def describe(origin: Any) -> str:
    if isinstance(origin, cp.Variable):
        return f"the attributes of {origin.name()}"
    return quote(origin) if isinstance(origin, cp.Constraint) else f"the domain of {quote(origin)}"
