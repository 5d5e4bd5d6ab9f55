"""Tells a minimiser from a saddle, a flat spot or a kink, and finds the way on from those."""

from __future__ import annotations

from collections.abc import Generator, Iterator

import numpy as np

from ..._kkt.newton import NEGATIVE
from ..._kkt.quadratic import Quadratic, Scaling, Step
from ..._kkt.saddle import REGULARIZATION
from ..._linalg.factor import is_dominant
from ..._linalg.sparse import Array, largest
from ..._model.program import Point
from ..._tape import diagnostics
from ..._tape.operations import TIP
from ..._verdict.measures import objective_unit
from ..._verdict.residuals import Iterate
from ..._verdict.tolerances import CANCELLED, FAINTEST
from ..shared.local_model import slope_at
from ..shared.session import Session

_FLAT = 1e-3  # scaled curvature below which third derivatives may decide
_STRONG = 1e-6  # a scaled multiplier that holds its row active
_PROBES = (1.0, 0.1, 0.01, 1e-3)
_BENT = 0.1  # the probe that is corrected, where that is called for
_DOUBT = 30.0
_LOWER = 1e-11  # by which a probe has to be better
_FORBIDDING = 1e3  # the scaled price of violating a row that has no multiplier
_ASTRAY = 1e6  # a scaled violation that only a row whose slope is rounding can have
_NUDGE = 1e-5  # well beyond a tie, and well short of a real move
_MOST_PIECES = 32  # combinations of tied pieces that are tried one by one
_SAMPLED_PIECES = 6
_AXES = 2
_NEIGHBOURS, _NEAR = 4, 0.25


