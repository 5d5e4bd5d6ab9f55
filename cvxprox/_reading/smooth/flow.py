"""The rule for `flow`: the steps of a Runge-Kutta method, laid out on the tape for all rows."""

from __future__ import annotations

from functools import partial
from importlib import import_module
from itertools import pairwise
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sp

from ..._errors import ModelError
from ..._linalg.sparse import Array, Sparse
from ..._tape import operations as ops
from ..._tape.builder import Builder
from ..._tape.forms import Form, add, flat, numbered, stack
from ..._tape.tape import Tape, Trace
from ..._tape.template import Template
from ...atoms._flow import Dynamics, Flow
from .. import variables  # noqa: F401 (it registers the rule for a variable)
from ..reader import Mode, Reader
from ..survey import Survey
from .scalar import SMOOTH

_ROOT = np.sqrt(6)
_RADAU = np.array(  # Hairer and Wanner, Solving Ordinary Differential Equations II, table IV.5.6
    [
        [(88 - 7 * _ROOT) / 360, (296 - 169 * _ROOT) / 1800, (-2 + 3 * _ROOT) / 225],
        [(296 + 169 * _ROOT) / 1800, (88 + 7 * _ROOT) / 360, (-2 - 3 * _ROOT) / 225],
        [(16 - _ROOT) / 36, (16 + _ROOT) / 36, 1 / 9],
    ]
)
_NEWTON_STEPS = 60
_SETTLED, _UNSOLVED = 1e-12, 1e-7  # a last Newton step, against each entry and against its row
_FEW = 12  # terms of an entry, beyond which it gets a slot of its own

_templates: WeakKeyDictionary[Dynamics, Template] = WeakKeyDictionary()
_tapes: WeakKeyDictionary[Dynamics, dict[Any, tuple[Tape, Array]]] = WeakKeyDictionary()


def _template(dynamics: Dynamics) -> Template:
    if dynamics not in _templates:
        builder, survey = Builder(), Survey([dynamics.body])
        builder.highest_lifted_degree = -1
        rule = import_module("..nonsmooth", __package__).nonlinear  # which imports this module
        reader = Reader(builder, survey, Mode.POINTWISE, False, rule)
        for variable in dynamics.variables:
            reader.bind(variable, builder.free(variable.size))
        with survey.headroom():
            outputs = reader.read(dynamics.body)
        is_plain = builder.n == sum(variable.size for variable in dynamics.variables)
        if (
            builder.givens
            or builder.guards
            or not is_plain
            or any(n.passive for n in builder.nodes)
        ):
            raise ModelError(
                "`rate` has an atom that cannot be mapped over rows, such as an eigenvalue or a "
                "power whose exponent is a Parameter. For the latter, use atoms.power."
            )
        _templates[dynamics] = Template(builder, outputs)
    return _templates[dynamics]


@SMOOTH(Flow)
def _flow(reader: Reader, atom: Flow, polarity: int) -> Form:
    return _integrated(reader.builder, atom, [reader.read(arg) for arg in atom.args])


def _trace(atom: Flow, values: list[Any]) -> Trace:
    tapes, key = _tapes.setdefault(atom.dynamics, {}), tuple(arg.shape for arg in atom.args)
    if key not in tapes:
        builder = Builder()
        outputs = _integrated(builder, atom, [builder.free(arg.size) for arg in atom.args])
        tape = Tape(builder.slots, np.concatenate(builder.coordinates), builder.nodes, outputs)
        tapes[key] = tape, np.eye(1, builder.slots)[0]
    with np.errstate(all="ignore"):
        return Trace(*tapes[key], np.concatenate([flat(part) for part in values]))


def value(atom: Flow, values: list[Any]) -> Array:
    return _trace(atom, values).outputs.reshape(atom.shape, order="F")


def gradients(atom: Flow, values: list[Any]) -> list[Any]:
    trace, ends = _trace(atom, values), np.cumsum([0] + [arg.size for arg in atom.args])
    transposed = Sparse(trace.tape.outputs.pattern, trace.jacobian).to_scipy().T.tocsr()
    return [sp.csc_array(transposed[first:stop]) for first, stop in pairwise(ends)]


