"""Restates a complex model in real numbers.

CVXPY's own reduction is not used: it drops attributes of variables, has no dual for a cone, and
takes a real part below 1e-5 for zero.
"""

from .problem import RealForm

__all__ = ["RealForm"]
