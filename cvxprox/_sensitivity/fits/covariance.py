"""The covariance of fitted values: the inverse of the information on the active face."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..._cones.second_order import SecondOrder
from ..._errors import ModelError
from ..._linalg.sparse import Adder, Array, Sparse, accumulate
from ..._model.model import Model
from ..._reading.survey import Survey
from .. import names
from ..conditions.face import Face, of_cones, some_rows
from ..expressions import Linearised
from ..parameters import Layout
from .squares import Squares, as_squares


class Information:
    """For a likelihood, the Hessian of the Lagrangian. For squares, Gauss and Newton's J'WJ.

    The leading block of the inverse of [[information, A'], [A, 0]] is Z (Z' information Z)^-1 Z',
    for any basis Z of the face.
    """

    def __init__(self, face: Face, layout: Layout) -> None:
        model = face.model
        if model.operator:
            raise ModelError("A variational inequality fits no data, so it has no covariance.")
        self.doubts: list[str] = []
        self.directions, self.variance = face.directions, 1.0  # of a residual of weight 1
        if face.weak.any():
            self.doubts.append(
                f"{names.rows(model, face.weak)} is active with a multiplier of zero. The "
                "covariance is that of the fit without it."
            )
        if (squares := as_squares(model.source)) is not None:
            self._gauss_newton(face, layout, squares)
            return
        self.system = face.system
        if (kinks := _kinks(face)).any():
            self.doubts.append(
                f"The log-likelihood has no Hessian, as the fit is at {names.rows(model, kinks)}. "
                "That is held like a constraint, which understates the errors."
            )

    def _gauss_newton(self, face: Face, layout: Layout, squares: list[Squares]) -> None:
        """Constraints are linearised like the residuals, so their curvature is left out too."""
        model, normals = face.model, face.normals
        residuals = Linearised([term.residual for term in squares], face.point, layout)
        weights = sp.block_diag([term.weights for term in squares], format="csr")
        jacobian = residuals.matrix[:, : model.n]
        information = jacobian.T @ (weights @ jacobian)
        kept = np.flatnonzero(~of_cones(normals, _objective_rows(model)))
        self.directions = some_rows(normals, kept)
        with_diagonal = Adder()(Sparse.zeros(face.hessian.pattern), Sparse.from_scipy(information))
        diagonal = information.diagonal()
        self.system = face.factored(with_diagonal, self.directions, np.zeros(len(kept)), diagonal)
        fitted = model.n - len(kept)
        if self.system.is_singular:  # the trace of the hat matrix
            rows = enumerate(_rows(sp.csr_array(information)))
            fitted = round(sum(self._solve(row)[j] for j, row in rows if diagonal[j]))
        freedom = np.count_nonzero(weights.diagonal()) - fitted
        total = residuals.value @ (weights @ residuals.value)
        self.variance = total / freedom if freedom > 0 else np.inf

    def covariance(self, jacobian: Any) -> Array:
        """Of the values whose changes are `jacobian` times dz, for a `variance` of 1."""
        used, block = self._block(jacobian)
        if block is None:
            matrix = np.array([jacobian @ self._solve(row) for row in _rows(jacobian)])
        else:
            matrix = jacobian[:, used] @ (jacobian[:, used] @ block).T
        return (matrix + matrix.T) / 2

    def variances(self, jacobian: Any) -> Array:
        """Its diagonal."""
        used, block = self._block(jacobian)
        if block is None:
            return np.array([row @ self._solve(row) for row in _rows(jacobian)])
        return (jacobian[:, used] * (jacobian[:, used] @ block)).sum(axis=1)

    def _block(self, jacobian: Any) -> tuple[Array, Array | None]:
        """The coordinates that matter, and their covariance if they are fewer than the values."""
        used = np.unique(jacobian.indices)
        if len(used) >= jacobian.shape[0]:
            return used, None
        columns = [self._solve(np.eye(1, self.system.n, j)[0])[used] for j in used]
        return used, np.reshape(columns, (len(used),) * 2)

    def _solve(self, right: Array) -> Array:
        system = self.system
        return system.solve(np.pad(right, (0, len(system.scale) - system.n)))[: system.n]


def _rows(matrix: Any) -> Iterator[Array]:
    for first, stop in pairwise(matrix.indptr):
        yield accumulate(matrix.indices[first:stop], matrix.data[first:stop], matrix.shape[1])


def _objective_rows(model: Model) -> Array:
    """Which rows state atoms that only the objective has, other than their domains."""
    source = model.source
    atoms = {id(atom) for atom in Survey([source.objective.expr]).nonlinear}
    atoms -= {id(atom) for atom in Survey(source.constraints).nonlinear}
    is_own = np.array([id(origin) in atoms for origin in model.origins], dtype=bool)
    rows = is_own.repeat(np.diff([*model.firsts, model.m]).astype(np.intp))
    rows[model.domains] = False
    return rows


def _kinks(face: Face) -> Array:
    """The objective's rows where several pieces of a maximum meet, or a norm is at its tip."""
    model, pattern = face.model, face.model.jacobian
    normals = face.normals.absolute().transposed_times(np.ones(len(face.inverse_penalty)))
    rows = np.flatnonzero(_objective_rows(model) & (normals > 0) & (pattern.counts > 0))
    pieces = rows[model.rows.inequality[rows]]
    tops = pattern.col[pattern.pointers[pieces + 1] - 1]  # an epigraph variable is made last
    kinks = np.zeros(model.m, dtype=bool)
    kinks[pieces] = (np.bincount(tops)[tops] > 1) & (tops >= model.variables)
    for cone in (cone for cone in model.rows.cones if isinstance(cone, SecondOrder)):
        is_tip = np.logical_and.reduceat(normals[cone.rows] == 1, cone.heads)
        kinks[cone.rows] = is_tip[cone.owner] & np.isin(cone.rows, rows)
    return kinks
