"""The data of a step's subproblem, and the scaling in which it is solved."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._cones import Rows
from .._linalg.sparse import Array, Sparse, accumulate, largest
from .._model.infinite import ABSENT
from .._model.program import Point
from .._model.units import rounded

_FAR = 100.0  # a row is scaled so that its value is at most this
_NEARLY = 0.99  # of an infinite bound is what a point of ordinary size leaves of its gap
_KEPT = 0.05  # the most of its distance to a domain's edge that a step has to leave


class Step(NamedTuple):
    d: Array
    y: Array
    exact: bool = True  # whether it solves the subproblem that was asked


class Quadratic(NamedTuple):
    """Find d and y with  H d + g + J'y = 0,  and  h + J d - W (y - anchor)  in -K, normal to y.

    Where the inverse penalty W is 0 a row is a constraint. Elsewhere it is as in the method of
    multipliers, with step 1 / W and multipliers `anchor`. For a symmetric H these are the
    optimality conditions of minimising g'd + d'H d / 2 plus those penalties.
    """

    hessian: Sparse
    gradient: Array
    jacobian: Sparse
    h: Array
    rows: Rows
    anchor: Array
    inverse_penalty: Array
    symmetric: bool = True

    @classmethod
    def at(cls, point: Point, y: Array) -> Quadratic:
        """The second-order model at a point, with every row a constraint."""
        model = point.model
        data = (point.hessian(y), point.gradient, point.jacobian, point.h)
        return cls(*data, model.rows, y, np.zeros(model.m), model.operator is None)

    @property
    def offsets(self) -> Array:
        """The rows' values at d = 0 and y = 0."""
        return self.h + self.inverse_penalty * self.anchor

    def value_of_rows(self, step: Step) -> Array:
        return self.h + self.jacobian.times(step.d) - self.inverse_penalty * (step.y - self.anchor)

    def shifted_multipliers(self, step: Step) -> Array:
        """The v whose face a step is on. A row with a multiplier is presumed active."""
        return (1 if self.rows.cones else 100) * step.y + self.value_of_rows(step)

    def cleaned(self, step: Step) -> Step:
        """Without the small multipliers that an interior-point method leaves on inactive rows."""
        return Step(step.d, step.y * (~self.rows.inequality | (step.y > -self.value_of_rows(step))))

    def short_of(self, interior: Array, share: float) -> Quadratic:
        """With the rows `interior` moved, so that a step leaves `share` of their slack."""
        if not len(interior):
            return self
        h = self.h.copy()
        h[interior] -= min(share, _KEPT) * np.minimum(h[interior], 0)
        return self._replace(h=h)


class Scaling(NamedTuple):
    """The scaled subproblem has the step d / col, the rows row * h and the objective f / size."""

    col: Array
    row: Array
    size: float

    @classmethod
    def of(cls, qp: Quadratic, lengths: Array, size: float) -> Scaling:
        """Coordinates in units of `lengths`, or less where they curve; rows of norm 1."""
        hessian, jacobian = qp.hessian, qp.jacobian
        curvature = abs(hessian.values[hessian.pattern.diagonal]) * (lengths * lengths / size)
        col = lengths / np.sqrt(np.maximum(curvature, 1.0))
        norms = jacobian.pattern.row_max(abs(jacobian.values) * col[jacobian.pattern.col])
        norms = qp.rows.uniform(np.maximum(norms, qp.h * qp.rows.inequality / -_FAR))
        return cls(col, 1 / np.where(norms > 1e-150, norms, 1.0), size)

    @classmethod
    def natural(cls, qp: Quadratic, units: Array) -> Scaling:
        """Coordinates, rows and objective in their units. Sizes near 1 stay as they are."""
        hessian, jacobian = qp.hessian.absolute(), qp.jacobian
        norms = jacobian.pattern.row_max(abs(jacobian.values) * units[jacobian.pattern.col])
        size = largest((abs(qp.gradient) + hessian.times(units)) * units)
        return cls(units, 1 / rounded(qp.rows.uniform(norms)), float(rounded(size)))

    @property
    def is_identity(self) -> bool:
        return bool(self.size == 1 and (self.col == 1).all() and (self.row == 1).all())

    @classmethod
    def equilibrating(cls, qp: Quadratic, rounds: int = 3) -> Scaling:
        """Ruiz's scaling of the KKT matrix, after which the gradient has about norm 1."""
        hessian, jacobian = qp.hessian.absolute(), qp.jacobian.absolute()
        n, (m, _) = len(qp.gradient), jacobian.pattern.shape
        col, row = np.ones(n), np.ones(m)
        size = max(largest(abs(qp.gradient)), largest(hessian.values)) or 1.0
        for _ in range(rounds):
            curved, linear = hessian.scaled(col / size, col), jacobian.scaled(row, col)
            squares = linear.values**2
            across = accumulate(linear.pattern.col, squares, n)
            across = np.maximum(across, curved.pattern.row_max(curved.values) ** 2)
            along = qp.rows.uniform(accumulate(linear.pattern.row, squares, m))
            col /= np.where(across, across, 1.0) ** 0.25
            row /= np.where(along, along, 1.0) ** 0.25
        return cls(col, row, size)

    def within_reach(self, point: Point) -> Scaling:
        """Keeps a nonlinear row whose gradient vanishes from being scaled up without limit."""
        model = point.model
        seen = np.minimum(point.program.sizes.rows, _FAR**2 / self.row)
        least = np.maximum(abs(point.violation), seen) / _FAR
        far = model.rows.uniform(least * self.row * ~model.linear)
        return self._replace(row=self.row / np.maximum(far, 1.0))

    def apply(self, qp: Quadratic) -> Quadratic:
        col, row, size = self
        return Quadratic(
            qp.hessian.scaled(col / size, col),
            qp.gradient * col / size,
            qp.jacobian.scaled(row, col),
            qp.h * row,
            qp.rows,
            qp.anchor / (row * size),
            qp.inverse_penalty,
            qp.symmetric,
        )

    def undo(self, step: Step) -> Step:
        return Step(step.d * self.col, step.y * self.row * self.size, step.exact)


def only_rows(qp: Quadratic, used: Array | bool = True) -> Quadratic:
    """The subproblem with its other rows, and any infinite bounds, made trivially true."""
    kept = used & ~(qp.rows.inequality & (qp.h < -_NEARLY * ABSENT))
    if kept.all():
        return qp
    pattern, values = qp.jacobian
    jacobian = Sparse(pattern, np.where(kept[pattern.row], values, 0.0))
    return qp._replace(jacobian=jacobian, h=np.where(kept, qp.h, -1.0 * qp.rows.inequality))
