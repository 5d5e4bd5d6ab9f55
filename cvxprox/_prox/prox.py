"""The `prox` that a method is given, and the judging of the points that it yields."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from itertools import count
from typing import Any

import numpy as np

from .. import _checks
from .._checks import Schedule
from .._engines.nonconvex.second_order import SecondOrderTest
from .._engines.shared.feasibility import check_feasible
from .._engines.shared.multipliers import fit_multipliers
from .._engines.shared.session import Session
from .._engines.shared.start import Start, admissible
from .._errors import ModelError
from .._linalg.sparse import Array
from .._model.program import Point
from .._model.units import rounded
from .._reading.dc_split import G
from .._verdict.measures import objective_unit
from .._verdict.residuals import Iterate
from ..distances import Bregman, Distance, Euclidean
from .barrier import Barrier
from .by_variable import ByVariable, as_distance
from .geometry import Geometry, JointMirror, Mirror
from .inexact import Allowance, error_bound
from .notation import Call, Notation, Position
from .solver import Solution, Solver, Subproblem
from .stated import Stated, Statement

Steps = Callable[[float], Iterator[tuple[int, float]]]  # from a first step to each k and c_k

LONGEST = float(np.finfo(float).max)  # stands for a step that has overflowed

_EUCLIDEAN = Euclidean()
_REMEMBERED = 4  # distances, for a method that makes a new one for every step


class MethodIterate(Iterate):
    """An iterate of a published method or of the user's, and the last step before it."""

    solution: Solution | None = None
    value: float  # f, which the point overstates if its epigraphs are those of another


