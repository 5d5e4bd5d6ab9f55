"""What is said of a point that is nearly a solution."""

from __future__ import annotations

from .residuals import Iterate


def nearly(last: Iterate, tol: float) -> str:
    if last.noisy:
        return (
            "Newton steps no longer move the point, but its gradient has too much rounding error "
            f"to show a residual of {tol:g}. Rescale the model if that matters."
        )
    if last.violation_gain > max(tol, last.residuals.largest):
        return (
            f"The KKT residuals are within {last.residuals.largest:.1e}, but the multipliers are "
            f"so large that the value may be off by a share of {last.violation_gain:.0e}. The "
            "active constraints are probably degenerate here; restate them if that matters."
        )
    return (
        f"Progress stopped at KKT residuals of {last.residuals.largest:.1e}, short of {tol:g}. "
        "Rescale the model, or loosen `tol`."
    )
