"""Every use of CVXPY's private API. tests/test_cvxpy_adapter.py fails when a release moves one."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from types import SimpleNamespace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.constraints.psd import SvecPSD
from cvxpy.lin_ops import lin_utils
from cvxpy.problems.problem import SolverStats
from cvxpy.reductions.complex2real.complex2real import Complex2Real
from cvxpy.reductions.cone2cone.approx import ApproxCone2Cone
from cvxpy.reductions.dcp2cone.canonicalizers import CANON_METHODS
from cvxpy.reductions.solution import Solution
from cvxpy.reductions.solvers.defines import SOLVER_MAP_CONIC
from cvxpy.utilities.solver_context import SolverInfo

from ._linalg.sparse import Array, Sparse

_EXACT = 1e-12  # a rational exponent this close to the user's is the user's


def has_conic_form(atom: cp.Expression) -> bool:
    return type(atom) in CANON_METHODS


def conic_form(
    atom: cp.Expression, args: Sequence[cp.Expression]
) -> tuple[cp.Expression, list[cp.Constraint]]:
    """The epigraph or hypograph of `atom` at `args`: an expression and its constraints."""
    if getattr(atom, "approx_error", 0.0) > _EXACT:
        atom = type(atom).__mro__[1](*atom.args, *atom.get_data())
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        # A perspective is compiled for a solver, whose order of triangles is to be Clarabel's.
        context = SolverInfo(cp.CLARABEL) if isinstance(atom, cp.perspective) else None
        return CANON_METHODS[type(atom)](atom, list(args), solver_context=context)


def is_triangle(constraint: cp.Constraint) -> bool:
    """Whether this is a semidefinite constraint on one scaled triangle, from `conic_form`."""
    return isinstance(constraint, SvecPSD)


def quadrature_form(constraint: cp.Constraint) -> list[cp.Constraint] | None:
    """The standard cones behind a quadrature cone, or None for any other constraint."""
    rewrite = ApproxCone2Cone.CANON_METHODS.get(type(constraint))
    if rewrite is None:
        return None
    leading, others = rewrite(constraint, constraint.args)
    return [leading, *others]


def gradients(atom: cp.Expression, values: list[Array]) -> list[Any]:
    """The transposed Jacobian of `atom` for each argument. None stands for a missing one."""
    return atom._grad(values)


def own_domain(atom: cp.Expression) -> list[cp.Constraint]:
    return atom._domain()


def geometric_mean_weights(atom: cp.Expression) -> Array:
    weights = np.zeros(len(atom._keep))
    weights[atom._keep] = np.array(atom.p, dtype=float)
    return weights / weights.sum()


def stored_value(leaf: cp.Expression) -> Any:
    """The value of an expression, without CVXPY's warning about sparse leaves."""
    return leaf.value if getattr(leaf, "sparse_idx", None) is None else leaf.value_sparse


def store_value(leaf: cp.Expression, value: Any) -> None:
    """Sets a value without validating or projecting it."""
    sparse = leaf.sparse_idx is not None and sp.issparse(value)
    leaf.save_value(value, sparse_path=sparse)


def value_at(expression: cp.Expression, values: Sequence[tuple[cp.Variable, Any]]) -> Any:
    """The value of an expression, or NaN, for other values of its variables than they hold."""
    held = [(variable, stored_value(variable)) for variable, _ in values]
    try:
        for variable, value in values:
            store_value(variable, value)
        return expression.value
    except ValueError:
        return np.nan
    finally:
        for variable, value in held:
            store_value(variable, value)


def validated(leaf: cp.Expression, value: Any) -> Any:
    """`value` as the leaf would store it. Raises ValueError if it does not fit."""
    return leaf._validate_value(value)


def store_outcome(
    problem: cp.Problem,
    status: str,
    value: float,
    stats: Mapping[str, Any],
    values: Mapping[int, Any],
    duals: Mapping[int, Any],
) -> None:
    problem._status, problem._value = status, value
    problem._solution = Solution(status, value, values, duals, {})
    problem._solver_stats = SolverStats(**stats)


def next_id() -> int:
    return lin_utils.ID_COUNTER.count


def reserve_ids(count: int) -> None:
    """Keeps new objects from sharing an id with a model that was built in another process."""
    lin_utils.ID_COUNTER.count = max(lin_utils.ID_COUNTER.count, count)


def solve_conic(
    solver: str,
    matrices: Mapping[str, Any],
    cones: Mapping[str, Any],
    options: dict[str, Any],
    verbose: bool,
) -> Any:
    """Hands conic data to CVXPY's interface for `solver`, and returns the solver's own answer."""
    data = {**matrices, "dims": SimpleNamespace(pnd=[], **cones)}
    return SOLVER_MAP_CONIC[solver].solve_via_data(data, False, verbose, options)


def as_csc(matrix: Sparse) -> sp.csc_array:
    """The transpose of `matrix` by columns, which is `matrix` by rows."""
    pattern = matrix.pattern
    return sp.csc_array((matrix.values, pattern.col, pattern.pointers), shape=pattern.shape[::-1])


class RealForm:
    """A problem with complex numbers, restated in real ones."""

    def __init__(self, objective: Any, constraints: Sequence[cp.Constraint]) -> None:
        self._original = cp.Problem(objective, list(constraints))
        self._reduction = Complex2Real()
        self.problem, self._inverse = self._reduction.apply(self._original)
        self._used = {variable.id for variable in self.problem.variables()}
        # A part that the real problem does not mention, such as an imaginary one, is left at zero.
        pairs = self._reduction.canon_methods._variables.values()
        parts = [*self._original.variables(), *(part for pair in pairs for part in pair)]
        self._zeros = {part.id: np.zeros(part.shape) for part in parts if part is not None}

    def update_parameters(self) -> None:
        self._reduction.update_parameters(self._original)

    def lower(self, values: Mapping[int, Any]) -> dict[int, Any]:
        """Values of the real variables, from those of the user's, both by id."""
        lowered = self._reduction.var_backward(dict(values))
        return {key: value for key, value in lowered.items() if key in self._used}

    def lift(
        self, values: Mapping[int, Any], duals: Mapping[int, Any]
    ) -> tuple[dict[int, Any], dict[int, Any]]:
        """Values and duals of the user's problem, from those of the real one."""
        padded = {c.id: None for c in self._original.constraints if c.is_real()} | dict(duals)
        real = Solution(cp.OPTIMAL, 0.0, self._zeros | dict(values), padded if duals else {}, {})
        solution = self._reduction.invert(real, self._inverse)
        return solution.primal_vars, solution.dual_vars
