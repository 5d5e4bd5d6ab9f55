"""Hands a convex subproblem to a conic solver, through CVXPY."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator, Mapping
from enum import Enum
from functools import partial
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import cvxpy as cp
import numpy as np

from .. import _cvxpy
from .._cones import Exponential, PowerCone, Rows, SecondOrder, Semidefinite
from .._cones.semidefinite import LARGEST_TRIANGLE, triangle
from .._errors import Interrupted, UnsuitableSolver
from .._kkt.quadratic import Quadratic, Step
from .._linalg.budget import memory
from .._linalg.sparse import Array, Sparse
from .kept import Data, Kept, KeptClarabel, KeptScs
from .settings import accuracy_options, silenced, with_time_limit
from .statement import state

_BYTES = 40  # for each entry of Clarabel's block for a semidefinite cone
_TRIAL_SECONDS = 1.0
_ROUGH = {"equilibrate_enable": False, "iterative_refinement_enable": False, "max_iter": 50}
_QUICK, _QUICK_ACCURACY = {"iterative_refinement_enable": False}, 1e-6


class Outcome(Enum):
    SOLVED = "solved"
    INFEASIBLE = "y is a certificate of infeasibility"
    UNBOUNDED = "d is a ray"
    FAILED = "failed, perhaps with a point of unknown quality"


_OUTCOMES = {
    **dict.fromkeys(["Solved", "AlmostSolved", 1, 2], Outcome.SOLVED),
    **dict.fromkeys(["PrimalInfeasible", "AlmostPrimalInfeasible", -2, -7], Outcome.INFEASIBLE),
    **dict.fromkeys(["DualInfeasible", "AlmostDualInfeasible", -1, -6], Outcome.UNBOUNDED),
    **dict.fromkeys([cp.OPTIMAL, cp.OPTIMAL_INACCURATE], Outcome.SOLVED),
    **dict.fromkeys([cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE], Outcome.INFEASIBLE),
    **dict.fromkeys([cp.UNBOUNDED, cp.UNBOUNDED_INACCURATE], Outcome.UNBOUNDED),
}


class Answer(NamedTuple):
    outcome: Outcome
    step: Step


class _Layout:
    """The order in which Clarabel or SCS wants the rows, and its description of the cones."""

    def __init__(self, rows: Rows, solver: str) -> None:
        parts = [rows.equality.nonzero()[0], rows.inequality.nonzero()[0]]
        self.cones: dict[str, Any] = {"zero": len(parts[0]), "nonneg": len(parts[1])}
        self.cones |= {"soc": [], "psd": [], "exp": 0, "p3d": []}
        for kind in (SecondOrder, Semidefinite, Exponential, PowerCone):
            for cone in (cone for cone in rows.cones if type(cone) is kind):
                parts.append(cone.rows)
                if isinstance(cone, SecondOrder):
                    self.cones["soc"] += cone.sizes.tolist()
                elif isinstance(cone, Semidefinite):
                    self.cones["psd"] += cone.orders.tolist()
                    if solver == cp.SCS:  # which lists a triangle by rows, and not by columns
                        by_rows = [np.argsort(triangle(k)[0], kind="stable") for k in cone.orders]
                        parts[-1] = cone.rows[np.concatenate(by_rows) + cone.heads[cone.owner]]
                elif isinstance(cone, PowerCone):
                    self.cones["p3d"] += cone.alpha.tolist()
                else:
                    self.cones["exp"] += len(cone.sizes)
        self.order = np.concatenate(parts)
        self.place = np.empty(rows.size, dtype=np.intp)
        self.place[self.order] = np.arange(rows.size)


class ConicSolver:
    """The user's choice of solver, or Clarabel and then SCS, and the clock that they race."""

    def __init__(self, name: str | None, options: Mapping[str, Any], deadline: float) -> None:
        self.names = [name] if name else [cp.CLARABEL, cp.SCS]
        self.is_named = bool(name)
        self._options = dict(options)  # for the first solver only
        self.deadline = deadline
        self.subproblems = self.solves = 0  # convex steps, and calls of a conic solver
        self._layouts: dict[str, WeakKeyDictionary[Rows, _Layout]] = {}
        self._kept: WeakKeyDictionary[Rows, dict[str, Kept]] = WeakKeyDictionary()

    def check_time(self) -> float:
        """The seconds that are left, if any are."""
        left = self.deadline - time.perf_counter()
        if left <= 0:
            raise Interrupted(cp.USER_LIMIT, "The time limit was reached. Raise `time_limit`.")
        return left

    def check_suitable(self, rows: Rows, is_linear: bool = False) -> None:
        """Tries the user's solver and options on a tiny problem with the same kinds of cone."""
        if len(self.names) > 1 and not self._options:
            return
        x, name = cp.Variable(3), self.names[0]
        samples = {
            SecondOrder: cp.SOC(x[2], x[:2]),
            Semidefinite: cp.diag(x) >> 0,
            Exponential: cp.ExpCone(x[0], x[1], x[2]),
            PowerCone: cp.PowCone3D(x[0], x[1], x[2], 0.3),
        }
        constraints = [x >= -1, *(samples[type(cone)] for cone in rows.cones)]
        problem = cp.Problem(
            cp.Minimize(cp.sum(x) if is_linear else cp.sum_squares(x - 1)), constraints
        )
        options = self._options
        if math.isfinite(self.deadline):  # so that an old release's refusal of a limit shows here
            options = with_time_limit(name, options, _TRIAL_SECONDS)
        try:
            with silenced():
                _cvxpy.solve_quietly(problem, name, options | {"verbose": False})
        except Exception as error:  # each solver has its own way to refuse
            raise UnsuitableSolver(
                f"The solver {name} with the options {options} cannot solve this model's "
                f"subproblems: {error} Leave out `solver`, or check `solver_options`."
            ) from error

    def solve(self, qp: Quadratic, accuracy: float, rough: bool = False) -> Answer:
        """The first answer that is not a failure.

        A `rough` answer, to a subproblem that is already scaled, only has to show the solution's
        face. Clarabel then first tries without its own scaling and refinement, in half the time.
        """
        if rough and self._able(qp.rows)[0] == cp.CLARABEL:
            answer = self._attempt(cp.CLARABEL, qp, accuracy, _ROUGH)
            if answer.outcome is Outcome.SOLVED:
                return answer
        for answer in self.attempts(qp, accuracy):
            if answer.outcome is not Outcome.FAILED:
                break
        return answer

    def attempts(self, qp: Quadratic, accuracy: float) -> Iterator[Answer]:
        """One answer from each solver, for as long as the caller asks."""
        return (self._attempt(name, qp, accuracy, {}) for name in self._able(qp.rows))

    def _able(self, rows: Rows) -> list[str]:
        """Clarabel holds a dense block of the square of a semidefinite cone's entries."""
        sizes = [int(cone.sizes.max()) for cone in rows.cones if isinstance(cone, Semidefinite)]
        if (size := max(sizes, default=0)) <= LARGEST_TRIANGLE or cp.CLARABEL not in self.names:
            return self.names
        fits = _BYTES * size * size < memory()
        if self.is_named and not fits:
            raise MemoryError("Clarabel's block for the semidefinite cone; SCS needs none")
        return self.names if self.is_named else [cp.SCS, cp.CLARABEL][: 1 + fits]

    def quickly(self, qp: Quadratic, accuracy: float) -> Answer:
        """The first solver's loose answer to one of many like subproblems.

        The solver keeps its set-up for as long as only the data changes.
        """
        name, loose = self._able(qp.rows)[0], max(accuracy, _QUICK_ACCURACY)
        return self._attempt(name, qp, loose, _QUICK if name == cp.CLARABEL else {})

    def _attempt(self, name: str, qp: Quadratic, accuracy: float, extra: dict[str, Any]) -> Answer:
        options = accuracy_options(name, accuracy) | extra
        options |= self._options if name == self.names[0] else {}
        options = with_time_limit(name, options, self.check_time())
        self.subproblems += 1
        self.solves += 1
        is_direct = name in (cp.CLARABEL, cp.SCS)
        run = partial(self._direct, reuses=extra is _QUICK) if is_direct else self._stated
        try:
            status, d, y = run(name, qp, options)
        except BaseException as error:
            # A solver may raise anything, and Clarabel's panics are not even Exceptions.
            if not (isinstance(error, Exception) or type(error).__name__ == "PanicException"):
                raise
            status, d, y = None, qp.gradient * np.nan, qp.h * np.nan
        outcome = _OUTCOMES.get(status, Outcome.FAILED)
        if outcome is Outcome.SOLVED and not math.isfinite(d.sum() + y.sum()):
            outcome = Outcome.FAILED
        if not is_direct and status in cp.settings.INF_OR_UNB:
            # CVXPY passes on no certificate of this solver's, and only one that is checked counts.
            second = self._attempt(cp.CLARABEL, qp, accuracy, {})
            if second.outcome in (Outcome.INFEASIBLE, Outcome.UNBOUNDED):
                return second
        return Answer(Outcome.FAILED if extra and status == "AlmostSolved" else outcome, Step(d, y))

    def _direct(
        self, name: str, qp: Quadratic, options: dict[str, Any], reuses: bool
    ) -> tuple[Any, Array, Array]:
        """Writes the numbers straight into the data that CVXPY would have compiled."""
        layouts = self._layouts.setdefault(name, WeakKeyDictionary())
        layout = layouts.get(qp.rows) or layouts.setdefault(qp.rows, _Layout(qp.rows, name))
        kinds = self._kept.setdefault(qp.rows, {})
        kept = kinds.get(name) or kinds.setdefault(
            name, KeptScs() if name == cp.SCS else KeptClarabel()
        )
        n, m = len(qp.gradient), len(qp.h)
        is_padded = not m and name == cp.SCS  # which needs a row: 0 <= 1
        right = np.ones(1) if is_padded else -qp.offsets[layout.order]
        cost = np.concatenate([qp.gradient, np.zeros(np.count_nonzero(qp.inverse_penalty))])
        cones = layout.cones | {"nonneg": 1} if is_padded else layout.cones
        is_same = kept.qp is not None and _have_same_matrices(qp, kept.qp)
        matrices = kept.matrices if is_same else _matrices(qp, layout, m + is_padded)
        kept.qp = qp
        status, d, y = kept.solve(Data(matrices, cost, right, cones), options, reuses)
        return status, d[:n], y[layout.place]

    def _stated(
        self, name: str, qp: Quadratic, options: dict[str, Any]
    ) -> tuple[Any, Array, Array]:
        """Any other solver gets a `cp.Problem`, which CVXPY compiles each time."""
        d = cp.Variable(len(qp.gradient))
        problem, multipliers = state(qp, d)
        status = _cvxpy.solve_quietly(problem, name, options)
        return status, qp.gradient * np.nan if d.value is None else d.value, multipliers()


