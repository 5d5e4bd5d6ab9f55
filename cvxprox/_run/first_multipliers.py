"""Reads the option `multipliers` into the multipliers of a model's rows."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np

from .._errors import ModelError, quote
from .._linalg.sparse import Array
from .._model.model import Model
from .._reading.constraints import Dual
from .._verdict.tolerances import INACCURATE


def first_multipliers(model: Model, given: Mapping[cp.Constraint, Any], y: Array | None) -> Array:
    """y, or zeros, with the values that were given in the shapes and signs of `dual_value`."""
    y = np.zeros(model.m) if y is None else y.copy()
    for constraint, value in given.items():
        duals = _duals(model, constraint)
        parts = [value] if len(duals) == 1 else value
        if not isinstance(parts, (list, tuple)) or len(parts) != len(duals):
            raise ModelError(
                f"`multipliers` needs a list of {len(duals)} arrays for {quote(constraint)}, like "
                "its `dual_value`."
            )
        own = np.zeros(model.m)
        for dual, part in zip(duals, parts, strict=True):
            y[dual.rows] = own[dual.rows] = _shaped(part, dual, constraint) / dual.factor
        is_whole = not isinstance(constraint, cp.PowConeND)  # whose chain has rows without a dual
        if is_whole and abs(model.rows.project(own) - own).max() > INACCURATE * abs(own).max():
            raise ModelError(
                f"`multipliers` has a value for {quote(constraint)} that no `dual_value` of it "
                "could have. That of an inequality is 0 or more, and that of a cone is in its dual."
            )
    return model.rows.project(y)


def _duals(model: Model, constraint: cp.Constraint) -> list[Dual]:
    if not any(constraint.id == own.id for own in model.source.user_constraints):
        raise ModelError(f"`multipliers` names {quote(constraint)}, which is not in the problem.")
    if any(arg.is_complex() for arg in constraint.args):
        raise ModelError(
            f"`multipliers` cannot take the complex constraint {quote(constraint)}. State its real "
            "and imaginary parts as two."
        )
    if not model.duals.get(constraint.id):
        raise ModelError(f"`multipliers` names {quote(constraint)}, which has none. Leave it out.")
    return model.duals[constraint.id]


def _shaped(value: Any, dual: Dual, constraint: cp.Constraint) -> Array:
    shape = np.shape(dual.rows)
    wanted = f"`multipliers` needs finite numbers of the shape {shape} for {quote(constraint)}"
    try:
        array = np.asarray(value, dtype=float)
    except (TypeError, ValueError) as error:
        raise ModelError(f"{wanted}: {error}") from error
    fits = array.size == 1 or array.squeeze().shape == np.squeeze(dual.rows).shape
    if not (fits and np.isfinite(array).all()):
        raise ModelError(f"{wanted}, not {quote(value)}.")
    return np.full(shape, array.item()) if array.size == 1 else array.reshape(shape)
