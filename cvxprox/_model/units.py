"""The natural size of each coordinate, from the start, the bounds and the data.

Terms that are added together have the same unit, and the argument of a function such as exp has
none. So each sum on the tape gives each of its coordinates an estimate: the move that changes the
sum by as much as its constant. The median of a coordinate's estimates changes with its unit, and
with no other.
"""

from __future__ import annotations

import numpy as np

from .._linalg.sparse import Array, Pattern, Sparse, accumulate, components, largest
from .._tape import diagnostics
from .._tape.tape import Trace
from .infinite import ABSENT
from .model import Model

_ORDINARY = 30.0  # sizes within this factor of 1 are left unscaled: no estimate is more precise
_NEGLIGIBLE = 1e-8  # a start this far below its estimate is a zero with a rounding error
_ROUNDING = 1e-13  # and so is one this far below the other entries of its variable
_ROUNDS = 7  # of estimating again at the sizes found, where there is no start
_REACH = 3  # rows through which a size is handed on
_STEEPEST = 10.0  # the change of a row over a unit, against its terms, that is believed
_ENOUGH = 60  # estimates of one size
_EXTREME = 1e100
_GOLDEN = (5**0.5 - 1) / 2


def rounded(sizes: Array | float, ordinary: float = _ORDINARY) -> Array:
    """Sizes as units. One that is unknown, zero or close to 1 becomes 1."""
    logs = abs(np.log(sizes))
    return np.where((logs > np.log(ordinary)) & (logs < np.log(_EXTREME)), sizes, 1.0)


def generic_point(model: Model, units: Array | None = None) -> Array:
    """A repeatable point of natural size in the box, with no symmetry and, if it may, positive.

    Zero is a saddle or a kink of most nonconvex models, and a symmetric start stays symmetric.
    """
    if units is None:
        units = natural_units(model, np.full(model.n, np.nan))
    lower, upper = model.box.with_domains()
    spread = 0.5 + (np.arange(1, model.n + 1) * _GOLDEN % 1 - 0.5) / 8
    room = np.minimum(upper - lower, 2 * units)
    from_below, from_above = lower + spread * room, upper - (1 - spread) * room
    return np.where(lower > -units, from_below, np.minimum(2 * spread * units, from_above))


def natural_units(model: Model, start: Array) -> Array:
    """The unit of each coordinate. `start` is NaN where the user gave no value."""
    if model.n == model.variables and (abs(np.log(abs(start))) <= np.log(_ORDINARY)).all():
        return np.ones(model.n)
    missing = ~np.isfinite(start) | ((start == 0) & _have_domains(model))
    start = np.where(abs(start) < _ROUNDING * typical_sizes(model, abs(start)), 0.0, start)

    def estimated(units: Array, only_affine: bool = False) -> tuple[Array, Array]:
        """The next units, and those of them that constants tell."""
        z = np.where(missing, generic_point(model, units), start) if missing.any() else start
        trace = model.trace(z)
        trace.units = np.where(missing | (start == 0), units, abs(start))
        estimates = _estimates(model, trace, missing, only_affine)
        sizes = _with_start(model, estimates, np.where(missing, 0.0, abs(start)))
        if np.isnan(sizes).any():
            sizes = _completed(model, trace, sizes)
        if not missing.all():  # a slope such as sin(pi) is rounding, and tells of no size
            typical = typical_sizes(model, np.where(missing, 0.0, abs(start)))
            is_noise = (_ROUNDING * sizes > typical) & (sizes * typical > 1)  # and not the start
            sizes = np.where((start == 0) & is_noise, typical, sizes)
        return rounded(_in_box(model, sizes), ordinary=1.0), np.isfinite(estimates)

    is_guessed = bool(missing[: model.variables].any()) and not model.recipe.conic
    first, is_told = estimated(np.ones(model.n), only_affine=is_guessed)
    if not is_guessed:
        return rounded(first)
    # If the estimates chase each other, those that did not depend on the guess are held fixed.
    for is_fixed in (False, is_told):
        units = first
        for _ in range(_ROUNDS):
            before, units = units, np.where(is_fixed, first, estimated(units)[0])
            if (has_settled := abs(np.log(units / before)) < 1).all():
                return rounded(units)
    return rounded(np.where(has_settled, units, first))


def plain_units(model: Model, start: Array) -> Array:
    """Those of a model that was written for a solver that does not scale."""
    return rounded(_in_box(model, np.maximum(abs(start), 1.0)))


