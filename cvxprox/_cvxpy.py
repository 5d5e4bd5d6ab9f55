"""Every use of CVXPY's private API. tests/test_cvxpy_adapter.py fails when a release moves one."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms import EXP_ATOMS
from cvxpy.atoms.elementwise.power import Power
from cvxpy.atoms.geo_mean import GeoMean
from cvxpy.atoms.pnorm import Pnorm
from cvxpy.constraints.psd import SvecPSD
from cvxpy.lin_ops import lin_utils
from cvxpy.problems.problem import SolverStats
from cvxpy.reductions.cone2cone.approx import ApproxCone2Cone
from cvxpy.reductions.dcp2cone.canonicalizers import CANON_METHODS
from cvxpy.reductions.dcp2cone.dcp2cone import Dcp2Cone
from cvxpy.reductions.solution import Solution
from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import dims_to_solver_cones
from cvxpy.reductions.solvers.conic_solvers.scs_conif import dims_to_solver_dict
from cvxpy.reductions.solvers.defines import SOLVER_MAP_CONIC
from cvxpy.utilities.solver_context import SolverInfo

from ._linalg.sparse import Array, Sparse

_EXACT = 1e-12  # a rational exponent this close to the user's is the user's

Huber = type(cp.huber(0.0))  # `cp.huber` itself may be a function


def has_conic_form(kind: type) -> bool:
    return _known_class(kind) is not None


def register_conic_form(kind: type, equivalent: Callable[..., cp.Expression]) -> None:
    """Teaches CVXPY an atom, by an `equivalent` of affine arguments in exponentials."""

    def canonicalise(atom: Any, args: list[Any], solver_context: Any = None) -> Any:
        return Dcp2Cone(solver_context=solver_context).canonicalize_tree(equivalent(*args), False)

    CANON_METHODS[kind] = canonicalise
    EXP_ATOMS.append(kind)  # by which it chooses a solver


def conic_form(
    atom: cp.Expression, args: Sequence[cp.Expression]
) -> tuple[cp.Expression, list[cp.Constraint]]:
    """The epigraph or hypograph of `atom` at `args`: an expression and its constraints."""
    if isinstance(atom, Huber):  # with a square that an objective can keep, for a solver of QPs
        near, far = cp.Variable(atom.shape), cp.Variable(atom.shape)
        return cp.square(near) + 2 * atom.M * cp.abs(far), [args[0] == near + far]
    atom = exact(atom)
    # A perspective is compiled for a solver, whose order of triangles is to be Clarabel's.
    context = SolverInfo(cp.CLARABEL) if isinstance(atom, cp.perspective) else None
    return CANON_METHODS[_known_class(type(atom))](atom, list(args), solver_context=context)


def exact(atom: cp.Expression) -> cp.Expression:
    """The atom with the exponents that the user gave, where CVXPY has rounded them to fractions."""
    if getattr(atom, "approx_error", 0.0) <= _EXACT:
        return atom
    kind = next(k for k in type(atom).__mro__ if k in (Power, Pnorm, GeoMean))
    data = atom.get_data()
    return kind(*atom.args, *([atom.original_p, *data[1:]] if kind is Pnorm else data))


def _known_class(kind: type) -> type | None:
    return next((base for base in kind.__mro__ if base in CANON_METHODS), None)


def support(atom: cp.Expression, direction: Array) -> float:
    """The value of a support function. Unlike CVXPY's, it leaves the set's variable alone."""
    variable, size = atom._parent.x, abs(direction).max()
    if not size:
        return 0.0
    gain = cp.Maximize(cp.vdot(direction.reshape(variable.shape, order="F") / size, variable))
    solution = _solution(cp.Problem(gain, atom._parent.constraints), cp.CLARABEL, {})
    return size * solution.opt_val if solution.status == cp.OPTIMAL else np.nan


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
    leaf.save_value(_on_pattern(leaf, value) if sparse else value, sparse_path=sparse)


def _on_pattern(leaf: cp.Expression, value: Any) -> sp.coo_array:
    """The entries of a value that a sparse leaf has, in the leaf's order."""
    if sp.issparse(value):
        value = sp.csr_array(value) if value.ndim == 2 else value.toarray()
    return sp.coo_array((np.ravel(value[leaf.sparse_idx]), leaf.sparse_idx), shape=leaf.shape)


