"""Rules that put smooth atoms on the tape, and keep their arguments in their domains."""

from ..._tape.operations import of_atom
from ..reader import Rule
from . import flow, function, matrix, positive  # noqa: F401 (they register their rules)
from .scalar import SMOOTH, elementwise, is_quadratic, keep_positive, needs_nonnegative_base, scan

__all__ = ["is_quadratic", "keep_positive", "needs_nonnegative_base", "scan", "smooth_rule"]


def smooth_rule(kind: type) -> Rule | None:
    return SMOOTH.get(kind) or (elementwise if of_atom(kind) else None)
