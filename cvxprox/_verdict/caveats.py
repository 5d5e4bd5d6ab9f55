"""What a message adds where the model may not mean what its author meant."""

from __future__ import annotations

import cvxpy as cp
import numpy as np

from .._errors import listing, quote
from .._kkt.newton import NEGATIVE
from .._linalg.factor import Definiteness
from .._linalg.sparse import Array, largest
from .._model.evaluation import Evaluation
from .._model.units import natural_units
from .._reading.source import Source
from .._tape import diagnostics
from .._tape.operators import GameOperator
from .measures import objective_unit
from .residuals import Iterate

_AT_EDGE = 1e-4  # the base of a power converges slowly to zero


def caveats(source: Source, status: str, last: Iterate | None) -> str:
    outcome = _about_outcome(source, status, last) + _about_differences(source)
    return outcome if status == cp.OPTIMAL or last is None else outcome + _about_kinks(last)


def _about_kinks(last: Iterate) -> str:
    if not (names := diagnostics.kinked_functions(last.point.trace)):
        return ""
    return (
        f" There is a kink or a jump in {listing(names, separator=', ')} here, and `function` is "
        "for smooth functions. State a table with `atoms.interp`, and a kink with `cp.maximum`."
    )


def _about_differences(source: Source) -> str:
    routines = [function.routine for function in source.functions]
    missing = {
        "derivatives": [r.name for r in routines if not r.jacobian],
        "second derivatives": [r.name for r in routines if r.jacobian and not r.hessian],
    }
    return "".join(
        f" The {what} of {listing(list(dict.fromkeys(names)), separator=', ')} were approximated "
        "by finite differences."
        for what, names in missing.items()
        if names
    )


def _about_outcome(source: Source, status: str, last: Iterate | None) -> str:
    if status == cp.INFEASIBLE:
        return _about_logarithms(source) + _about_domains(
            _restricted_powers(source), "may be the cause"
        )
    if status != cp.OPTIMAL or last is None:
        return ""
    in_logarithms = _about_logarithms(source) if last.guarantee == "global" else ""
    return (
        in_logarithms + _about_players(last) + _about_domains(_held_at_zero(source, last), "binds")
    )


def _about_logarithms(source: Source) -> str:
    logs = [quote(atom) for atom in source.survey.nonlinear if isinstance(atom, cp.log)]
    if not (logs and source.log_form):
        return ""
    return (
        f" As in CVXPY, a geometric program has only the points where {listing(logs)} is positive."
    )


def _restricted_powers(source: Source) -> list[cp.Expression]:
    """Powers such as x**3, if CVXPY's reading of them applies to this model."""
    powers = source.survey.restricted_powers
    applies = powers and not (source.real_form or source.field)
    return powers if applies and (source.is_dcp or source.is_dqcp) else []


def _held_at_zero(source: Source, last: Iterate) -> list[cp.Expression]:
    powers = _small_at(_restricted_powers(source), last, last.point.lengths)
    if not powers:
        return []
    # A run's own sizes may come from a first point that was far too large.
    model = last.point.model
    return _small_at(powers, last, natural_units(model, np.full(model.n, np.nan)))


def _small_at(powers: list[cp.Expression], last: Iterate, lengths: Array) -> list[cp.Expression]:
    if not powers:
        return []
    at, sizes = (Evaluation(last.point.model.values(z)) for z in (last.z, lengths))
    return [p for p in powers if (at(p.args[0]) <= _AT_EDGE * sizes.terms(p.args[0])).any()]


def _about_domains(powers: list[cp.Expression], verdict: str) -> str:
    if not powers:
        return ""
    names = listing([quote(power) for power in powers])
    return (
        f" The implicit domain of {names} {verdict}: in a DCP or DQCP model CVXPY keeps the base "
        "nonnegative. Write the power as a product to allow a negative base."
    )


def _about_players(last: Iterate) -> str:
    game = last.point.model.operator
    if not isinstance(game, GameOperator):
        return ""
    point = last.point
    curvature = game.own_curvature(point.trace).scaled(point.lengths, point.lengths)
    size = max(objective_unit(point), largest(abs(curvature.values)))
    if Definiteness()(curvature.shifted(NEGATIVE * size)):
        return ""
    return (
        " A player's objective is not convex in that player's own variables here, so this may be "
        "no best response. Check it by solving each player's problem."
    )
