"""Functions that CVXPY lacks, as expressions that mix with its own.

All have exact values and two derivatives, and a sign and a curvature where those are known.
`function` makes such an expression of any NumPy code.
"""

from ._elementwise import acos, asin, atan, atan2, cosh, erf, loggamma, power, signed_power
from ._function import function

__all__ = [
    "acos",
    "asin",
    "atan",
    "atan2",
    "cosh",
    "erf",
    "function",
    "loggamma",
    "power",
    "signed_power",
]
