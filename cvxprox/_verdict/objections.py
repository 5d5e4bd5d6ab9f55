"""Where residuals at the level of rounding prove nothing, since rounding hides what matters."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._cones import Semidefinite
from .._linalg.sparse import Array, Pattern, Sparse, accumulate, components, finite, largest
from .._tape import diagnostics
from .backward_error import BackwardError
from .tolerances import BETTER, CANCELLED, CERTAIN, FAINTEST, INACCURATE, PRECISION, ROUNDING


class Objection(NamedTuple):
    text: str  # with a place for the variable
    shares: Array  # of the blame, by coordinate


PRICES = (
    "The multipliers that act on {} are so large that their rounding hides the objective. A huge "
    "cost, or constraints that are degenerate here, can do that; state a ban as a constraint."
)
SLOPELESS = (
    "A constraint on {} has no slope here but rounding, so its multiplier means nothing. Restate "
    "it with a slope, as x == 0 for x**2 <= 0."
)
SWALLOWED = (
    "{} is so large that rounding swallows the model's own numbers. Bound it, or measure it from "
    "an origin nearby."
)
LIFTED = "The cone of an atom in {} holds numbers of too different sizes. Change its unit."
POLE = "{} is at the pole of a logarithm or a quotient."
PLATEAU = (
    "This is a plateau: a term in {} has underflowed or saturated. Start where that term matters."
)
EDGE = "{} is next to the edge of a root, whose slope has no limit there."


def first_objection(error: BackwardError) -> Objection | None:
    for text, blamed in _OBJECTIONS:
        shares = blamed(error)
        if shares is not None and shares.any():
            return Objection(text, shares + 0.0)
    return None


def _swallowed(error: BackwardError) -> Array | None:
    """Sums whose rounding error is as large as their constant, and angles that are all rounding."""
    trace, rounding = error.point.trace, error.rounding
    tape = trace.tape
    forms = [level.inputs for level in tape.levels] + [tape.outputs]
    data = np.where(tape.is_data, trace.slots, 0.0)
    values, bounds = [*trace._inputs, trace.outputs], [*rounding.inputs, rounding.outputs]
    for depth, (form, value, bound) in enumerate(zip(forms, values, bounds, strict=True)):
        doubts = PRECISION * bound
        if form is tape.outputs:
            doubts[0], doubts[1 : 1 + len(error.y)] = 0.0, _row_doubts(error, error.point.violation)
        if not (suspect := doubts > FAINTEST).any():
            continue
        constants = abs(form.value(data))
        lost = suspect & (constants > 0) & (doubts > CANCELLED * np.maximum(constants, abs(value)))
        if form is tape.outputs:  # a constant may itself be the rounding of the other data
            is_active = error.y != 0
            is_active[error.point.model.box.rows.row] = False
            lost &= constants > PRECISION * largest(constants[1 : 1 + len(error.y)] * is_active)
        else:
            for operation, inputs, _, _ in tape.levels[depth].active:
                if operation.is_dimensionless:
                    lost[inputs] |= doubts[inputs] > CANCELLED * np.maximum(abs(value[inputs]), 1.0)
        if lost.any():
            return accumulate(form.pattern.col, lost[form.pattern.row], len(trace.z)) * abs(trace.z)
    return None


def _adrift(error: BackwardError) -> Array | None:
    """Coordinates so far beyond every number in their sums that differences of those are lost.

    Timestamps are not: through their largest terms, their sums lead to one that has such a number.
    """
    trace, rounding, m = error.point.trace, error.rounding, len(error.y)
    tape, bounds = trace.tape, [*rounding.inputs, rounding.outputs]
    if PRECISION * max(map(largest, bounds)) <= FAINTEST:
        return None
    forms = [level.inputs for level in tape.levels] + [tape.outputs]
    is_coordinate = np.zeros(len(trace.slots), dtype=bool)
    is_coordinate[tape.coordinates] = True
    others, data = abs(trace.slots) * ~is_coordinate, np.where(tape.is_data, trace.slots, 0.0)
    far, anchored, counted = [], [], []
    for form, value, bound in zip(forms, [*trace._inputs, trace.outputs], bounds, strict=True):
        doubts, matters = PRECISION * bound, np.ones(form.size, dtype=bool)
        if form is tape.outputs:  # only the rows that are about to bind
            matters = abs(value) <= CANCELLED * bound
            matters[0] = matters[1 + m :] = False
        is_held = doubts <= BETTER * np.maximum(form.bound(others), abs(value))
        far.append(matters & ~is_held & (doubts > FAINTEST) & (form.value(data) != 0))
        anchored.append(matters & is_held)
        counted.append(np.where(matters, CANCELLED * bound, np.inf))
    if not (is_far := np.concatenate(far)).any():
        return None
    firsts, count = np.cumsum([0] + [form.size for form in forms]), len(trace.slots)
    row, col, val = map(np.concatenate, zip(*(form.terms for form in forms), strict=True))
    row += firsts[:-1].repeat([len(form.terms[0]) for form in forms])
    is_large = is_coordinate[col] & (abs(val * trace.slots[col]) >= np.concatenate(counted)[row])
    links = Pattern.of(row[is_large], col[is_large], (firsts[-1], count))[0]
    groups, label = components(links, np.ones(len(links), bool), count + np.arange(firsts[-1]))
    lost, held = (accumulate(label[count:], s, groups) for s in (is_far, np.concatenate(anchored)))
    return ((lost > 0) & (held == 0))[label[tape.coordinates]] * abs(trace.z)


def _poles(error: BackwardError) -> Array | None:
    point = error.point
    if not point.model.has_poles:
        return None
    return diagnostics.at_poles(error.rounding, point.weights(error.y))


def _edges(error: BackwardError) -> Array | None:
    """Roots that keep a real share of some value, where their slopes are capped."""
    trace = error.point.trace
    if not (found := diagnostics.on_edges(trace, ROUNDING)):
        return None
    kept = ~(abs(found[0] - trace.outputs) <= FAINTEST * error.rounding.outputs)
    return found[1] if (kept & (error.point.weights(error.y) != 0)).any() else None


def _plateau(error: BackwardError) -> Array | None:
    """The coordinates whose slopes do not cancel, and are small only because exp or the like is."""
    point, y = error.point, error.y
    flat = diagnostics.saturated(point.trace, FAINTEST)
    if not flat.any():
        return None
    pattern = point.model.tape.outputs.pattern
    matters = accumulate(pattern.col, point.weights(y)[pattern.row] != 0, len(flat)) > 0
    terms = error.terms + point.hessian(y).absolute().times(abs(point.z))
    return flat & matters & (abs(point.stationarity(y)) >= INACCURATE * terms)


def _row_doubts(error: BackwardError, errors: Array) -> Array:
    return np.maximum(PRECISION * error.row_bounds, abs(errors))


def _prices(error: BackwardError) -> Array | None:
    """Blocks in which the multipliers' rounding leaves a real share of the value unknown."""
    point, y = error.point, error.y_sizes
    if not y.any() or not (drowned := _drowned(error)).any():
        return None
    (pattern, values), box = point.jacobian.absolute(), point.model.box
    own, bounds = error.of_objective
    slopes = abs(point.gradient) + PRECISION * bounds
    left = np.maximum(abs(error.stationarity) - error.noise - CERTAIN * own, 0) * drowned
    is_free = (box.lower < point.z) & (point.z < box.upper)
    earned = finite((slopes * is_free)[pattern.col] / values)
    earned = np.minimum(y, point.model.rows.uniform(pattern.row_max(earned)))
    count, of_coordinate, of_row = error.blocks
    worth = accumulate(of_coordinate, slopes * abs(point.z), count)
    worth += accumulate(of_row, earned * error.row_bounds, count)
    unknown = accumulate(of_row, y * _row_doubts(error, error.row_errors), count)
    unknown += accumulate(of_coordinate, left * abs(point.z), count)
    return drowned & (unknown > CERTAIN * worth)[of_coordinate]