def _integrated(builder: Builder, atom: Flow, forms: list[Form]) -> Form:
    dynamics, rows = atom.dynamics, atom.shape[0] if atom.ndim == 2 else 1
    firsts, columns = np.cumsum([0] + [form.size for form in forms]), []
    for k, form in enumerate(forms):
        is_by_row = 1 <= k <= dynamics.varying or (k == 0 and form.size > 1)
        entries = numbered((rows, form.size // rows) if is_by_row else (1, form.size), firsts[k])
        columns.append(np.broadcast_to(entries, (rows, entries.shape[1])))
    whole = stack(forms)
    others = np.hstack([columns[0][:, :0], *columns[2:]])
    steps = _Steps(builder, _template(dynamics), whole.take(others.ravel()), rows)
    duration = forms[0].take(columns[0][:, 0]).scaled(1 / dynamics.steps)
    x = forms[1].take(columns[1].ravel() - firsts[1])
    for count in range(dynamics.steps):
        if count:  # or else each step's terms would hold those of all before it
            x = builder.record(ops.Checkpoint, x, min(x.width, builder.n))
        x = (steps.classical if dynamics.method == "rk4" else steps.radau)(x, duration)
    return x.take(np.arange(x.size).reshape(rows, -1).ravel(order="F"))


class _Steps:
    """States hold one row after another."""

    def __init__(self, builder: Builder, rate: Template, others: Form, rows: int) -> None:
        self._builder, self._rate, self._others, self._rows = builder, rate, others, rows

    def _rates(self, x: Form) -> Form:
        """For one or more states of each row."""
        n, rows = self._rate.size, self._rows
        own = np.arange(x.size).reshape(-1, n)
        others = np.arange(self._others.size).reshape(rows, -1).repeat(len(own) // rows, axis=0)
        inputs = stack([x, self._others]).take(np.hstack([own, x.size + others]).ravel())
        return self._rate.copied(self._builder, inputs)

    def _times(self, h: Form, form: Form) -> Form:
        each = np.arange(self._rows).repeat(form.size // self._rows)
        if h.col.any():
            return self._builder.product(h.take(each), form, lift=False)
        return form.scaled(np.bincount(h.row, h.val, h.size)[each])

    def classical(self, x: Form, h: Form) -> Form:
        moves = [self._times(h, self._rates(x))]
        for share in (0.5, 0.5, 1.0):
            moves.append(self._times(h, self._rates(self._narrow(x + moves[-1].scaled(share)))))
        weighted = [move.scaled(w / 6) for move, w in zip(moves, (1, 2, 2, 1), strict=True)]
        return self._narrow(add([x, *weighted]))

    def _narrow(self, x: Form) -> Form:
        """A rate that is linear in the state passes its terms on, and they would multiply."""
        x.width = min(x.width, self._builder.n, 2 * self._rate.width * max(self._others.width, 1))
        return (
            x if len(x.col) <= _FEW * x.size else self._builder.record(ops.Checkpoint, x, x.width)
        )

    def radau(self, x: Form, h: Form) -> Form:
        """The stages are solved for in numbers. Two Newton steps from there, with a fixed matrix,
        move nothing, and have the first and second derivatives of the implicit function."""
        builder, rows, n = self._builder, self._rows, self._rate.size
        order, given = 3 * n, stack([x, self._others, h])
        size = max(rows * order * (order + 1), given.size)
        solve = partial(_stages, self._rate, rows, given.size)
        found = builder.frozen(
            ops.Evaluation, given.placed(np.arange(given.size), size), size, solve
        )
        stages = found.take(np.arange(rows * order))
        inverse = found.take(rows * order + np.arange(rows * order**2))
        places = np.arange(rows * order).reshape(rows, 3, n)
        starts = x.take(np.arange(x.size).reshape(rows, 1, n).repeat(3, axis=1).ravel())
        mixing = sp.coo_array(sp.kron(sp.eye_array(rows), np.kron(_RADAU, np.eye(n)), format="csr"))
        mixing.eliminate_zeros()
        for _ in range(2):
            moves = self._times(h, self._rates(self._narrow(starts + stages)))
            mixed = moves.take(mixing.col.astype(np.intp)).scaled(mixing.data)
            residual = self._narrow(stages - mixed.summed(mixing.row.astype(np.intp), stages.size))
            spread = residual.take(places.reshape(rows, 1, order).repeat(order, axis=1).ravel())
            products = builder.product(inverse, spread, lift=False)
            stages = self._narrow(stages - products.summed(places.repeat(order), stages.size))
        end = x + stages.take(places[:, 2].ravel())
        return builder.record(ops.Checkpoint, end, min(end.width, builder.n))


def _stages(rate: Template, rows: int, count: int, given: Array) -> Array:
    """The stages' moves Z = h A rate(x + Z), and the inverse of that equation's Jacobian."""
    n = rate.size
    x, others, h = np.split(given[:count], [rows * n, count - rows])
    x, others = x.reshape(rows, 1, n), others.reshape(rows, -1).repeat(3, axis=0)
    moves, weights = np.zeros((rows, 3, n)), h[:, None, None] * _RADAU
    for _ in range(_NEWTON_STEPS):
        values, slopes = rate(np.hstack([(x + moves).reshape(-1, n), others]))
        slopes = np.nan_to_num(slopes[..., :n].reshape(rows, 3, n, n))
        matrix = np.eye(3 * n) - np.einsum("rij,rjab->riajb", weights, slopes).reshape(
            rows, 3 * n, -1
        )
        try:
            inverse = np.linalg.inv(matrix)
        except np.linalg.LinAlgError:
            return given * np.nan
        residual = moves - weights @ values.reshape(rows, 3, n)
        step = (inverse @ residual.reshape(rows, -1, 1)).reshape(rows, 3, n)
        moves -= step
        is_open = (abs(step) > _SETTLED * (abs(x) + abs(moves)).max(axis=1, keepdims=True)).any(
            axis=(1, 2)
        )
        if not is_open.any():
            break
    sizes = (abs(x) + abs(moves)).max(axis=(1, 2))
    moves[abs(step).max(axis=(1, 2)) > _UNSOLVED * sizes] = np.nan
    found = np.concatenate([moves.ravel(), inverse.ravel()])
    return np.pad(found, (0, len(given) - len(found)))
