"""The model's own scales at a solution, against which slacks, multipliers and steps are small."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._linalg.sparse import Array, Sparse, largest
from ..._model.program import Point
from ..tolerances import WEAK

_FAINTEST = 1e-7  # the least share of the largest terms that a coordinate's count for
_SHORTEST = 1e-2  # the same for the length of an auxiliary coordinate


class Scales(NamedTuple):
    """Those of rows are the same throughout a cone."""

    lengths: Array  # of a long step in each coordinate
    terms: Array  # how much the Lagrangian's terms change over that step
    norms: Array  # how much each row changes over it
    dual_weights: Array  # a multiplier of 1, against the other terms of the coordinates in its row
    is_steep: Array  # the coordinates at the edge of a domain, where curvature has no limit

    @classmethod
    def at(cls, point: Point, y: Array, jacobian: Sparse, hessian: Sparse) -> Scales:
        model, rows, pattern = point.model, point.model.rows, jacobian.pattern
        lengths = _lengths(point, jacobian.absolute())
        slopes = Sparse(pattern, abs(jacobian.values) * lengths[pattern.col])
        norms = rows.uniform(pattern.row_max(slopes.values))
        norms = np.where(norms > 0, norms, 1.0)
        edges = np.zeros(model.m)
        edges[model.domains] = (point.h >= -WEAK * norms)[model.domains]
        is_steep = slopes.transposed_times(edges) > 0
        bending = hessian.absolute().times(lengths * ~is_steep) * ~is_steep
        terms = (abs(point.gradient) + bending) * lengths
        terms += slopes.transposed_times(rows.uniform(abs(y)))
        terms[model.slacks] = 0.0
        most = largest(terms) or 1.0
        terms = np.maximum(terms, _FAINTEST * most)
        weights = rows.uniform(pattern.row_max(slopes.values / terms[pattern.col]))
        return cls(lengths, terms, norms, np.where(weights > 0, weights, 1 / most), is_steep)


def _lengths(point: Point, jacobian: Sparse) -> Array:
    """An auxiliary coordinate is no shorter than its rows suggest, however close to 0 it is."""
    model, lengths, (pattern, slopes) = point.model, point.lengths, jacobian
    if model.n == model.variables:
        return lengths
    own = pattern.col < model.variables
    norms = pattern.row_max(slopes * lengths[pattern.col] * own)[pattern.row]
    telling = np.flatnonzero(~own & (norms * slopes > 0))
    steepest = np.zeros(model.n)
    np.maximum.at(steepest, pattern.col[telling], slopes[telling] / norms[telling])
    return np.maximum(lengths, np.where(steepest > 0, _SHORTEST / steepest, 0.0))
