"""Checks a conic solver's claim that there is no solution."""

from __future__ import annotations

import numpy as np

from .._conic.quadratic import Quadratic
from .._linalg.sparse import Array, largest

_ALONE = 0.1  # the share of a pull that is left when nothing cancels it
_BALANCINGS = 300
_ROUNDING = 1e-14
_CERTAIN = 1e-6  # the error that a certificate may have, relative to what it shows


def proves_infeasible(qp: Quadratic, y: Array) -> bool:
    """Farkas: y in K* with J'y = 0 and h'y > 0 leaves no d with h + J d in -K."""
    if not np.isfinite(y).all():
        return False
    y = _balanced(qp, qp.rows.project(y))
    excess, h_size = float(qp.h @ y), float(abs(qp.h) @ abs(y))
    pull = largest(abs(qp.jacobian.transposed_times(y)))
    pull_size = largest(qp.jacobian.absolute().transposed_times(abs(y)))
    # No point within 1 / _CERTAIN times the constraints' own reach is feasible.
    reach = max(1.0, h_size / pull_size) if pull_size else 1.0
    return excess > 1e-12 * h_size and pull * reach <= _CERTAIN * excess


def _balanced(qp: Quadratic, y: Array) -> Array:
    """y without the rows whose pull on some coordinate nothing cancels.

    That pull may be tiny and still be all that a far-away feasible point needs. In a true
    certificate, such rows are only noise.
    """
    sizes, rows = qp.jacobian.absolute(), qp.rows
    for _ in range(_BALANCINGS):
        alone = abs(qp.jacobian.transposed_times(y)) > _ALONE * sizes.transposed_times(abs(y))
        dropped = (sizes.times(alone + 0.0) > 0) & (y != 0)
        if not dropped.any():
            break
        y = y * ~dropped
        # A cone that cannot do without an entry goes with it.
        outside = rows.uniform(abs(rows.project(y) - y)) > _ROUNDING * rows.uniform(abs(y))
        y = y * ~outside
    return y


def _unblocked(qp: Quadratic, d: Array) -> Array:
    """The same for a ray: d without the coordinates that a linear row stops, however small."""
    sizes = qp.jacobian.absolute()
    for _ in range(_BALANCINGS):
        excess = abs(qp.rows.project(qp.jacobian.times(d))) * ~qp.rows.curved
        blocking = excess > _ALONE * sizes.times(abs(d))
        if not blocking.any():
            break
        d = d * (sizes.transposed_times(blocking + 0.0) == 0)
    return d


def proves_unbounded(qp: Quadratic, d: Array) -> bool:
    """A direction of descent that meets no curvature and no constraint."""
    if not (np.isfinite(d).all() and (d := _unblocked(qp, d)).any()):
        return False
    d = d / largest(abs(d))
    descent = -float(qp.gradient @ d) / (largest(abs(qp.gradient)) or 1.0)
    norms = qp.rows.uniform(qp.jacobian.row_norms())
    blocked = abs(qp.rows.project(qp.jacobian.times(d))) / np.where(norms, norms, 1.0)
    curved = abs(qp.hessian.times(d)) / (largest(abs(qp.hessian.values)) or 1.0)
    return descent > 0 and max(largest(blocked), largest(curved)) <= _CERTAIN * descent