def _lifted(error: BackwardError) -> Array | None:
    """Cones that stand for atoms, and have lost their digits: t x >= 1 is t + x >= |(t - x, 2)|."""
    point, model = error.point, error.point.model
    if not len(model.lifted):
        return None
    is_lifted = np.zeros(model.m, dtype=bool)
    is_lifted[model.lifted] = True
    is_curved = is_lifted & (model.rows.uniform(abs(point.h)) > error.row_noise)
    doubts = _row_doubts(error, error.row_errors)
    for cone in model.rows.cones:
        if isinstance(cone, Semidefinite):  # which may have no smooth form to turn to
            part = cone.rows
            doubts[part] = np.maximum(doubts[part] - ROUNDING * error.row_bounds[part], 0) / 100
    count, of_coordinate, of_row = error.blocks
    work = error.y_sizes * error.row_bounds
    worth = accumulate(of_coordinate, abs(point.gradient * point.z), count)
    worth += accumulate(of_row, work * ~is_lifted, count)
    doubt = error.y_sizes * doubts
    is_lost = accumulate(of_row, doubt * is_curved, count) > FAINTEST * worth
    return is_lost[of_coordinate] * abs(point.z)


def _drowned(error: BackwardError) -> Array:
    """The coordinates with a first-order term that is lost in rounding, unless a bound holds."""
    point, y, noise = error.point, abs(error.y), np.maximum(error.noise, abs(error.stationarity))
    faint, (pattern, values) = noise / CERTAIN, point.jacobian
    of_rows, slopes = abs(values * pattern.by_row(y)), abs(point.gradient)
    drowned = (slopes > 0) & (slopes < faint)
    drowned[pattern.col[(of_rows > 0) & (of_rows < faint[pattern.col])]] = True
    bounds = point.model.box.inequalities
    drowned[bounds.column[abs(bounds.slope) * y[bounds.row] > faint[bounds.column]]] = False
    return drowned


def _slopeless(error: BackwardError) -> Array | None:
    """Rows with a multiplier whose every slope changes when the point moves by its rounding."""
    point, y = error.point, error.y
    curved = (y != 0) & ~point.model.linear
    if not curved.any() or not (curved := curved & _touch(point.jacobian, _drowned(error))).any():
        return None
    pattern, values = point.jacobian
    blur = np.random.default_rng(0).uniform(1, 3, len(point.z)) * PRECISION
    change = abs(point.program.at(point.z * (1 + blur)).jacobian.values - values)
    firm = accumulate(pattern.row, CANCELLED * abs(values) > change, len(y)) > 0
    moved = accumulate(pattern.row, change > 0, len(y)) > 0
    return accumulate(pattern.col, (curved & moved & ~firm)[pattern.row], len(point.z))


def _touch(jacobian: Sparse, coordinates: Array) -> Array:
    pattern = jacobian.pattern
    return accumulate(pattern.row, coordinates[pattern.col], pattern.shape[0]) > 0


_OBJECTIONS = (
    (PLATEAU, _plateau),
    (POLE, _poles),
    (EDGE, _edges),
    (SWALLOWED, _swallowed),
    (SWALLOWED, _adrift),
    (SLOPELESS, _slopeless),
    (PRICES, _prices),
    (LIFTED, _lifted),
)
