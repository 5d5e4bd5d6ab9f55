"""One published method a file: its settings, and a generator of its iterates."""

from .base import Algorithm
from .inertial_dc import InertialDC
from .inexact import Relative, Summable
from .interior import InteriorProximal
from .multipliers import MethodOfMultipliers, ProximalMultipliers
from .proximal_point import ProximalPoint
from .rescaled import RescaledProximal

__all__ = [
    "Algorithm",
    "InertialDC",
    "InteriorProximal",
    "MethodOfMultipliers",
    "ProximalMultipliers",
    "ProximalPoint",
    "Relative",
    "RescaledProximal",
    "Summable",
]
