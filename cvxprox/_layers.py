"""A solve as a differentiable function of arrays, for the layers of PyTorch and JAX."""

from __future__ import annotations

import threading
from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from . import _cvxpy
from ._errors import ModelError, quote
from ._linalg.sparse import Array
from ._results.result import Result
from ._run.options import Options
from ._run.solve import solve
from ._tape.forms import dense

_lock = threading.RLock()  # a solve uses its problem's own Parameters and variables


class Solves:
    """Maps the values of `parameters`, each with or without a leading batch axis, to `outputs`."""

    def __init__(
        self,
        problem: cp.Problem,
        parameters: Sequence[cp.Parameter],
        outputs: Sequence[Any],
        options: dict[str, Any],
    ) -> None:
        if not isinstance(problem, cp.Problem):
            raise ModelError(f"A Layer needs a cp.Problem, not {quote(problem)}.")
        self.problem, self.parameters, self.outputs = problem, list(parameters), list(outputs)
        known = {parameter.id for parameter in problem.parameters()}
        for parameter in self.parameters:
            if not (isinstance(parameter, cp.Parameter) and parameter.id in known):
                raise ModelError(f"{quote(parameter)} is not a Parameter of the problem.")
        self.shapes = [self._shape(output) for output in self.outputs]
        Options.of(**options)
        # The start of a nonconvex model picks its answer, so each item has the same one.
        self._is_warm = problem.is_dcp() and options.get("warm_start", True)
        self.options = options | {"warm_start": self._is_warm}
        self._start = [(v, _cvxpy.stored_value(v)) for v in problem.variables()]

    def _shape(self, output: Any) -> tuple[int, ...]:
        if output is self.problem.objective:
            return ()
        if any(output is own for own in self.problem.constraints):
            if len(output.dual_variables) == 1:
                return output.shape
        elif isinstance(output, cp.Expression) and output.is_real():
            return output.shape
        raise ModelError(
            f"An output must be a real expression, a constraint of the problem that has one dual, "
            f"or `problem.objective`, and {quote(output)} is not."
        )

    def batch(self, shapes: Sequence[tuple[int, ...]]) -> tuple[int, ...]:
        """The leading axis of the outputs for arguments of these shapes, or ()."""
        if len(shapes) != len(self.parameters):
            raise ModelError(f"The layer takes {len(self.parameters)} arrays, not {len(shapes)}.")
        sizes = set()
        for parameter, shape in zip(self.parameters, map(tuple, shapes), strict=True):
            if shape != parameter.shape:
                if shape[1:] != parameter.shape or not shape:
                    raise ModelError(
                        f"{parameter.name()} needs the shape {parameter.shape}, with or without a "
                        f"leading batch axis, and not {shape}."
                    )
                sizes.add(shape[0])
        if len(sizes) > 1:
            raise ModelError(f"The batches have different sizes, {sorted(sizes)}. Give them one.")
        return tuple(sizes)

    def forward(self, arrays: Sequence[Array]) -> tuple[list[Array], list[Result]]:
        """The outputs, and for each item the Result that holds its derivatives."""
        batch = self.batch([array.shape for array in arrays])
        outputs, results = [np.empty(batch + shape) for shape in self.shapes], []
        with _lock, _cvxpy.holding([(p, _cvxpy.stored_value(p)) for p in self.parameters]):
            for item in np.ndindex(batch):
                results.append(result := self._solved(arrays, item))
                for array, output in zip(outputs, self.outputs, strict=True):
                    is_dual = isinstance(output, cp.Constraint)
                    value = result.dual(output) if is_dual else output.value
                    array[item] = np.reshape(dense(value), array[item].shape)
        return outputs, results

    def _solved(self, arrays: Sequence[Array], item: tuple[int, ...]) -> Result:
        name = f"Item {item[0]} of the batch" if item else "The problem"
        for parameter, array in zip(self.parameters, arrays, strict=True):
            try:
                value = _cvxpy.validated(parameter, array[item[: array.ndim - parameter.ndim]])
            except ValueError as error:
                raise ModelError(f"{name} does not fit {parameter.name()}: {error}") from error
            _cvxpy.store_value(parameter, value)
        for variable, value in () if self._is_warm else self._start:
            _cvxpy.store_value(variable, value)
        result = solve(self.problem, **self.options)
        if result.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            raise cp.SolverError(f"{name} ended as {result.status}. {result.message}")
        return result

    def backward(
        self, shapes: Sequence[tuple[int, ...]], results: Sequence[Result], weights: Sequence[Array]
    ) -> list[Array]:
        """For arguments of these shapes, the gradients of the outputs' sum with these weights."""
        gradients = [np.zeros(shape) for shape in shapes]
        for item, result in zip(np.ndindex(self.batch(shapes)), results, strict=True):
            weighted = [
                (o, w[item]) for o, w in zip(self.outputs, weights, strict=True) if w[item].any()
            ]
            assert result._derivatives
            with _lock, result._derivatives.answering():
                found = result._derivatives.finite_gradients(weighted, self.parameters)
            for total, parameter, own in zip(gradients, self.parameters, found, strict=True):
                total[item[: total.ndim - parameter.ndim]] += own
        return gradients
