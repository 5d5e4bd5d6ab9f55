"""The cones in which constraint rows lie: projections, and their faces for Newton steps."""

from .base import Cone, Face, Symmetric
from .rows import Rows
from .second_order import SecondOrder
from .semidefinite import Semidefinite
from .three_dimensional import Exponential, PowerCone

__all__ = [
    "Cone",
    "Exponential",
    "Face",
    "PowerCone",
    "Rows",
    "SecondOrder",
    "Semidefinite",
    "Symmetric",
]
