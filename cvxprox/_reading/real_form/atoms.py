"""The real and imaginary parts of an atom, from those of its arguments."""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.atoms.affine.wraps import Wrap, nsd_wrap, psd_wrap, symmetric_wrap
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.matrix_frac import MatrixFrac
from cvxpy.atoms.pnorm import Pnorm
from cvxpy.atoms.quad_form import QuadForm
from cvxpy.atoms.quantum_rel_entr import quantum_rel_entr

from ..._errors import ModelError, quote

_BILINEAR = (MulExpression, cp.kron, cp.convolve)
# The embedding has each eigenvalue twice, so these atoms count twice.
_SPECTRAL_SUMS = (cp.log_det, cp.normNuc, cp.tr_inv, cp.von_neumann_entr, quantum_rel_entr)
_SPECTRAL = (cp.lambda_max, cp.sigma_max, cp.gen_lambda_max, cp.condition_number)


class Parts(NamedTuple):
    """None stands for a part that is zero."""

    real: Any
    imaginary: Any = None

    def filled(self) -> Parts:
        shape = (self.imaginary if self.real is None else self.real).shape
        return Parts(*(cp.Constant(np.zeros(shape)) if p is None else p for p in self))

    def only_real(self) -> cp.Expression:
        return self.filled().real if self.real is None else self.real

    def stacked(self, axis: int = 0) -> cp.Expression:
        """One part after the other."""
        parts = self.filled()
        return cp.concatenate(list(parts), axis) if parts.real.ndim else cp.hstack(list(parts))

    def embedded(self) -> cp.Expression:
        """The real matrix that acts on `stacked` vectors as this one does on complex ones."""
        real, imaginary = self.filled()
        rows = [
            cp.concatenate(row, real.ndim - 1) for row in ([real, -imaginary], [imaginary, real])
        ]
        return cp.concatenate(rows, real.ndim - 2)


def atom_parts(atom: Any, args: list[Parts]) -> Parts:
    first = args[0]
    if isinstance(atom, (cp.real, cp.imag)):
        return Parts(Parts(*first[:: 1 if isinstance(atom, cp.real) else -1]).only_real())
    if isinstance(atom, cp.conv):  # whose constructor warns that it is deprecated
        return _product(partial(_convolution, atom.shape), *args)
    if all(arg.imaginary is None for arg in args) and isinstance(atom, Atom):
        return Parts(_with_real_arguments(atom, args))
    if isinstance(atom, cp.conj):
        return Parts(first.real, -first.imaginary)
    if isinstance(atom, Wrap):  # what it promises is read from the atom itself where it matters
        return first
    if isinstance(atom, _BILINEAR):
        return _product(lambda a, b: atom.copy([a, b]), *args)
    if isinstance(atom, DivExpression):
        return _quotient(*args)
    if isinstance(atom, AffAtom) and not isinstance(atom, cp.cumprod):
        if all(arg.real is None for arg in args):
            return Parts(None, atom.copy([arg.imaginary for arg in args]))
        return Parts(
            *(atom.copy(list(side)) for side in zip(*map(Parts.filled, args), strict=True))
        )
    return Parts(_real_valued(atom, args))


def _with_real_arguments(atom: Any, args: list[Parts]) -> cp.Expression:
    parts = [arg.only_real() for arg in args]
    if isinstance(atom, QuadForm):
        parts[1] = _as_promised(atom.args[1], parts[1])
    return atom.copy(parts)


def _real_valued(atom: Any, args: list[Parts]) -> cp.Expression:
    first = args[0]
    if isinstance(atom, cp.abs):
        return _modulus(first)
    if isinstance(atom, Pnorm) and atom.p == 2 and atom.axis is None:
        return atom.copy([cp.hstack([cp.vec(p, order="F") for p in first if p is not None])])
    if isinstance(atom, (cp.norm1, cp.norm_inf, Pnorm)):
        return atom.copy([_modulus(first)])
    if isinstance(atom, cp.quad_over_lin):
        return _sum([atom.copy([part, args[1].only_real()]) for part in first if part is not None])
    if isinstance(atom, (QuadForm, MatrixFrac)):
        return atom.copy([first.stacked(), _as_promised(atom.args[1], args[1].embedded())])
    if isinstance(atom, _SPECTRAL + _SPECTRAL_SUMS):
        matrices = [_as_promised(a, p.embedded()) for a, p in zip(atom.args, args, strict=True)]
        if isinstance(atom, cp.lambda_sum_largest):
            return cp.lambda_sum_largest(*matrices, 2 * atom.k) / 2
        return atom.copy(matrices) / 2 if isinstance(atom, _SPECTRAL_SUMS) else atom.copy(matrices)
    if isinstance(atom, Atom) and all(arg.is_real() for arg in atom.args):  # as trace(H) is
        return _with_real_arguments(atom, args)
    raise ModelError(
        f"{quote(atom)} cannot be restated in real numbers. Write it with a real variable for "
        "each real and imaginary part."
    )


def _as_promised(matrix: cp.Expression, restated: cp.Expression) -> cp.Expression:
    """`restated`, known to be symmetric or definite if `matrix` is."""
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.is_hermitian():
        return restated
    if isinstance(matrix, cp.Constant):  # which can be tested
        return cp.Constant(restated.value)
    wrap = psd_wrap if matrix.is_psd() else nsd_wrap if matrix.is_nsd() else symmetric_wrap
    return wrap(restated)


def _convolution(shape: tuple[int, ...], a: cp.Expression, b: cp.Expression) -> cp.Expression:
    return cp.reshape(cp.convolve(cp.vec(a, order="F"), cp.vec(b, order="F")), shape, order="F")


def _modulus(z: Parts) -> cp.Expression:
    if z.real is None:
        return cp.abs(z.imaginary)
    pairs = cp.vstack([cp.vec(part, order="F") for part in z])
    return cp.reshape(cp.norm(pairs, 2, axis=0), z.real.shape, order="F")


def _sum(terms: list[Any]) -> Any:
    present = [term for term in terms if term is not None]
    return sum(present[1:], present[0]) if present else None


def _product(times: Any, left: Parts, right: Parts) -> Parts:
    (rr, ri), (ir, ii) = (
        [None if a is None or b is None else times(a, b) for b in right] for a in left
    )
    return Parts(_sum([rr, None if ii is None else -ii]), _sum([ri, ir]))


def _quotient(top: Parts, bottom: Parts) -> Parts:
    divisor = bottom.real
    if bottom.imaginary is not None:
        top = _product(cp.multiply, top, Parts(bottom.real, -bottom.imaginary))
        divisor = _sum([cp.square(part) for part in bottom if part is not None])
    return Parts(*(None if part is None else part / divisor for part in top))
