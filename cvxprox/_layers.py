"""A solve as a differentiable function of arrays, for the layers of PyTorch and JAX."""

from __future__ import annotations

import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from . import _cvxpy
from ._engines.shared.session import Memory
from ._errors import ModelError, quote
from ._linalg.sparse import Array
from ._results.result import Result
from ._run.cache import workspace_of
from ._run.dispatch import SOLVED, assign
from ._run.multistart import multistart
from ._run.one_run import solve_once
from ._run.options import Options
from ._sensitivity.derivatives import Derivatives
from ._tape.forms import dense

_lock = threading.RLock()  # a solve uses its problem's own Parameters and variables


class _Solved(NamedTuple):
    """An item from which another may start."""

    arguments: Array  # all their entries
    values: list[Any]  # of the variables
    memory: Memory | None


class Solves:
    """Maps the values of `parameters`, each with or without a leading batch axis, to `outputs`.

    An item's outputs depend on its own arguments alone. So only a convex model starts warm, and an
    item whose solution then turns out to be one of many is solved again from the first start.
    """

    def __init__(
        self,
        problem: cp.Problem,
        parameters: Sequence[cp.Parameter],
        outputs: Sequence[Any],
        options: dict[str, Any],
    ) -> None:
        if not isinstance(problem, cp.Problem):
            raise ModelError(f"A Layer needs a cp.Problem, not {quote(problem)}.")
        if not all(isinstance(given, (list, tuple)) for given in (parameters, outputs)):
            raise ModelError("`parameters` and `outputs` must be lists.")
        self.problem, self.parameters, self.outputs = problem, list(parameters), list(outputs)
        self._check_parameters()
        self.shapes = [self._shape(output) for output in self.outputs]
        self._options = Options.of(**options)
        self._is_warm = self._options.warm_start and problem.is_dcp()
        self._variables = problem.variables()
        self._start = [_cvxpy.stored_value(variable) for variable in self._variables]
        self._last_batch: list[_Solved | None] = []

    def __getstate__(self) -> tuple[dict[str, Any], int]:
        return {**vars(self), "_last_batch": []}, _cvxpy.next_id()

    def __setstate__(self, state: tuple[dict[str, Any], int]) -> None:
        vars(self).update(state[0])
        _cvxpy.reserve_ids(state[1])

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

    def forward(self, arrays: Sequence[Array]) -> tuple[list[Array], list[Derivatives]]:
        """The outputs, and each item's derivatives."""
        batch = self.batch([array.shape for array in arrays])
        if any(np.iscomplexobj(array) for array in arrays):
            raise ModelError("A Layer takes real arrays. Pass real and imaginary parts apart.")
        outputs, derivatives = [np.empty(batch + shape) for shape in self.shapes], []
        solved: list[_Solved | None] = []
        with self._borrowed():
            for number, item in enumerate(np.ndindex(batch)):
                neighbours = self._last_batch[number : number + 1] + solved[-1:]
                result, own = self._item(arrays, item, list(filter(None, neighbours)))
                assert result._derivatives
                derivatives.append(result._derivatives)
                solved.append(own)
                for array, output in zip(outputs, self.outputs, strict=True):
                    is_dual = isinstance(output, cp.Constraint)
                    value = result.dual(output) if is_dual else output.value
                    array[item] = np.reshape(dense(value), array[item].shape)
            self._last_batch = solved
        return outputs, derivatives

    def backward(
        self,
        shapes: Sequence[tuple[int, ...]],
        derivatives: Sequence[Derivatives],
        weights: Sequence[Array],
    ) -> list[Array]:
        """For arguments of these shapes, the gradients of the outputs' sum with these weights."""
        gradients = [np.zeros(shape) for shape in shapes]
        for item, own in zip(np.ndindex(self.batch(shapes)), derivatives, strict=True):
            pairs = zip(self.outputs, weights, strict=True)
            if weighted := [(output, w[item]) for output, w in pairs if w[item].any()]:
                with _lock, own.answering():
                    found = own.finite_gradients(weighted, self.parameters)
                for total, gradient in zip(gradients, found, strict=True):
                    total[item[: total.ndim - gradient.ndim]] += gradient
        return gradients

    def _check_parameters(self) -> None:
        unused = {parameter.id for parameter in self.problem.parameters()}
        for parameter in self.parameters:
            if not (isinstance(parameter, cp.Parameter) and parameter.id in unused):
                raise ModelError(
                    f"{quote(parameter)} is not a Parameter of the problem, or is listed twice."
                )
            if parameter.is_complex() or isinstance(parameter, cp.CallbackParam):
                raise ModelError(
                    f"{parameter.name()} is no plain real Parameter. Build it of such."
                )
            unused.remove(parameter.id)

    def _shape(self, output: Any) -> tuple[int, ...]:
        if output is self.problem.objective:
            return ()
        if any(output is own for own in self.problem.constraints):
            if len(output.dual_variables) == 1 and output.is_real():
                return output.shape
        elif isinstance(output, cp.Expression) and output.is_real():
            known = {leaf.id for leaf in (*self.problem.variables(), *self.problem.parameters())}
            if all(leaf.id in known for leaf in (*output.variables(), *output.parameters())):
                return output.shape
        raise ModelError(
            "An output must be a real expression in the problem's variables and Parameters, one of "
            f"its constraints with one real dual, or `problem.objective`. {quote(output)} is not."
        )

    @contextmanager
    def _borrowed(self) -> Iterator[None]:
        """The user's Parameters and variables get their values back."""
        leaves = (*self.parameters, *self._variables)
        with _lock, _cvxpy.holding([(leaf, _cvxpy.stored_value(leaf)) for leaf in leaves]):
            yield

    def _item(
        self, arrays: Sequence[Array], item: tuple[int, ...], neighbours: list[_Solved]
    ) -> tuple[Result, _Solved | None]:
        name = f"Item {item[0]} of the batch" if item else "The problem"
        own = [a[item[: a.ndim - p.ndim]] for p, a in zip(self.parameters, arrays, strict=True)]
        entries = np.concatenate([[], *map(np.ravel, own)])
        try:
            assign(self.parameters, list(map(_validated, self.parameters, own)))
            nearest = min(neighbours, key=lambda n: abs(n.arguments - entries).sum(), default=None)
            result = self._solve(nearest)
            is_unique = self._is_warm and self._is_unique(result)
            if nearest and not is_unique:
                result = self._solve(None)
        except ModelError as error:
            raise type(error)(f"{name}: {error}") from error
        if result.status not in SOLVED:
            raise cp.SolverError(f"{name} ended as {result.status}. {result.message}")
        if not is_unique:
            return result, None
        values = [_cvxpy.stored_value(variable) for variable in self._variables]
        return result, _Solved(entries, values, workspace_of(self.problem).memory)

    def _solve(self, start: _Solved | None) -> Result:
        assign(self._variables, start.values if start else self._start)
        workspace_of(self.problem).memory = start.memory if start else None
        if self._options.starts > 1:
            return multistart(self.problem, replace(self._options, warm_start=False), None)
        return solve_once(self.problem, self._options)

    def _is_unique(self, result: Result) -> bool:
        """The factorisation that tells is the one that the backward pass needs."""
        with_duals = any(isinstance(output, cp.Constraint) for output in self.outputs)
        with suppress(ModelError):
            if result.status == cp.OPTIMAL and result._derivatives:
                with result._derivatives.answering():
                    return result._derivatives.is_unique(with_duals)
        return False


def _validated(parameter: cp.Parameter, value: Array) -> Any:
    value = np.array(value, dtype=float)
    try:
        return _cvxpy.validated(parameter, value) if parameter.num_attributes else value
    except ValueError as error:
        raise ModelError(f"The value of {parameter.name()} does not fit. {error}") from error