def _have_same_matrices(qp: Quadratic, other: Quadratic) -> bool:
    pairs = ((qp.hessian, other.hessian), (qp.jacobian, other.jacobian))
    return np.array_equal(qp.inverse_penalty, other.inverse_penalty) and all(
        a.pattern is b.pattern and (a.values == b.values).all() for a, b in pairs
    )


def _matrices(qp: Quadratic, layout: _Layout, height: int) -> tuple[Any, Any]:
    """P and A. A penalised row gives way by sqrt(W) e, at the cost e^2 / 2."""
    n, soft = len(qp.gradient), qp.inverse_penalty.nonzero()[0]
    gives, size = np.arange(n, n + len(soft)), n + len(soft)
    (curved, second), (linear, first) = qp.hessian, qp.jacobian
    costs = (gives, gives, np.ones(len(soft)))
    slopes = (gives, layout.place[soft], -np.sqrt(qp.inverse_penalty[soft]))
    return (
        _extended(curved.row, curved.col, second * (curved.col <= curved.row), costs, (size, size)),
        _extended(linear.col, layout.place[linear.row], first, slopes, (size, height)),
    )


def _extended(
    col: Array, row: Array, values: Array, more: tuple[Array, Array, Array], shape: tuple[int, int]
) -> Any:
    """A matrix by columns, from the nonzero ones of some triplets and from `more`."""
    used = values != 0
    col, row, values = (
        np.concatenate([a[used], b]) for a, b in zip((col, row, values), more, strict=True)
    )
    return _cvxpy.as_csc(Sparse.of(col, row, values, shape))
