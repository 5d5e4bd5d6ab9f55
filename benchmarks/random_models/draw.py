"""Draws a model around a planted feasible point. A seed gives the same model in any units."""

import math
from dataclasses import dataclass, field

import cvxpy as cp
import numpy as np

from benchmarks.random_models import vocabulary as words

KINDS = {"convex": 0.6, "nonconvex": 0.35, "quasiconvex": 0.05}
REACH = 2.0  # of the box around the planted point, in models that need one to have a minimum


@dataclass
class Drawn:
    """Each variable is its entry of `units` times a number of order 1, and so is the objective."""

    kind: str
    problem: cp.Problem
    variables: list[cp.Variable]
    units: list[float]
    unit: float
    target: cp.Parameter  # of the objective. Any value leaves the model feasible and bounded.
    planted_value: float
    is_feasible: bool  # the planted point. A model that happens to be DQCP has smaller domains.
    words: list[str] = field(default_factory=list)


class Drawer:
    """Affine expressions of order 1 in the variables, which hold the planted point."""

    def __init__(self, seed: int, decades: float) -> None:
        self.random, self._of_units = np.random.default_rng(seed).spawn(2)
        self._decades = decades * (self._of_units.random() < 0.7)
        self.variables: list[cp.Variable] = []
        self.units: list[float] = []
        self.constraints: list[cp.Constraint] = []
        self.words: list[str] = []
        self.is_complex = self.random.random() < 0.25
        tables = [words.VARIABLES] * self.choice(1, 2) + [words.COMPLEX_VARIABLES] * self.is_complex
        parts = []
        for table in tables:
            shape, attributes, value = self.pick(table)(self.random)
            unit = self.unit()
            entries = cp.vec(self._variable(shape, attributes, value, unit), order="F") / unit
            parts += [cp.real(entries), cp.imag(entries)] if entries.is_complex() else [entries]
            self._complex_entries = entries
        self.entries = cp.hstack(parts)
        self.planted = self.entries.value

    def _variable(self, shape, attributes, value, unit) -> cp.Variable:
        if "bounds" in attributes:
            attributes = {"bounds": [unit * bound for bound in attributes["bounds"]]}
        self.variables.append(cp.Variable(shape, f"x{len(self.units)}", **attributes))
        self.variables[-1].save_value(unit * np.asarray(value))
        self.units.append(unit)
        return self.variables[-1]

    def unit(self) -> float:
        return 10 ** (self._decades * self._of_units.uniform(-1, 1))

    def choice(self, *options):
        return options[self.random.integers(len(options))]

    def pick(self, table):
        self.words.append(self.choice(*table))
        return table[self.words[-1]]

    def axis(self):
        return self.choice(None, 0, 1)

    def data(self, value, **attributes):
        """A number, or now and then a Parameter that holds it."""
        if self.random.random() < 0.8:
            return value
        attributes = {"complex": True} if np.iscomplexobj(value) else attributes
        return cp.Parameter(np.shape(value), value=value, **attributes)

    def _through(self, target, entries, at):
        """An affine function of `entries`, which are `at` now, that is `target` now."""
        size, random = np.size(target), self.random
        if random.random() < 0.15:
            inner = random.normal(size=(4, len(at))) / math.sqrt(len(at)) @ entries
            entries = cp.vec(self.pick(words.AFFINE)(inner, random), order="F")
            at = entries.value
        if random.random() < 0.4:  # single entries put the edge of a domain on a bound
            chosen = random.permutation(max(size, len(at)))[:size] % len(at)
            linear, now = entries[chosen], at[chosen]
        else:
            matrix = random.normal(size=(size, len(at))) / math.sqrt(len(at))
            matrix = matrix * np.exp(6j * random.random(size))[:, None] ** entries.is_complex()
            matrix = matrix if entries.is_complex() else matrix.real
            linear, now = self.data(matrix) @ entries, matrix @ at
        shifted = linear + self.data(np.ravel(target, order="F") - now)
        return shifted if np.ndim(target) == 1 else cp.reshape(shifted, np.shape(target), order="F")

    def any(self, shape):
        return self._through(self.random.normal(size=shape), self.entries, self.planted)

    def positive(self, shape):
        """Between 0.2 and 2 at the planted point."""
        return self._through(self.random.uniform(0.2, 2, shape), self.entries, self.planted)

    def complex(self, shape):
        target = self.random.normal(size=shape) + 1j * self.random.normal(size=shape)
        return self._through(target, self._complex_entries, self._complex_entries.value)

    def definite(self, order, is_complex=False):
        half = (self.complex if is_complex else self.any)((order, order))
        shift = words.definite(self.random, order, is_complex) / 2 - half.value
        return (half + half.H) + (shift + shift.conj().T)

    def declared_definite(self, order, is_complex=False):
        """For the atoms that have to be told of the symmetry."""
        wrap = cp.hermitian_wrap if is_complex else cp.symmetric_wrap
        return wrap(self.definite(order, is_complex))

    def copy_of(self, expression, **attributes) -> cp.Variable:
        """For the atoms that take only variables, or that need a sign."""
        variable = self._variable(expression.shape, attributes, expression.value, 1.0)
        self.constraints.append(variable == expression)
        return variable

    def term(self, is_convex: bool) -> cp.Expression:
        tables = [words.ATOMS] * 4 + [words.COMPLEX_ATOMS] * 4 * self.is_complex
        if not is_convex:
            term = self.choice(1, -1) * self.pick(self.choice(*tables, *[words.NONCONVEX] * 3))(
                self
            )
            # CVXPY gives some real atoms of complex arguments a value of complex type.
            term = cp.real(term) if term.is_complex() or np.iscomplexobj(term.value) else term
            return self.choice(*words.OUTER)(term) if self.random.random() < 0.3 else term
        is_rare = self.random.random() < 0.03 and not self.is_complex
        term = self.pick(words.CONVEX_ONLY if is_rare else self.choice(*tables))(self)
        return term if term.is_convex() else -term

    def constrain(self, is_convex: bool) -> None:
        unit = self.unit()
        if self.random.random() < 0.5:
            cones = self.choice(words.CONES, *[words.COMPLEX_CONES] * self.is_complex)
            constraint = self.pick(cones)(self, unit)
        else:
            term = self.term(is_convex)
            value = np.real(np.reshape(term.value, term.shape))
            if not is_convex and term.size == 1 and self.random.random() < 0.3:
                constraint = unit * term == unit * value
            else:
                constraint = unit * term <= self.data(unit * (value + self.random.uniform(0.05, 1)))
        self.constraints.append(constraint)


