"""Newton's method on the optimality conditions of a subproblem, from a point near its solution.

Each coordinate is scaled by its own curvature and each row by its own terms, and the error is
measured entry by entry, so a block of mass 1e-12 is solved as well as one of mass 1. A gap to a
bound does not follow the step's straight line: it moves so that the distance's slope does.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._engines.shared.session import Session
from .._kkt.quadratic import Quadratic, Step
from .._linalg.sparse import Array, Sparse, accumulate, largest
from .._model.infinite import ABSENT
from .._model.program import Point, Program
from .barrier import GapTerm, steepest
from .notation import Position

EXACT = 1e-12  # the error, against the terms that it is made of, of a solution
GOOD_ENOUGH = 1e-9  # where rounding may stop that error from falling

_FACES = 8  # changes of the active set in one step
_MISSES = 2  # steps whose active set was not found
_HALVINGS = 8  # of a step that leaves a domain
_VANISHING = 1e-3  # the share of its natural size that a term is given where it vanishes
_STRAIGHT = 1e-2  # a move, relative to the gap, over which the distance's slope is linear
_DRAINED = 0.75  # the share of a row's gaps that has to go for its logarithm to be a better model
_YIELDING = 1e-3  # the inverse penalty of such a row, whose new target others may contradict
_FLATTENED = 0.75  # the share of a curvature that a step towards a solution leaves, at least
_FREEST = 1e3  # the most that a coordinate's scale exceeds the one that its slopes suggest
_TINY = 1e-300  # makes 0 / 0 zero


class Trial(NamedTuple):
    """A point of the model without the distance's gaps, with no multipliers on their bounds."""

    point: Point
    gaps: Array
    y: Array
    error: float


class _Gaps(NamedTuple):
    """The nearer gap of each bounded coordinate, and the distance's derivatives along it."""

    sides: Array
    column: Array
    sign: Array
    u: Array
    own_slope: Array
    bend: Array  # the derivative of the distance's slope in log u
    other_slope: Array  # of the rest of the Lagrangian
    held: Array  # whether the gap is at its floor, and would fall further


class _Scaled(NamedTuple):
    qp: Quadratic
    col: Array
    row: Array
    leverage: Array  # how much of the active rows each coordinate makes up