@contextmanager
def holding(values: Sequence[tuple[cp.Expression, Any]]) -> Iterator[None]:
    """Lends other values to some leaves."""
    held = [(leaf, stored_value(leaf)) for leaf, _ in values]
    try:
        for leaf, value in values:
            store_value(leaf, value)
        yield
    finally:
        for leaf, value in held:
            store_value(leaf, value)


def value_at(expression: cp.Expression, values: Sequence[tuple[cp.Variable, Any]]) -> Any:
    """The value of an expression, or NaN, for other values of its variables than they hold."""
    try:
        with holding(values):
            return expression.value
    except ValueError:
        return np.nan


def validated(leaf: cp.Expression, value: Any) -> Any:
    """`value` as the leaf would store it. Raises ValueError if it does not fit."""
    if leaf.sparse_idx is None or value is None:
        return copy.copy(leaf._validate_value(value))
    value = value if sp.issparse(value) else np.asarray(value)
    if value.shape != leaf.shape:
        raise ValueError(f"Invalid dimensions {value.shape}.")
    kept = _on_pattern(leaf, value)
    if np.count_nonzero(kept.data) < (value != 0).sum():
        raise ValueError("One is not zero outside of the sparsity pattern.")
    return leaf._validate_value(kept, True)


def with_id(constraint: cp.Constraint, key: int) -> cp.Constraint:
    """The same constraint under another id."""
    twin = object.__new__(type(constraint))
    vars(twin).update(vars(constraint), constr_id=key)
    return twin


def packed_dual(constraint: cp.Constraint, parts: list[Array]) -> Array:
    """A cone's duals as the one array from which `Problem.unpack` takes them."""
    if isinstance(constraint, (cp.ExpCone, cp.PowCone3D)):
        packed = np.array([part.ravel(order="F") for part in parts])
        return packed.T if isinstance(constraint, cp.ExpCone) else packed
    numbers, vectors = parts if isinstance(constraint, cp.SOC) else parts[::-1]
    rows = (vectors.T if constraint.axis == 0 else vectors).reshape(numbers.size, -1)
    if isinstance(constraint, cp.SOC):
        return np.column_stack([numbers, rows])
    return np.vstack([rows.T, numbers])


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


def clarabel_settings(options: Mapping[str, Any]) -> Any:
    settings = dict(options)
    verbose = bool(settings.pop("verbose", False))
    return SOLVER_MAP_CONIC[cp.CLARABEL].parse_solver_opts(verbose, settings)


def clarabel_cones(cones: Mapping[str, Any]) -> list[Any]:
    return dims_to_solver_cones(SimpleNamespace(pnd=[], **cones))


def scs_options(options: dict[str, Any]) -> dict[str, Any]:
    """With CVXPY's own words, such as `eps`, in SCS's."""
    options.pop("use_quad_obj", None)
    return SOLVER_MAP_CONIC[cp.SCS].parse_solver_options(options)


def scs_cones(cones: Mapping[str, Any]) -> dict[str, Any]:
    return dims_to_solver_dict(SimpleNamespace(pnd=[], **cones))


def solve_quietly(problem: cp.Problem, solver: str, options: Mapping[str, Any]) -> str:
    """`problem.solve`, without its warning about accuracy. Returns the status."""
    solution = _solution(problem, solver, options)
    if solution.status not in cp.settings.ERROR:
        problem.unpack(solution)
    return solution.status


def _solution(problem: cp.Problem, solver: str, options: Mapping[str, Any]) -> Solution:
    settings = copy.deepcopy(dict(options))  # which some interfaces change
    verbose = bool(settings.pop("verbose", False))
    data, chain, inverse = problem.get_problem_data(solver, solver_opts=settings)
    return chain.invert(chain.solve_via_data(problem, data, False, verbose, settings), inverse)


def as_csc(matrix: Sparse) -> sp.csc_array:
    """The transpose of `matrix` by columns, which is `matrix` by rows."""
    pattern = matrix.pattern
    return sp.csc_array((matrix.values, pattern.col, pattern.pointers), shape=pattern.shape[::-1])