def _have_domains(model: Model) -> Array:
    """The coordinates under a root or the like, whose slope at zero says nothing of their size."""
    is_domain = np.zeros(model.m)
    is_domain[model.domains] = 1.0
    return accumulate(model.jacobian.col, is_domain[model.jacobian.row], model.n) > 0


def _estimates(model: Model, trace: Trace, missing: Array, only_affine: bool) -> Array:
    """What the sums with a constant say of each coordinate, or NaN."""
    *inputs, outputs = diagnostics.sums(trace)
    # A bound only limits a size, and the constants of an atom's cones are not the user's.
    telling = outputs.constants < ABSENT / 10
    telling[0] = telling[1 + model.lifted] = telling[1 + model.box.inequalities.row] = False
    constants = np.where(telling, outputs.constants, 0.0)
    rows = _without_noise(model, trace, constants[1 : 1 + model.m])
    constants[1 : 1 + model.m] = model.rows.uniform(rows)
    columns, logs, present = [], [], np.log(abs(trace.z))
    for sums in (*inputs, outputs._replace(constants=constants)):
        (pattern, slopes), entries = sums.gradients, _sample(sums.gradients.pattern)
        row, col = pattern.row[entries], pattern.col[entries]
        estimates = np.log(sums.constants[row] / abs(slopes[entries]))
        if not sums.affine[row].all():
            # The slope of a square depends on the coordinate itself. Then the geometric mean of
            # the two is right, and otherwise it errs on the safe, small side.
            here, guessed = present[col], missing[col]
            is_circular = ~sums.affine[row] & (guessed | ((estimates > here) & (here > -np.inf)))
            way = np.where(guessed & sums.shrinking[entries], -1.0, 1.0)  # as for a divisor
            mean = np.where(guessed & only_affine, np.nan, here + way * (estimates - here) / 2)
            estimates = np.where(is_circular, mean, estimates)
        columns.append(col)
        logs.append(estimates)
    estimates = medians(np.concatenate(columns), np.concatenate(logs), model.n)
    estimates[model.variables :] = np.nan
    return estimates


def _sample(pattern: Pattern) -> Array | slice:
    """Of dense data, some entries of each column tell its median."""
    if len(pattern) <= max(_ENOUGH * 1000, 10 * pattern.shape[1]):
        return slice(None)
    shares = (_ENOUGH / 2 / np.bincount(pattern.col)).astype(np.float32)[pattern.col]
    return np.flatnonzero(np.random.default_rng(0).random(len(pattern), np.float32) < shares)


def _without_noise(model: Model, trace: Trace, constants: Array) -> Array:
    """Drops the constants of linear rows that are rounding errors beside those of linked rows."""
    pattern, is_plain = model.jacobian, model.linear & ~model.rows.curved
    norms = pattern.row_max(abs(trace.jacobian[model.jacobian_entries]))
    reach = np.where(is_plain & (norms > 0), constants / norms, 0.0)
    if not ((reach > 0) & (reach < _ROUNDING * largest(reach))).any():
        return constants
    count, group = components(pattern, is_plain[pattern.row], model.n + np.arange(model.m))
    group, farthest = group[model.n :], np.zeros(count)
    np.maximum.at(farthest, group, reach)
    return constants * ~(is_plain & (reach < _ROUNDING * farthest[group]))


