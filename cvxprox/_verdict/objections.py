"""Where residuals at the level of rounding prove nothing, since rounding hides what matters."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from .._linalg.sparse import Array, Sparse, accumulate
from .._tape import diagnostics
from .tolerances import CANCELLED, CERTAIN, FAINTEST, INACCURATE, PRECISION

if TYPE_CHECKING:
    from .judgement import Judgement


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
POLE = "{} is at the pole of a logarithm or a quotient."
PLATEAU = (
    "This is a plateau: a term in {} has underflowed or saturated. Start where that term matters."
)
EDGE = "{} is next to the edge of a root, whose slope has no limit there."


def first_objection(judgement: Judgement) -> Objection | None:
    for text, blamed in _OBJECTIONS:
        shares = blamed(judgement)
        if shares is not None and shares.any():
            return Objection(text, shares + 0.0)
    return None


def _swallowed(judgement: Judgement) -> Array | None:
    """Sums whose rounding error is as large as their constant, and angles that are all rounding."""
    trace, rounding = judgement.point.trace, judgement.rounding
    tape, coarse = trace.tape, judgement.precision / CANCELLED
    forms = [level.inputs for level in tape.levels] + [tape.outputs]
    data = np.where(tape.is_data, trace.slots, 0.0)
    values, bounds = [*trace._inputs, trace.outputs], [*rounding.inputs, rounding.outputs]
    for depth, (form, value, bound) in enumerate(zip(forms, values, bounds, strict=True)):
        suspect = judgement.precision * bound > FAINTEST
        if not suspect.any():
            continue
        constants = abs(form.value(data))
        lost = suspect & (constants > 0) & (coarse * bound > np.maximum(constants, abs(value)))
        if form is tape.outputs:
            lost[0] = False
        else:
            for operation, inputs, _, _ in tape.levels[depth].active:
                if operation.is_dimensionless:
                    lost[inputs] |= coarse * bound[inputs] > np.maximum(abs(value[inputs]), 1.0)
        if lost.any():
            return accumulate(form.pattern.col, lost[form.pattern.row], len(trace.z)) * abs(trace.z)
    return None


def _poles(judgement: Judgement) -> Array | None:
    point = judgement.point
    if not point.model.has_poles:
        return None
    return diagnostics.at_poles(judgement.rounding, point.weights(judgement.y))


def _edges(judgement: Judgement) -> Array | None:
    return diagnostics.short_of_edges(judgement.rounding, judgement.point.weights(judgement.y))


def _plateau(judgement: Judgement) -> Array | None:
    """The coordinates whose slopes do not cancel, and are small only because exp or the like is."""
    point, y = judgement.point, judgement.y
    flat = diagnostics.saturated(point.trace, FAINTEST)
    if not flat.any():
        return None
    pattern = point.model.tape.outputs.pattern
    matters = accumulate(pattern.col, point.weights(y)[pattern.row] != 0, len(flat)) > 0
    terms = judgement.terms + point.hessian(y).absolute().times(abs(point.z))
    return flat & matters & (abs(judgement.stationarity) >= INACCURATE * terms)


def _prices(judgement: Judgement) -> Array | None:
    """Blocks in which the multipliers' rounding leaves a real share of the value unknown."""
    point, y = judgement.point, judgement.y_sizes
    if not y.any() or not (drowned := _drowned(judgement)).any():
        return None
    jacobian, (m, n) = point.jacobian.absolute(), point.jacobian.pattern.shape
    row, col = jacobian.pattern.row, jacobian.pattern.col
    used = (y[row] > 0) & (jacobian.values > 0)
    links = sp.coo_array((np.ones(used.sum()), (col[used], n + row[used])), shape=(n + m,) * 2)
    count, block = connected_components(links, directed=False)

    _, bounds = judgement.rounding.of_gradient(point.weights(0 * y))
    slopes = abs(point.gradient) + judgement.precision * bounds
    box = point.model.box
    is_free = (box.lower < point.z) & (point.z < box.upper)
    earned = np.divide(slopes[col], jacobian.values, out=np.zeros(len(col)), where=used)
    earned = np.minimum(y, jacobian.pattern.row_max(earned * is_free[col]))
    worth = np.concatenate([slopes * abs(point.z), earned * judgement.row_bounds])
    unknown = accumulate(block[n:], y * judgement.precision * judgement.row_bounds, count)
    certain = max(CERTAIN, judgement.precision / CANCELLED)
    return drowned & (unknown > certain * accumulate(block, worth, count))[block[:n]]


def _drowned(judgement: Judgement) -> Array:
    """The coordinates with a first-order term that is lost in rounding, unless a bound holds."""
    point, y, noise = judgement.point, abs(judgement.y), judgement.noise
    faint, (pattern, values) = noise / max(CERTAIN, judgement.precision / CANCELLED), point.jacobian
    pulls, slopes = abs(values) * y[pattern.row], abs(point.gradient)
    drowned = (slopes > 0) & (slopes < faint)
    drowned[pattern.col[(pulls > 0) & (pulls < faint[pattern.col])]] = True
    bounds = point.model.box.inequalities
    drowned[bounds.column[abs(bounds.slope) * y[bounds.row] > faint[bounds.column]]] = False
    return drowned


def _slopeless(judgement: Judgement) -> Array | None:
    """Rows with a multiplier whose every slope changes when the point moves by its rounding."""
    point, y = judgement.point, judgement.y
    curved = (y != 0) & ~point.model.linear
    if (
        not curved.any()
        or not (curved := curved & _touch(point.jacobian, _drowned(judgement))).any()
    ):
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
    (SLOPELESS, _slopeless),
    (PRICES, _prices),
)
