"""A block as the user states it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import cvxpy as cp

from .. import _checks
from .._errors import ModelError, quote


@dataclass(frozen=True, eq=False)
class Block:
    """One part of a `Decomposition`.

    Args:
        problem: any `cp.Problem` that `cvxprox.solve` takes.
        shared: affine expressions by name. Those of one name are equal in all blocks that have it.
        uses: affine expressions by name. Those of one name add up to at most its limit.
        weight: of this objective in the sum, such as a scenario's probability.
    """

    problem: cp.Problem
    shared: Mapping[str, cp.Expression] = field(default_factory=dict)
    uses: Mapping[str, cp.Expression] = field(default_factory=dict)
    weight: float = 1.0

    def __post_init__(self) -> None:
        if not isinstance(self.problem, cp.Problem):
            raise ModelError(f"A Block needs a cp.Problem, not {quote(self.problem)}.")
        _checks.positive("weight", self.weight)
        for kind in ("shared", "uses"):
            if getattr(self, kind) is None:
                object.__setattr__(self, kind, {})
            parts = getattr(self, kind)
            if not isinstance(parts, Mapping):
                raise ModelError(f"`{kind}` must be a dict of expressions by name.")
            for name, part in parts.items():
                if not (isinstance(part, cp.Expression) and part.is_affine() and part.is_real()):
                    raise ModelError(
                        f"`{kind}` needs real affine expressions, and {name!r} is {quote(part)}. "
                        "Give it a variable of its own, and tie that to it by a constraint."
                    )
