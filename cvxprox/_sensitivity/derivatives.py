"""What a `Result` can say about derivatives, in the user's variables, Parameters and shapes."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from .._errors import ModelError, quote
from .._linalg.sparse import Array, accumulate, finite
from .._model.program import Point
from .._tape.forms import dense
from .._verdict.judgement import Judgement
from .._verdict.residuals import Iterate
from . import names
from .conditions.preparation import prepared
from .fits.covariance import Information
from .implicit import Implicit
from .parameters import Snapshot, count, from_entries, projected, to_entries
from .quantities import Multipliers, Quantity, Value
from .tolerances import CONSISTENT

_ROUNDING = 1e-14  # of a variance, against its scale


class Derivatives:
    """Until the first question, this holds only the solution and the Parameters' values."""

    def __init__(self, point: Point, y: Array) -> None:
        self._point, self._y, self._source = point, y, point.model.source
        self.snapshot = Snapshot(self._source)
        self._doubts: list[str] = []

    @contextmanager
    def answering(self) -> Iterator[list[str]]:
        """Puts the Parameters' values back for one question, and collects the warnings."""
        self._doubts = []
        with np.errstate(all="ignore"), self.snapshot.restored():
            if doubt := self._prepared[1]:
                self._doubts.append(f"This solution may have no derivative: {doubt}.")
            yield self._doubts

    def sensitivity(self, of: Any, parameter: cp.Parameter) -> Any:
        self._check(parameter)
        if parameter.is_complex():
            raise ModelError(
                f"A solution has no Jacobian by the complex Parameter {parameter.name()}, as it "
                "need not be holomorphic. Use `forward` or `backward`."
            )
        if of is self._source.written.objective:
            self._note(parameter, self._implicit.value_doubts(parameter))
            gradient = self._defined(parameter, self._implicit.value_gradient(parameter))
            return dense(from_entries(parameter, gradient))[()]
        if isinstance(of, cp.Constraint):
            return self._dual_sensitivity(of, parameter)
        value = self._value(of.expr if isinstance(of, (cp.Minimize, cp.Maximize)) else of)
        jacobian = self._jacobian(value, parameter)
        jacobian[self._flat_entries(value)] = np.nan
        return value.shaped(jacobian, parameter.shape)[()]

    def forward(self, given: Mapping[cp.Parameter, Any]) -> dict[cp.Variable, Any]:
        changes = {p: self._change(p, change) for p, change in _items(given, "Parameter", "change")}
        dz, dy = self._implicit.forward(changes)
        if not np.isfinite(dz).all():
            for parameter, change in changes.items():
                self._defined(parameter, self._implicit.effects.forward({parameter: change}))
        if not self._implicit.is_regular():
            self._note(None, self._implicit.doubts(changes))
        found = {}
        for variable in self._source.variables:
            value = self._value(variable)
            change = value.change(dz, dy)
            change[self._flat_entries(value)] = np.nan
            found[variable] = value.shaped(change)[()]
        return found

    def backward(self, given: Mapping[cp.Expression, Any]) -> dict[cp.Parameter, Any]:
        implicit, parameters = self._implicit, list(self.snapshot.parameters.values())
        terms = []
        for expression, weights in _items(given, "variable", "weights"):
            value = self._value(expression)
            terms.append((value, value.parts(_fitted(expression, weights, "weights"))))
        model = implicit.model
        by_z = sum((value.by_z.transposed_times(w) for value, w in terms), np.zeros(model.n))
        if (unmet := implicit.undetermined(by_z)).any():
            raise ModelError(
                "The solution is not unique, so it has no derivative: the objective is flat along "
                f"{names.coordinates(model, unmet)}. Add a constraint or a term that fixes that."
            )
        found = {}
        gradients = implicit.backward(by_z, np.zeros(model.m), parameters)
        for parameter, gradient in zip(parameters, gradients, strict=True):
            for value, weights in terms:
                if (direct := value.directly(parameter)) is not None:
                    gradient = gradient + weights @ direct
            self._examine([value for value, _ in terms], parameter)
            gradient = projected(parameter, self._defined(parameter, gradient))
            gradient = from_entries(parameter, gradient)
            found[parameter] = gradient if sp.issparse(gradient) else gradient[()]
        return found

    def finite_gradients(
        self, weighted: Sequence[tuple[Any, Array]], parameters: Sequence[cp.Parameter]
    ) -> list[Array]:
        """Of a weighted sum of expressions, duals and the value, even where it has none."""
        implicit, model = self._implicit, self._implicit.model
        by_z, by_y = np.zeros(model.n), np.zeros(model.m)
        totals = [np.zeros(count(parameter)) for parameter in parameters]
        for output, weights in weighted:
            if isinstance(output, cp.Constraint):
                by_y += self._dual_gradient(output, weights)
            elif output is self._source.written.objective:
                for total, parameter in zip(totals, parameters, strict=True):
                    total += weights * implicit.value_gradient(parameter)
            else:
                value = self._value(output)
                by_z += value.by_z.transposed_times(parts := value.parts(weights))
                for total, parameter in zip(totals, parameters, strict=True):
                    if (direct := value.directly(parameter)) is not None:
                        total += parts @ direct
        through = implicit.backward(by_z, by_y, parameters)
        return [
            dense(from_entries(parameter, projected(parameter, finite(direct + indirect))))
            for parameter, direct, indirect in zip(parameters, totals, through, strict=True)
        ]

    def response(self, expression: cp.Expression) -> Array:
        """Minus the Jacobian of an affine expression u by the w of a further cost w'u."""
        return self._implicit.response(self._value(expression).by_z)

    def is_unique(self, with_duals: bool) -> bool:
        """Whether no other solution of the conditions is next to this one."""
        face = self._implicit.face
        return not (face.system.is_singular if with_duals else face.is_flat)

    def holds_now(self, tol: float) -> bool:
        """Whether the solution is optimal for the values that the Parameters have now."""
        self._point.model.refresh()
        point = self._point.program.at(self._point.z)
        return Judgement(point, self._y).passes(tol) or Iterate(point, self._y).within(tol)

    def covariance(self, of: cp.Expression, absolute: bool) -> Any:
        value, lost, factor = self._fitted_value(of, absolute)
        matrix = self._information.covariance(value.by_z.to_scipy())
        np.fill_diagonal(matrix, self._nonnegative(value, matrix.diagonal()))
        matrix = np.where(matrix != 0, factor * matrix, 0.0)
        matrix[lost] = matrix[:, lost] = np.nan
        matrix[lost, lost] = np.inf
        return value.shaped(matrix, of.shape)[()]

    def standard_errors(self, of: cp.Expression, absolute: bool) -> Any:
        value, lost, factor = self._fitted_value(of, absolute)
        variances = self._nonnegative(value, self._information.variances(value.by_z.to_scipy()))
        variances = np.where(variances != 0, factor * variances, 0.0)
        return value.shaped(np.sqrt(np.where(lost, np.inf, variances)))[()]

    @cached_property
    def _prepared(self) -> tuple[Implicit, str | None]:
        face, doubt = prepared(self._point, self._y)
        return Implicit(face, self.snapshot), doubt

    @property
    def _implicit(self) -> Implicit:
        return self._prepared[0]

    @cached_property
    def _information(self) -> Information:
        return Information(self._implicit.face, self._implicit.effects.layout)

    def _check(self, parameter: Any) -> None:
        if not isinstance(parameter, cp.Parameter):
            raise ModelError(f"{quote(parameter)} is not a cp.Parameter. Make the data one.")
        self._implicit.effects.check(parameter)

    def _value(self, expression: Any) -> Value:
        if not isinstance(expression, cp.Expression):
            raise ModelError(f"{quote(expression)} is not a variable or an expression of CVXPY's.")
        return Value(self._implicit.face, self._implicit.effects, expression)

    def _change(self, parameter: cp.Parameter, change: Any) -> Array:
        self._check(parameter)
        change = _fitted(parameter, change, "change")
        entries = to_entries(parameter, change)
        kept = projected(parameter, entries)
        lost = from_entries(parameter, kept) - change
        if abs(lost).sum() > CONSISTENT * abs(change).sum():
            raise ModelError(
                f"The change of {parameter.name()} has to have its structure: be symmetric, "
                "diagonal or on its sparsity pattern, as the Parameter is."
            )
        return kept

    def _jacobian(self, quantity: Quantity, parameter: cp.Parameter) -> Array:
        """With a column for every entry of the Parameter, sparse or not."""
        self._examine([quantity], parameter)
        jacobian = self._defined(parameter, self._implicit.jacobian(quantity, parameter))
        if parameter.sparse_idx is None:
            return jacobian
        full = np.zeros((quantity.size, parameter.size))
        full[:, np.ravel_multi_index(parameter.sparse_idx, parameter.shape, order="F")] = jacobian
        return full

    def _dual_key(self, constraint: cp.Constraint) -> int:
        source = self._source
        pairs = zip(source.user_constraints, source.dual_keys, strict=True)
        key = next((key for own, key in pairs if own is constraint), constraint.id)
        if key not in source.dual_keys:
            raise ModelError(f"{quote(constraint)} is not a constraint of the solved problem.")
        if not self._implicit.model.duals.get(key):
            raise ModelError(f"{quote(constraint)} has no dual value.")
        return key

    def _dual_gradient(self, constraint: cp.Constraint, weights: Array) -> Array:
        """By y, of the weighted sum of a real dual's entries."""
        model = self._implicit.model
        (dual,) = model.duals[self._dual_key(constraint)]
        weights = np.reshape(weights, np.shape(dual.rows)) * dual.factor
        return accumulate(np.ravel(dual.rows), np.ravel(weights), model.m)

    def _dual_sensitivity(self, constraint: cp.Constraint, parameter: cp.Parameter) -> Any:
        face, key = self._implicit.face, self._dual_key(constraint)
        model = face.model
        rows = np.unique(np.concatenate([np.ravel(part.rows) for part in model.duals[key]]))
        multipliers = Multipliers(face, rows)
        jacobian = self._jacobian(multipliers, parameter)
        if (lost := multipliers.undetermined(face.system, face.directions)).any():
            jacobian[lost] = np.nan
            self._doubts.append(
                f"The dual of {quote(constraint)} is not unique, as active constraints are "
                "redundant. Its derivative is NaN."
            )

        def dual(column: Array) -> Any:
            return model.dual_values(face.point.z, multipliers.by_y.transposed_times(column))[key]

        def stacked(columns: Iterable[Any]) -> Any:
            array = np.stack(list(columns), axis=-1)
            return array.reshape(array.shape[:-1] + parameter.shape, order="F")[()]

        columns = [dual(column) for column in jacobian.T]
        if isinstance(columns[0], list):
            return [stacked(part) for part in zip(*columns, strict=True)]
        return stacked(columns)

    def _examine(self, quantities: list[Any], parameter: cp.Parameter) -> None:
        implicit = self._implicit
        if not implicit.is_regular(quantities):
            self._note(parameter, implicit.doubts(implicit.probe(parameter), quantities))

    def _note(self, parameter: cp.Parameter | None, causes: Iterable[str]) -> None:
        way = "along this change" if parameter is None else f"by {parameter.name()}"
        self._doubts += [f"There is no two-sided derivative {way}: {cause}." for cause in causes]

    def _defined(self, parameter: cp.Parameter, derivative: Array) -> Array:
        if not np.isfinite(derivative).all():
            self._doubts.append(
                f"There is no derivative by {parameter.name()}: the model is not defined, or not "
                "smooth, next to its value."
            )
        return derivative

    def _flat_entries(self, value: Value) -> Array:
        face = self._implicit.face
        if (lost := value.undetermined(face.system, face.directions)).any():
            self._doubts.append(
                f"The solution is not unique: the objective is flat along {value.name(lost)}, "
                "whose derivative is NaN. Add a constraint or a term that fixes it."
            )
        return lost

    def _fitted_value(self, of: cp.Expression, absolute: bool) -> tuple[Value, Array, float]:
        """The value, which of its entries the data leave open, and the scale of its covariance."""
        value, information = self._value(of), self._information
        if of.is_complex():
            raise ModelError(f"{quote(of)} is complex. Ask for its `cp.real` and `cp.imag` parts.")
        self._doubts += information.doubts
        if (lost := value.undetermined(information.system, information.directions)).any():
            self._doubts.append(
                f"The data do not determine {value.name(lost)}, whose variance is infinite. Fix "
                "it, or take it out of the model."
            )
        factor = 1.0 if absolute else information.variance
        if factor == np.inf:
            self._doubts.append(
                "There are no more residuals than fitted values, so their variance is unknown. "
                "Divide them by their standard deviations, and pass `absolute=True`."
            )
        return value, lost, factor

    def _nonnegative(self, value: Value, variances: Array) -> Array:
        """Rounding may leave a value that constraints fix with a variance just below zero."""
        system = self._information.system
        natural = value.by_z.absolute().times(system.scale[: system.n])
        if (wrong := variances < -CONSISTENT * natural**2).any():
            raise ModelError(
                f"The likelihood curves the wrong way along {value.name(wrong)}, so this is no "
                "maximum of it. Solve from another start."
            )
        return np.where(variances > _ROUNDING * natural**2, variances, 0.0)


def _items(given: Any, key: str, value: str) -> Iterable[tuple[Any, Any]]:
    if not isinstance(given, Mapping):
        raise ModelError(f"Pass a dict from each {key} to its {value}.")
    return given.items()


def _fitted(leaf: cp.Expression, value: Any, what: str) -> Any:
    """`value` in the shape of the leaf. One number stands for all entries."""
    try:
        array = value if sp.issparse(value) else np.asarray(value) + 0.0
        numbers = array.tocoo().data if sp.issparse(array) else array
        fits = np.isfinite(numbers).all() and (leaf.is_complex() or not np.iscomplexobj(numbers))
    except (TypeError, ValueError):
        fits = False
    if not (fits and array.shape in ((), leaf.shape)):
        kind = "finite" if leaf.is_complex() else "finite and real"
        raise ModelError(f"The {what} of {quote(leaf)} must be {kind}, in the shape {leaf.shape}.")
    return array if array.shape else np.broadcast_to(array, leaf.shape)
