"""What the proximal point methods share: one step, x+ = argmin f(u) + D(u, x) / alpha."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._engines.nonconvex.second_order import SecondOrderTest
from .._engines.shared.feasibility import check_feasible
from .._engines.shared.session import Session
from .._engines.shared.start import Start
from .._engines.sqp.step import ACCURATE
from .._errors import ModelError
from .._linalg.factor import Definiteness
from .._linalg.sparse import Array, Sparse, largest
from .._verdict.residuals import Iterate
from ..distances import Distance
from .base import Algorithm
from .geometry import Geometry, Position
from .inexact import Relative, Rule, StepError, Summable
from .subproblem_solver import ExactSolver

_LOOSEST = 1e-3  # the conic solver's tolerance under an inexact rule, at most


@dataclass(frozen=True)
class ProximalMethod(Algorithm):
    """A method with the fields `distance` and `inexact`."""

    def __post_init__(self) -> None:
        super().__post_init__()
        distance, inexact = vars(self)["distance"], vars(self)["inexact"]
        if not isinstance(distance, Distance):
            raise ModelError(
                f"`distance` must be an object from cvxprox.distances, such as "
                f"KullbackLeibler(), not {distance!r}."
            )
        if inexact is not None and not isinstance(inexact, (Summable, Relative)):
            raise ModelError(
                f"`inexact` must be None, Summable(...) or Relative(...), not {inexact!r}."
            )

    @property
    def _is_automatic(self) -> bool:
        return False


class Stepper:
    """Takes proximal steps from `x`, which starts inside the distance's domain."""

    def __init__(
        self,
        session: Session,
        start: Start,
        distance: Distance,
        rule: Rule | None,
        by_residual: bool,
    ) -> None:
        """The inexact `rule` limits the residual e if `by_residual`, and else |x+ - J(x)|."""
        self.session, self._rule, self._by_residual = session, rule, by_residual
        if (session.model.box.lower > session.model.box.upper).any():
            check_feasible(session, session.program.at(start.z))
        self.geometry = Geometry.of(session.program, distance)
        self.x = self.geometry.start(start.z)
        self._solver = ExactSolver(session, start._replace(z=self.x.z))
        self._error: float | None = None

    def resolvent(self, k: int, alpha: Array | float) -> tuple[Position, Array]:
        """The solution of the subproblem at x, and the multipliers that go with it."""
        term, rule = self.geometry.term(self.x, alpha), self._rule
        if rule is None:
            return self.geometry.finish(self._solver.solve(term))

        def accept(trial: Iterate) -> bool:
            error = self._measure(trial, alpha)
            if self._by_residual:
                return trial.residuals.primal <= ACCURATE and rule._allows_residual(k, error)
            return error.bound <= rule._allowance(k, error.step)

        # The distance to the solution is about the root of a conic solver's gap.
        accuracy = min(max(rule._allowance(k, 1.0) ** 2 / 10, ACCURATE), _LOOSEST)
        solution = self._solver.solve(term, accept=accept, accuracy=accuracy)
        self._error = self._measure(solution, alpha).bound
        return self.geometry.finish(solution)

    def move(self, x: Position, y: Array, step_size: float) -> Iterate:
        session = self.session
        iterate = self._solver.iterate(x.z, y, step_size)
        if not session.source.is_dcp and iterate.within(session.tol):
            # Before a run ends on a saddle or a flat spot, see whether that was really the argmin.
            lower = self._solver.lower(SecondOrderTest(session, iterate).escape_points())
            if lower:
                x, y = self.geometry.finish(lower)
                iterate = self._solver.iterate(x.z, y, step_size)
        self.x, iterate.step_error = x, self._error
        return iterate

    def _measure(self, trial: Iterate, alpha: Array | float) -> StepError:
        """With D / alpha of modulus m, a feasible u has |u - J(x)| <= |e| / m + sqrt(gap / m)."""
        point, own = trial.point, slice(self.session.model.variables)
        term = point.program.term
        assert term
        curvature = term.hessian(point.z)
        modulus = (
            _least_eigenvalue(curvature, own)
            if isinstance(curvature, Sparse)
            else curvature[own].min()
        )
        norms = point.jacobian.row_norms()
        outside = np.linalg.norm(point.violation / np.where(norms, norms, 1.0))
        gap = abs(trial.y @ (point.h - point.violation)) + abs(trial.y) @ abs(point.violation)
        # An auxiliary coordinate moves by up to its rows' slope for each unit of the user's.
        auxiliary = np.linalg.norm(trial.stationarity[own.stop :]) * max(1.0, largest(norms))
        residual = np.linalg.norm(trial.stationarity[own]) + auxiliary
        bound = residual / modulus + np.sqrt(gap / modulus) + outside
        # A multiplier on a row that is not active is an error too.
        unearned = trial.y * (point.h < -ACCURATE * norms) * point.model.rows.inequality
        e = trial.stationarity - point.jacobian.transposed_times(unearned)
        step = np.linalg.norm((point.z - self.x.z)[own])
        alphas = np.broadcast_to(alpha, e.shape)
        return StepError(
            float(bound), float(step), e[own], term.gradient(point.z)[own], alphas[own]
        )


def _least_eigenvalue(matrix: Sparse, own: slice) -> float:
    """A lower bound, within a factor of two, for a positive definite metric."""
    block, is_definite = Sparse.from_scipy(matrix.to_scipy()[own, own]), Definiteness()
    least = block.values[block.pattern.diagonal].min()
    while not is_definite(block.shifted(-least)):
        least /= 2
    return float(least)
