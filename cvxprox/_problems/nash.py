"""Games as variational inequalities."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from .._errors import ModelError, quote
from .._reading.reader import Mode, Reader
from .._reading.survey import KINK, VARIABLE
from .._reading.variables import Placement
from .._tape.forms import Form, stack
from .._tape.operators import GameOperator, Operator
from .variational import VariationalInequality, variable_list


def nash(
    players: Sequence[tuple[cp.Problem, Any]], shared: Sequence[cp.Constraint] = ()
) -> VariationalInequality:
    """The variational inequality whose solutions are the equilibria of a game.

    Args:
        players: for each player, a `cp.Problem` and the variable or variables that the player
            controls. Each objective should be convex in those (concave, for `Maximize`).
        shared: constraints that bind the players together. All face the same price for them,
            which makes the solution the variational equilibrium.
    """
    pairs = list(players) if isinstance(players, (list, tuple)) else []
    if not pairs or not all(
        isinstance(pair, (list, tuple)) and len(pair) == 2 and isinstance(pair[0], cp.Problem)
        for pair in pairs
    ):
        raise ModelError("`players` must be a list of pairs (cp.Problem, own variables).")
    if not isinstance(shared, (list, tuple)):
        raise ModelError("`shared` must be a list of CVXPY constraints.")
    owned = [variable_list(own, "own variables") for _, own in pairs]
    variables = variable_list([variable for own in owned for variable in own], "players")
    constraints, common = [], {id(constraint) for constraint in shared}
    for (problem, _), own in zip(pairs, owned, strict=True):
        for constraint in (c for c in problem.constraints if id(c) not in common):
            others = {v.id for v in variables} - {v.id for v in own}
            if any(variable.id in others for variable in constraint.variables()):
                raise ModelError(
                    f"The constraint {quote(constraint)} involves another player's variable. "
                    "Move it to `shared`."
                )
            constraints.append(constraint)
    objectives = [problem.objective for problem, _ in pairs]
    costs = [o.expr if isinstance(o, cp.Minimize) else -o.expr for o in objectives]
    game = VariationalInequality.__new__(VariationalInequality)
    game._set_up(_GameField(costs, owned), variables, [*constraints, *shared], None)
    return game


class _GameField:
    function = None

    def __init__(self, costs: list[cp.Expression], owned: list[list[cp.Variable]]) -> None:
        self._costs, self._owned = costs, owned
        self.expressions = [*(variable for own in owned for variable in own), *costs]

    def compile(self, reader: Reader, placements: Mapping[int, Placement]) -> Operator:
        builder = reader.builder
        builder.highest_lifted_degree = -1  # a stand-in would belong to no player
        owner = np.full(builder.n, -1)
        costs, copies = [], []
        for player, (cost, own) in enumerate(zip(self._costs, self._owned, strict=True)):
            for variable in own:
                owner[placements[variable.id].coordinates] = player
            view, first = _View(reader, own), len(builder.blocks)
            costs.append(reader.in_mode(Mode.SMOOTH, disciplined=False).read(view.of(cost), 1))
            # The epigraph variables of a player's kinks are that player's.
            owner = np.pad(owner, (0, builder.n - len(owner)), constant_values=player)
            copies += view.copies
            domains = {int(rows[0]) for rows in builder.domains}
            for block in (b for b in builder.blocks[first:] if b.first not in domains):
                if block.form.degree > 1 and not (
                    block.origin.is_convex() or block.origin.is_concave()
                ):
                    raise ModelError(
                        f"{quote(cost)} has a kink that is not convex in its player's variables. "
                        "Replace it by a convex or a smooth term."
                    )
        if copies:
            # Two more players: one moves each copy at a price, and the other sets that price so
            # that the copy equals its original. The price absorbs the subgradient of the kink.
            copy, original = (stack(forms) for forms in zip(*copies, strict=True))
            owner[np.isin(np.concatenate(builder.coordinates), copy.col)] = len(costs)
            owner = np.pad(owner, (0, copy.size), constant_values=len(costs) + 1)
            price, everything = builder.free(copy.size), np.zeros(copy.size, dtype=np.intp)
            for amount in (copy, original - copy):
                costs.append(builder.product(price, amount, lift=False).summed(everything, 1))
        return GameOperator(costs, owner)


class _View:
    """A cost as one player sees it: the rows of its kinks must not act on other players."""

    def __init__(self, reader: Reader, own: list[cp.Variable]) -> None:
        self._reader, self._own = reader, {variable.id for variable in own}
        self.copies: list[tuple[Form, Form]] = []  # coordinates, and what they have to equal

    def of(self, expression: cp.Expression, in_kink: bool = False) -> cp.Expression:
        reader = self._reader
        traits = reader.traits(expression)
        if not (traits & VARIABLE and (in_kink or traits & KINK)):
            return expression
        involved = {variable.id for variable in expression.variables()}
        if involved <= self._own:
            return expression
        if involved & self._own:
            in_kink = in_kink or self._has_own_kink(expression)
            return expression.copy([self.of(arg, in_kink) for arg in expression.args])
        pointwise = reader.in_mode(Mode.POINTWISE, disciplined=False)
        form = pointwise.read(expression)
        if in_kink:
            self.copies.append((reader.builder.free(form.size), form))
            form = self.copies[-1][0]
        return reader.bind(
            cp.Variable(expression.shape, nonneg=pointwise.sign(expression) > 0), form
        )

    def _has_own_kink(self, atom: cp.Expression) -> bool:
        """Whether the atom itself is not smooth, whatever its arguments are."""
        plain = [arg if arg.is_constant() else cp.Variable(arg.shape) for arg in atom.args]
        return bool(self._reader.traits(atom.copy(plain)) & KINK)
