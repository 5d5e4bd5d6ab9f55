"""What an engine solves: a model, perhaps with a proximal term, and its points."""

from __future__ import annotations

import math
from copy import copy

import numpy as np

from .._linalg.sparse import Adder, Array, Sparse, largest
from .._tape import diagnostics
from .._tape.tape import Trace
from .backoff import Backoff
from .model import Model
from .units import natural_units

_FAINTEST = 1e-8  # a coordinate with a lesser share of the objective does not set its unit


class Term:
    """A convex function that is added to the objective."""

    interior = np.zeros(0, dtype=np.intp)  # rows that steps should approach but not reach

    def value(self, z: Array) -> float:
        raise NotImplementedError

    def gradient(self, z: Array) -> Array:
        raise NotImplementedError

    def hessian(self, z: Array) -> Array | Sparse:
        """A matrix, or its diagonal."""
        raise NotImplementedError


class QuadraticTerm(Term):
    """(z - centre)' weights (z - centre) / 2 + linear'(z - centre), for a matrix or a diagonal."""

    def __init__(self, weights: Array | Sparse, centre: Array, linear: Array | None = None) -> None:
        self.weights, self.centre, self.linear = weights, centre, linear

    def _weighted(self, d: Array) -> Array:
        return self.weights.times(d) if isinstance(self.weights, Sparse) else self.weights * d

    def value(self, z: Array) -> float:
        d = z - self.centre
        value = float(self._weighted(d) @ d) / 2
        return value if self.linear is None else value + float(self.linear @ d)

    def gradient(self, z: Array) -> Array:
        gradient = self._weighted(z - self.centre)
        return gradient if self.linear is None else gradient + self.linear

    def hessian(self, z: Array) -> Array | Sparse:
        return self.weights


class Sizes:
    """What "small" means in a run: natural units, and the sizes of the derivatives in them."""

    def __init__(self, model: Model) -> None:
        self.units: Array | None = None  # of the coordinates. The first point sets them if need be.
        self.origin: Array | float = 0.0  # from which their sizes count
        self.objective = 0.0
        self.collapse = 1.0  # by which every coordinate has flattened on the way
        self.first_slope = self.first_summands = 0.0
        self.seen = 0.0  # the objective's size by its values, where derivatives may mislead
        self.slopes = np.zeros(model.n)  # the largest on each coordinate so far
        self.rows = np.zeros(model.m)  # the first change of each over a unit that was not zero

    def forgotten(self, model: Model) -> Sizes:
        """The same units, without what a run has observed."""
        sizes = Sizes(model)
        sizes.units, sizes.origin = self.units, self.origin
        return sizes

    def observe(self, lengths: Array, slope: Array, bending: Array, leeway: float) -> None:
        """The objective's unit is its change along the coordinate that it feels least.

        It is `seen` instead if derivatives promise more than `leeway` times that.
        """
        slopes = slope + bending
        self.slopes = np.maximum(self.slopes, slopes)
        self.first_slope = self.first_slope or largest(slope * lengths)
        changes = slopes * lengths
        if 0 < (most := largest(changes)) < math.inf:
            least = float((self.slopes * lengths)[self.slopes > 0].min())
            promised = min(max(least, _FAINTEST * most), most)
            self.objective = self.seen if 0 < leeway * self.seen < promised else promised
            self.collapse = least / self.objective


class Program:
    """Minimise the tape's output `objective`, plus `term`, subject to the model's rows."""

    def __init__(
        self, model: Model, sizes: Sizes, term: Term | None = None, objective: int = 0
    ) -> None:
        self.model, self.sizes, self.term, self.objective = model, sizes, term, objective
        self.tol = 0.0  # the backward error that a solution may have, beyond rounding
        self.interior = model.open_domains
        if term and len(term.interior):
            self.interior = np.concatenate([self.interior, term.interior])
        self.adders, self.backoff = (Adder(), Adder()), Backoff()
        self.has_constant_hessian = (
            model.quadratic
            and (term is None or isinstance(term, QuadraticTerm))
            and (model.operator is None or model.operator.affine)
        )

    def with_term(self, term: Term | None, objective: int = 0) -> Program:
        """A term's slopes set the scales of its own program only."""
        program = Program(self.model, copy(self.sizes), term, objective)
        program.adders, program.tol = self.adders, self.tol
        return program

    def at(self, z: Array) -> Point:
        return Point(self, self.model.trace(z))

    def on(self, trace: Trace) -> Point:
        return Point(self, trace)