class Prox:
    """The proximal map of one problem, during one run. Points are flat arrays of all entries."""

    def __init__(
        self,
        session: Session,
        start: Start,
        statement: Statement,
        automatic_steps: Steps | None = None,
    ) -> None:
        self.session, self.model = session, session.model
        self._statement, self._automatic_steps = statement, automatic_steps
        self._first = session.program.at(start.z)
        if (self.model.box.lower > self.model.box.upper).any():
            check_feasible(session, self._first)
        self._solver = Solver(session, start._replace(z=self._first.z))
        self._geometries: dict[Distance, Geometry] = {}
        self._statements: dict[Geometry, dict[tuple[bool, int], Stated]] = {}
        self._step_size: float | None = None
        self._judged: MethodIterate | None = None
        self.start = self.entries(self._first.z)
        self.multipliers = np.zeros(self.model.m) if start.y is None else start.y

    def __call__(
        self,
        centre: Any,
        step: Any,
        distance: Distance = _EUCLIDEAN,
        linear: Any = None,
        *,
        allowance: Allowance | None = None,
    ) -> Array:
        """The feasible u that minimises f(u) + linear'u + D(u, centre) / step.

        For a variational inequality it is the resolvent. With a separable distance, `step` may
        hold one number for each entry.
        """
        geometry = self._geometry(distance)
        position = self._position(self._checked("centre", centre), geometry)
        if linear is not None:
            linear = self.model.selection.transposed_times(self._checked("linear", linear))
        call = Call(position, self._step(step, geometry, position), linear)
        return self._solve(call, geometry, geometry.term(*call[:3]), allowance)

    def penalized(self, x: Array, y: Array, step: float, is_proximal: bool) -> tuple[Array, Array]:
        """The minimiser of the augmented Lagrangian at the multipliers y, and P(y + c H) there."""
        geometry = self._geometry(_EUCLIDEAN)
        call = Call(self._position(x, geometry), step, multipliers=y)
        x = self._solve(call, geometry, self._solver.penalty.term(call, is_proximal), None)
        return x, self.multipliers

    def steps(
        self,
        schedule: Schedule | None,
        distance: Distance = _EUCLIDEAN,
        check: Callable[[str, Any], Any] = _checks.positive,
    ) -> Iterator[tuple[int, float]]:
        """k and c_k. Without a schedule they are the package's choice."""
        if schedule is None and self._automatic_steps:
            pairs = self._automatic_steps(self._natural_step(distance))
        else:
            step: Any = schedule
            pairs = ((k, _checks.scheduled("step", step, k, check)) for k in count(1))
        for k, c in pairs:
            self._step_size = float(np.max(c))
            yield k, c

    def inside(self, x: Array, distance: Distance) -> Array:
        """x, moved into the domain of the distance if it is not there."""
        return self.entries(self._position(x, self._geometry(distance)).z)

    def is_inside(self, x: Array, distance: Distance) -> bool:
        return not self._geometry(distance).outside(self._coordinates(x)).any()

    def curvature(self, x: Array, distance: Distance) -> Array:
        """d''(x, x) for each entry, of a separable distance."""
        geometry = self._geometry(distance)
        return self.entries(geometry.curvature(self._position(x, geometry)))

    def point(self, x: Array) -> Point:
        """The model's functions at x, or nearby if they have no derivatives there."""
        point = self._at(x)
        return point if point.is_regular else admissible(self.session, point.program, point.z)

    def entries(self, z: Array) -> Array:
        return self.model.selection.times(z)

    def judged(self, x: Any) -> MethodIterate:
        """The user's problem at x, with the multipliers of the last step."""
        x, last = self._checked("yielded point", x), self._solver.last
        is_last = last is not None and np.array_equal(x, self.entries(last.position.z))
        if is_last and self._judged and self._judged.solution is last:
            iterate, self._judged = self._judged, None
            return iterate
        step = last.subproblem.call.step if last else np.inf
        point, y = self._at(x), self.multipliers
        if last and last.subproblem.geometry.has_own_zone and point.is_regular:
            # The kernel does that constraint's work in the step, and leaves it no multiplier.
            fit = fit_multipliers(self.session, point)
            if fit.error < Iterate(point, y).error:
                point, y = fit.point, fit.y
        iterate = MethodIterate(point, y, self._step_size or np.max(step))
        iterate.solution, iterate.value = last, iterate.point.value
        if self.model.loose and not is_last:
            iterate.value = self.model.objective_at(iterate.z)
        if last and last.subproblem.accept:
            iterate.step_error = error_bound(last.iterate)
        return iterate

    def _solve(
        self, call: Call, geometry: Geometry, term: Any, allowance: Allowance | None
    ) -> Array:
        statements = self._statements.setdefault(geometry, {})
        key = (call.linear is None, np.ndim(call.step))
        if key not in statements:
            symbols = Notation(self.model, geometry, call)
            statements[key] = Stated(self.session, self._statement, symbols)
        program = self.session.program.with_term(term, self._objective)
        subproblem = Subproblem(call, statements[key], geometry, program)
        if allowance:
            accept = partial(allowance.admits, call)
            subproblem = subproblem._replace(accept=accept, accuracy=allowance.accuracy)
        x = self._taken(self._solver.solve(subproblem))
        recipe = self.model.recipe
        if self.session.source.is_dcp or recipe.split or recipe.relaxed:
            return x
        # Before a run ends on a saddle or a flat spot, see whether that was really the argmin.
        self._judged = iterate = self.judged(x)
        if iterate.within(self.session.tol):
            lower = self._solver.lower(SecondOrderTest(self.session, iterate).escape_points())
            return self._taken(lower) if lower else x
        return x

    def _taken(self, solution: Solution) -> Array:
        self.multipliers = solution.y
        return self.entries(solution.position.z)

    def _natural_step(self, distance: Distance) -> float:
        """The one for which the distance and the objective change alike over a natural length."""
        geometry = self._geometry(distance)
        position = self._position(self.start, geometry)
        point = self.session.program.at(position.z)
        return float(
            rounded(geometry.natural_size(position, point.lengths) / objective_unit(point))
        )

    @property
    def _objective(self) -> int:
        """The output of the tape that a step minimises: f, or g if the model is split."""
        return len(self._first.trace.outputs) + G if self.model.recipe.split else 0

    def _geometry(self, distance: Distance) -> Geometry:
        distance = as_distance(distance)
        if distance not in self._geometries:
            if len(self._geometries) == _REMEMBERED:
                self._statements.pop(self._geometries.pop(next(iter(self._geometries))), None)
            self._geometries[distance] = self._new_geometry(distance)
        return self._geometries[distance]

    def _new_geometry(self, distance: Distance) -> Geometry:
        if isinstance(distance, ByVariable):
            distance = distance.laid_over(self.model)
        arguments = (self.session.program, distance, self._first.units)
        if isinstance(distance, Euclidean):
            return Geometry(*arguments)
        if isinstance(distance, Bregman) and (kernel := distance._vector_kernel):
            return JointMirror(*arguments, kernel)
        return (Mirror if distance._floor is None else Barrier)(*arguments)

    def _coordinates(self, x: Array) -> Array:
        """z for the entries x, with the auxiliary coordinates of the last step."""
        model, last = self.model, self._solver.last
        z, own = (last.position.z if last else self._first.z).copy(), slice(model.variables)
        z[own] = model.selection.transposed_times(x)[own] / model.multiplicity[own]
        z[model.slacks] = 0.0
        return z

    def _position(self, x: Array, geometry: Geometry) -> Position:
        last = self._solver.last
        known = last.position if last and last.subproblem.geometry is geometry else None
        return geometry.position(self._coordinates(x), known)

    def _at(self, x: Array) -> Point:
        z, last, program = self._coordinates(x), self._solver.last, self.session.program
        return program.on(last.trace) if last and (z == last.trace.z).all() else program.at(z)

    def _step(self, step: Any, geometry: Geometry, position: Position) -> Array | float:
        if not np.ndim(step):
            return _checks.positive("step", step[()] if isinstance(step, np.ndarray) else step)
        geometry.curvature(position)  # which refuses a distance that is not separable
        own = self.model.selection.pattern
        steps = np.ones(self.model.n)
        steps[own.col] = self._checked("step", step)[own.row]
        if steps.min() <= 0:
            raise ModelError(f"Every entry of `step` must be positive, not {steps.min()}.")
        return steps

    def _checked(self, name: str, x: Any) -> Array:
        wanted = f"The {name} must be a flat array of {len(self.start)} finite numbers"
        try:
            array = np.atleast_1d(np.asarray(x, dtype=float))
        except (TypeError, ValueError) as error:
            raise ModelError(f"{wanted}: {error}") from error
        if array.shape != self.start.shape:
            raise ModelError(f"{wanted}, not one of the shape {array.shape}.")
        if not np.isfinite(array).all():
            raise ModelError(f"{wanted}, but it holds {array[~np.isfinite(array)][0]}.")
        return array