def medians(owner: Array, logs: Array, count: int) -> Array:
    """For each owner, the size whose logarithm is the median of its finite ones, or NaN."""
    finite = np.isfinite(logs)
    owner, logs = owner[finite], logs[finite]
    counts = np.bincount(owner, minlength=count)
    ordered = np.append(logs[np.argsort(owner + (logs + 1e3) / 2e3)], np.nan)
    firsts = counts.cumsum() - counts
    middle = (ordered[firsts + (counts - 1) // 2] + ordered[firsts + counts // 2]) / 2
    return np.where(counts, np.exp(middle), np.nan)


def typical_sizes(model: Model, sizes: Array) -> Array:
    """For each coordinate, the median size of the entries of its variable."""
    owner = np.full(model.n, len(model.placements))
    for number, placement in enumerate(model.placements.values()):
        owner[placement.coordinates] = number
    middle = medians(owner, np.log(sizes), len(model.placements) + 1)
    middle[-1] = np.nan
    return middle[owner]


def _with_start(model: Model, estimates: Array, start: Array) -> Array:
    """The middle one of the estimate, the start and the start of the variable's other entries."""
    if not start.any():
        return estimates
    start = np.where((start > 0) & ~(start < _NEGLIGIBLE * estimates), start, np.nan)
    typical = typical_sizes(model, start)
    start[np.isnan(estimates) & (start < _NEGLIGIBLE * typical)] = np.nan
    return np.minimum(np.fmax(typical, np.fmin(start, estimates)), np.fmax(start, estimates))


def _completed(model: Model, trace: Trace, sizes: Array) -> Array:
    """Sizes for the coordinates that meet no constant: from their neighbours in the rows."""
    slopes = Sparse(model.jacobian, abs(trace.jacobian[model.jacobian_entries]))
    row, col = slopes.pattern.row, slopes.pattern.col
    constants = diagnostics.sums(trace)[-1].constants[1 : 1 + model.m] * (
        slopes.pattern.counts != 1
    )
    constants = _without_noise(model, trace, np.where(constants < ABSENT / 10, constants, 0.0))
    most = np.full(model.m, np.inf)
    if len(model.open_domains):  # near an edge, a slope holds over no distance at all
        summands = trace.summands()[1 : 1 + model.m] - slopes.times(abs(trace.z) * np.isnan(sizes))
        most = np.where(model.linear | ~(summands > 0), np.inf, _STEEPEST * summands)
    most[model.domains[~model.linear[model.domains]]] = 0.0  # far from its edge, it says nothing

    def handed_on(sizes: Array, through: Array | bool = True) -> Array:
        for _ in range(_REACH if len(row) else 0):
            unknown = np.isnan(sizes)
            if not unknown.any():
                break
            terms = slopes.pattern.row_max(slopes.values * np.where(unknown, 0.0, sizes)[col])
            terms = np.minimum(terms, most)
            terms, wanted = model.rows.uniform(np.maximum(terms, constants)) * through, unknown[col]
            logs = np.log(terms[row[wanted]] / slopes.values[wanted])
            sizes = np.where(unknown, medians(col[wanted], logs, model.n), sizes)
            if np.isnan(sizes[unknown]).all():
                break
        return sizes

    own = np.arange(model.n) < model.variables
    if model.rows.cones:  # the entries of a cone that the user wrote have one unit
        written = model.rows.curved.copy()
        written[model.lifted] = False
        sizes = np.where(own, handed_on(sizes, written), sizes)
    for fallback in (_by_objective, _by_bounds, lambda model, _, s: typical_sizes(model, s)):
        if np.isnan(sizes[own]).any():
            sizes = np.where(np.isnan(sizes) & own, fallback(model, trace, sizes), sizes)
    sizes = handed_on(sizes)
    return handed_on(_by_arguments(model, trace, sizes)) if np.isnan(sizes[own]).any() else sizes


def _by_arguments(model: Model, trace: Trace, sizes: Array) -> Array:
    """With sizes from the terms that a coordinate is added to, in a function's argument."""
    columns, logs = [np.zeros(0, dtype=np.intp)], [np.zeros(0)]
    for (pattern, slopes), _, affine, _ in diagnostics.sums(trace)[:-1]:
        terms = pattern.row_max(abs(slopes) * np.nan_to_num(sizes)[pattern.col]) * affine
        columns.append(pattern.col)
        logs.append(np.log(terms[pattern.row] / abs(slopes)))
    found = medians(np.concatenate(columns), np.concatenate(logs), model.n)
    return np.where(np.isnan(sizes), found, sizes)


def _by_objective(model: Model, trace: Trace, sizes: Array) -> Array:
    """Where the linear and the quadratic term of the objective balance."""
    hessian = trace.hessian(np.eye(1, len(trace.outputs))[0])
    quadratic = hessian.times(trace.z)
    linear = abs(model.output_gradient(trace, 0) - quadratic)
    balance = linear / abs(hessian.values[hessian.pattern.diagonal])
    is_clear = (linear > _NEGLIGIBLE * abs(quadratic)) & np.isfinite(balance)
    return np.where(is_clear & model.quadratic, balance, np.nan)


def _by_bounds(model: Model, trace: Trace, sizes: Array) -> Array:
    bounds = np.nan_to_num(abs(np.array([model.box.lower, model.box.upper])), posinf=0).max(axis=0)
    return np.where(bounds, bounds, np.nan)


def _in_box(model: Model, sizes: Array) -> Array:
    lower, upper = model.box.lower, model.box.upper
    nearest, farthest = np.maximum(np.maximum(lower, -upper), 0), np.maximum(abs(lower), abs(upper))
    return np.minimum(np.maximum(sizes, nearest), np.where(farthest, farthest, np.inf))
