"""Looks for a point that passes the test, near one where an engine has stopped.

The search may guess freely, since the test decides. It takes Newton steps on the face that the
point suggests, and puts what is nearly zero or nearly at a bound exactly there.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import astuple
from typing import NamedTuple

import numpy as np

from .._kkt.newton import newton_of
from .._kkt.penalized import refine_penalized
from .._kkt.quadratic import Quadratic, Scaling, Step, only_rows
from .._linalg.sparse import Array, Sparse, accumulate, finite, largest
from .._model.program import Point
from .judgement import Judgement
from .measures import measure
from .tolerances import CANCELLED, CERTAIN, FAINTEST, FAKED, ROUNDING

_MOST_STEPS = 14
_PATIENCE = 3  # steps that fail to halve the residuals
_SMALL = (1e-9, 1e-13, 1e-6, 1e-4)  # shares of a length that later attempts take for zero
_LEAST_WORK = 1e-4  # of the median, with which a coordinate is scaled
_STILL = 1e-5  # a relative step after which the last factorisation still serves
_LONGEST = 0.1  # relative step that is still a refinement
_DAMPING = 1e-3
_SETTLED = 1e-10
_PRUNINGS = 8
_FIT = 1e-12  # the weight of the multipliers' norm in their fit


class Found(NamedTuple):
    """How a search ended."""

    judgement: Judgement  # of a point that passes, or else of the one that came nearest
    moves: Array  # of a Newton step from where it began, relative to each coordinate's length
    passes: bool = False


def search(point: Point, y: Array) -> Found:
    """Takes Newton steps from a point as it is."""
    model = point.model
    y = y if model.has_objective or model.operator else 0 * y
    return _by_newton_steps(Judgement(point, admitted(point, y)))


def as_it_is(point: Point, y: Array) -> Judgement | None:
    """Of a convex model's point and `admitted` y, if they pass without any Newton step."""
    start = Judgement(point, y)
    if start.passes():
        return start
    return _Steps(start).tolerated(start) if start.is_defined else None


def refitted(point: Point, y: Array) -> Judgement | None:
    """The same with multipliers that keep their signs, and fit as well as `tol` asks."""
    start = _pruned(Judgement(point, y))
    fit = _reweighted(start, point.program.tol) if start.is_defined else None
    return fit if fit and _is_tolerable(fit := _pruned(fit)) else None


def search_thoroughly(point: Point, first: Found) -> Found:
    """Goes on from a `first` search that failed, with cleaned points and fitted multipliers."""
    best = first
    for start in _cleaned(point, first.judgement.y):
        found = _by_newton_steps(start)
        if found.passes:
            return found
        best = min(best, found, key=_doubt)
    return best


def _doubt(found: Found) -> tuple[bool, float]:
    return found.judgement.objection is not None, largest(found.moves)


def admitted(point: Point, y: Array) -> Array:
    """The nearest multipliers that the user's constraints can have."""
    model = point.model
    y = model.box.credit_bounds(model.rows.project(y))
    if model.operator:
        y[model.domains] = 0.0  # where F is defined is no constraint on x
    return y


def _cleaned(point: Point, y: Array) -> Iterator[Judgement]:
    tried = [(point.z, y)]
    for small in _SMALL[: 1 if point.model.is_large else None]:
        moved = point.program.at(_snapped(point, small))
        if not moved.is_regular:
            continue
        fit = fitted(moved, max(small, _SMALL[0]))
        fit = admitted(moved, y if fit is None else fit)
        if not any((moved.z == z).all() and np.allclose(fit, old, 0.1, 0) for z, old in tried):
            tried.append((moved.z, fit))
            yield Judgement(moved, fit)


def _snapped(point: Point, small: float) -> Array:
    near, z = small * point.lengths, point.z
    z = np.where(abs(z) <= near, 0.0, z)
    for bound in point.model.box.with_domains():
        z = np.where(abs(point.z - bound) <= near, bound, z)
    return point.model.box.clip(z)


