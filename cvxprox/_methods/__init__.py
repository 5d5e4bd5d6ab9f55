"""One published method a file: its settings, its subproblem in CVXPY, and its iteration."""

from .._prox.inexact import Relative, Summable
from .base import Method
from .inertial_dc import InertialDC
from .interior import InteriorProximal
from .multipliers import MethodOfMultipliers, ProximalMultipliers
from .proximal_point import ProximalPoint
from .rescaled import RescaledProximal

__all__ = [
    "InertialDC",
    "InteriorProximal",
    "Method",
    "MethodOfMultipliers",
    "ProximalMultipliers",
    "ProximalPoint",
    "Relative",
    "RescaledProximal",
    "Summable",
]
