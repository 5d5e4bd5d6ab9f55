"""The chain rule through stand-ins: coordinates that an equality of their own ties to others."""

from __future__ import annotations

import numpy as np
from scipy.sparse.linalg import spsolve_triangular

from ..._linalg.sparse import Array
from ..._model.program import Point


def chain_multipliers(point: Point, slope: Array) -> Array:
    """The y, on those equalities alone, for which slope + J'y has no part in any stand-in."""
    model, y = point.model, np.zeros(point.model.m)
    is_defining = np.array([origin is None for origin in model.origins], dtype=bool)
    rows = is_defining.repeat(np.diff([*model.firsts, model.m])).nonzero()[0]
    if len(rows):
        # A stand-in is made after what it stands for, so it ends its row.
        columns = model.jacobian.col[model.jacobian.pointers[rows + 1] - 1]
        triangle = point.jacobian.to_scipy()[rows][:, columns]
        triangle.indices, triangle.indptr = (
            a.astype(np.intc) for a in (triangle.indices, triangle.indptr)
        )
        y[rows] = spsolve_triangular(triangle.T, -slope[columns], lower=False)
    return y
