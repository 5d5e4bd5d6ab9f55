"""Proximal steps in x and in the multipliers, each found by Newton's method on its dual.

For multipliers y the step's x is a proximal map, and A x + b is the gradient of a concave function
of y. That map is semismooth, and its derivative vanishes on every coordinate that a kink or a bound
holds, so a Newton step only meets the active columns. This is the SSNAL of Li, Sun and Toh (2018),
and the SDPNAL of Zhao, Sun and Toh (2010).
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._cones.semidefinite import LARGEST_TRIANGLE
from ..._linalg.budget import check_time
from ..._linalg.sparse import Array
from ..._model.program import Program
from ..._verdict.residuals import Iterate
from ..._verdict.tolerances import CANCELLED, EPSILON, INACCURATE
from .central_path import CentralPath, Units
from .pieces import Kink, Power
from .spectral import Spectral
from .splitting import Image, Slope, Splitting
from .system import System
from .terms import Terms, Unread

_ACCURACY = 2e-4  # of `tol`, from which a point is worth the verdict
_MOST_OUTER, _MOST_INNER, _MOST_STEPS = 60, 40, 400
_LONGEST = 1e7  # step, against the first
_DUAL_WEIGHT = 3.0  # of the first proximal term in the multipliers
_WARM = 1e3  # the first step of a warm run
_SHORT = 1e-3  # one that does not leave a face
_ASTRAY = 15  # Newton steps that make a step hard. After a warm one the central path is quicker
_MOST_HARD = 3  # hard steps in a row, after which a conic solver is
_NEAR = 1e4  # and that of one from the central path
_INEXACT = 0.1  # of a step's length, for its error (Rockafellar, 1976)
_BALANCE = 10.0  # by which one residual may exceed the other before its step alone grows
_NEARLY = 50.0  # times the target, where rounding may stop the fall of the residuals
_NOISE = 10 * EPSILON  # of x, for each unit of the step
_QUIET = 3e3  # a step whose rounding never matters
_FORCING = 0.1  # the most that an iterative solve leaves of its residual
_SEARCHES = 30
WORTHWHILE = 20_000  # dense entries, or coordinates that few rows tie together
_FEW = 2500  # rows
_SMALL_MATRIX = 400  # entries of a semidefinite cone that Clarabel is quicker on


class Semismooth:
    def __init__(self, program: Program, last: System | None = None) -> None:
        """Raises `Unread` if the model is not of this kind, or if a conic solver is quicker."""
        self._program = program
        self._splitting = splitting = Splitting(Terms(program.on(program.model.origin())))
        self.system = last if last and last.serves(splitting) else System(splitting)
        if reason := self._drawback():
            raise Unread(reason)
        self._rows, self._columns = self.system.scales
        self._length, self._dual_size = self._sizes()
        self.steps = 0

    def _drawback(self) -> str | None:
        """Why a conic solver would be quicker."""
        splitting, system, (m, n) = self._splitting, self.system, self.system.shape
        parts = zip(splitting.places, splitting.pieces, strict=True)
        matrices = [(places, piece) for places, piece in parts if isinstance(piece, Spectral)]
        for places, piece in matrices:
            # In an inequality on few variables, conjugate gradients crawl.
            is_inequality = 2 * np.count_nonzero(places >= n - splitting.new) > len(places)
            if not piece.weight and is_inequality and len(places) > LARGEST_TRIANGLE:
                return "it has a large linear matrix inequality"
        if system.is_entangled and not self._is_polyhedral:
            return "its sparse rows keep a large dense block active"
        if matrices:
            is_large = any(len(places) > _SMALL_MATRIX or p.weight for places, p in matrices)
        elif m < _FEW:
            is_large = n > max(WORTHWHILE / (2 if self._is_polyhedral else 10), 10 * m)
        else:
            is_large = self._is_polyhedral and system.is_banded
        # The cones of a power lose the digits of small entries, however quick they are.
        has_powers = any(isinstance(piece, Power) for piece in splitting.pieces)
        is_dense = system.entries > WORTHWHILE and (system.is_mostly_dense or has_powers)
        return None if is_large or is_dense else "it is small or sparse"

    def _sizes(self) -> tuple[float, float]:
        """Of x and of g's gradient, in the equilibrated units."""
        splitting, scale = self._splitting, np.sqrt(self._columns)
        curved = splitting.curvature > 0
        length = _typical(splitting.offset * np.sqrt(self._rows)) or _typical(
            (splitting.cost / scale)[curved] / splitting.curvature[curved]
        )
        length = length or 1.0
        gradients = abs(splitting.cost) + splitting.curvature * scale * length
        for places, piece in zip(splitting.places, splitting.pieces, strict=True):
            if isinstance(piece, Kink):
                gradients[places] += np.nan_to_num(piece.slopes, posinf=0)
        return length, _typical(gradients * scale) or 1.0

    def run(self, z: Array | None, prices: Array | None) -> Iterator[Iterate]:
        """Yields the points that are accurate, and ends where it stalls."""
        splitting, system = self._splitting, self.system
        x = np.zeros(system.shape[1]) if z is None else splitting.raised(z)
        is_warm = prices is not None and len(prices) == system.shape[0]
        self.prices = prices if prices is not None and is_warm else np.zeros(system.shape[0])
        step = dual_step = _WARM if is_warm else 1.0
        if is_warm and splitting.curvature.all():  # so that the dual is smooth enough by itself
            step, dual_step = _LONGEST, _LONGEST**2
        elif is_warm and not system.is_iterative:
            x = self._predicted(x)
        if not is_warm and self._is_polyhedral:
            x, step, dual_step = self._by_central_path(), _NEAR, _NEAR
        target, error = _ACCURACY * self._program.tol, np.inf
        enough = _NEARLY * target
        may_restart, hard = is_warm and self._is_polyhedral, 0
        for _ in range(_MOST_OUTER):
            before, most = self.steps, _ASTRAY if may_restart else _MOST_INNER
            image, gradient, primal, dual = self._proximal_step(x, step, dual_step, target, most)
            x, count = image.x, self.steps - before
            if may_restart and count == most:
                yield from self.run(None, None)
                return
            hard = hard + 1 if count > _ASTRAY else 0
            if not np.isfinite(primal + dual) or self.steps > _MOST_STEPS or hard == _MOST_HARD:
                return
            error, before_last = max(primal, dual), error
            if error <= target or before_last / 2 < error <= enough:
                yield self._iterate(image, gradient, step)
                target /= 30
            # Each step grows while its own residual matters, and as fast as Newton's method allows.
            growth = (
                10
                if count <= 5
                else 3
                if count <= _ASTRAY
                else 1.5
                if count < _MOST_INNER
                else 1 / 3
            )
            if dual > primal / _BALANCE or growth < 1:
                step = min(step * growth, _LONGEST)
            if primal > dual:  # x has the rounding of a long step
                step = min(step, max(error / _NOISE, _QUIET))
            if primal > dual / _BALANCE or growth < 1:
                dual_step = min(dual_step * growth, _LONGEST**2)

    @property
    def _is_polyhedral(self) -> bool:
        """Whether there are only kinks and squares, and kinks in the rows, with few squares."""
        splitting, m = self._splitting, self.system.shape[0]
        has_kinks = all(piece is None or isinstance(piece, Kink) for piece in splitting.pieces)
        in_rows = np.count_nonzero(splitting.curvature[-splitting.new :] == 0) * (splitting.new > 0)
        return has_kinks and (2 * np.count_nonzero(splitting.curvature) < m or 2 * in_rows > m)

    def _predicted(self, x: Array) -> Array:
        """After a Newton step on the face of the last solution."""
        splitting, system, ratio = self._splitting, self.system, self._length / self._dual_size
        short, gradient = _SHORT * ratio * self._columns, system.transposed_times(self.prices)
        image = splitting.prox(x, short, gradient)
        if image.slope.others:
            return x
        weights = 1 / (1 / image.slope.diagonal - (1 - _SHORT / _NEAR) / short)
        x = image.x - weights * (x - image.x) / short
        damping = _DUAL_WEIGHT * ratio / _NEAR / self._rows
        d = system.factored(Slope(weights, []), damping)(system.times(x) + splitting.offset)
        self.prices = self.prices + d
        return x - weights * system.transposed_times(d)

    def _by_central_path(self) -> Array:
        sizes = self._length * np.sqrt(self._columns), self._length / np.sqrt(self._rows)
        path = CentralPath(
            self._splitting, self.system, Units(*sizes, self._length * self._dual_size)
        )
        x, self.prices, error = path.end()
        if not error <= INACCURATE:
            raise Unread("it may have no solution")
        return x

    def _proximal_step(
        self, centre: Array, step: float, dual_step: float, target: float, most: int
    ) -> tuple[Image, Array, float, float]:
        """The next x, A'y for the next multipliers, and the relative residuals."""
        splitting, system, rows, columns = self._splitting, self.system, self._rows, self._columns
        ratio = self._length / self._dual_size
        steps, damping = step * ratio * columns, _DUAL_WEIGHT * ratio / dual_step / rows
        anchor, before = self.prices, np.inf
        gradient = system.transposed_times(anchor)
        image = splitting.prox(centre, steps, gradient)
        for count in range(most + 1):
            check_time()
            violation = system.times(image.x) + splitting.offset
            slope = violation - damping * (self.prices - anchor)
            move = (image.x - centre) / np.sqrt(columns)
            length = max(_norm(image.x / np.sqrt(columns)), _norm(splitting.offset * np.sqrt(rows)))
            dual_size = max(_norm(gradient * np.sqrt(columns)), self._dual_size)
            primal = _norm(violation * np.sqrt(rows)) / (length or 1.0)
            dual, error = _norm(move) / (step * ratio * dual_size), _norm(slope * np.sqrt(rows))
            moved = _norm(move) / np.sqrt(step) + _norm((violation - slope) * np.sqrt(rows))
            is_rounding = before / 2 < error <= length * _NOISE * step
            is_close = error <= max(_INEXACT * moved, length * target / 10) or is_rounding
            is_close, before = is_close and (count > 0 or not error), error
            if max(primal, dual) <= target or is_close or count == most:
                break
            d = system.solve(
                image.slope,
                damping,
                slope,
                min(_FORCING, primal ** (0.2 if step < _LONGEST else 0.7)),
            )
            change = system.transposed_times(d)
            rest = (splitting.offset - damping * (self.prices - anchor)) @ d, (damping * d) @ d
            t, image = self._search(centre, steps, (gradient, change), float(slope @ d), rest)
            self.prices, gradient = self.prices + t * d, gradient + t * change
            self.steps += 1
        return image, gradient, primal, dual

    def _search(
        self,
        centre: Array,
        steps: Array,
        line: tuple[Array, Array],
        first: float,
        rest: tuple[Any, Any],
    ) -> tuple[float, Image]:
        """Near a root of the slope along a line, which falls from `first`."""
        (gradient, change), low, high, t = line, (0.0, first), None, 1.0
        for _ in range(_SEARCHES):
            image, taken = self._splitting.prox(centre, steps, gradient + t * change), t
            slope = float(image.x @ change) + rest[0] - t * rest[1]
            if abs(slope) <= 0.2 * first or (high is None and slope >= 0) or not first > 0:
                break
            low, high = (low, (t, slope)) if not slope > 0 else ((t, slope), high)
            assert high
            share = low[1] / (low[1] - high[1])
            t = low[0] + (high[0] - low[0]) * min(max(np.nan_to_num(share), 0.1), 0.8)
        return taken, image

    def _iterate(self, image: Image, gradient: Array, step: float) -> Iterate:
        z, y = self._splitting.lowered(image, self.prices, gradient)
        point = self._program.at(self._program.model.box.clip(z))
        row, column, slope, limit = self._splitting.boxed
        stationarity = point.stationarity(y)
        y[row] = np.maximum(-stationarity[column] / slope, 0) * (z[column] == limit)
        # Next to its edge a root's slope is capped, and the edge takes up the rest.
        row, column, slope, _ = point.model.box.edges
        is_capped = -stationarity[column] * np.sign(slope) > CANCELLED * abs(point.gradient[column])
        is_capped &= np.isin(row, point.model.open_domains)
        y[row[is_capped]] = (-stationarity[column] / slope)[is_capped]
        return Iterate(point, y, step * self._length / self._dual_size)


def _norm(vector: Array) -> float:
    return float(np.sqrt(vector @ vector))


def _typical(sizes: Array) -> float:
    """The root mean square of those that are not zero."""
    return _norm(sizes) / max(int(np.count_nonzero(sizes)), 1) ** 0.5
