"""A solve as a function of JAX. It needs the extra `cvxprox[jax]`."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Sequence
from functools import partial
from typing import Any

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

from ._layers import Solves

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
        self._solves = Solves(problem, parameters, outputs, options)
        self._recent: OrderedDict[Any, list[Any]] = OrderedDict()
        self._function = jax.custom_vjp(self._outputs)
        self._function.defvjp(lambda *arrays: (self._outputs(*arrays), arrays), self._gradients)

    def __reduce__(self) -> tuple[Any, ...]:
        solves = self._solves
        return partial(Layer, **solves.options), (solves.problem, solves.parameters, solves.outputs)

    def __call__(self, *arguments: Any) -> tuple[Any, ...]:
        return self._function(*(jnp.asarray(a, jnp.result_type(a, float)) for a in arguments))

    def _outputs(self, *arrays: Any) -> tuple[Any, ...]:
        batch, dtype = (
            self._solves.batch([a.shape for a in arrays]),
            jnp.result_type(*arrays, float),
        )

        def solved(*values: Any) -> tuple[Any, ...]:
            return tuple(output.astype(dtype) for output in self._forward(values))

        if not any(isinstance(array, jax.core.Tracer) for array in arrays):
            return tuple(map(jnp.asarray, solved(*arrays)))  # so that an error keeps its class
        kinds = tuple(jax.ShapeDtypeStruct(batch + shape, dtype) for shape in self._solves.shapes)
        return jax.pure_callback(solved, kinds, *arrays, vmap_method="sequential")

    def _forward(self, values: Sequence[Any]) -> list[Any]:
        outputs, self._recent[_key(values)] = self._solves.forward(
            [np.asarray(v, float) for v in values]
        )
        while len(self._recent) > 1 and sum(map(len, self._recent.values())) > _REMEMBERED:
            self._recent.popitem(last=False)
        return outputs

    def _gradients(self, arrays: tuple[Any, ...], weights: tuple[Any, ...]) -> tuple[Any, ...]:
        def pulled_back(values: tuple[Any, ...], weights: tuple[Any, ...]) -> tuple[Any, ...]:
            # JAX passes only arrays from one pass to the other, so a solve is found by its inputs.
            if _key(values) not in self._recent:
                self._forward(values)
            results, shapes = self._recent[_key(values)], [value.shape for value in values]
            found = self._solves.backward(shapes, results, [np.asarray(w, float) for w in weights])
            return tuple(g.astype(value.dtype) for g, value in zip(found, values, strict=True))

        kinds = tuple(jax.ShapeDtypeStruct(array.shape, array.dtype) for array in arrays)
        return jax.pure_callback(pulled_back, kinds, arrays, weights, vmap_method="sequential")


def _key(values: Sequence[Any]) -> tuple[Any, ...]:
    return tuple((value.shape, np.asarray(value).tobytes()) for value in values)
