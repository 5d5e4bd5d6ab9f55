"""A solve as a layer of PyTorch. It needs the extra `cvxprox[torch]`."""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from typing import Any

import cvxpy as cp
import torch

from ._layers import Solves

__all__ = ["Layer"]


class Layer(torch.nn.Module):
    """Takes one tensor for each of `parameters`, and returns a tuple with one for each output.

    Args:
        problem: any that `cvxprox.solve` takes. It need not be convex or DPP.
        parameters: those that are inputs. Each argument may have a leading batch dimension.
        outputs: variables or expressions, constraints for their duals, or `problem.objective`.
        options: those of `cvxprox.solve`.

    Outputs have the common floating dtype of the tensors. The solve is in double precision on the
    CPU, whatever their device.
    """

    def __init__(
        self,
        problem: cp.Problem,
        parameters: Sequence[cp.Parameter],
        outputs: Sequence[Any],
        **options: Any,
    ) -> None:
        super().__init__()
        self._solves = Solves(problem, parameters, outputs, options)

    def forward(self, *arguments: Any) -> tuple[Any, ...]:
        types = [a.dtype for a in arguments if torch.is_tensor(a) and a.is_floating_point()]
        dtype = reduce(torch.promote_types, types) if types else torch.get_default_dtype()
        exact = [
            a if torch.is_tensor(a) else torch.as_tensor(a, dtype=torch.float64) for a in arguments
        ]
        return _Solve.apply(self._solves, dtype, *exact)


def _array(tensor: Any) -> Any:
    kind = torch.complex128 if tensor.is_complex() else torch.float64
    return tensor.detach().to("cpu", kind).numpy()


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, solves: Solves, dtype: Any, *tensors: Any) -> tuple[Any, ...]:
        outputs, context.derivatives = solves.forward([_array(tensor) for tensor in tensors])
        context.solves, context.kinds = solves, [(t.shape, t.dtype, t.device) for t in tensors]
        device = max((t.device for t in tensors), key=lambda d: d.type != "cpu", default=None)
        return tuple(torch.as_tensor(array, dtype=dtype, device=device) for array in outputs)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, *weights: Any) -> tuple[Any, ...]:
        shapes = [tuple(shape) for shape, _, _ in context.kinds]
        gradients = context.solves.backward(
            shapes, context.derivatives, [_array(w) for w in weights]
        )
        pairs = zip(gradients, context.kinds, strict=True)
        return None, None, *(torch.as_tensor(g, dtype=t, device=d) for g, (_, t, d) in pairs)
