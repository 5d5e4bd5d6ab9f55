"""Rules for smooth functions of a positive definite matrix."""

from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.matrix_frac import MatrixFrac

from ..._tape.definite import Kind, Triangle, Use
from ..._tape.forms import Form, stack
from ..constraints import impose_semidefinite, impose_symmetry
from ..reader import Reader
from .scalar import SMOOTH


@SMOOTH(cp.log_det, cp.tr_inv)
def _of_matrix(reader: Reader, atom: Any, polarity: int) -> Form:
    kind = Kind.LOG_DET if isinstance(atom, cp.log_det) else Kind.TRACE_OF_INVERSE
    is_barrier = polarity < 0 if kind is Kind.LOG_DET else polarity > 0
    entries, triangle = _definite(reader, atom, atom.args[0], is_barrier)
    return reader.builder.reduce(reader.builder.of_definite, entries, 1, Use(kind, triangle))


@SMOOTH(MatrixFrac)
def _matrix_frac(reader: Reader, atom: Any, polarity: int) -> Form:
    entries, triangle = _definite(reader, atom, atom.args[1], is_barrier=False)
    x = reader.read(atom.args[0])
    x = reader.builder.shared(x, x.size * triangle.order)
    use = Use(Kind.FRACTION, triangle, x.size // triangle.order, reader.is_number(atom.args[0]))
    return reader.builder.reduce(reader.builder.of_definite, stack([entries, x]), 1, use)


def _definite(
    reader: Reader, atom: Any, matrix: cp.Expression, is_barrier: bool
) -> tuple[Form, Triangle]:
    """The entries of a matrix's symmetric part, which is kept definite.

    A barrier keeps solutions off the edge, so that it needs no cone there.
    """
    builder, form, order = reader.builder, reader.read(matrix), matrix.shape[0]
    if not isinstance(atom, cp.log_det):  # which alone is defined by the symmetric part
        impose_symmetry(reader, matrix, atom)
    if (key := form.key()) not in builder.matrices:
        is_used = np.eye(order, dtype=bool)
        is_used.flat[form.row[form.val != 0]] = True
        row, col = np.triu(is_used | is_used.T).nonzero()
        entries = form.take(row + order * col)
        if not matrix.is_symmetric():
            entries = (entries + form.take(col + order * row)).scaled(0.5)
        entries, triangle = builder.condensed(entries), Triangle(order, row, col)
        builder.matrices[key] = (entries, triangle)
        needs_cone = not is_barrier and reader.survey.deserves_cone(matrix)
        if entries.degree and (needs_cone or builder.definite_cones):
            impose_semidefinite(builder, form, order, atom)
            builder.has_poles = True
        elif entries.degree:
            margin = builder.reduce(
                reader.builder.of_definite, entries, 1, Use(Kind.MARGIN, triangle)
            )
            builder.domain(margin, atom, steep=True)
    return builder.matrices[key]
