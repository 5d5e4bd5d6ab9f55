"""A function of a few numbers that is recorded once, and copied to a tape for many rows."""

from __future__ import annotations

import numpy as np

from .._linalg.sparse import Array
from .builder import Builder
from .forms import NONLINEAR, Form, add
from .tape import Node, Tape, Trace


class Template:
    """Rows come one after another: entry k of row r is number r * size + k."""

    def __init__(self, recorded: Builder, outputs: Form) -> None:
        self._nodes, self._outputs, self._slots = recorded.nodes, outputs, recorded.slots
        self.width, self.size = recorded.n, outputs.size
        self._place = np.full(recorded.slots, -1)  # of each slot among the inputs
        self._place[np.concatenate(recorded.coordinates)] = np.arange(self.width)
        self._tapes: dict[int, tuple[Tape, Array]] = {}

    def copied(self, builder: Builder, inputs: Form) -> Form:
        """The outputs for each row of `inputs`."""
        rows = np.arange(inputs.size // self.width)[:, None]
        slots = np.zeros((len(rows), self._slots), dtype=np.intp)
        levels = np.zeros(self._slots, dtype=np.intp)
        width = min(inputs.width * self.width, builder.n)

        def tiled(form: Form) -> Form:
            size, is_input = form.size * len(rows), self._place[form.col] >= 0
            row, values = (
                form.row + form.size * rows,
                np.broadcast_to(form.val, (len(rows), len(form.val))),
            )
            inner = (
                row[:, ~is_input].ravel(),
                slots[:, form.col[~is_input]].ravel(),
                values[:, ~is_input].ravel(),
            )
            found = Form(
                size, inner, form.degree and NONLINEAR, int(levels[form.col].max(initial=0))
            )
            if is_input.any():
                taken = inputs.take((self._place[form.col[is_input]] + self.width * rows).ravel())
                found = add(
                    [
                        found,
                        taken.scaled(values[:, is_input].ravel()).summed(
                            row[:, is_input].ravel(), size
                        ),
                    ]
                )
            found.width = width
            return found

        for operation, passive, forms, outputs, data in self._nodes:
            copies = tuple(map(tiled, forms))
            level = 1 + max(copy.level for copy in copies)
            new = builder._new(outputs.size * len(rows), NONLINEAR, level, width)
            builder.nodes.append(Node(operation, passive, copies, new, data))
            slots[:, outputs.col], levels[outputs.col] = new.col.reshape(len(rows), -1), level
        return tiled(self._outputs)

    def __call__(self, inputs: Array) -> tuple[Array, Array]:
        """The values and the Jacobians for some rows of numbers."""
        if (count := len(inputs)) not in self._tapes:
            builder = Builder()
            outputs = self.copied(builder, builder.free(inputs.size))
            tape = Tape(builder.slots, builder.coordinates[0], builder.nodes, outputs)
            self._tapes[count] = tape, np.eye(1, builder.slots)[0]
        trace = Trace(*self._tapes[count], inputs.ravel())
        pattern, jacobians = trace.tape.outputs.pattern, np.zeros((count * self.size, self.width))
        jacobians[pattern.row, pattern.col % self.width] = trace.jacobian
        return trace.outputs.reshape(count, -1), jacobians.reshape(count, self.size, -1)
