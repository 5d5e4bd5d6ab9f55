"""Notices an infimum that is not attained: the iterates grow, and the value gains ever less."""

from __future__ import annotations

import math
from itertools import pairwise

import cvxpy as cp
import numpy as np

from .._errors import Halt, Interrupted
from .._linalg.sparse import Array, largest
from .messages import sized
from .residuals import Iterate
from .tolerances import INACCURATE

_LAP = 200  # iterations between looks at a run that is still going
_GROWN, _GONE = 1e2, 1e6  # growth against the start, of such a run and of one that has ended
_GROWING = 1.2  # the least growth while the number of iterations doubles
_SPENT = 1e-2  # of the gain, in the second half of the way on a logarithmic scale
_ROUGHLY = 1e-2  # the violation at which a value still says something


class Creep:
    def __init__(self, start: Array) -> None:
        self._start = start
        self._sizes: list[float] = []
        self._values: list[float] = []

    def record(self, iterate: Iterate) -> None:
        self._last = iterate
        self._sizes.append(largest(self._growth()))
        self._values.append(iterate.point.value)

    def check(self) -> None:
        """Halts a long run in which each doubling of the work went further out, and gained less."""
        k = len(self._sizes)
        if k % _LAP or self._sizes[-1] < _GROWN or self._last.residuals.primal > _ROUGHLY:
            return
        marks = list(pairwise((k >> halvings) - 1 for halvings in (3, 2, 1, 0)))
        gains = [self._values[i] - self._values[j] for i, j in marks]
        is_growing = all(self._sizes[j] >= _GROWING * self._sizes[i] for i, j in marks)
        if is_growing and gains[-2] > gains[-1] > 0:
            raise self._ending(" If a solution may lie further out, set `max_iter` to go on.")

    def explained(self, halt: Halt) -> Halt:
        """In place of a stall or a divergence whose value had come to rest."""
        is_vague = halt.status in (cp.USER_LIMIT, cp.UNBOUNDED_INACCURATE)
        if isinstance(halt, Interrupted) or not (is_vague and self._sizes):
            return halt
        return self._ending("") if self._has_settled() or self._levels_off() else halt

    def _has_settled(self) -> bool:
        """Whether the run went far, and gained next to nothing on the second half of its way."""
        if self._sizes[-1] < _GONE or self._last.residuals.primal > INACCURATE:
            return False
        halfway = int(np.argmax(np.array(self._sizes) >= math.sqrt(self._sizes[-1])))
        before = max(self._values[: halfway + 1]) - self._values[halfway]
        return abs(self._values[halfway] - self._values[-1]) < _SPENT * before

    def _levels_off(self) -> bool:
        """The same for a convex model, whose solver leaps: along the ray from the start."""
        model, z = self._last.point.model, self._last.z
        if not model.source.is_dcp or model.operator:
            return False
        move, own = np.zeros(model.n), slice(model.variables)
        move[own] = z[own] - self._start[own]
        first, last, far = (model.objective_at(z + t * move) for t in (-1, 0, _GONE))
        is_free = (model.box.clip(z + _GONE * move) == z + _GONE * move).all()
        return bool(is_free and 0 <= last - far < _SPENT * (first - last) < math.inf)

    def _growth(self) -> Array:
        point = self._last.point
        own = slice(point.model.variables)
        return abs(point.z[own]) / np.maximum(point.units[own], abs(self._start[own]))

    def _ending(self, way_out: str) -> Halt:
        return Halt(
            cp.USER_LIMIT,
            f"{sized(self._last.point, self._growth())} keeps growing while the value gains ever "
            f"less, so the best value is probably not attained. Bound that variable.{way_out}",
        )
