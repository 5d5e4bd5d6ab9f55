"""What CVXPY asks of an atom, answered from the little that each of ours declares."""

from __future__ import annotations

from typing import Any, ClassVar, NoReturn

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.elementwise.elementwise import Elementwise

from .._errors import ModelError, quote
from .._linalg.sparse import Array
from .._tape.forms import dense, flat, numbered
from .._tape.operations import Operation


def sign_of(expression: cp.Expression) -> int:
    return 1 if expression.is_nonneg() else -1 if expression.is_nonpos() else 0


class OwnAtom(Atom):
    """A subclass overrides whichever of these it knows. Each is +1, -1, or 0 for unknown."""

    def _sign(self) -> int:
        return 0

    def _slope(self, position: int) -> int:
        """The sign of the derivative in one argument."""
        return 0

    def _bend(self) -> int:
        """The sign of the Hessian."""
        return 0

    def sign_from_args(self) -> tuple[bool, bool]:
        return self._sign() > 0, self._sign() < 0

    def is_incr(self, idx: int) -> bool:
        return self._slope(idx) > 0

    def is_decr(self, idx: int) -> bool:
        return self._slope(idx) < 0

    def is_atom_convex(self) -> bool:
        return self._bend() > 0

    def is_atom_concave(self) -> bool:
        return self._bend() < 0

    def validate_arguments(self) -> None:
        if any(arg.is_complex() for arg in self.args):
            raise ModelError(
                f"The arguments of {type(self).__name__} must be real. Pass cp.real and cp.imag "
                "of a complex expression."
            )

    def graph_implementation(self, *_: Any) -> NoReturn:
        raise cp.SolverError(
            f'No conic solver takes {quote(self)}. Solve the model with method="cvxprox".'
        )


class SmoothAtom(OwnAtom, Elementwise):
    """Applies one `operation` of the tape to its broadcast arguments."""

    operation: ClassVar[type[Operation]]

    def _inputs(self, values: list[Any]) -> tuple[Operation, Array]:
        entries = [flat(np.broadcast_to(dense(value), self.shape)) for value in values]
        return self.operation([self.size], [None]), np.concatenate(entries)

    def numeric(self, values: list[Any]) -> Array:
        operation, u = self._inputs(values)
        return operation.value(u).reshape(self.shape, order="F")[()]

    def _grad(self, values: list[Any]) -> list[Any]:
        operation, u = self._inputs(values)
        value = operation.value(u)
        if not np.isfinite(value).all():
            return [None] * len(values)
        return diagonal_gradients(self, operation.first(u, value).reshape(len(values), -1))

    def _domain(self) -> list[cp.Constraint]:
        (low, high), x = self.operation.domain, self.args[0]
        return [*([x >= low] if low > -np.inf else []), *([x <= high] if high < np.inf else [])]


def diagonal_gradients(atom: Atom, slopes: Any) -> list[sp.csc_array]:
    """CVXPY's transposed Jacobians of an elementwise atom, from its slopes in each argument."""
    sources = (np.broadcast_to(numbered(arg.shape), atom.shape).ravel("F") for arg in atom.args)
    return [
        sp.csc_array((own, (source, np.arange(atom.size))), shape=(arg.size, atom.size))
        for arg, source, own in zip(atom.args, sources, slopes, strict=True)
    ]
