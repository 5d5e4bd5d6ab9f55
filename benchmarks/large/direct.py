"""IPOPT and POUNCE on cvxprox's own derivatives, so that only the solvers are compared.

Their times include compiling the model, as cvxprox's does. This uses the package's private API.
"""

import importlib
from functools import partial

import cvxpy as cp
import numpy as np

from benchmarks.solvers import Solver
from cvxprox._model.model import Model, Recipe
from cvxprox._model.program import Point, Program, Sizes
from cvxprox._results.write_back import write_values
from cvxprox._run.cache import workspace_of

SOLVED = (0, 1)  # to the default tolerance, or to the acceptable one


class Callbacks:
    """What both solvers ask of a problem. Bounds are left to their box."""

    def __init__(self, model: Model) -> None:
        self._program, self._last = Program(model, Sizes(model)), None
        self.rows = np.ones(model.m, dtype=bool)
        self.rows[model.box.rows.row] = False
        pattern, curvature = model.jacobian, model.tape.curvature.pattern
        self._kept, self._lower = self.rows[pattern.row], curvature.row >= curvature.col
        self._jacobian = (self.rows.cumsum() - 1)[pattern.row[self._kept]], pattern.col[self._kept]
        self._hessian = curvature.row[self._lower], curvature.col[self._lower]

    def _at(self, z: np.ndarray) -> Point:
        if self._last is None or not np.array_equal(z, self._last[0]):
            self._last = z.copy(), self._program.at(z)
        return self._last[1]

    def objective(self, z: np.ndarray) -> float:
        return self._at(z).value

    def gradient(self, z: np.ndarray) -> np.ndarray:
        return self._at(z).gradient

    def constraints(self, z: np.ndarray) -> np.ndarray:
        return self._at(z).h[self.rows]

    def jacobianstructure(self) -> tuple[np.ndarray, np.ndarray]:
        return self._jacobian

    def jacobian(self, z: np.ndarray) -> np.ndarray:
        return self._at(z).jacobian.values[self._kept]

    def hessianstructure(self) -> tuple[np.ndarray, np.ndarray]:
        return self._hessian

    def hessian(self, z: np.ndarray, y: np.ndarray, factor: float) -> np.ndarray:
        weights = np.zeros(1 + len(self.rows))
        weights[0], weights[1:][self.rows] = factor, y
        return self._at(z).trace.hessian(weights).values[self._lower]


def _solve(module: str, problem: cp.Problem) -> None:
    workspace = workspace_of(problem)
    model = workspace.compiled(Recipe(pointwise=True)).model
    callbacks = Callbacks(model)
    lower = np.where(model.rows.equality, 0.0, -np.inf)[callbacks.rows]
    solver = importlib.import_module(module).Problem(
        model.n,
        len(lower),
        callbacks,
        model.box.lower,
        model.box.upper,
        lower,
        np.zeros(len(lower)),
    )
    solver.add_option("print_level", 0)
    solver.add_option("sb", "yes")
    z, report = solver.solve(model.coordinates(workspace.source.current_values()))
    write_values(workspace.source, model.values(z))  # clipping would break the equations
    problem._status = cp.OPTIMAL if report["status"] in SOLVED else cp.SOLVER_ERROR


DIRECT_IPOPT = Solver("IPOPT direct", "cyipopt", partial(_solve, "cyipopt"))
POUNCE = Solver("POUNCE", "pounce", partial(_solve, "pounce"))
