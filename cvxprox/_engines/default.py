"""Chooses the engine for a kind of model."""

from __future__ import annotations

from collections.abc import Iterator

from .._model.model import Recipe
from .._reading.source import Source
from .._verdict.residuals import Iterate
from .convex.choice import by_structure, convex_recipe
from .equilibrium.engine import equilibrium
from .geometric.engine import geometric
from .nonconvex.engine import nonconvex
from .nonconvex.epigraphs import with_epigraphs
from .nonconvex.second_order import SecondOrderTest
from .penalties import with_moderate_penalties
from .quasiconvex.engine import LevelSets, quasiconvex
from .shared.session import Session
from .shared.start import Start


def recipe(source: Source) -> Recipe:
    return (
        convex_recipe(source) if source.is_dcp and not source.field else Recipe(conic=source.is_dcp)
    )


def iterates(session: Session, start: Start) -> Iterator[Iterate]:
    source = session.source
    if source.field:
        return equilibrium(session, start)
    if source.is_dcp:
        return with_moderate_penalties(session, start, by_structure)
    if source.log_form:
        return geometric(session, start, _by_local_steps)
    return _by_local_steps(session, start)


def _by_local_steps(session: Session, start: Start) -> Iterator[Iterate]:
    if session.source.is_dqcp:
        return quasiconvex(session, start)
    if session.model.two_sided:
        return with_epigraphs(session, start)
    return with_moderate_penalties(session, start, nonconvex)


def guarantee(session: Session, iterate: Iterate) -> str:
    """What is known of a KKT point. It does not move."""
    source = session.source
    if iterate.guarantee:
        return iterate.guarantee
    if source.field:
        return "stationary"
    if source.is_dcp or (source.is_dqcp and LevelSets(session).below(iterate)[0]):
        return "global"
    if session.model.recipe.relaxed:
        session = session.recompiled(Recipe())
        z, y = session.transfer(iterate)
        iterate = Iterate(session.program.at(z), y)
    return SecondOrderTest(session, iterate).settle()
