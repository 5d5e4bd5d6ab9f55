"""Solvers for a positive definite matrix that is factored once, as a whole or by its parts."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import (
    cho_factor,
    cho_solve,
    cho_solve_banded,
    cholesky_banded,
    lu_factor,
    lu_solve,
)
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from .sparse import Array

Solve = Callable[[Array], Array]  # for a vector, or for each column of a matrix

BAND = 16  # the most diagonals on one side for which band storage is the quickest
_FULL = 0.02  # the share of entries from which a sparse factor gains nothing
_SAFE = 1e-14  # of the diagonal, which keeps a factor from failing by rounding


def definite_solver(matrix: Any) -> Solve:
    """It may overwrite a dense matrix. Raises LinAlgError for one that is not definite."""
    order = matrix.shape[0]
    if sp.issparse(matrix) and matrix.nnz < _FULL * order * order:
        if solve := _banded_solver(sp.coo_array(matrix)):
            return solve
        places = reverse_cuthill_mckee(sp.csr_array(matrix), symmetric_mode=True)
        ranks, entries = places.argsort(), sp.coo_array(matrix)
        entries.coords = ranks[entries.row], ranks[entries.col]
        if permuted := _banded_solver(entries):
            return lambda right: permuted(right[places])[ranks]
        safe = matrix + sp.diags_array(_SAFE * matrix.diagonal())
        try:
            return splu(safe.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}).solve
        except RuntimeError as error:
            raise np.linalg.LinAlgError(str(error)) from error
    matrix = matrix.toarray() if sp.issparse(matrix) else matrix
    matrix[np.diag_indices(order)] *= 1 + _SAFE * order**0.5
    factors = cho_factor(matrix.T, lower=True, overwrite_a=True, check_finite=False)
    return partial(cho_solve, factors, check_finite=False)


def _banded_solver(entries: sp.coo_array) -> Solve | None:
    if (width := (depths := entries.row - entries.col).max()) > BAND:
        return None
    band = np.zeros((2 * width + 1, entries.shape[0]))
    band[depths, entries.col] = entries.data
    band[0] *= 1 + _SAFE
    lower = cholesky_banded(band[: width + 1], lower=True, check_finite=False)
    return partial(cho_solve_banded, (lower, True), check_finite=False)


def by_schur(core: Array, coupling: Array, rest: Any, places: tuple[Array, Array]) -> Solve:
    """For [[core, coupling'], [coupling, rest]], whose two sets of rows are at `places`."""
    outer = definite_solver(rest)
    solved, safe = outer(coupling), _SAFE * core.diagonal()
    core -= coupling.T @ solved
    core[np.diag_indices(len(core))] += safe * len(core) ** 0.5
    inner = definite_solver(core)

    def solve(right: Array) -> Array:
        d, (first, second) = np.empty(right.shape), (right[part] for part in places)
        d[places[0]] = first = inner(first - solved.T @ second)
        d[places[1]] = outer(second) - solved @ first
        return d

    return solve


def by_woodbury(
    base: Array | Solve, factor: Any, inverses: Array, core: Array | None = None
) -> Solve:
    """For B + factor' diag(1 / inverses) factor, where `base` is B's solver or its diagonal.

    `core` is factor inv(B) factor', or close to it, if that is known.
    """
    outer = base if callable(base) else lambda right: right / base
    if not len(inverses):
        return outer
    core = _weighted_squares(base, factor) if core is None else core
    core[np.diag_indices(len(core))] += inverses
    if (inverses > 0).all():
        inner = definite_solver(core)
    else:
        inner = partial(lu_solve, lu_factor(core, check_finite=False), check_finite=False)

    def solve(right: Array) -> Array:
        # The refinement is of the weights (factor d) / inverses, since B may be nearly singular.
        weights = inner(factor @ outer(right))
        d = outer(right - weights @ factor)
        return d - outer(inner(factor @ d - inverses * weights) @ factor)

    return solve


def _weighted_squares(base: Array | Solve, factor: Any) -> Array:
    if callable(base):
        return factor @ base(factor.T)
    if sp.issparse(factor):
        return (factor @ sp.diags_array(1 / base) @ factor.T).toarray()
    scaled = factor / np.sqrt(base)
    return scaled @ scaled.T
