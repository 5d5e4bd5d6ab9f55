"""A solve as a function of JAX. It needs the extra `cvxprox[jax]`."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

from ._layers import Solves
from ._sensitivity.derivatives import Derivatives

__all__ = ["Layer"]

_REMEMBERED = 256  # solved items whose derivatives wait for a backward pass


class Layer:
    """As `cvxprox.torch.Layer`, for arrays of JAX. It works under `grad`, `jit` and `vmap`."""

    def __init__(
        self,
        problem: cp.Problem,
        parameters: Sequence[cp.Parameter],
        outputs: Sequence[Any],
        **options: Any,
    ) -> None:
        self.__setstate__(Solves(problem, parameters, outputs, options))

    def __getstate__(self) -> Solves:
        return self._solves

    def __setstate__(self, solves: Solves) -> None:
        self._solves = solves
        self._recent: OrderedDict[Any, list[Derivatives]] = OrderedDict()
        self._function = jax.custom_vjp(self._outputs)
        self._function.defvjp(lambda *arrays: (self._outputs(*arrays), arrays), self._gradients)

    def __call__(self, *arguments: Any) -> tuple[Any, ...]:
        arrays = [jnp.asarray(argument) for argument in arguments]
        dtype = jnp.result_type(*arrays, float)
        outputs = self._function(*(array.astype(jnp.result_type(array, float)) for array in arrays))
        return tuple(output.astype(dtype) for output in outputs)

    def _outputs(self, *arrays: Any) -> tuple[Any, ...]:
        batch, dtype = self._solves.batch([a.shape for a in arrays]), jnp.result_type(float)

        def solved(*values: Any) -> tuple[Any, ...]:
            outputs, _ = self._forward(values)
            return tuple(output.astype(dtype) for output in outputs)

        if not any(isinstance(array, jax.core.Tracer) for array in arrays):
            return tuple(map(jnp.asarray, solved(*arrays)))  # so that an error keeps its class
        kinds = tuple(jax.ShapeDtypeStruct(batch + shape, dtype) for shape in self._solves.shapes)
        return jax.pure_callback(solved, kinds, *arrays, vmap_method="sequential")

    def _forward(self, values: Sequence[Any]) -> tuple[list[Any], list[Derivatives]]:
        outputs, derivatives = self._solves.forward([np.asarray(value) for value in values])
        self._recent[_key(values)] = derivatives
        while len(self._recent) > 1 and sum(map(len, self._recent.values())) > _REMEMBERED:
            self._recent.popitem(last=False)
        return outputs, derivatives

    def _gradients(self, arrays: tuple[Any, ...], weights: tuple[Any, ...]) -> tuple[Any, ...]:
        def backward(values: tuple[Any, ...], weights: tuple[Any, ...]) -> tuple[Any, ...]:
            # JAX passes only arrays from one pass to the other, so a solve is found by its inputs.
            derivatives = self._recent.pop(_key(values), None) or self._forward(values)[1]
            shapes, exact = [v.shape for v in values], [np.asarray(w, float) for w in weights]
            found = self._solves.backward(shapes, derivatives, exact)
            return tuple(g.astype(value.dtype) for g, value in zip(found, values, strict=True))

        kinds = tuple(jax.ShapeDtypeStruct(array.shape, array.dtype) for array in arrays)
        return jax.pure_callback(backward, kinds, arrays, weights, vmap_method="sequential")


def _key(values: Sequence[Any]) -> tuple[Any, ...]:
    return tuple((value.shape, value.dtype, np.asarray(value).tobytes()) for value in values)
