"""Functions that CVXPY lacks, as expressions that mix with its own.

All have exact values and two derivatives, and a sign and a curvature where those are known.
`function` makes such an expression of any NumPy code, `interp` of a table, and `flow` of a
differential equation.
"""

from ._elementwise import acos, asin, atan, atan2, cosh, erf, loggamma, power, signed_power
from ._flow import flow
from ._function import function
from ._interp import interp

__all__ = [
    "acos",
    "asin",
    "atan",
    "atan2",
    "cosh",
    "erf",
    "flow",
    "function",
    "interp",
    "loggamma",
    "power",
    "signed_power",
]
