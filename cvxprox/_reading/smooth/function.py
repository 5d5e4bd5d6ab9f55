"""The rules for a function of the user's, and for a table."""

import numpy as np

from ..._tape.forms import Form, stack
from ..._tape.user_code import FirstOrderUserCode, UserCode
from ...atoms._function import Flattened, Function
from ...atoms._interp import Spline, Splines
from ..constraints import interleave
from ..reader import Reader
from .scalar import SMOOTH


@SMOOTH(Function)
def _function(reader: Reader, atom: Function, polarity: int) -> Form:
    builder = reader.builder
    fixed = {k: arg.value for k, arg in enumerate(atom.args) if reader.is_number(arg)}
    args = [arg for k, arg in enumerate(atom.args) if k not in fixed]
    code = Flattened(atom, fixed)
    if code.is_elementwise:
        forms = [reader.broadcast(reader.read(arg), arg.shape, atom.shape) for arg in args]
        inputs = interleave([builder.narrowed(form) for form in forms])
    else:
        entries = builder.condensed(stack([reader.read(arg) for arg in args]))
        inputs = entries.take(np.tile(np.arange(code.width), atom.size))
        if builder.first_order:
            return builder.reduce(FirstOrderUserCode, inputs, atom.size, code)
    return builder.reduce(UserCode, inputs, atom.size, code)


@SMOOTH(Spline)
def _spline(reader: Reader, atom: Spline, polarity: int) -> Form:
    return reader.builder.apply(Splines, reader.read(atom.args[0]), atom.spline)
