"""Finds the origin of coordinates that live far from zero, as timestamps and map positions do.

Where a model's affine sums all come close to zero at one distant point, their constants tell where
that point is, and only what is left of them there tells how large a step is.
"""

from __future__ import annotations

import numpy as np

from .._linalg.sparse import Array, accumulate
from .._tape import diagnostics
from .._tape.tape import _Level
from .model import Model
from .units import medians

_DISTANT = 1e3  # of its own spread, from which a coordinate's place is an offset
_MOST_ENTRIES = 200_000  # of the dense matrix of the fit
_EXACT = 1e-10  # what is left of a sum, against its terms, that tells no size


def offsets(model: Model, z: Array, units: Array) -> tuple[Array, Array] | None:
    """An origin and the units around it, if some coordinates have one that is not zero."""
    trace = model.trace(z)
    sums, values = diagnostics.sums(trace), [*trace._inputs, trace.outputs]
    telling = sums[-1].affine.copy()
    telling[0] = telling[1 + model.box.rows.row] = False
    sums = [*sums[:-1], sums[-1]._replace(affine=telling)]
    if not 0 < sum(int(each.affine.sum()) for each in sums) * model.n <= _MOST_ENTRIES:
        return None
    slopes = np.vstack([each.gradients.to_scipy()[each.affine].toarray() for each in sums])
    here = np.concatenate([value[each.affine] for each, value in zip(sums, values, strict=True)])
    angles = np.concatenate([*map(_angles, model.tape.levels), np.zeros(len(trace.outputs), bool)])
    angles = angles[np.concatenate([each.affine for each in sums])]
    norms = np.linalg.norm(slopes * units, axis=1)
    if not (np.isfinite(norms + here).all() and (used := norms > 0).any()):
        return None
    slopes, here, angles, norms = slopes[used], here[used], angles[used], norms[used]

    centre, scale = z, units
    for _ in range(3):  # each fit tells better units for the next
        weights = 1 / np.linalg.norm(slopes * scale, axis=1)
        left = here + slopes @ (centre - z)
        fit = np.linalg.lstsq(slopes * scale * weights[:, None], -left * weights, rcond=1e-13)[0]
        centre = centre + fit * scale
        left = abs(here + slopes @ (centre - z))
        left *= left > _EXACT * (abs(slopes) @ (abs(centre) + abs(z)))
        row, col = slopes.nonzero()
        sizes = np.where(angles, np.maximum(left, 1.0), left)[row] / abs(slopes[row, col])
        spread = medians(col, np.log(sizes), model.n)
        # Sums that can all be met at once tell nothing, and a box tells the size itself.
        is_told = 2 * accumulate(col, sizes > 0, model.n) > np.bincount(col, minlength=model.n)
        room = np.minimum(centre - model.box.lower, model.box.upper - centre)
        is_distant = is_told & (abs(centre) > _DISTANT * spread) & (room > abs(centre))
        if not is_distant.any():
            return None
        scale = np.where(np.isnan(spread), units, spread)
    return centre * is_distant, scale


def _angles(level: _Level) -> Array:
    """The inputs of functions such as sin and exp, whose natural size is 1."""
    found = np.zeros(level.inputs.size, dtype=bool)
    for operation, inputs, _, _ in level.active:
        found[inputs] = operation.is_dimensionless
    return found