def fitted(point: Point, small: float, gradient: Array | None = None) -> Array | None:
    """The least multipliers that fit best, for the rows with at most a `small` slack."""
    model, lengths = point.model, point.lengths
    gradient = point.gradient if gradient is None else gradient
    if model.rows.cones or not model.m:
        return None
    jacobian, pattern = point.jacobian, point.jacobian.pattern
    norms = pattern.row_max(abs(jacobian.values) * lengths[pattern.col])
    active = (model.rows.equality | (point.h >= -small * norms)) & (norms > 0)
    anchor = model.box.holding(gradient, model.m) * active
    rest = abs(gradient + jacobian.transposed_times(anchor)) * lengths
    if not (size := largest(rest)):
        return anchor
    scaling = Scaling(lengths, 1 / np.where(active, norms, 1.0), size)
    identity = Sparse.zeros(point.hessian(anchor).pattern).shifted(1.0)
    plain = Quadratic(identity, gradient, jacobian, 0 * norms, model.rows, anchor, 0 * norms)
    qp = scaling.apply(only_rows(plain, active))
    qp = qp._replace(hessian=identity, inverse_penalty=np.full(model.m, _FIT))
    step = refine_penalized(newton_of(model), qp)
    if step is None:
        return None
    step = Step(step.d, step.y * (abs(step.y) > 100 * _FIT))
    return scaling.undo(step).y * active


def _by_newton_steps(start: Judgement) -> Found:
    """Takes residuals down to rounding where that is cheap, and else is content with `tol`."""
    point, model = start.point, start.point.model
    still = np.zeros(model.n)
    if not (start.is_defined and model.n):
        return Found(start, still + math.inf, start.passes())
    if start.excess <= 1 and (point.program.has_constant_hessian or model.is_large):
        return Found(start, still, start.passes())
    is_convex = model.source.is_dcp and not model.operator  # so that duality bounds the error
    steps = _Steps(start)
    if is_convex and model.is_large and (found := steps.tolerated(start)):
        return Found(found, still, True)

    def share(reach: float) -> float:
        """Of `tol`, which is too much where a Newton step may still be long."""
        is_short = (is_convex and model.is_large) or reach**2 <= point.program.tol
        return 1.0 if is_short else CANCELLED

    best, least, failures = start, math.inf, 0
    for count, current in enumerate(steps.walk(start)):
        if current.excess <= 1:
            # In a narrow valley, points that pass may still differ. The steps settle on the best.
            best, least, failures = current, 0.0, failures + (least == 0)
            if steps.length <= _STILL / 10 or model.is_large:
                break
        else:
            residual = steps.residual(current)
            failures += not residual < least / 2
            steps.is_slow = not residual < least / 10
            if residual < least and best.excess > 1:
                best, least = current, residual
            is_still = model.is_large and count and steps.length <= _STILL
            if is_still and _is_tolerable(pruned := _pruned(current), share(steps.reach)):
                return Found(pruned, steps.first_moves, True)
        if failures >= _PATIENCE:
            break
    if best.excess <= 1:
        return Found(best, steps.first_moves, best.passes())
    is_feasible = (abs(best.row_errors) <= best.row_noise).all()
    fit = is_feasible and not model.is_large and _reweighted(_pruned(best))
    if fit and fit.passes():
        return Found(fit, steps.first_moves, True)
    for candidate, allowed in ((best, share(steps.reach)), (start, share(steps.first_reach))):
        if (allowed == 1 or model.is_large) and (found := steps.tolerated(candidate, allowed)):
            return Found(found, steps.first_moves, True)
    return Found(best, steps.first_moves)


def _is_tolerable(judgement: Judgement, share: float = 1.0) -> bool:
    """Whether it passes with slopes within a share of `tol`, and no guessed size is against it."""
    tol = judgement.point.program.tol
    if not judgement.passes(tol) or largest(judgement.relative[0]) > share * tol:
        return False
    measures = measure(judgement.point, judgement.y)
    primal, dual, gap = astuple(measures.residuals)
    if (model := judgement.point.model).is_large and model.source.is_dcp and not model.operator:
        dual *= min(tol / CERTAIN, 1.0)  # since the gap bounds the error
    return max(primal, dual, gap, measures.violation_gain) <= tol


def _pruned(judgement: Judgement) -> Judgement:
    """Without the multipliers that nothing balances, which are noise if the point is a solution."""
    point, y = judgement.point, judgement.y
    pattern, _ = slopes = point.jacobian.absolute()
    for _ in range(_PRUNINGS if judgement.is_defined else 0):
        stationarity = abs(point.stationarity(y))
        terms = slopes.transposed_times(abs(y))
        if not (unbalanced := stationarity > np.maximum(judgement.noise, FAINTEST * terms)).any():
            break
        of_rows = slopes.values * abs(y)[pattern.row]
        is_idle = (
            unbalanced[pattern.col] & (of_rows > 0) & (of_rows <= 10 * stationarity[pattern.col])
        )
        if not is_idle.any():
            break
        y = y * (point.model.rows.uniform(accumulate(pattern.row, is_idle, len(y))) == 0)
    return judgement if y is judgement.y else Judgement(point, y)


