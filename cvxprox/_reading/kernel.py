"""A user's kernel, such as the h of a Bregman distance, with its derivatives."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression

from .._errors import ModelError
from .._linalg.sparse import Array, Pattern, Sparse
from .._tape.builder import Builder
from .._tape.tape import Tape, Trace
from .nonsmooth import nonlinear
from .reader import Mode, Reader
from .survey import KINK, PARAMETER, Survey
from .variables import Placement

_PROBES = np.geomspace(1e-3, 20, 60)  # where convexity is tested
_FADED, _HUGE = 1e-8, 1e100  # curvature, relative to that at 1 and absolute
_MARGIN = 1e-9
_SAMPLE, _VECTOR_PROBES = 3, (-1.0, 0.1, 1.0)  # a length, and sizes, at which convexity is tested
_TINY = 10.0 ** -np.arange(3, 151)


class Kernel:
    """A function of one number, applied to each entry."""

    def __init__(self, function: Callable[[Any], Any], name: str) -> None:
        self._function, self._name = function, name
        self._tapes: dict[int, tuple[Tape, Array]] = {}
        points, positive = self._believable(np.concatenate([-_PROBES[::-1], _PROBES]))
        self.floor: float | None = None  # the least gap, if the function acts on gaps
        if self._is_strictly_convex(points) and (points[0] < 0 or not positive):
            return
        if not (positive and self._is_strictly_convex(points[points > 0])):
            raise ModelError(f"`{name}` must be strictly convex: its slope has to rise everywhere.")
        usable = np.isfinite(sum(self(_TINY))) & (np.diff(self(_TINY)[1], prepend=np.inf) <= 0)
        self.floor = float(_TINY[max(np.logical_and.accumulate(usable).sum() - 1, 0)])

    @staticmethod
    def of(function: Callable[[Any], Any], name: str) -> Kernel:
        if not callable(function):
            raise ModelError(f"`{name}` must be a function from a CVXPY expression to one.")
        with np.errstate(all="ignore"):
            return _remembered(function, name)

    def expression(self, u: cp.Expression) -> cp.Expression:
        """The function at u. It is written down for a scalar, where `*` is elementwise too."""
        scalar = cp.Variable()

        def spread(node: cp.Expression) -> cp.Expression:
            if node is scalar or node.is_constant():
                return u if node is scalar else node
            args = [spread(arg) for arg in node.args]
            if isinstance(node, cp.log) and (stable := _log_of_shifted_exp(args[0])) is not None:
                return stable
            return sum(args[1:], args[0]) if isinstance(node, AddExpression) else node.copy(args)

        return spread(self._function(scalar))

    def is_inside(self, u: Array) -> Array:
        """Whether the function is defined at each entry, and on both sides of it."""
        around = (self(u + step * np.maximum(abs(u), 1.0)) for step in (-_MARGIN, 0.0, _MARGIN))
        return np.isfinite(sum(sum(parts) for parts in around))

    def _believable(self, points: Array) -> tuple[Array, bool]:
        """The points of the domain, short of tails where the curvature overflows or is rounded
        away, and whether the domain holds every positive number."""
        value, slope, curvature = self(points)
        kept = np.ones(len(points), dtype=bool)
        for tail in ((points < -1).nonzero()[0][::-1], (points > 1).nonzero()[0]):
            change = curvature[tail] / curvature[tail[0]]
            extreme = ((change > 0) & (change < _FADED)) | (curvature[tail] > _HUGE)
            kept[tail] = ~np.logical_or.accumulate(extreme)
        defined = np.isfinite(value + slope + curvature)
        return points[kept & defined], bool(defined[kept & (points > 0)].all())

    def _is_strictly_convex(self, points: Array) -> bool:
        if len(points) < 2:
            return False
        _, slope, curvature = self(points)
        return bool((np.diff(slope) > 0).all() and (curvature > 0).all())

    def __call__(self, u: Array) -> tuple[Array, Array, Array]:
        """The value and the first two derivatives at each entry of u."""
        size = 1 << (len(u) - 1).bit_length()  # so that few tapes serve every length
        if size not in self._tapes:
            self._tapes[size] = self._compile(size)
        with np.errstate(all="ignore"):
            trace = Trace(*self._tapes[size], np.resize(u, size))
            value, slope, hessian = trace.outputs, trace.jacobian, trace.hessian(np.ones(size))
        return value[: len(u)], slope[: len(u)], hessian.values[: len(u)]

    def _compile(self, size: int) -> tuple[Tape, Array]:
        u = cp.Variable(size)
        unfit = ModelError(
            f"`{self._name}` must map a CVXPY expression to a smooth, strictly convex one of the "
            "same shape, entry by entry, with no other variable or Parameter."
        )
        tape, given = _taped(self.expression, u, size, unfit)
        pattern = tape.outputs.pattern
        if len(pattern) != size or (pattern.row != pattern.col).any():
            raise unfit
        return tape, given


def _log_of_shifted_exp(total: cp.Expression) -> cp.Expression | None:
    """log(exp(a) - c) as a + log(1 - c exp(-a)), which does not overflow."""
    if not isinstance(total, AddExpression) or len(total.args) != 2:
        return None
    power, constant = sorted(total.args, key=lambda term: term.is_constant())
    if not (isinstance(power, cp.exp) and constant.is_constant() and constant.is_nonpos()):
        return None
    return power.args[0] + cp.log1p(cp.multiply(constant, cp.exp(-power.args[0])))


class VectorKernel:
    """A function from the whole vector to a number."""

    def __init__(self, function: Callable[[Any], Any]) -> None:
        self._function = function
        self._tapes: dict[int, tuple[Tape, Array]] = {}

    @staticmethod
    def of(function: Callable[[Any], Any]) -> VectorKernel | None:
        """None for a function that is elementwise. One that is neither is refused."""
        if not callable(function):
            Kernel.of(function, "h")
        return _classified(function)

    def expression(self, u: cp.Expression) -> cp.Expression:
        return cp.sum(self._function(u))

    def has_domain(self, size: int) -> bool:
        return bool(self.expression(cp.Variable(size)).domain)

    def pattern(self, size: int) -> Pattern:
        """Of the Hessian."""
        return self._tape(size)[0].curvature.pattern

    def __call__(self, u: Array) -> tuple[float, Array, Sparse]:
        """The value, the gradient and the Hessian."""
        tape, given = self._tape(len(u))
        with np.errstate(all="ignore"):
            trace, gradient = Trace(tape, given, u), np.zeros(len(u))
            gradient[tape.outputs.pattern.col] = trace.jacobian
            return trace.outputs.item(0), gradient, trace.hessian(np.ones(1))

    def check(self, size: int) -> None:
        """Refuses a function that is plainly not strictly convex."""
        spread = 1 + np.arange(size) / size
        for scale in _VECTOR_PROBES:
            value, _, hessian = self(scale * spread)
            least = np.linalg.eigvalsh(np.nan_to_num(hessian.to_scipy().toarray()))[0]
            if np.isfinite(value + hessian.values.sum()) and least <= 0:
                raise ModelError(
                    "`h` must be strictly convex: it has to curve up in every direction."
                )

    def _tape(self, size: int) -> tuple[Tape, Array]:
        if size not in self._tapes:
            u = cp.Variable(size)
            unfit = ModelError(
                f"`h` must map a CVXPY vector of {size} entries to a smooth, strictly convex "
                "number, with no other variable or Parameter, or else be elementwise."
            )
            self._tapes[size] = _taped(self._function, u, 1, unfit)
        return self._tapes[size]


@lru_cache(maxsize=16)
def _classified(function: Callable[[Any], Any]) -> VectorKernel | None:
    try:
        Kernel.of(function, "h")
    except ModelError as refusal:
        try:
            is_scalar = getattr(function(cp.Variable(_SAMPLE)), "size", 0) == 1
        except (AttributeError, TypeError, RuntimeError):
            is_scalar = False
        except Exception:  # it is made for a vector of some other length
            return VectorKernel(function)
        if not is_scalar:
            raise refusal from refusal.__cause__
        kernel = VectorKernel(function)
        kernel.check(_SAMPLE)
        return kernel
    return None


def _is_smooth_in(u: cp.Variable, expression: Any) -> bool:
    if not isinstance(expression, cp.Expression):
        return False
    survey = Survey([expression])
    is_alone = len(survey.variables) == 1 and survey.variables[0] is u
    return is_alone and not survey.found & (KINK | PARAMETER)


def _taped(
    function: Callable[[Any], Any], u: cp.Variable, size: int, unfit: ModelError
) -> tuple[Tape, Array]:
    """The tape of a smooth function of u with `size` entries, and its constant slots."""
    try:
        expression = function(u)
    except Exception as error:  # CVXPY raises that very class for a wrong shape
        raise unfit from error
    if not (_is_smooth_in(u, expression) and expression.size == size):
        raise unfit
    builder = Builder()
    builder.highest_lifted_degree = -1  # a stand-in needs a constraint, which a kernel cannot have
    reader = Reader(
        builder, Survey([expression]), Mode.POINTWISE, expression.is_convex(), nonlinear
    )
    Placement(reader, u)
    outputs = reader.read(expression)
    tape = Tape(builder.slots, np.concatenate(builder.coordinates), builder.nodes, outputs)
    if len(tape.coordinates) != u.size:
        raise unfit
    return tape, np.eye(1, builder.slots)[0]


_remembered = lru_cache(maxsize=16)(Kernel)
