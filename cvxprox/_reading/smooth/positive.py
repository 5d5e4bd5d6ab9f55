"""Rules for the functions of positive matrices that geometric programs have."""

from typing import Any

import cvxpy as cp
import numpy as np
from scipy.linalg import eig

from ..._linalg.sparse import Array
from ..._tape import operations as ops
from ..._tape.forms import ROUNDING, Form
from ...atoms import function
from ..opaque import opaque
from ..reader import Reader
from .scalar import SMOOTH, keep_positive


@SMOOTH(cp.gmatmul)
def _geometric_product(reader: Reader, atom: Any, polarity: int) -> Form:
    base = atom.args[0]
    logs = reader.builder.apply(ops.Log, keep_positive(reader, atom, 0, reader.read(base)))
    return reader.read(cp.exp(atom.A @ reader.bind(cp.Variable(base.shape), logs)))


@SMOOTH(cp.eye_minus_inv)
def _eye_minus_inv(reader: Reader, atom: Any, polarity: int) -> Form:
    matrix = atom.args[0]
    keep_positive(reader, atom, 0, reader.read(matrix), steep=False)
    reader.builder.domain(-_radius(reader, matrix) + 1.0, atom, steep=True)
    inverse = function(
        _inverse, matrix, jacobian=_inverse_jacobian, hessian=_inverse_hessian, shape=atom.shape
    )
    return reader.read(inverse)


@SMOOTH(cp.pf_eigenvalue)
def _pf_eigenvalue(reader: Reader, atom: Any, polarity: int) -> Form:
    if reader.sign(atom.args[0]) > 0:
        return _radius(reader, atom.args[0])
    return opaque(reader, atom, polarity)  # the largest eigenvalue may be complex


def _radius(reader: Reader, matrix: cp.Expression) -> Form:
    root = function(_root, matrix, jacobian=_root_gradient, hessian=_root_hessian, shape=())
    return reader.read(root)


def _inverse(x: Array) -> Array:
    """The sum of the powers of X, where that converges."""
    return np.linalg.inv(np.eye(len(x)) - x) if _root(x) < 1 - ROUNDING else np.nan * x


def _inverse_jacobian(x: Array) -> Array:
    return np.einsum("ai,jb->abij", y := _inverse(x), y)


def _inverse_hessian(x: Array, weights: Array) -> Array:
    y = _inverse(x)
    return _symmetrised(np.einsum("il,jk->ijkl", y.T @ weights @ y.T, y))


def _perron(x: Array) -> tuple[float, Array]:
    """The rightmost eigenvalue, and the projector v w' on its eigenvector."""
    if not np.isfinite(x).all():
        return np.nan, np.nan * x
    values, left, right = eig(x, left=True)
    k = values.real.argmax()
    v, w = right[:, k], left[:, k].conj()
    return values[k].real, (np.outer(v, w) / (w @ v)).real


def _root(x: Array) -> float:
    return _perron(x)[0]


def _root_gradient(x: Array) -> Array:
    return _perron(x)[1].T


def _root_hessian(x: Array, weight: float) -> Array:
    """By the reduced resolvent, which a root that is not simple does not have."""
    root, projector = _perron(x)
    try:
        resolvent = np.linalg.inv(root * (np.eye(len(x)) + projector) - x) - projector / root
    except np.linalg.LinAlgError:
        resolvent = 0 * x
    return weight * _symmetrised(np.einsum("li,jk->ijkl", projector, resolvent))


def _symmetrised(half: Array) -> Array:
    return half + half.transpose(2, 3, 0, 1)
