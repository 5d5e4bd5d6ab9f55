"""Where a run begins."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._conic.solver import Outcome
from ..._errors import ModelError
from ..._kkt.quadratic import Quadratic, Scaling
from ..._linalg.sparse import Array, Pattern, Sparse, largest
from ..._model import blame
from ..._model.offsets import offsets
from ..._model.program import Point, Program
from ..._model.units import generic_point, natural_units, rounded
from ..._verdict.residuals import Iterate
from ..._verdict.tolerances import FAINTEST
from .feasibility import check_feasible, feasibility_problem
from .prediction import Station, extended, predict
from .session import Memory, Session

_MARGINS = (0.1, 1e-4, 1e-9)  # how far inside the domains a start is put, if it can be
_SHRINKINGS = 10.0 ** -np.arange(1, 21)
_OVERFLOWING = 1e15
_FEW = 8  # distinct values, which a new start may share with a solution by chance
_REPAIRS = 8
_ATTEMPTS = 6
_LARGEST_CONE = 100  # the order of a matrix for which a start is worth a semidefinite program


class Start(NamedTuple):
    """The user's values, completed, and the multipliers of the last solve if they apply."""

    z: Array
    given: bool  # whether every variable had a value
    y: Array | None = None
    elsewhere: Memory | None = None  # the last solve, if it ended here but in another model
    path: tuple[Station, ...] = ()  # the solutions that led here


def read_start(session: Session, warm: bool) -> Start:
    model, memory = session.model, session.workspace.memory
    z = model.coordinates(session.source.current_values())
    own = z[: model.variables]
    if warm and memory and memory.model is model and _is_shifted(own, memory.z[: len(own)]):
        session.program.sizes = memory.sizes
        return _shifted(session, np.concatenate([own, memory.z[len(own) :]]), memory.y)
    if not (warm and memory and (own == memory.z[: len(own)]).all()):
        memory = None
    if memory and memory.model is model:
        session.program.sizes = memory.sizes
        return _resumed(session, memory)
    missing = ~np.isfinite(z)
    given = not missing[: model.variables].any()
    # A convex model's answer does not depend on its start, and so neither do its units.
    is_convex = model.recipe.conic and not model.operator
    units = session.program.sizes.units = natural_units(model, z * np.nan if is_convex else z)
    if missing.any():
        z = np.where(missing, generic_point(model, units), z)
        z[model.slacks] = 0.0
    if not model.recipe.conic and (units != 1).any() and (found := offsets(model, z, units)):
        origin, units = session.program.sizes.origin, session.program.sizes.units = found
        z = np.where(missing & (origin != 0), origin + units / 2, z)
        z = np.where(missing & (origin == 0), generic_point(model, units), z)
        z[model.slacks] = 0.0
    return Start(z, given, elsewhere=memory)


def _is_shifted(values: Array, last: Array) -> bool:
    """Whether most are the last solution's in other places, as after a shift by one stage."""
    if 2 * np.count_nonzero(values == last) > len(last) or not np.isfinite(values).all():
        return False
    distinct = np.unique(last)
    return len(distinct) > _FEW and 2 * len(np.intersect1d(values, distinct)) > len(distinct)


def _shifted(session: Session, z: Array, y: Array) -> Start:
    """The multipliers of neighbouring stages are alike. The values show which bounds are active."""
    bounds, y = session.model.box.inequalities, y.copy()
    is_met = z[bounds.column] == bounds.limit
    y[bounds.row] = is_met * np.maximum(y[bounds.row], FAINTEST * largest(abs(y)))
    return Start(z, True, y)


def _resumed(session: Session, memory: Memory) -> Start:
    """At the last solution, or at the one that the path of the last few predicts."""
    model, z, y = session.model, memory.z, memory.y
    if guess := memory.path and predict(memory.path, model.parameter_values, memory.sizes.units):
        clipped = model.box.clip(guess.z)
        if not (model.operator or len(model.domains)) or _is_inside(session.program.at(clipped)):
            z, y = clipped, guess.y
    return Start(z, True, y, path=memory.path)


def remember(session: Session, start: Start, last: Iterate) -> Memory:
    program, model = last.point.program, last.point.model
    memory = Memory(model, last.z, last.y, program.sizes)
    is_solved_by_one_step = program.has_constant_hessian and not model.rows.cones
    if is_solved_by_one_step or not model.givens or model is not session.model:
        return memory
    return memory._replace(
        path=extended(start.path, Station(model.parameter_values, last.z, last.y))
    )


def scattered(point: Point, random: np.random.Generator) -> Array:
    """A random point in the region of this one, inside the box."""
    box, reach = point.model.box, np.maximum(point.units, 2 * point.distances)
    centre = box.clip(point.z)
    low, high = np.maximum(box.lower, centre - reach), np.minimum(box.upper, centre + reach)
    return low + (high - low) * random.random(len(centre))


