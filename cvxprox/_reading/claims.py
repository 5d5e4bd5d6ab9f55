"""Where the signs and curvatures that CVXPY gives its atoms do not hold.

It takes every power for nonnegative, though (-2)**3 is not, and it tests a matrix for being
semidefinite to an absolute tolerance. Such a term is replaced by one that claims only what is true.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.elementwise.power import Power
from cvxpy.atoms.matrix_frac import MatrixFrac
from cvxpy.atoms.quad_form import QuadForm
from cvxpy.transforms.partial_optimize import PartialProblem

from .._tape.forms import dense

# Their signs hold inside a domain, which nothing imposes on arguments that are constant.
SIGNED_IN_DOMAIN = (
    *(Power, MatrixFrac, cp.quad_over_lin, cp.tr_inv, cp.condition_number),
    *(cp.one_minus_pos, cp.eye_minus_inv, cp.cumprod, cp.sign),
)
_SMALL_MATRIX = 1e-2  # from here on CVXPY's 1e-10 on an eigenvalue is more than 1e-8 of the matrix


def has_its_sign(constant: cp.Expression) -> bool:
    value = np.real(dense(constant.value))
    return not (
        (constant.is_nonneg() and (value < 0).any()) or (constant.is_nonpos() and (value > 0).any())
    )


def unsigned(constant: cp.Expression) -> cp.Expression:
    if not constant.parameters():
        return cp.Constant(constant.value)
    return cp.CallbackParam(lambda: constant.value, constant.shape, name=constant.name())


def is_small(form: QuadForm) -> bool:
    matrix = form.args[1]
    return isinstance(matrix, cp.Constant) and 0 < abs(matrix.value).max() < _SMALL_MATRIX


def normalised(form: QuadForm) -> cp.Expression:
    vector, matrix = form.args[0], form.args[1].value
    size = abs(matrix).max()
    return size * QuadForm(vector, cp.Constant((matrix + matrix.conj().T) / (2 * size)))


def corrected(root: Any, corrections: Mapping[int, Any], done: dict[int, Any]) -> Any:
    """`root` with each function of `corrections` applied to the node of that id."""
    if id(root) not in done:
        args = [] if isinstance(root, PartialProblem) else root.args
        fresh = [corrected(arg, corrections, done) for arg in args]
        node = root
        if any(new is not old for new, old in zip(fresh, args, strict=True)):
            node = (
                type(root)(fresh) if isinstance(root, cp.transforms.indicator) else root.copy(fresh)
            )
        done[id(root)] = corrections[id(root)](node) if id(root) in corrections else node
    return done[id(root)]
