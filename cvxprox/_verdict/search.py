"""Looks for a point that passes the test, near one where an engine has stopped.

The search may guess freely, since the test decides. It takes Newton steps on the face that the
point suggests, and puts what is nearly zero or nearly at a bound exactly there.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from .._kkt.newton import newton_of
from .._kkt.penalized import refine_penalized
from .._kkt.quadratic import Quadratic, Scaling, Step, only_rows
from .._linalg.sparse import Array, Sparse, largest
from .._model.program import Point
from .judgement import Judgement
from .tolerances import CANCELLED, FAKED

_MOST_STEPS = 14
_PATIENCE = 3  # steps that fail to halve the residuals
_SMALL = (1e-9, 1e-13, 1e-6, 1e-4)  # shares of a length that later attempts take for zero
_LEAST_WORK = 1e-4  # of the median, with which a coordinate is scaled
_STILL = 1e-5  # a relative step after which the last factorisation still serves
_FIT = 1e-12  # the weight of the multipliers' norm in their fit


def search(point: Point, y: Array) -> Judgement:
    """That of a point that passes, or else that of the one that came nearest."""
    model = point.model
    y = y if model.has_objective or model.operator else 0 * y
    first = best = Judgement(point, admitted(point, y))
    if first.passes or not (first.is_defined and model.n):
        return first
    for start in _starts(first):
        found = _by_newton_steps(start)
        if found.passes:
            return found
        best = found if found.excess < best.excess else best
    return best


def admitted(point: Point, y: Array) -> Array:
    """The nearest multipliers that the user's constraints can have."""
    model = point.model
    y = model.box.credit_bounds(model.rows.project(y))
    if model.operator:
        y[model.domains] = 0.0  # where F is defined is no constraint on x
    return y


def _starts(first: Judgement) -> Iterator[Judgement]:
    yield first
    point, last = first.point, None
    if point.model.is_large:
        return
    for small in _SMALL:
        z = _snapped(point, small)
        if last is not None and (z == last).all():
            continue
        last, moved = z, point.program.at(z)
        if moved.is_regular:
            y = fitted(moved, max(small, _SMALL[0]))
            yield Judgement(moved, admitted(moved, first.y if y is None else y))


def _snapped(point: Point, small: float) -> Array:
    near, z = small * point.lengths, point.z
    z = np.where(abs(z) <= near, 0.0, z)
    for bound in point.model.box.with_domains():
        z = np.where(abs(point.z - bound) <= near, bound, z)
    return point.model.box.clip(z)


def fitted(point: Point, small: float) -> Array | None:
    """The least multipliers that fit best, for the rows with at most a `small` slack."""
    model, lengths = point.model, point.lengths
    if model.rows.cones or not model.m:
        return None
    jacobian, pattern = point.jacobian, point.jacobian.pattern
    norms = pattern.row_max(abs(jacobian.values) * lengths[pattern.col])
    active = (model.rows.equality | (point.h >= -small * norms)) & (norms > 0)
    anchor = model.box.holding(point.gradient, model.m) * active
    rest = abs(point.stationarity(anchor)) * lengths
    if not (size := largest(rest)):
        return anchor
    scaling = Scaling(lengths, 1 / np.where(active, norms, 1.0), size)
    identity = Sparse.zeros(point.hessian(anchor).pattern).shifted(1.0)
    plain = Quadratic(identity, point.gradient, jacobian, 0 * norms, model.rows, anchor, 0 * norms)
    qp = scaling.apply(only_rows(plain, active))
    qp = qp._replace(hessian=identity, compliance=np.full(model.m, _FIT))
    step = refine_penalized(newton_of(model), qp)
    if step is None:
        return None
    step = Step(step.d, step.y * (abs(step.y) > 100 * _FIT))
    return scaling.undo(step).y * active


def _by_newton_steps(start: Judgement) -> Judgement:
    """The first judgement whose residuals are rounding, or else the nearest to that."""
    current = best = start
    if start.excess <= 1 or not start.is_defined:
        return start
    steps, least, failures = _Steps(start), math.inf, 0
    for _ in range(_MOST_STEPS):
        if not (moved := steps.next(current)):
            break
        current = Judgement(moved[0], admitted(*moved))
        if current.excess <= 1:
            return current
        if not current.is_defined:
            break
        best = current if current.excess < best.excess else best
        residual = steps.residual(current)
        if not residual < least / 2:
            failures += 1
            if failures == _PATIENCE:
                break
        steps.is_slow = not residual < least / 10
        least = min(least, residual)
    return best


