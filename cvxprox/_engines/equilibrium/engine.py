"""The default for variational inequalities: proximal point steps, solved by Newton's method.

A step is accepted when it halves the least residual so far, or when it solves its proximal
subproblem to a summable relative error (Rockafellar 1976, criterion B). If the first happens
forever the residual vanishes, and otherwise the second makes this the proximal point method. So it
converges on every monotone problem that has a solution. The step grows tenfold when its subproblem
is solved, which makes it superlinear and carries it past Pennanen's threshold where F is not
monotone, and it shrinks when Newton's method fails.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import count

import cvxpy as cp
import numpy as np

from ..._conic.convexify import least_shift
from ..._conic.monotone import solve_monotone, symmetric_part
from ..._conic.solver import Outcome
from ..._errors import Halt, Interrupted, ModelError
from ..._kkt.quadratic import Quadratic, Scaling, Step
from ..._linalg.factor import Definiteness
from ..._linalg.sparse import Array, largest
from ..._model import blame
from ..._model.model import Model
from ..._model.program import Point, Program
from ..._model.units import generic_point
from ..._tape.operators import Operator
from ..._verdict.endings import stalled
from ..._verdict.measures import objective_unit
from ..._verdict.residuals import Iterate
from ..._verdict.tolerances import DIVERGED, INACCURATE
from ..shared.feasibility import check_feasible
from ..shared.session import Session
from ..shared.start import Start, admissible, nearest

_WEAKEST, _CAUTIOUS = 1e-12, 1e-3  # proximal weights, relative to F
_NEWTON_STEPS = 60
_SETBACKS, _SETBACKS_NEAR_POLES = 4, 15  # Newton steps that hardly lower the error
_ROUNDS = 8
_CONIC_ACCURACY = 1e-9
_ZOOM = 1e-3  # the most by which the unit of length shrinks at once
_FAILURES = 12
_PATIENCE = 25
_RESTARTS = 8
_ON_FACE = 1e-10
_TINY = 1e-8  # a start for an F that overflows at ordinary sizes
_FAR = 1e6  # times the size of the start
_DROWNED = 1e-5  # rounding, relative to F at the start


def equilibrium(session: Session, start: Start) -> Iterator[Iterate]:
    model, random = session.model, np.random.default_rng(0)
    point, y = feasible_start(session, session.program, start), start.y
    home, halts = point.z, []
    for _ in range(1 + _RESTARTS):
        engine = Equilibrium(session, warm=y is not None)
        iterate = first = Iterate(point, np.zeros(model.m) if y is None else y)
        try:
            for iterate in engine.run(first):
                if not iterate.provisional and (solution := iterate.solved(session.tol)):
                    iterate = solution
                    iterate.guarantee = "global" if engine.proves_monotone(iterate) else None
                yield iterate
        except Halt as halt:
            is_near = iterate.is_near and not iterate.provisional
            if isinstance(halt, Interrupted) or engine.monotone or is_near:
                raise
            halts.append(halt)
        # Where F is not monotone a solution may repel, and only Newton's method on its own face
        # finds it. So each restart is on a random face.
        z = home + np.maximum(abs(home), point.units) * random.normal(size=model.n)
        point = feasible_start(session, session.program, Start(z, given=False))
        y = 1.0 * (model.rows.inequality & (point.h >= -_ON_FACE * _row_units(point)))
    raise halts[0]


def feasible_start(session: Session, program: Program, start: Start) -> Point:
    """The nearest point that satisfies the constraints, moved inside if F needs that."""
    model = session.model
    assert model.operator
    own = np.ones(model.m, dtype=bool)
    own[model.domains] = False
    point = program.at(start.z)
    outside = model.loose or largest(abs(point.violation[own])) > 0
    if start.given and not outside and np.isnan(point.gradient).any():
        raise _undefined(model.operator, "at the start")
    generic = generic_point(model, point.units)
    for target in (start.z, start.z + (generic - start.z) / 100, generic, _TINY * generic):
        point = program.at(model.box.clip(target))
        if (abs(point.violation) > _ON_FACE * _row_units(point))[own].any():
            d = nearest(session, point, point.h, own & model.linear)
            if d is None:
                check_feasible(session, point)
            else:
                point = program.at(model.box.clip(point.z + d))
        if point.is_regular:
            return point
    try:
        return admissible(session, program, point.z)
    except ModelError:
        if np.isfinite(model.operator.value(point.trace)).all():
            raise
        raise _undefined(model.operator, "or infinite at every start that was tried") from None


def _row_units(point: Point) -> Array:
    norms = point.jacobian.scaled(np.ones(len(point.h)), point.units).row_norms()
    return point.model.rows.uniform(np.nan_to_num(norms, posinf=0))


def _extent(point: Point) -> float:
    """The size of a point in units, and at least one of them."""
    return largest(point.lengths / point.units)


def _undefined(operator: Operator, where: str) -> ModelError:
    return ModelError(
        f"F is NaN {where}.{operator.complaint} Set `value` to a point at which F is defined."
    )


def diverged(model: Model, z: Array, monotone: bool = True) -> Halt:
    reason = "which for a monotone F is evidence that there is no solution"
    if not monotone:
        reason = "and F is not monotone: there is no solution, or none near this start"
    names = blame.variables(model, z)
    message = f"The iterates diverge in {names}, {reason}. Add a bound there."
    return Halt(cp.UNBOUNDED_INACCURATE, message)


class Equilibrium:
    def __init__(self, session: Session, warm: bool) -> None:
        assert session.model.operator
        self.session, self._settled = session, warm
        self._affine = session.model.operator.affine and session.model.quadratic
        self.weight = _WEAKEST if warm or self._affine else _CAUTIOUS
        self.monotone = True  # as far as the Jacobians that were tested show
        self._reach = np.inf
        self._is_definite = Definiteness()

    def proves_monotone(self, iterate: Iterate) -> bool:
        return self._affine and not self._shift(Quadratic.at(iterate.point, iterate.y))

    def run(self, iterate: Iterate) -> Iterator[Iterate]:
        first = iterate
        self._units = first.point.units
        self._map_size = objective_unit(first.point) / _extent(first.point)
        self._least, failures, idle = iterate.error, 0, 0
        for k in count(1):
            following = self._proximal_step(iterate, 0.5 / k**1.1)
            if following is None:
                failures += 1
                if failures == _FAILURES:
                    self._shift(Quadratic.at(iterate.point, iterate.y))
                    raise stalled(iterate)
                self.weight = max(self.weight * 5, _CAUTIOUS / 100)
                continue
            self.weight = max(min(self.weight / 10, following.error), _WEAKEST)
            idle = 0 if following.error < 0.9 * self._least else idle + 1
            iterate, failures, self._least = following, 0, min(self._least, following.error)
            iterate.provisional = has_diverged = self._has_diverged(iterate, first)
            yield iterate
            if has_diverged:
                self._shift(Quadratic.at(iterate.point, iterate.y))
                raise diverged(self.session.model, iterate.z / first.point.units, self.monotone)
            if idle >= _PATIENCE:
                self._shift(Quadratic.at(iterate.point, iterate.y))
                if not self.monotone or iterate.seems_within(INACCURATE):
                    raise stalled(iterate)

    def _has_diverged(self, iterate: Iterate, first: Iterate) -> bool:
        """Also where rounding has grown to hide F, so that any point would pass for a solution."""
        growth = _extent(iterate.point) / _extent(first.point)
        if growth < _FAR:
            return False
        size = max(float(np.linalg.norm(first.point.gradient * first.point.units)), self._map_size)
        return growth > DIVERGED or self._noise(iterate) > _DROWNED * size

    def _proximal_step(self, centre: Iterate, relative_error: float) -> Iterate | None:
        """Newton steps on 0 in T(u) + weight * (u - centre)."""
        model = self.session.model
        units, length = centre.point.units, _extent(centre.point)
        map_size = min(self._map_size, objective_unit(centre.point) / length)
        size = max(largest(abs(centre.point.gradient) * units), map_size / 100) * length
        metric = np.maximum(model.multiplicity, 1e-6) * size / (length * units) ** 2
        iterate, before = centre, np.inf
        # Newton's method overshoots towards a pole, and then only doubles its gap at each step.
        poles = centre.point.program.interior
        setbacks = _SETBACKS_NEAR_POLES if len(poles) else _SETBACKS
        for _ in range(_NEWTON_STEPS):
            self.session.conic.check_time()
            found = self._newton_step(iterate, centre.z, metric, (length, size))
            if found is None:
                return None
            iterate, whole = found
            iterate.step_size = length**2 / (size * self.weight)
            whole = whole and not iterate.y[poles].any()
            proximal = self.weight * metric * (iterate.z - centre.z) * units
            error = float(np.linalg.norm(iterate.stationarity * units + proximal))
            if iterate.error <= max(self._least / 2, self.session.tol):
                return iterate
            if whole and error <= relative_error * np.linalg.norm(proximal) + self._noise(iterate):
                return iterate
            setbacks -= not (whole and error < 0.7 * before)
            if not (setbacks and error < 2 * before):
                return None
            before = error if whole else np.inf
        return None

    def _noise(self, iterate: Iterate) -> float:
        terms = iterate.point.hessian(iterate.y).absolute().times(abs(iterate.z))
        return 1e-14 * float(
            np.linalg.norm((terms + abs(iterate.point.gradient)) * iterate.point.units)
        )

    def _newton_step(
        self, iterate: Iterate, centre: Array, metric: Array, units: tuple[float, float]
    ) -> tuple[Iterate, bool] | None:
        """The solution of the linearised subproblem, and whether F is defined all the way there."""
        point, model = iterate.point, self.session.model
        plain = Quadratic.at(point, iterate.y).short_of(point.program.interior, iterate.error)
        symmetric = symmetric_part(plain.hessian)
        if len(symmetric.values) == len(plain.hessian.values):
            plain = plain._replace(symmetric=bool((symmetric.values == plain.hessian.values).all()))
        length = min(units[0], self._reach)
        scaling = Scaling.of(plain, length * point.units, units[1] * length / units[0])

        def subproblem(weight: float) -> Quadratic:
            gradient = plain.gradient + weight * metric * (point.z - centre)
            hessian = plain.hessian.shifted(weight * metric)
            return scaling.apply(plain._replace(hessian=hessian, gradient=gradient))

        step = self._solve(subproblem, plain, metric)
        if step is None:
            self._reach = np.inf
            return None
        d, y, _ = scaling.undo(step)
        # A conic answer is only accurate relative to the units, so let those follow the steps.
        self._reach = (
            np.inf if step.exact else max(10 * largest(abs(d) / point.units), _ZOOM * length)
        )
        for share in (1.0, 0.9, 0.5, 0.1, 0.01):
            trial = point.program.at(model.box.clip(point.z + share * d))
            if trial.is_regular and not trial.trace.crosses_pole(point.trace):
                return Iterate(trial, iterate.y + share * (y - iterate.y)), share == 1
        return None

    def _solve(
        self, subproblem: Callable[[float], Quadratic], plain: Quadratic, metric: Array
    ) -> Step | None:
        """From the last active set if that works, and else by the conic solver."""
        qp, conic, newton = subproblem(self.weight), self.session.conic, self.session.newton
        # Without symmetry the conic problem is twice the size, and worth more rounds to avoid.
        if not conic.is_named and (self._settled or not (qp.symmetric or qp.rows.cones)):
            rest = Step(np.zeros(len(metric)), qp.anchor)
            step = newton.refine(qp, rest, _ROUNDS * (1 if qp.symmetric else 2), check=False)
            if step and step.exact:
                conic.subproblems += 1
                return step
        # The conic solver needs a monotone subproblem. Its answer then shows the active set.
        weight = max(self.weight, 2 * self._shift(plain) / (metric * self._units**2).max())
        monotone = qp if weight == self.weight else subproblem(weight)
        if monotone.symmetric:
            outcome, rough = conic.solve(monotone, _CONIC_ACCURACY)
        else:
            outcome, rough = solve_monotone(conic, monotone, _CONIC_ACCURACY)
        if outcome is not Outcome.SOLVED:
            return None
        self._settled, rough = True, monotone.cleaned(rough)
        step = newton.refine(qp, rough, _ROUNDS, check=False)
        if not (step and step.exact) and monotone is not qp:
            step, self.weight = newton.refine(monotone, rough, _ROUNDS, check=False), weight
        return step if step and step.exact else rough._replace(exact=False)

    def _shift(self, qp: Quadratic) -> float:
        """The multiple of the identity, in natural units, that makes the linearised F monotone."""
        hessian = qp.hessian.scaled(self._units, self._units)
        size = largest(abs(hessian.values)) or 1.0
        symmetric = symmetric_part(hessian)
        shift = size * least_shift(
            symmetric._replace(values=symmetric.values / size), self._is_definite, 0.1, 1.0
        )
        self.monotone &= shift == 0
        return shift
