"""The exact derivative of the Lagrangian's gradient, where the engines make do with a model."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from ..._linalg.sparse import Adder, Array, Sparse
from ..._model.program import Point
from ..._tape.operators import FunctionOperator
from ..._tape.tape import Trace
from ..differences import derivative
from ..tolerances import DIFFERENCE


def lagrangian_hessian(point: Point, y: Array) -> Sparse:
    """For a variational inequality it includes the Jacobian of F."""
    operator = point.model.operator
    hessian = point.trace.hessian(point.weights(y), exact=True)
    if isinstance(operator, FunctionOperator) and not operator.has_derivative:
        hessian = Adder()(hessian, _by_differences(point, operator))
    elif operator:
        hessian = Adder()(hessian, operator.jacobian(point.trace, (point.z, point.z)))
    # A curvature is infinite only on the edge of a domain, whose row holds the coordinate.
    return Sparse(hessian.pattern, np.where(np.isfinite(hessian.values), hessian.values, 0.0))


def _by_differences(point: Point, operator: FunctionOperator) -> Sparse:
    """Of second order, unlike those that are good enough for a step."""
    model, columns = point.model, []
    for j, step in enumerate(DIFFERENCE * point.lengths):

        def moved(t: float, j: int = j) -> Array:
            z = point.z.copy()
            z[j] += t
            return operator.value(Trace(model.tape, point.trace.slots, z))

        column = derivative(moved, step) if j < model.variables else np.zeros(model.n)
        columns.append(sp.csc_array(column[:, None]))
    return Sparse.from_scipy(sp.hstack(columns))
