"""What is said of a point that is not quite a solution."""

from __future__ import annotations

from dataclasses import astuple

import numpy as np

from .._linalg.sparse import Array, largest
from .._model import blame
from .._model.program import Point
from .residuals import Iterate
from .tolerances import INACCURATE


def nearly(last: Iterate, tol: float) -> str:
    if last.violation_gain > max(tol, last.residuals.largest):
        return (
            f"The KKT residuals are within {last.residuals.largest:.1e}, but the multipliers are "
            f"so large that the value may be off by a share of {last.violation_gain:.0e}. The "
            "active constraints are probably degenerate here; restate them if that matters."
        )
    return (
        f"Progress stopped at KKT residuals of {last.residuals.largest:.1e}. {obstacle(last)} "
        f"Loosen `tol` from {tol:g} if that is accurate enough."
    )


def obstacle(last: Iterate) -> str:
    """The variable or constraint that keeps a point from being a solution, and its size."""
    point, model, measures = last.point, last.point.model, last.measures
    if not len(measures.by_coordinate):
        return "The model has no finite derivatives here."
    primal, dual, complementarity = astuple(last.residuals)
    if last.residuals.largest <= INACCURATE:
        judgement, moves, _ = last.found
        if objection := judgement.objection:
            return objection.text.format(sized(point, objection.shares))
        if INACCURATE < largest(moves) < np.inf:
            return (
                f"The model hardly determines {sized(point, moves)}, which a Newton step would "
                f"still move by a share of {largest(moves):.0e}."
            )
    if dual >= max(primal, complementarity) or not model.m:
        return f"The largest error is in the slope along {sized(point, measures.by_coordinate)}."
    shares = measures.by_row if primal >= complementarity else np.nan_to_num(abs(last.y * point.h))
    row = int(shares.argmax())
    terms = point.jacobian.absolute().times(abs(point.z))[row]
    return (
        f"The largest error is in {blame.rows(model, np.eye(1, model.m, row)[0])}, whose sides "
        f"differ by {abs(point.h[row]):.0e} among terms of size {terms:.0e}."
    )


def sized(point: Point, shares: Array) -> str:
    """The user's variable with the largest share, and the size of that entry."""
    model = point.model
    if not model.variables:
        return "an auxiliary variable"
    j = int(shares[: model.variables].argmax())
    name = blame.variables(model, np.eye(1, model.n, j)[0])
    return f"{name} (an entry of size {abs(point.z[j]):.0e})"
