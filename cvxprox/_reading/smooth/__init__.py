"""Rules that put smooth atoms on the tape, and keep their arguments in their domains."""

from . import matrix  # noqa: F401 (registers its rules)
from .scalar import SMOOTH, is_quadratic, keep_positive, needs_nonnegative_base, scan

__all__ = ["SMOOTH", "is_quadratic", "keep_positive", "needs_nonnegative_base", "scan"]