def draw(seed: int, decades: float) -> Drawn:
    """Variables, constraints and the objective have units between 10 to the +-`decades`."""
    d = Drawer(seed, decades)
    random, unit = d.random, d.unit()
    kind = str(random.choice(list(KINDS), p=list(KINDS.values())))
    target = cp.Parameter(d.entries.size, value=d.planted + 2 * random.normal(size=d.entries.size))
    is_linear = random.random() < 0.3
    if kind == "quasiconvex":
        cost = d.pick(words.QUASICONVEX)(d)
    else:
        cost = target @ d.entries if is_linear else cp.sum_squares(d.entries - target) / 2
        for _ in range(d.choice(1, 1, 2)):
            cost += cp.sum(d.term(kind == "convex"))
    for _ in range(d.choice(0, 1, 1, 2)):
        d.constrain(kind != "nonconvex")
    if is_linear or kind != "convex":
        box = d.unit()
        d.constraints += [box * (side * (d.entries - d.planted)) <= box * REACH for side in (1, -1)]
    sign = d.choice(1, -1)
    objective = cp.Minimize(unit * cost) if sign > 0 else cp.Maximize(-unit * cost)
    planted_value = np.real(objective.value).item()
    problem = cp.Problem(objective, d.constraints)
    is_feasible = not ({"odd power", "negative power"} & set(d.words) and problem.is_dqcp())
    if random.random() < (0.8 if kind == "convex" else 0.3):
        for variable in d.variables:
            variable.save_value(None)
    return Drawn(
        kind, problem, d.variables, d.units, unit, target, planted_value, is_feasible, d.words
    )
