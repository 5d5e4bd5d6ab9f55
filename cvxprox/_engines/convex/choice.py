"""Tries Newton steps on the atoms of the convex models that suit them, before any conic solver."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import islice
from weakref import WeakKeyDictionary

import cvxpy as cp
import numpy as np
from cvxpy.atoms.elementwise.power import Power

from ..._linalg.sparse import Array
from ..._model.model import Model, Recipe
from ..._reading.source import Source
from ..._verdict.endings import undecided
from ..._verdict.residuals import Iterate
from ..interior.engine import InteriorSteps
from ..nonconvex.engine import begin
from ..semismooth.engine import WORTHWHILE, Semismooth
from ..semismooth.system import System
from ..semismooth.terms import Unread
from ..shared.resume import resumed
from ..shared.session import Session
from ..shared.start import Start, read_start
from .engine import convex

# Their cones would hide their proximal maps.
_SMOOTH = (cp.logistic, cp.exp, cp.log, cp.log1p, cp.entr, cp.kl_div, cp.rel_entr, cp.log_sum_exp)
_LARGE = 400  # entries of a variable or an atom, below which any solver is quick
_VERDICTS = 3
_INTERIOR_STEPS = 30  # which cost less than a conic solve

_last: WeakKeyDictionary[Model, tuple[Array, System]] = WeakKeyDictionary()  # with its prices


def convex_recipe(source: Source) -> Recipe:
    atoms = source.survey.nonlinear
    if any(isinstance(atom, cp.log_det) and atom.args[0].size >= _LARGE / 2 for atom in atoms):
        return Recipe(first_order=True)
    sizes = [max(atom.size, atom.args[0].size) for atom in atoms if _is_smooth(atom)]
    has_much_data = bool(sizes) and source.survey.entries > WORTHWHILE
    return Recipe(conic=sum(sizes) < _LARGE and not has_much_data)


def _is_smooth(atom: cp.Expression) -> bool:
    return isinstance(atom, _SMOOTH) or (isinstance(atom, Power) and atom.p.value not in (0, 1, 2))


def by_structure(session: Session, start: Start) -> Iterator[Iterate]:
    model = session.model
    if not session.conic.is_named and (model.n + model.m >= _LARGE or not model.recipe.conic):
        try:
            yield from _by_semismooth_steps(session, start)
            reason = "semismooth Newton steps have stalled"
        except (Unread, np.linalg.LinAlgError) as error:
            reason = str(error)
        if solution := _by_interior_steps(session, start):
            yield solution
        session.engine = f"a conic solver, since {reason}"
    if not model.recipe.conic:
        session = session.recompiled(Recipe(conic=True))
        start = read_start(session, warm=start.elsewhere is not None)
    yield from convex(session, start)


def _by_interior_steps(session: Session, start: Start) -> Iterate | None:
    """A sparse smooth model has a fraction of the rows of its cones, and needs fewer steps."""
    model, conic = session.model, session.conic
    if model.recipe.conic or model.rows.cones or not model.exact_hessian:
        return None
    session.engine, spent = "interior steps, since it is smooth", conic.subproblems
    with undecided():
        first = begin(session, start.z, start.y)
        if start.y is not None and (solution := resumed(session, first.point, start.y)):
            return solution
        for iterate in InteriorSteps(session, first, warm=False).run():
            if solution := iterate.solved(session.tol):
                return solution
            if conic.subproblems - spent >= _INTERIOR_STEPS * (1 + iterate.seems_near):
                break
    return None


def _by_semismooth_steps(session: Session, start: Start) -> Iterator[Iterate]:
    prices, system = _last.get(session.model, (None, None))
    engine = Semismooth(session.program, system)
    session.engine = (
        "semismooth Newton steps, since it has dense data, large matrices or long chains"
    )
    is_warm = start.y is not None
    iterates = engine.run(*((start.z, prices) if is_warm else (None, None)))
    for count, iterate in enumerate(islice(iterates, _VERDICTS), 1):
        session.conic.subproblems += 1
        if solution := iterate.proved if count == _VERDICTS else iterate.proved_as_it_is():
            _last[session.model] = engine.prices, engine.system
            yield solution