class _Steps:
    """Newton steps in residual form, so that each entry is corrected to its own accuracy."""

    def __init__(self, start: Judgement) -> None:
        point = start.point
        self._model, self._newton = point.model, newton_of(point.model)
        self._lengths = lengths = point.lengths
        plain = only_rows(Quadratic.at(point, start.y))
        work = (start.terms + plain.hessian.absolute().times(lengths)) * lengths
        typical = np.median(work[work > 0]) if (work > 0).any() else 1.0
        col = lengths / np.sqrt(np.maximum(work, _LEAST_WORK * typical))
        pattern, values = plain.jacobian
        norms = plain.rows.uniform(pattern.row_max(abs(values) * col[pattern.col]))
        self._scaling = Scaling(col, 1 / np.where(norms > 1e-150, norms, 1.0), 1.0)
        self._face: Array | None = None  # the active rows, while their factorisation serves
        self._moves: list[Array] = []
        self._was_exact, self.is_slow = True, False

    def residual(self, judgement: Judgement) -> float:
        """The size of what rounding does not explain."""
        col, row, _ = self._scaling
        dual = (abs(judgement.stationarity) - judgement.noise) * col
        return max(largest(dual), largest((abs(judgement.row_errors) - judgement.row_noise) * row))

    def next(self, current: Judgement) -> tuple[Point, Array] | None:
        point, rows, (col, row, _) = current.point, self._model.rows, self._scaling
        h = np.where(abs(point.h) <= current.row_noise * ~rows.curved, 0.0, point.h)
        v = current.y / row + h * row
        active = rows.equality | (v > 0) | (rows.inequality & (h == 0) & self._was_active())
        y = (rows.project(v) * row if rows.cones else current.y) * rows.curved
        y += current.y * (active & ~rows.curved)
        if not self._factor(current, np.where(rows.curved, v, active - 0.5), active):
            return None
        gradient = point.stationarity(y)
        gradient[self._model.slacks] = 0.0
        if self._moves:  # to correct rounding would spread it to entries with less of their own
            gradient[abs(gradient) <= current.noise / 4] = 0.0
            h = np.where(abs(point.h) <= current.row_noise * ~rows.curved / 4, 0.0, point.h)
        else:
            h = point.h
        if self.is_slow and not self._was_exact:
            self._newton.sharpen()
        step = self._newton.solve(gradient * col, h * row, Step(0 * col, 0 * row))
        self._was_exact = step.exact
        error = FAKED * max(largest(abs(step.d)), largest(abs(step.y)))
        if not math.isfinite(error):
            return None
        d = self._extrapolated(step.d) * col
        z = self._on_bounds(_sum(point.z, d, error * col), active)
        if largest(abs(d) / self._lengths) > _STILL and not point.program.has_constant_hessian:
            self._face = None
        return point.program.at(z), _sum(y, step.y * row, error * row)

    def _was_active(self) -> Array | bool:
        return False if self._face is None else self._face

    def _factor(self, current: Judgement, v: Array, active: Array) -> bool:
        is_same = self._face is not None and (active == self._face).all()
        if is_same and not (self.is_slow or self._model.rows.cones):
            return True
        qp = self._scaling.apply(only_rows(Quadratic.at(current.point, current.y)))
        self._face = active
        return self._newton.affordable(qp) and self._newton.factor(qp, v, check=False)

    def _extrapolated(self, d: Array) -> Array:
        """At a singular solution the steps are a geometric series, whose sum is taken at once."""
        moves = self._moves = [*self._moves[-2:], d]
        if len(moves) < 3:
            return d
        before, ratio = moves[1] / moves[0], d / moves[1]
        is_steady = (abs(ratio - before) < 0.02 * (1 - ratio)) & (ratio > 0.3)
        if not is_steady.any():
            return d
        self._moves = [0 * d]
        return np.where(is_steady, d / (1 - ratio), d)

    def _on_bounds(self, z: Array, active: Array) -> Array:
        box = self._model.box
        held = active[box.rows.row]
        z[box.rows.column[held]] = box.rows.limit[held]
        return box.clip(z)


def _sum(value: Array, change: Array, error: Array) -> Array:
    """What a step leaves of an entry is zero if it is lost in the step's own error."""
    total = value + change
    return total * (abs(total) > np.maximum(CANCELLED * abs(change), error * (change != 0)))
