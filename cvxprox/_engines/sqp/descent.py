"""The adaptive proximal method of multipliers, with one convex step for each subproblem.

Linear rows and cones are constraints of the step. The other rows are linearised inside the
multiplier penalty, so that the step always exists, and its duals are the next multipliers. The
proximal term acts as a trust region. Both weaken as the residual falls, which makes this
stabilised SQP (Wright 1998; Hager 1999) and superlinear.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import cvxpy as cp
import numpy as np

from ..._conic.solver import Outcome
from ..._kkt.quadratic import Step
from ..._linalg.sparse import Array, largest
from ..._model.program import Point
from ..._verdict.endings import infeasible
from ..._verdict.measures import value_scale
from ..._verdict.residuals import Iterate
from ..._verdict.tolerances import DIVERGED, INACCURATE
from ..shared.feasibility import check_feasible
from ..shared.local_model import Local, local_model
from ..shared.session import Session
from ..shared.start import admissible, nearest
from .line_search import LineSearch
from .progress import Progress
from .restoration import restore
from .stall import check_ray, diagnosis, extent
from .step import ACCURATE, NonconvexSolver

COLD, WARM = 1e-1, 1e-10  # the first proximal weight

_WEAKEST = 1e-12
_SOFTNESS = (1e-4, 1.0)  # the range of the penalty's
_FAILURES = 5
_RESTORATIONS = 3
_LAP = 10  # steps after which their direction is tested for a slope without end


class Descent:
    def __init__(
        self, session: Session, weight: float, warm: bool, accuracy: float = ACCURATE
    ) -> None:
        """A `warm` run trusts its first multipliers to show the active set."""
        self.session = session
        self._solver = NonconvexSolver(session.conic, session.newton, session.convexify, accuracy)
        self._reset(weight, warm)

    def _reset(self, weight: float, warm: bool) -> None:
        self._weight, self._softness, self._settled = weight, _SOFTNESS[0], warm
        self._search = LineSearch(self.session.model.m)

    def run(self, iterate: Iterate, conic: bool = True) -> Iterator[Iterate]:
        """Iterates until the caller is content, or raises the reason why it cannot.

        Without the `conic` solver, it ends where Newton steps no longer lead on from the last face.
        """
        first, progress = iterate.point, Progress(iterate)
        horizon = DIVERGED * extent(first)
        depth = DIVERGED**2 * value_scale(first)
        failures = restorations = 0
        passed = [first]
        while True:
            self.session.conic.check_time()
            local = local_model(iterate, self._weight, self._softness, self.session.tol)
            step = self._step(iterate.point, local, conic)
            found = None
            if step:
                correct = partial(self._correction, iterate.point, local, step)
                found = self._search(iterate, local, step, correct, progress)
            if not (conic or (found and found[1] == 1 and not progress.is_stuck)):
                return
            if found:
                iterate, failures = found[0], 0
                self._adapt(*found)
                progress.record(iterate, local.dominance)
                yield iterate
                passed.append(iterate.point)
                if len(passed) > _LAP:
                    check_ray(passed[0], iterate, horizon)
                    del passed[:-1]
            else:
                iterate, failures = self._recover(iterate, step), failures + 1
            diverged = largest(abs(iterate.z) - horizon) > 0 or iterate.point.value < -depth
            if not (diverged or failures == _FAILURES or progress.is_stuck):
                continue
            ending = diagnosis(first, iterate)
            has_stalled = ending.status == cp.USER_LIMIT
            is_feasible = iterate.residuals.primal <= INACCURATE
            if (
                has_stalled
                and is_feasible
                and not first.program.term
                and (solution := iterate.proved)
            ):
                yield solution
                raise ending
            if has_stalled and step is None and not iterate.is_near:
                check_feasible(self.session, iterate.point)
                names = " and ".join(self.session.conic.names)
                raise cp.SolverError(f"{names} failed on a subproblem.")
            # On a degenerate face, runaway multipliers can hold a feasible point where it is.
            misled = has_stalled and iterate.y.any() and not restorations
            if iterate.is_near or (is_feasible and not misled) or restorations == _RESTORATIONS:
                raise ending
            iterate, failures, restorations = self._restored(iterate), 0, restorations + 1
            if diverged:
                raise diagnosis(first, iterate)
            progress = Progress(iterate)

    def _step(self, point: Point, local: Local, conic: bool) -> Step | None:
        is_quick = self._settled and not self.session.conic.is_named
        step = self._solver.from_last_face(local.qp, local.qp.anchor) if is_quick else None
        if not conic:
            return step
        found = step or self._solver.afresh(local.qp)
        if found is Outcome.INFEASIBLE and len(point.program.interior):
            # The constraints may force a point on the edge of a domain.
            found = self._solver.afresh(local.qp._replace(h=point.h * local.scaling.row))
        self._settled = isinstance(found, Step)
        return found if isinstance(found, Step) else None

    def _correction(self, point: Point, local: Local, step: Step, trial: Point) -> Array | None:
        """The second-order correction: it undoes what the rows' curvature added to their values."""
        model, (qp, scaling, *_) = point.model, local
        if model.linear.all() and model.n == model.variables:
            return None
        taken = (trial.z - point.z) / scaling.col
        curved = (trial.h - point.h) * scaling.row - qp.jacobian.times(taken)
        bend = self._solver.cancelling(qp, step, curved)
        if bend is None or not 0 < largest(abs(bend)) <= largest(abs(step.d)):
            return None
        return bend * scaling.col

    def _adapt(self, iterate: Iterate, length: float) -> None:
        """A full step weakens the proximal term and stiffens the penalty. A short one undoes it."""
        if length == 1:
            self._weight = max(min(self._weight / 10, iterate.error), _WEAKEST)
            self._softness = max(self._softness / 10, _SOFTNESS[0])
        else:
            self._weight = max(self._weight, _WEAKEST) / max(length, 1e-3)
            self._softness = min(self._softness / length, _SOFTNESS[1])

    def _recover(self, iterate: Iterate, step: Step | None) -> Iterate:
        """Makes the next attempt more careful, from a point on the linear rows if need be."""
        point, model = iterate.point, self.session.model
        self._weight, self._settled = max(100 * self._weight, 1e-4), False
        if step is None and largest(abs(point.violation) * model.linear) > 0:
            d = nearest(self.session, point, point.h, model.linear)
            if d is None:
                check_feasible(self.session, point)
            else:
                return Iterate(admissible(self.session, point.program, point.z + d), iterate.y)
        return iterate

    def _restored(self, iterate: Iterate) -> Iterate:
        """Starts afresh from a feasible point, or halts where the violation cannot fall."""
        point, conflict = restore(self.session, iterate.point)
        fresh = Iterate(point, np.zeros(len(iterate.y)))
        if conflict is not None and fresh.residuals.primal > INACCURATE:
            check_feasible(self.session, point)
            raise infeasible(point, point.jacobian, conflict, proved=False)
        self._reset(1.0, warm=False)
        return fresh
