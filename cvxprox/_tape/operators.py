"""The map F of a variational inequality, as a function of the coordinates z."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._errors import ModelError
from .._linalg.sparse import Array, Pattern, Sparse, accumulate, largest
from .forms import Form
from .tape import Trace

_FINEST, _DIFFERENCE = 1e-11, 1e-7  # relative steps of a forward difference
_OF_GAP = 1e-4  # the same, relative to the gap to a bound


class Operator:
    """F and its Jacobian. `outputs` are put on the tape, from row `first` on."""

    outputs: Sequence[Form] = ()
    first = 0
    affine = False
    complaint = ""  # about the last point at which F failed

    def value(self, trace: Trace) -> Array:
        raise NotImplementedError

    def jacobian(self, trace: Trace, box: tuple[Array, Array]) -> Sparse:
        raise NotImplementedError


class TapeOperator(Operator):
    """F given by expressions. Entry k of `form` acts on the coordinate targets[k]."""

    def __init__(self, form: Form, targets: Array) -> None:
        self.outputs, self.targets = [form], targets
        self.affine = form.degree <= 1
        self._plan: tuple[slice, Pattern, Array] | None = None

    def value(self, trace: Trace) -> Array:
        return accumulate(self.targets, trace.outputs[self.first :], len(trace.z))

    def jacobian(self, trace: Trace, box: tuple[Array, Array]) -> Sparse:
        if self._plan is None:
            own, part = trace.tape.outputs.pattern.rows(self.first, len(trace.outputs))
            self._plan = (part, *Pattern.of(self.targets[own.row], own.col, (len(trace.z),) * 2))
        part, pattern, landing = self._plan
        return Sparse(pattern, accumulate(landing, trace.jacobian[part], len(pattern)))


class GameOperator(Operator):
    """Each player's gradient in that player's own coordinates; owner[j] controls coordinate j."""

    def __init__(self, costs: Sequence[Form], owner: Array) -> None:
        self.outputs, self._owner = costs, owner
        self.affine = all(cost.degree <= 2 for cost in costs)

    def value(self, trace: Trace) -> Array:
        gradients, part = trace.tape.outputs.pattern.rows(self.first, len(trace.outputs))
        own = self.owners(len(trace.z))[gradients.col] == gradients.row
        return accumulate(gradients.col[own], trace.jacobian[part][own], len(trace.z))

    def jacobian(self, trace: Trace, box: tuple[Array, Array]) -> Sparse:
        pattern = trace.tape.curvature.pattern
        owners, values = self.owners(len(trace.z))[pattern.row], np.zeros(len(pattern))
        for player in range(len(self.outputs)):
            weights = np.zeros(len(trace.outputs))
            weights[self.first + player] = 1.0
            values = np.where(owners == player, trace.hessian(weights).values, values)
        return Sparse(pattern, values)

    def own_curvature(self, trace: Trace) -> Sparse:
        """Each player's Hessian in that player's own coordinates, as blocks of one matrix."""
        pattern, values = self.jacobian(trace, (trace.z, trace.z))
        owners = self.owners(len(trace.z))
        return Sparse(pattern, values * (owners[pattern.row] == owners[pattern.col]))

    def owners(self, n: int) -> Array:
        return np.pad(self._owner, (0, n - len(self._owner)), constant_values=-1)


class FunctionOperator(Operator):
    """F given by a function of the flat vector z[sources], with or without its `derivative`."""

    def __init__(
        self,
        function: Callable[[Array], Array],
        derivative: Callable[[Array], Any] | None,
        sources: Array,
    ) -> None:
        self._function, self._derivative, self._sources = function, derivative, sources
        self.has_derivative = derivative is not None
        self._last: Pattern | None = None
        self._last_x = np.full(len(sources), np.inf)

    def value(self, trace: Trace) -> Array:
        return accumulate(self._sources, self._call(trace.z[self._sources]), len(trace.z))

    def jacobian(self, trace: Trace, box: tuple[Array, Array]) -> Sparse:
        x, sources = trace.z[self._sources], self._sources
        if self._derivative is None:
            units = 1.0 if trace.units is None else trace.units[sources]
            matrix = self._differences(x, units, box[0][sources], box[1][sources])
        else:
            matrix = self._derivative(x)
            matrix = matrix if sp.issparse(matrix) else np.atleast_2d(matrix)
            if matrix.shape != (len(x), len(x)):
                raise ModelError(
                    f"`jacobian` returned the shape {matrix.shape}, but x has {len(x)} entries. "
                    "Return the square matrix whose row i is the gradient of entry i of F."
                )
        entries = sp.coo_array(matrix, dtype=float)
        shape = (len(trace.z),) * 2
        pattern, values = Sparse.of(sources[entries.row], sources[entries.col], entries.data, shape)
        last = self._last  # the same pattern object keeps the plans made for it
        if last is None or not np.array_equal([last.row, last.col], [pattern.row, pattern.col]):
            last = self._last = pattern
        return Sparse(last, values)

    def _call(self, x: Array) -> Array:
        try:
            return self._function(x)
        except ModelError:
            raise
        except (ArithmeticError, ValueError) as error:  # as math.log raises outside its domain
            self.complaint = f" It raised {error!r}."
            return np.full(len(x), np.nan)

    def _differences(self, x: Array, units: Any, lower: Array, upper: Array) -> sp.csc_array:
        """One column at a time, stepping towards the inside of the box and of F's domain."""
        base = self._call(x)
        # Differences shrink with the moves, or they would straddle a kink near the solution.
        lengths = np.maximum(units, abs(x))
        move, self._last_x = largest(abs(x - self._last_x) / lengths), x
        share = np.clip(move / 10, _FINEST, _DIFFERENCE) if move > 0 else _DIFFERENCE
        steps = share * lengths * np.where(upper - x >= x - lower, 1, -1)
        # Next to a bound F may have a pole, which only a far shorter step can resolve.
        short = np.copysign(_OF_GAP * np.minimum(upper - x, x - lower), steps)
        rows, values = [], []
        for j, size in enumerate(steps):
            for step in (short[j], size, -size)[not 0 < abs(short[j]) < abs(size) :]:
                moved = x.copy()
                moved[j] += step
                change = self._call(moved) - base
                column = change / (moved[j] - x[j])
                is_clear = abs(step) == abs(size) or abs(change[j]) > _DIFFERENCE * abs(base[j])
                if is_clear and np.isfinite(column).all():
                    break
            column[~np.isfinite(column)] = 0.0
            rows.append(column.nonzero()[0])
            values.append(column[rows[-1]])
        pointers = np.cumsum([0, *map(len, rows)])
        return sp.csc_array((np.concatenate(values), np.concatenate(rows), pointers), (len(x),) * 2)
