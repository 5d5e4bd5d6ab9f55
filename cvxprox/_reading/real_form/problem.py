"""A complex problem in real variables, and the way back for its values and duals."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.constraints import Equality, OpRelEntrConeQuad
from cvxpy.transforms import indicator

from ... import _cvxpy
from ..._tape.forms import dense
from ..survey import COMPLEX, PARAMETER, VARIABLE, Survey
from .atoms import Parts, atom_parts
from .leaves import SplitParameter, SplitVariable, number_parts


class RealForm:
    """Each real constraint has the id of the one that it restates."""

    def __init__(
        self, objective: Any, constraints: Sequence[cp.Constraint], survey: Survey
    ) -> None:
        self._traits = survey.traits
        self._variables = {v.id: SplitVariable(v) for v in survey.variables if v.is_complex()}
        self._parameters: dict[int, SplitParameter] = {}
        self._parts: dict[int, Parts] = {}
        self._duals: dict[int, Callable[[Any], Any]] = {}
        self.objective = type(objective)(self._split(objective.expr).only_real())
        self.constraints = [self._restate(constraint) for constraint in constraints]
        self.variables = [v for v in survey.variables if not v.is_complex()]
        for split in self._variables.values():
            self.variables += split.variables
            if split.side:
                self.constraints.append(
                    cp.PSD(split.side * Parts(split.real, split.imaginary).embedded())
                )
        self._own = {constraint.id for constraint in constraints}

    def update_parameters(self) -> None:
        for parameter in self._parameters.values():
            parameter.update()

    def parts(self, expression: cp.Expression) -> Parts:
        """The real and imaginary parts of any expression, in the real variables."""
        return self._split(expression).filled()

    def parameter_parts(self) -> list[SplitParameter]:
        return list(self._parameters.values())

    def lower(self, values: Mapping[int, Any]) -> dict[int, Any]:
        """Values of the real variables, from those of the user's, both by id."""
        lowered: dict[int, Any] = {}
        for key, value in values.items():
            lowered |= self._variables[key].lower(value) if key in self._variables else {key: value}
        return lowered

    def lift(self, values: Mapping[int, Any]) -> dict[int, Any]:
        """The inverse of `lower`."""
        parts = {v.id for split in self._variables.values() for v in split.variables}
        real = {key: value for key, value in values.items() if key not in parts}
        return real | {key: split.lift(values) for key, split in self._variables.items()}

    def lift_duals(self, duals: Mapping[int, Any]) -> dict[int, Any]:
        """The y for which the Lagrangian's term is the real part of <y, expression>."""
        return {
            key: self._duals[key](dual) if key in self._duals else dual
            for key, dual in duals.items()
            if key in self._own
        }

    def _split(self, node: Any) -> Parts:
        if id(node) not in self._parts:
            self._parts[id(node)] = self._new_parts(node)
        return self._parts[id(node)]

    def _new_parts(self, node: Any) -> Parts:
        traits = self._traits(node)
        if not traits & COMPLEX:
            return Parts(node)
        if not traits & (VARIABLE | PARAMETER):
            real, imaginary = number_parts(node.value)
            if _is_zero(imaginary):
                return Parts(cp.Constant(real))
            return Parts(None if _is_zero(real) else cp.Constant(real), cp.Constant(imaginary))
        if isinstance(node, cp.Variable):
            return Parts(self._variables[node.id].real, self._variables[node.id].imaginary)
        if isinstance(node, cp.Parameter):
            split = self._parameters.setdefault(id(node), SplitParameter(node))
            return Parts(None if node.is_imag() else split.real, split.imaginary)
        if isinstance(node, indicator):
            return Parts(indicator([self._restate(constraint) for constraint in node.args]))
        return atom_parts(node, [self._split(arg) for arg in node.args])

    def _restate(self, constraint: Any) -> cp.Constraint:
        if not self._traits(constraint) & COMPLEX:
            return constraint
        args, key = [self._split(arg) for arg in constraint.args], constraint.id
        if all(arg.imaginary is None for arg in args):
            restated = constraint.copy([arg.real for arg in args])
        elif isinstance(constraint, (Equality, cp.Zero)):
            restated = cp.Zero(self._split(constraint.expr).stacked())
            kind = np.real if constraint.expr.is_real() else np.asarray  # as a Hermitian trace is
            self._duals[key] = lambda y: kind(_unstacked(y, 0).reshape(constraint.shape))[()]
        elif isinstance(constraint, cp.SOC):
            axis = constraint.axis
            restated = cp.SOC(args[0].only_real(), args[1].stacked(axis), axis)
            self._duals[key] = lambda y: [y[0], _unstacked(y[1], axis)]
        elif isinstance(constraint, (cp.PSD, OpRelEntrConeQuad)):
            restated = constraint.copy([arg.embedded() for arg in args])
            self._duals[key] = _from_embedding
        else:
            restated = constraint.copy([arg.only_real() for arg in args])
        restated.label = constraint.label
        return _cvxpy.with_id(restated, key)


def _is_zero(value: Any) -> bool:
    return not (value.data if sp.issparse(value) else dense(value)).any()


def _unstacked(dual: Any, axis: int) -> Any:
    real, imaginary = np.split(dual, 2, axis)
    return real + 1j * imaginary


def _from_embedding(dual: Any) -> Any:
    (a, b), (c, d) = (np.split(half, 2, -1) for half in np.split(dual, 2, -2))
    return a + d + 1j * (c - b)