class SecondOrderTest:
    """The second-order and kink tests of a KKT point.

    `escape_points` yields points from which descent may go further. Once they have all come to
    nothing, `guarantee` says what is known.
    """

    def __init__(self, session: Session, iterate: Iterate) -> None:
        self.session, self.iterate, self.point = session, iterate, iterate.point
        self.guarantee = "stationary"
        self._negligible = 1e-9 * objective_unit(self.point)
        self._lengths = self.point.lengths
        self._size = slope_at(self.point, self._lengths, floor=1.0)

    def escape_points(self, explore: bool = False) -> Iterator[Array]:
        """With `explore`, some lie across kinks that are near this point but not at it."""
        weights = self.point.weights(self.iterate.y)
        pieces = diagnostics.kinks(self.point.trace, weights, self._negligible)
        smooth = largest(pieces) <= 1
        if not smooth:
            yield from self._other_pieces(pieces)
        yield from self._past_touched_rows()
        definite = yield from self._directions()
        if smooth and definite and self.session.model.exact_hessian:
            self.guarantee = "local"
        if explore and len(pieces):
            # Pieces that are nearly active, as in Pang, Razaviyayn and Alvarado (2017).
            for step in diagnostics.crossings(
                self.point.trace, weights, self._negligible, _NEIGHBOURS
            ):
                if largest(abs(step) / self._lengths) <= _NEAR:
                    yield self.point.z + 1.1 * step

    def settle(self) -> str:
        """The guarantee of a point that stays where it is, whatever the leads."""
        weights = self.point.weights(self.iterate.y)
        if largest(diagnostics.kinks(self.point.trace, weights, self._negligible)) > 1:
            return "critical"
        return "stationary" if next(self.escape_points(), None) is not None else self.guarantee

    def _other_pieces(self, pieces: Array) -> Iterator[Array]:
        """Nudges that put the point on each other combination of the pieces that meet here."""
        model, tied = self.session.model, pieces > 1
        combinations = np.prod(pieces[tied].clip(max=_MOST_PIECES + 1)[: _MOST_PIECES + 1])
        wanted = combinations - 1 if combinations <= _MOST_PIECES else _SAMPLED_PIECES
        seen = {diagnostics.choices(self.point.trace)[tied].tobytes()}
        random, tried = np.random.default_rng(0), 0
        self.guarantee = "critical"
        if np.isinf(pieces).any():
            yield from self._along_axes()
        for _ in range(int(10 * wanted)):
            nudge = _NUDGE * self._lengths * random.uniform(-1, 1, model.n)
            for z in (self.point.z + nudge, self.point.z - nudge):
                choices = diagnostics.choices(model.trace(z))[tied]
                if choices.min() < 0 or choices.tobytes() not in seen:
                    seen.add(choices.tobytes())
                    tried += 1
                    yield z
            if tried >= wanted:
                break
        if len(seen) == combinations <= _MOST_PIECES:
            self.guarantee = "stationary"

    def _along_axes(self) -> Iterator[Array]:
        """At the tip of a norm, a sparse penalty allows a move along one axis and no dense one."""
        z, own = self.point.z, slice(self.session.model.variables)
        slopes = self.point.gradient[own]
        for j in np.lexsort((-abs(slopes), abs(z[own]) > TIP * self._lengths[own]))[:_AXES]:
            nudged = z.copy()
            nudged[j] -= np.copysign(_NUDGE * self._lengths[j], slopes[j] or -1.0)
            yield nudged

    def _past_touched_rows(self) -> Iterator[Array]:
        """A row such as d * d >= 0 touches zero with no slope, and its multiplier holds nothing."""
        point, model, y = self.point, self.session.model, self.iterate.y
        if not (holding := model.rows.inequality & ~model.linear & (y > 0)).any():
            return
        norms = point.jacobian.scaled(np.ones(model.m), self._lengths).row_norms()
        holding &= (norms < CANCELLED * point.program.sizes.rows) & (y * norms > self._negligible)
        if holding.any():
            push = point.jacobian.transposed_times(y * holding) * self._lengths
            z = model.box.clip(point.z + _PROBES[-1] * self._lengths * push / largest(abs(push)))
            beyond = point.program.at(z)
            if beyond.is_finite and (beyond.h[holding] < 0).all():
                yield z

    def _doubt(self) -> float:
        """The scaled curvature that might be left at an inflection, given the slope that is left.

        It is about the root of that slope times the third derivative, which the slope at the start
        of the run hints at.
        """
        slope = largest(abs(self.iterate.stationarity) * self._lengths) / self._size
        slope = max(slope, self.iterate.residuals.complementarity)
        sizes = self.point.program.sizes
        third = np.clip(_FLAT * sizes.first_slope / self._size, 1, _FLAT**-2)
        third = max(third, min(sizes.collapse, 1 / FAINTEST))
        return _DOUBT * float(slope * third) ** 0.5

    def _directions(self) -> Generator[Array, None, bool]:
        """Leads along negative and flat curvature. Returns whether the curvature is positive."""
        model, newton = self.session.model, self.session.newton
        plain = Quadratic.at(self.point, self.iterate.y)
        own = model.multiplicity > 0
        doubt, unit = self._doubt(), self._size * own / self._lengths**2
        if is_dominant(plain.hessian.shifted(-max(_FLAT, doubt) * unit)):
            return True
        if not newton.affordable(plain):
            return False
        scaling = Scaling.of(plain, self._lengths, self._size)
        qp = scaling.apply(plain)
        metric = unit * scaling.col**2 / self._size
        v = qp.anchor + qp.h - _STRONG * qp.rows.inward

        def factor(shift: Array | float) -> bool:
            return newton.factor(qp._replace(hessian=qp.hessian.shifted(shift)), v)

        if factor(-max(_FLAT, doubt) * metric - 2 * REGULARIZATION * own):
            return True
        definite = factor(-(NEGATIVE + doubt) * metric - 2 * REGULARIZATION * own)
        for _ in range(4):
            shift = NEGATIVE
            while not (definite or factor(shift)) and shift < 1e12:
                shift *= 16 if model.is_large else 4
            negative = shift > NEGATIVE
            if not (negative or factor(_FLAT * np.where(own, metric, 1.0) + NEGATIVE)):
                break
            direction = newton.least_curved(qp, 50 if negative else 3)
            bent = not (definite or negative)
            lead = self._probe(direction * scaling.col, v, scaling, bent, negative)
            if lead is not None:
                yield lead
            # Rows that are active without a multiplier may block both senses: hold some and retry.
            weak = qp.rows.inequality & (v <= 0) & (qp.h > -_STRONG)
            moves = qp.jacobian.times(direction) * weak
            if not negative or min(largest(moves), largest(-moves)) <= _STRONG:
                break
            moves *= 1 if np.maximum(moves, 0).sum() < np.maximum(-moves, 0).sum() else -1
            v = np.where(moves > _STRONG, 1.0, v)
        return definite

    def _probe(
        self, direction: Array, v: Array, scaling: Scaling, bent: bool, negative: bool
    ) -> Array | None:
        """The point along either sense of `direction` with the least Lagrangian, if it is lower.

        A `bent` probe follows a curved valley or constraint.
        """
        point, y, model = self.point, self.iterate.y, self.session.model
        own, box = slice(model.variables), model.box
        direction = direction / (largest((abs(direction) / self._lengths)[own]) or 1.0)
        # From a corner, either sense may be clipped to nothing.
        near = _STRONG * point.units
        inward = (point.z - box.lower <= near) - 1.0 * (box.upper - point.z <= near)
        senses = [direction, -direction]
        if inward.any():
            senses.append(np.where(inward, inward * abs(direction), direction))
        is_released = model.rows.inequality & (v <= 0)
        y = y * ~is_released  # however small its multiplier, it costs that to leave a row
        penalty = _FORBIDDING * scaling.size * scaling.row * (model.rows.curved | is_released)
        if not negative:  # the rounding in a flat direction should not pay for leaving a row
            penalty += _STRONG * scaling.size * scaling.row
        if model.is_large and not negative:  # a false lead would cost as much as the run
            penalty += 2 * abs(y)

        def lagrangian(at: Point) -> float:
            return float(at.value + y @ at.h + penalty @ abs(at.violation))

        least, best = lagrangian(point) - _LOWER * max(self._size, abs(point.value)), None
        drift = 2 * abs(float(self.iterate.stationarity @ direction))
        for length in _PROBES:
            for sense in senses:
                trial = point.program.at(box.clip(point.z + length * sense))
                if bent and length == _BENT and trial.is_regular:
                    trial = self._corrected(trial, direction / scaling.col, scaling)
                is_near = largest(abs(trial.violation) * scaling.row) <= _ASTRAY
                if is_near and trial.is_finite and not trial.trace.crosses_pole(point.trace):
                    value = lagrangian(trial) + drift * length
                    if value < least:
                        least, best = value, trial.z
            if best is not None:
                # Entries that a bound has clipped would all stay tied, which may be the saddle.
                return best + _BENT * length * abs(direction) * inward * (
                    negative & (best == point.z)
                )
        return None

    def _corrected(self, trial: Point, along: Array, scaling: Scaling) -> Point:
        """After a Newton step across the direction `along`, on the face last factored."""
        col, row, size = scaling
        slope = trial.stationarity(self.iterate.y)
        slope, along = slope * col / size, along / np.linalg.norm(along)
        rest = Step(0 * slope, 0 * row)
        d = self.session.newton.solve(slope - (slope @ along) * along, trial.h * row, rest).d
        return trial.program.at(trial.model.box.clip(trial.z + (d - (d @ along) * along) * col))
