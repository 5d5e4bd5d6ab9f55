"""Tells an infinite bound, which is harmless, from any other use of an infinite number."""

import numpy as np

from .._cones import Rows
from .._linalg.sparse import Array, accumulate
from .._tape.operations import Maximum
from .._tape.tape import Tape, Trace

ABSENT = 1e20  # a number this large is infinite


def only_bounds_are_infinite(tape: Tape, given: Array, rows: Rows) -> bool:
    """Whether each infinite number makes an inequality, or a piece of a maximum, idle."""
    slots = Trace(tape, given, np.zeros(len(tape.coordinates)), calls=False).slots
    varies = np.zeros(len(slots), dtype=bool)
    varies[tape.coordinates] = True
    for level in tape.levels:
        row, col, _ = level.inputs.terms
        moving = accumulate(row, varies[col] + 0.0, level.inputs.size)
        offsets = level.inputs.value(np.where(varies, 0.0, slots))
        for operation, inputs, outputs, _ in level.batches:
            varies[outputs] |= accumulate(operation.owner, moving[inputs], len(outputs)) > 0
            used = offsets[inputs][varies[outputs][operation.owner]]
            if not _harmless(used, isinstance(operation, Maximum)):
                return False
    offsets = tape.outputs.value(np.where(varies, 0.0, slots))
    bound = np.zeros(len(offsets), dtype=bool)
    bound[1 : 1 + rows.size] = rows.inequality
    return _harmless(offsets, bound)


def _harmless(offsets: Array, one_sided: Array | bool) -> bool:
    return bool(
        (np.isfinite(offsets) & (offsets < ABSENT) & (one_sided | (offsets > -ABSENT))).all()
    )
