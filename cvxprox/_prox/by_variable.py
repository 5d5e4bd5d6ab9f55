"""A separable distance for each variable, or for a slice of one."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from .. import _cvxpy
from .._errors import ModelError, quote
from .._linalg.sparse import Array
from .._model.model import Model
from .._tape.forms import flat, numbered
from ..distances import Bregman, Distance, Euclidean


def as_distance(thing: Any) -> Distance:
    if isinstance(thing, Mapping):
        return ByVariable(tuple(thing.items()))
    if not isinstance(thing, Distance):
        raise ModelError(
            "`distance` must be an object from cvxprox.distances, such as KullbackLeibler(), or a "
            f"dict of them by variable, not {thing!r}."
        )
    return thing


@dataclass(frozen=True, eq=False)
class ByVariable(Distance):
    """As the user states it. What it leaves out gets the Euclidean distance."""

    parts: tuple[tuple[cp.Expression, Distance], ...]

    def __post_init__(self) -> None:
        for key, distance in self.parts:
            if not (isinstance(key, cp.Expression) and len(key.variables()) == 1):
                raise _not_a_slice(key)
            is_joint = isinstance(distance, Bregman) and bool(distance._vector_kernel)
            is_joint = is_joint or getattr(distance, "metric", None) is not None
            if is_joint or isinstance(as_distance(distance), ByVariable):
                raise ModelError(f"The distance of {quote(key)} must be separable, with no metric.")

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ByVariable) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    @property
    def _key(self) -> tuple[tuple[int, Distance], ...]:
        return tuple((id(key), distance) for key, distance in self.parts)

    @property
    def _is_bregman(self) -> bool:
        return all(distance._is_bregman for _, distance in self.parts)

    def laid_over(self, model: Model) -> Distance:
        """The same for the model's coordinates."""
        kinds: list[Distance] = [Euclidean()]
        owner = np.zeros(model.variables, dtype=np.intp)
        taken = np.zeros(model.variables, dtype=bool)
        for key, distance in self.parts:
            chosen = _coordinates(model, key)
            if taken[chosen].any():
                raise ModelError(f"Some entries of {quote(key)} have two distances. Give each one.")
            kinds += [distance] * (distance not in kinds)
            owner[chosen], taken[chosen] = kinds.index(distance), True
        if len({kind._floor is None for kind in kinds[1:]}) > 1:
            raise ModelError(
                "A kernel of the whole line cannot be mixed with a distance on the gaps to bounds. "
                "Use distances of one kind, or the Euclidean one."
            )
        return Piecewise(tuple(kinds), owner) if len(kinds) > 1 else kinds[0]


@dataclass(frozen=True, eq=False)
class Piecewise(Distance):
    """Entry k has the distance kinds[owner[k]]. The first kind is the Euclidean."""

    kinds: tuple[Distance, ...]
    owner: Array

    __eq__, __hash__ = object.__eq__, object.__hash__

    def _on(self, entries: Array) -> Distance:
        return Piecewise(self.kinds, self.owner[entries])

    def _acts_on(self, entries: Array) -> Array:
        return self.owner[entries] > 0

    def _groups(self) -> list[tuple[Distance, Array]]:
        groups = [(kind, np.flatnonzero(self.owner == k)) for k, kind in enumerate(self.kinds)]
        return [(kind, entries) for kind, entries in groups if len(entries)]

    def _expression(self, u: cp.Expression, x: cp.Expression) -> cp.Expression:
        shares = [kind._expression(u[own], x[own]) for kind, own in self._groups()]
        return cp.hstack(shares)[np.argsort(np.argsort(self.owner, kind="stable"))]

    def _derivatives(self, u: Array, x: Array) -> tuple[Array, Array, Array]:
        found = np.empty((3, len(u)))
        for kind, own in self._groups():
            found[:, own] = kind._derivatives(u[own], x[own])
        return found[0], found[1], found[2]

    def _is_inside(self, x: Array) -> Array:
        inside = np.empty(len(x), dtype=bool)
        for kind, own in self._groups():
            inside[own] = kind._is_inside(x[own])
        return inside

    @property
    def _floor(self) -> float | None:
        return max((kind._floor for kind in self.kinds if kind._floor is not None), default=None)


def _coordinates(model: Model, key: cp.Expression) -> Array:
    (variable,) = key.variables()
    if (placement := model.placements.get(variable.id)) is None:
        raise ModelError(f"`distance` names {variable.name()}, which is not in the problem.")
    entries, doubled = (
        flat(_cvxpy.value_at(key, [(variable, scale * (1.0 + numbered(variable.shape)))]))
        for scale in (1, -2)
    )
    if not (key.is_affine() and np.isin(entries, 1 + np.arange(variable.size)).all()):
        raise _not_a_slice(key)
    if (doubled != -2 * entries).any():
        raise _not_a_slice(key)
    return placement.coordinates[np.isin(placement.entries, entries - 1)]


def _not_a_slice(key: object) -> ModelError:
    return ModelError(
        f"A key of `distance` must be a variable or a slice of one, not {quote(key)}."
    )
