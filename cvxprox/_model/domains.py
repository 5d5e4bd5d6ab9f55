"""The domains of a model's atoms, and the way into them from a point just outside."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.elementwise.power import Power

from .. import _cvxpy
from .._linalg.sparse import Array, Sparse
from .._reading.smooth import needs_nonnegative_base
from .._reading.source import Source
from .model import Model, Recipe

_MARGINS = np.logspace(-16, -7, 10)  # by which a row is to hold, against the sizes of its terms
_PROJECTIONS = 30


def domain(atom: Atom, disciplined: bool) -> list[cp.Constraint]:
    """What an atom asks of its arguments, in a model that is DCP or DQCP, or in another."""
    if isinstance(atom, Power):
        return [atom.args[0] >= 0] if needs_nonnegative_base(atom, disciplined) else []
    if isinstance(atom, cp.xexp):  # which is DCP only if its argument has that sign anyway
        return []
    if isinstance(atom, cp.one_minus_pos):
        return [atom.args[0] >= 0, atom.args[0] <= 1]
    return _cvxpy.own_domain(atom)


class Interior:
    """Moves a point into some domains, by little more than a rounding error."""

    def __init__(self, domains: Sequence[cp.Constraint]) -> None:
        self._model = Model(Source(cp.Minimize(0), domains), Recipe(pointwise=True))

    def is_valid(self) -> bool:
        return self._model.source.is_valid() and self._model.is_valid()

    def points(self, values: Mapping[int, Any], sizes: Mapping[int, Any]) -> Iterator[Any]:
        """The variables' values, by id: first on the bounds, and then ever farther inside."""
        model = self._model
        if model.source.real_form:
            model.source.real_form.update_parameters()
        model.refresh()
        own = [variable.id for variable in model.source.variables]
        z, lengths = (model.coordinates({k: given[k] for k in own}) for given in (values, sizes))
        z = model.box.clip(z)
        yield {**values, **model.values(z)}
        for margin in _MARGINS:
            z = self._projected(z, abs(lengths), margin)
            yield {**values, **model.values(z)}

    def _projected(self, z: Array, lengths: Array, margin: float) -> Array:
        """Polyak's steps on the distance to the cone, in units of `lengths`."""
        model, rows = self._model, self._model.rows
        for _ in range(_PROJECTIONS):
            trace = model.trace(z)
            jacobian = Sparse(model.jacobian, np.nan_to_num(trace.jacobian[model.jacobian_entries]))
            terms = rows.uniform(jacobian.absolute().times(lengths))
            weights = np.where(terms > 0, 1 / terms, 0.0)
            h = np.nan_to_num(weights * trace.outputs[1 : 1 + model.m], posinf=0, neginf=-1)
            if not rows.project(h + margin * rows.inward / 2).any():
                break
            excess = rows.project(h + margin * rows.inward)
            slope = lengths * jacobian.transposed_times(weights * excess)
            if not slope.any():
                break
            z = model.box.clip(z - lengths * slope * (excess @ excess) / (slope @ slope))
        return z