def _reweighted(judgement: Judgement, tol: float = 0.0) -> Judgement | None:
    """On a degenerate face, this moves what is left to the coordinates whose rounding covers it.

    With a `tol`, that share of their terms covers it too, and signs are worth keeping.
    """
    point, model = judgement.point, judgement.point.model
    if model.rows.cones or not judgement.y.any():
        return None
    (pattern, values), y = point.jacobian, judgement.y
    col = finite(1 / (judgement.noise + tol * judgement.terms))
    norms = pattern.row_max(abs(values) * col[pattern.col])
    is_bare = pattern.row_max((col == 0)[pattern.col] * abs(values)) > 0
    active = (model.rows.equality | (y > 0)) & (norms > 0) & ~is_bare
    scaling = Scaling(col, 1 / np.where(active, norms, 1.0), 1.0)
    qp = scaling.apply(only_rows(Quadratic.at(point, y), active))
    inverse_penalty = finite(scaling.row / y) ** 2 * model.rows.inequality * (tol > 0)
    qp = qp._replace(
        hessian=Sparse.zeros(qp.hessian.pattern).shifted(1.0), inverse_penalty=inverse_penalty
    )
    newton = newton_of(model)
    if not newton.factor(qp, active - 0.5, check=False):
        return None
    step = newton.solve(judgement.stationarity * col, 0 * y, Step(0 * col, 0 * y))
    return Judgement(point, admitted(point, y + step.y * scaling.row))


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
        col[self._model.slacks] = 0.0  # which stay zero, or another problem would be solved
        pattern, values = plain.jacobian
        norms = plain.rows.uniform(pattern.row_max(abs(values) * col[pattern.col]))
        self._scaling = Scaling(col, 1 / np.where(norms > 1e-150, norms, 1.0), 1.0)
        self._negligible = ROUNDING * math.sqrt(typical) * self._scaling.row  # multipliers
        self._face = np.zeros(len(start.y), dtype=bool)  # the rows that were last active
        self._held = self._face  # those that stay so, or become so, if they are met
        self._series: list[Array] = []
        self._damping, self._count = 0.0, 0
        self._is_factored = self._was_inexact = self.is_slow = False
        self.length = math.inf  # of the last step, relative to the point
        self.reach = self.first_reach = math.inf  # the same, of true Newton steps
        self.first_moves = np.full(len(lengths), math.inf)

    def residual(self, judgement: Judgement) -> float:
        """The size of what rounding does not explain."""
        col, row, _ = self._scaling
        dual = (abs(judgement.stationarity) - judgement.noise) * col
        return max(largest(dual), largest((abs(judgement.row_errors) - judgement.row_noise) * row))

    def walk(self, current: Judgement) -> Iterator[Judgement]:
        """One point after another, until a step is too long to be a refinement or moves nothing."""
        for _ in range(_MOST_STEPS):
            moved = self._next(current)
            if not moved or (current.excess <= 1 and self.length <= _SETTLED):
                return
            if not (current := Judgement(moved[0], admitted(*moved))).is_defined:
                return
            yield current

    def tolerated(self, current: Judgement, share: float = 1.0) -> Judgement | None:
        """The point on its face, or else as it is, if it passes at a share of `tol`."""
        if self._model.rows.cones and _is_tolerable(current, share):
            return current
        cleaned = self._on_face(current)
        if _is_tolerable(cleaned := _pruned(cleaned), share):
            return cleaned
        return current if _is_tolerable(current := _pruned(current), share) else None

    def _on_face(self, current: Judgement) -> Judgement:
        """Exactly on the active bounds, and without multipliers on the other rows."""
        point, (_, active, y) = current.point, self._face_of(current)
        z = self._model.box.onto(point.z * (abs(point.z) > ROUNDING * self._lengths), active)
        y = np.where(self._model.rows.curved, current.y, y)
        if (z == point.z).all():
            return current if (y == current.y).all() else Judgement(point, y)
        return Judgement(point.program.at(z), y)

    def _face_of(self, current: Judgement) -> tuple[Array, Array, Array]:
        """The scaled v = y + h, the rows that it shows to be active, and their multipliers."""
        point, rows, row = current.point, self._model.rows, self._scaling.row
        y = current.y * ((abs(current.y) > self._negligible) | rows.curved | (self._count > 0))
        is_met = (abs(point.h) <= current.row_noise) & ~rows.curved
        v = y / row + point.h * row * ~is_met
        if rows.cones:  # a norm is always on its cone, even where nothing presses on it
            is_held = (y != 0) | (abs(point.violation) > current.row_noise)
            v = np.where(rows.curved & (rows.uniform(is_held) == 0), -rows.inward, v)
        active = rows.equality | (rows.inequality & ((v > 0) | (is_met & self._held)))
        y = np.where(rows.curved, rows.project(v) * row, y * active) if rows.cones else y * active
        return v, active, y

    def _next(self, current: Judgement) -> tuple[Point, Array] | None:
        point, rows, (col, row, _) = current.point, self._model.rows, self._scaling
        v, active, y = self._face_of(current)
        gradient, h = point.stationarity(y), point.h
        if self._count:  # to correct rounding would spread it to entries with less of their own
            gradient[abs(gradient) <= current.noise / 4] = 0.0
            h = np.where((abs(h) <= current.row_noise / 4) & ~rows.curved, 0.0, h)
        step = self._short_step(point, y, np.where(rows.curved, v, active - 0.5), gradient, h)
        if step is None:
            return None
        self._count += 1
        error = FAKED * max(largest(abs(step.d)), largest(abs(step.y)))
        z = corrected(point.z, self._extrapolated(step.d) * col, error * col)
        y, bounds = corrected(y, step.y * row, error * row), self._model.box.inequalities
        self._held = active & (y >= 0)
        self._held[bounds.row] |= bounds.slope * (z[bounds.column] - bounds.limit) > 0
        return point.program.at(self._model.box.onto(z, active)), y

    def _short_step(
        self, point: Point, y: Array, v: Array, gradient: Array, h: Array
    ) -> Step | None:
        """Along a flat direction any residual makes a long step. Then the steps are damped."""
        col, row, _ = self._scaling
        while self._factor(point, y, v):
            if self.is_slow and self._was_inexact and not self._damping:
                self._newton.pivot()
            step = self._newton.solve(gradient * col, h * row, Step(0 * col, 0 * row))
            moves, self._was_inexact = abs(step.d) * col / self._lengths, not step.exact
            self.length = longest = largest(moves)
            self.reach = self.reach if self._damping else longest if step.exact else math.inf
            if not (self._count or self._damping):
                self.first_moves, self.first_reach = moves, self.reach
            self._is_factored = longest <= _STILL or point.program.has_constant_hessian
            if longest <= (_LONGEST if self._count < 2 else _LONGEST / 10):
                return step if math.isfinite(step.y.sum()) else None
            if self._damping:
                break
            self._damping, self._is_factored = _DAMPING, False
        return None

    def _factor(self, point: Point, y: Array, v: Array) -> bool:
        is_same, self._face = ((v > 0) == self._face).all(), v > 0
        if self._is_factored and is_same and not (self.is_slow or self._model.rows.cones):
            return True
        qp = self._scaling.apply(only_rows(Quadratic.at(point, y)))
        if self._damping:
            qp = qp._replace(hessian=qp.hessian.shifted(self._damping))
        return self._newton.affordable(qp) and self._newton.factor(qp, v, check=False)

    def _extrapolated(self, d: Array) -> Array:
        """At a singular solution the steps are a geometric series, whose sum is taken at once."""
        moves = self._series = [*self._series[-2:], d]
        if len(moves) < 3:
            return d
        before, ratio = moves[1] / moves[0], d / moves[1]
        is_steady = (abs(ratio - before) < 0.02 * (1 - ratio)) & (ratio > 0.3)
        if not is_steady.any():
            return d
        self._series = []
        return np.where(is_steady, d / (1 - ratio), d)


def corrected(value: Array, change: Array, error: Array | float = 0.0) -> Array:
    """What a step leaves of an entry is zero if it is lost in the step's own error."""
    total = value + change
    return total * (abs(total) > np.maximum(CANCELLED * abs(change), error * (change != 0)))
