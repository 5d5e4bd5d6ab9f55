"""What lasts between solves of one problem, and what lasts for one solve."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._conic.convexify import Convexifier
from ..._conic.solver import ConicSolver
from ..._kkt.newton import Newton, newton_of
from ..._linalg.sparse import Array
from ..._model.model import Model, Recipe
from ..._model.program import Program, Sizes
from ..._reading.source import Source
from ..._verdict.residuals import Iterate
from .prediction import Station


class Memory(NamedTuple):
    """How the last successful solve ended."""

    model: Model
    z: Array
    y: Array
    sizes: Sizes
    path: tuple[Station, ...] = ()  # it and the warm solves before it, newest first


class Compiled(NamedTuple):
    """A model, and the symbolic factorisations that go with it."""

    model: Model
    newton: Newton
    convexify: Convexifier


class Workspace:
    """Everything that is cached for one problem. It holds no reference to the problem itself."""

    def __init__(self, source: Source) -> None:
        self.source = source
        self.memory: Memory | None = None
        self._compiled: dict[Recipe, Compiled] = {}

    def compiled(self, recipe: Recipe) -> Compiled:
        """The model for a recipe, with the Parameters' present values."""
        if self.source.real_form:
            self.source.real_form.update_parameters()
        compiled = self._compiled.get(recipe)
        if compiled is None or not compiled.model.is_valid():
            model = Model(self.source, recipe)
            compiled = Compiled(model, newton_of(model), Convexifier())
            self._compiled[recipe] = compiled
        compiled.model.refresh()
        return compiled


class Session:
    """One solve of one model."""

    def __init__(
        self, workspace: Workspace, recipe: Recipe, conic: ConicSolver, tol: float
    ) -> None:
        self.workspace, self.conic, self.tol = workspace, conic, tol
        self.source = workspace.source
        self.engine: str | None = None  # the kind of steps being taken, for the log
        self.model, self.newton, self.convexify = workspace.compiled(recipe)
        self.program = Program(self.model, Sizes(self.model))
        self.program.tol = tol

    def recompiled(self, recipe: Recipe) -> Session:
        """The same solve, on another model of the problem."""
        recipe = recipe._replace(ceiling=min(recipe.ceiling, self.model.recipe.ceiling))
        return Session(self.workspace, recipe, self.conic, self.tol)

    def transfer(self, iterate: Iterate) -> tuple[Array, Array]:
        """z and y in this model for an iterate of another. Auxiliary ones may carry over."""
        model, other = self.model, iterate.point.model
        z, y = np.delete(iterate.z, other.slacks), iterate.y
        if model.recipe.conic != other.recipe.conic or (len(z), len(y)) != (model.n, model.m):
            z, y = np.ones(model.n), np.zeros(model.m)
            z[: model.variables] = iterate.z[: model.variables]
            y[model.user_rows] = iterate.y[other.user_rows]
        return z, y