class Point:
    """A program's functions at one z. Derivatives are computed when they are first asked for."""

    def __init__(self, program: Program, trace: Trace) -> None:
        self.program, self.model, self.trace = program, program.model, trace
        self.z, trace.units = trace.z, program.sizes.units
        self.h = trace.outputs[1 : 1 + self.model.m]
        self.value: float = trace.outputs.item(program.objective)
        if program.term:
            self.value += program.term.value(self.z)
        self._hides_units = self.model.tape.calls_user
        self._gradient: Array | None = None
        self._hessian: tuple[Array, Sparse] | None = None
        self._violation: Array | None = None

    @property
    def units(self) -> Array:
        sizes = self.program.sizes
        if sizes.units is None:
            sizes.units = natural_units(self.model, self.z)
        if self._hides_units:
            sizes.units, self._hides_units = diagnostics.resolved(self.trace, sizes.units), False
        return sizes.units

    @property
    def distances(self) -> Array:
        """Of the coordinates from their origin."""
        return abs(self.z - self.program.sizes.origin)

    @property
    def lengths(self) -> Array:
        """What counts as a long step in each coordinate."""
        return np.maximum(self.distances, self.units)

    @property
    def is_finite(self) -> bool:
        """Whether this point lies in the domain of every function."""
        return math.isfinite(self.value + self.h.sum())

    @property
    def is_regular(self) -> bool:
        """Whether the first derivatives exist here too."""
        return self.is_finite and math.isfinite(self.gradient.sum() + self.jacobian.values.sum())

    @property
    def violation(self) -> Array:
        if self._violation is None:
            self._violation = self.model.rows.project(self.h)
        return self._violation

    @property
    def gradient(self) -> Array:
        """Of the objective. For a variational inequality it includes F."""
        if self._gradient is None:
            model, term = self.model, self.program.term
            gradient = model.output_gradient(self.trace, self.program.objective)
            if model.operator:
                gradient += model.operator.value(self.trace)
            if term:
                gradient += term.gradient(self.z)
            self._gradient = gradient
        return self._gradient

    @property
    def jacobian(self) -> Sparse:
        return Sparse(self.model.jacobian, self.trace.jacobian[self.model.jacobian_entries])

    def stationarity(self, y: Array) -> Array:
        """The gradient of the Lagrangian."""
        return self.gradient + self.jacobian.transposed_times(y)

    def weights(self, y: Array) -> Array:
        """The weight of each of the tape's outputs in the Lagrangian."""
        weights = np.zeros(len(self.trace.outputs))
        weights[self.program.objective], weights[1 : 1 + len(y)] = 1.0, y
        return weights

    def hessian(self, y: Array) -> Sparse:
        """Of the Lagrangian. For a variational inequality it includes the Jacobian of F."""
        if self._hessian is None or self._hessian[0] is not y:
            model, program = self.model, self.program
            if model.quadratic and not (program.objective or model.tape.calls_user):
                hessian = model.constant_hessian(self.trace)
            else:
                hessian = self.trace.hessian(self.weights(y))
            if model.operator:
                own = model.operator.jacobian(self.trace, (model.box.lower, model.box.upper))
                hessian = program.adders[0](hessian, own)
            if not math.isfinite(largest(abs(hessian.values))):
                hessian = Sparse(hessian.pattern, np.nan_to_num(hessian.values, posinf=0, neginf=0))
            if program.term:
                added = program.term.hessian(self.z)
                if isinstance(added, Sparse):
                    hessian = program.adders[1](hessian, added)
                else:
                    hessian = hessian.shifted(added)
            self._hessian = (y, hessian)
        return self._hessian[1]