class Refinement:
    def __init__(self, session: Session, program: Program) -> None:
        self._session, self._model = session, program.model
        term, model = program.term, program.model
        self._term = term if isinstance(term, GapTerm) else None
        self._smooth = program
        self._kept = np.ones(model.m, dtype=bool)
        self._kept[program.interior] = False
        if self._term:
            self._smooth = program.with_term(self._term.rest, program.objective)
            self._kept[self._term.replaced] = False

    def trials(self, start: Position, y: Array, patience: int) -> Iterator[Trial]:
        """Ever better points, until `patience` steps in a row have not halved the error."""
        point = self._smooth.at(start.z)
        if not self._is_inside(point):
            return
        self._kept &= point.h > -ABSENT / 10
        self._lengths = point.lengths
        y, gaps = self._on_active_rows(point, y), start.gaps
        near = self._near(point, gaps, y)
        if near and (moved := self._predicted(point, gaps, y, near)):
            point, gaps = moved
            near = self._near(point, gaps, y)
        least, idle, misses = np.inf, 0, 0
        while idle < patience and misses < _MISSES:
            self._session.conic.check_time()
            hessian = point.hessian(y)
            scaled = self._scaled(point, hessian, y, near)
            guess = Step(np.zeros(len(point.z)), scaled.qp.anchor)
            step = self._session.newton.refine(scaled.qp, guess, _FACES, check=False)
            if step is None or not (moved := self._advanced(point, gaps, y, near, scaled, step)):
                return
            (point, gaps), y = moved, self._model.rows.project(step.y * scaled.row)
            near = self._near(point, gaps, y)
            error = self._error(point, hessian, y, near)
            if error <= GOOD_ENOUGH and self._has_flattened(hessian, point, y):
                error = 1.0
            yield Trial(point, gaps, y, error)
            misses += not step.exact
            least, idle = (error, 0) if error < least / 2 else (least, idle + 1)

    def _has_flattened(self, before: Sparse, point: Point, y: Array) -> bool:
        """Whether the step began beside a pole, whose curvature would excuse any residual."""
        if self._smooth.has_constant_hessian:
            return False
        old, new = (abs(h.values[h.pattern.diagonal]) for h in (before, point.hessian(y)))
        rounding = EXACT * largest(new * self._lengths**2) / self._lengths**2
        return bool((new + rounding < _FLATTENED * old).any())

    def _is_inside(self, point: Point) -> bool:
        edges = self._smooth.interior
        return point.is_regular and not (len(edges) and point.h[edges].max() >= 0)

    def _on_active_rows(self, point: Point, y: Array) -> Array:
        """Without the small multipliers that an interior-point method leaves on the others."""
        y, inequality = y * self._kept, self._model.rows.inequality
        if not (y * inequality).any():
            return y
        terms = point.jacobian.absolute().times(self._lengths)
        size = max(largest(abs(point.gradient) * self._lengths), largest(abs(y) * terms))
        return y * (~inequality | (y * terms * terms > -point.h * size))

    def _near(self, point: Point, gaps: Array, y: Array) -> _Gaps | None:
        if self._term is None:
            return None
        barrier = self._term.barrier
        sides = barrier.nearest(gaps)
        column, sign, u = barrier.sides.column[sides], barrier.sides.sign[sides], gaps[sides]
        own_slope, bend = self._term.own_slope(sides, u)
        other_slope = sign * point.stationarity(y)[column]
        held = (u <= barrier.floor) & (other_slope + own_slope >= 0)
        return _Gaps(sides, column, sign, u, own_slope, bend, other_slope, held)

    def _scaled(self, point: Point, hessian: Sparse, y: Array, near: _Gaps | None) -> _Scaled:
        """The second-order model, with a unit diagonal, rows of norm 1 and a right side near 1."""
        rows, (pattern, slopes) = self._model.rows, point.jacobian
        diagonal = abs(hessian.values[hessian.pattern.diagonal])
        gradient, col, added = point.gradient, 1 / np.sqrt(diagonal), np.zeros(len(diagonal))
        if near:
            total = near.bend + diagonal[near.column] * near.u
            col[near.column] = np.where(near.held, 0.0, np.sqrt(near.u) / np.sqrt(total))
            added[near.column] = np.where(near.held, 1.0, near.bend / total)
            gradient = gradient.copy()
            gradient[near.column] += near.sign * near.own_slope
        slopes, is_active = (
            slopes * self._kept[pattern.row],
            (rows.equality | (y != 0))[pattern.row],
        )
        limited = self._limited(col, point, y, Sparse(pattern, abs(slopes) * is_active))
        col, added = limited, added * np.where(limited < col, limited / col, 1.0) ** 2
        slopes = slopes * col[pattern.col]
        norms = np.sqrt(rows.uniform(accumulate(pattern.row, slopes * slopes, len(y))))
        row = 1 / np.where(norms > 0, norms, 1.0)
        slopes *= row[pattern.row]
        leverage = accumulate(pattern.col, slopes * slopes * is_active, len(col))

        h, inverse_penalty = self._targets(point, near)
        gradient, h = gradient * col, np.where(self._kept & (norms > 0), h * row, 0.0)
        size = max(largest(abs(gradient)), largest(abs(rows.project(h)))) or 1.0
        h = h / size - (rows.inequality & (norms == 0))
        qp = Quadratic(
            hessian.scaled(col, col).shifted(added),
            gradient / size,
            Sparse(pattern, slopes),
            h,
            rows,
            y / (row * size),
            inverse_penalty,
            self._model.operator is None,
        )
        return _Scaled(qp, col * size, row * size, leverage)

    def _limited(self, col: Array, point: Point, y: Array, active: Sparse) -> Array:
        """Where a long step leaves next to no curvature, it is the rows that hold a coordinate.

        One that has none is as free as the others in its active rows, or else as the freest.
        """
        flat, (pattern, slopes) = ~np.isfinite(col), active
        terms = abs(point.gradient) + active.transposed_times(abs(y))
        col = np.where(flat, 0.0, np.minimum(col, _FREEST * np.sqrt(self._lengths / terms)))
        if not flat.any():
            return col
        others = self._model.rows.uniform(pattern.row_max(slopes * col[pattern.col]))
        used, matched = flat[pattern.col] & (slopes > 0), np.zeros(len(col))
        np.maximum.at(matched, pattern.col[used], others[pattern.row[used]] / slopes[used])
        freest = (largest(col / self._lengths) or 1.0) * self._lengths
        return col + flat * np.minimum(np.where(matched, matched, np.inf), freest)

    def _targets(self, point: Point, near: _Gaps | None) -> tuple[Array, Array]:
        """The rows' values and inverse penalties. A step shrinks gaps by a factor, not an amount,
        so an equality that nearly all of them have to leave is taken in its logarithm."""
        h, equality = point.h, self._model.rows.equality
        if near is None or not equality.any():
            return h, np.zeros(len(h))
        (pattern, slopes), signed = point.jacobian, np.zeros(len(point.z))
        signed[near.column] = near.sign * near.u
        excess = np.maximum(slopes * signed[pattern.col] * np.sign(h)[pattern.row], 0)
        share = abs(h) / accumulate(pattern.row, excess, len(h))
        others = accumulate(pattern.row, (signed == 0)[pattern.col] + 0.0, len(h))
        drained = equality & (share > _DRAINED) & (share < 1 + EXACT) & (others == 0)
        factor = -np.log(np.maximum(1 - share, EXACT)) / share
        return np.where(drained, h * factor, h), _YIELDING * drained

    def _predicted(
        self, point: Point, gaps: Array, y: Array, near: _Gaps
    ) -> tuple[Point, Array] | None:
        """Each gap balanced on its own against the multipliers y, where that moves it far."""
        hessian = point.hessian(y)
        leverage = self._scaled(point, hessian, y, near).leverage
        stiffness, entropic = self._resistance(point, hessian, leverage, near)
        total = stiffness * near.u + entropic + near.bend
        relative = np.where(near.held, 0.0, -(near.other_slope + near.own_slope) / total)
        if not (bent := abs(relative) > _STRAIGHT).any():
            return None
        z, gaps = self._bent(
            point.z, gaps, near, bent, near.other_slope, (stiffness, entropic), relative
        )
        moved = self._smooth.at(z)
        return (moved, gaps) if self._is_inside(moved) else None

    def _advanced(
        self, point: Point, gaps: Array, y: Array, near: _Gaps | None, scaled: _Scaled, step: Step
    ) -> tuple[Point, Array] | None:
        """The end of a step, or of as much of it as stays inside the domains."""
        d = step.d * scaled.col
        for _ in range(_HALVINGS):
            if near is None:
                z, new_gaps = self._model.box.clip(point.z + d), gaps
            else:
                z, new_gaps = self._along_gaps(point, gaps, y, near, scaled.leverage, d)
            if self._is_inside(moved := self._smooth.at(z)):
                return moved, new_gaps
            d /= 2
        return None

    def _along_gaps(
        self, point: Point, gaps: Array, y: Array, near: _Gaps, leverage: Array, d: Array
    ) -> Position:
        assert self._term
        move, straight = near.sign * d[near.column], point.z + d
        relative = move / near.u
        bent = ~(abs(relative) <= _STRAIGHT)
        z, gaps = self._term.barrier.placed(straight, gaps, near.sides, near.u + move)
        # Far from its bound, z has more digits than the gap.
        z[near.column] = np.where(
            near.u > 2 * abs(z[near.column]), *(v[near.column] for v in (straight, z))
        )
        if not bent.any():
            return self._floored(z, gaps)
        stiffness, entropic = self._resistance(point, point.hessian(y), leverage, near)
        other_slope = -near.own_slope - relative * (stiffness * near.u + entropic + near.bend)
        return self._floored(
            *self._bent(z, gaps, near, bent, other_slope, (stiffness, entropic), relative)
        )

    def _floored(self, z: Array, gaps: Array) -> Position:
        assert self._term
        return Position(z, np.maximum(gaps, self._term.barrier.floor))

    def _bent(
        self,
        z: Array,
        gaps: Array,
        near: _Gaps,
        which: Array,
        other_slope: Array,
        resistance: tuple[Array, Array],
        relative: Array,
    ) -> Position:
        """With some gaps moved to where the distance and their `resistance` balance the rest."""
        assert self._term
        sides, u, relative = near.sides[which], near.u[which], relative[which]
        guess = u * (1 + abs(relative)) ** np.sign(relative)
        stiffness, entropic = (part[which] for part in resistance)
        values = self._term.balanced(sides, u, other_slope[which], stiffness, entropic, guess)
        return self._term.barrier.placed(z, gaps, sides, values)

    def _resistance(
        self, point: Point, hessian: Sparse, leverage: Array, near: _Gaps
    ) -> tuple[Array, Array]:
        """How the objective and the rows push back on a gap: in proportion to u, and to log u.

        Curvature beyond the size of the objective is taken to be an entropy's.
        """
        curvature = abs(hessian.values[hessian.pattern.diagonal[near.column]])
        ordinary = curvature
        if not self._model.quadratic:
            ordinary = np.minimum(curvature, steepest(point) / self._lengths[near.column] ** 2)
        of_rows = leverage[near.column] * (near.bend / near.u + curvature)
        return ordinary + np.nan_to_num(of_rows, posinf=0.0), (curvature - ordinary) * near.u

    def _error(self, point: Point, hessian: Sparse, y: Array, near: _Gaps | None) -> float:
        """The largest residual of the optimality conditions, each against its own terms."""
        rows, jacobian, lengths = self._model.rows, point.jacobian.absolute(), self._lengths
        residual, sizes = point.stationarity(y), np.maximum(abs(point.z), _VANISHING * lengths)
        terms = abs(point.gradient) + jacobian.transposed_times(abs(y))
        least = _VANISHING * largest(terms * lengths) / lengths
        if near:
            residual[near.column] = np.where(near.held, 0.0, near.other_slope + near.own_slope)
            sizes[near.column] = abs(point.z[near.column])
            least[near.column] = near.bend  # a residual over this is a gap's relative error
        terms += least + hessian.absolute().times(abs(point.z))
        h = self._kept * point.h / (rows.uniform(jacobian.times(sizes) + abs(point.h)) + _TINY)
        y = y / (rows.uniform(abs(y)) + _TINY)
        errors = np.concatenate([residual / (terms + _TINY), y - rows.project(y + h)])
        return largest(np.nan_to_num(abs(errors), nan=np.inf))