def admissible(session: Session, program: Program, z: Array) -> Point:
    """A point near z that is in the box, and at which every function is differentiable."""
    model = program.model
    point = program.at(model.box.clip(z))
    if _is_inside(point):
        return point
    first, random = point, np.random.default_rng(0)
    for attempt in range(_ATTEMPTS):
        for margin in _MARGINS:
            repaired = _repaired(session, point, margin)
            if repaired is not None:
                return repaired
        if central := _central(session, point):
            return central
        if point.is_regular:  # on the edge of a domain that has no inside
            return point
        near = first.z + 1e-2 * (generic_point(model, first.units) - first.z)
        point = program.at(model.box.clip(scattered(first, random) if attempt else near))
    if shrunk := _towards_origin(session, first):
        return shrunk
    check_feasible(session, first)
    outside = np.zeros(model.m)
    outside[model.domains] = ~(first.h[model.domains] < 0)
    culprits = blame.rows(model, outside) or "a divisor is zero or a value overflows"
    raise ModelError(
        f"No start was found at which the model is defined ({culprits}). "
        "Set each variable's `value` to a point at which every expression is finite."
    )


def _towards_origin(session: Session, first: Point) -> Point | None:
    """Where a loose bound or a far start has set the sizes, functions overflow. They shrink."""
    program, sizes = first.program, first.program.sizes
    origin = first.model.box.clip(sizes.origin + 0 * first.z)
    for share in _SHRINKINGS:
        point = program.at(origin + share * (first.z - origin))
        if not largest(abs(np.nan_to_num(point.trace.slots))) > _OVERFLOWING:
            units, sizes.units = first.units, natural_units(first.model, point.z)
            sizes.units = np.minimum(sizes.units, np.maximum(point.distances, share * units))
            if repaired := _repaired(session, point, _MARGINS[0]):
                return repaired
            sizes.units = units
    return None


def _is_inside(point: Point) -> bool:
    model = point.model
    return point.is_regular and not (
        len(model.open_domains) and point.h[model.open_domains].max() >= 0
    )


def _repaired(session: Session, point: Point, margin: float) -> Point | None:
    """Gauss-Newton steps into the domains, which keep to the linear constraints."""
    model = point.model
    for _ in range(_REPAIRS):
        if _is_inside(point):
            return point
        outside = model.domains[~(point.h[model.domains] < 0)]
        if not len(outside):
            return None
        used, h = model.linear.copy(), point.h.copy()
        used[model.domains] = True
        natural = point.jacobian.scaled(np.ones(model.m), point.units).row_norms()
        margins = margin * rounded(natural[model.domains])
        inside = np.maximum(h[model.domains], -2 * margins) / -2
        h[model.domains] += np.where(inside > 0, inside, margins)
        d = nearest(session, point, h, used)
        if d is None:
            return None
        point = point.program.at(model.box.clip(point.z + d))
    return None


def _central(session: Session, point: Point) -> Point | None:
    """A point well inside the cones, where a function such as log_det is defined.

    An interior-point method that is given no objective ends near the centre of the feasible set.
    """
    model, conic = point.model, point
    if 0 < max(model.definite_orders, default=0) <= _LARGEST_CONE:
        conic = session.recompiled(model.recipe._replace(definite_cones=True)).program.at(point.z)
    if not conic.model.rows.cones:
        return None
    outcome, step = session.conic.solve(feasibility_problem(conic), 1e-9)
    central = point.program.at(step.d) if outcome is Outcome.SOLVED else point
    return central if _is_inside(central) else None


def nearest(session: Session, point: Point, h: Array, used: Array) -> Array | None:
    """The shortest step that satisfies the `used` rows of h + J d, of those that are defined."""
    model = point.model
    pattern, values = point.jacobian
    used = used & (model.rows.uniform(~np.isfinite(h + point.jacobian.row_norms()) + 0.0) == 0)
    coordinates = np.arange(model.n)
    qp = Quadratic(
        Sparse(
            Pattern(coordinates, coordinates, (model.n,) * 2),
            np.where(model.multiplicity, 1.0, 1e-6) / point.units**2,
        ),
        np.zeros(model.n),
        Sparse(pattern, np.where(used[pattern.row], values, 0.0)),
        np.where(used, h, -1.0 * model.rows.inequality),
        model.rows,
        np.zeros(model.m),
        np.zeros(model.m),
    )
    scaling = Scaling.of(qp, point.units, 1.0)
    reach = max(1.0, largest(abs(model.rows.project(qp.h * scaling.row))))
    scaling = Scaling(scaling.col * reach, scaling.row / reach, reach * reach)
    outcome, step = session.conic.solve(scaling.apply(qp), 1e-10)
    return scaling.undo(step).d if outcome is Outcome.SOLVED else None
