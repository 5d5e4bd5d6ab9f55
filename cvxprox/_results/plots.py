"""Figures of convergence."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from .._errors import ModelError
from .record import Record
from .summary import method_name

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FLOOR = 1e-16  # where a residual of zero is drawn
_MOST_MARKERS = 40
_UNEQUAL = 20  # a run this many times longer than another would squeeze it flat
_LEGEND_WIDTH = 120  # characters


def convergence(result: Record) -> Figure:
    figure, (progress, residuals) = _figure("residual")
    _draw_progress(progress, [result], color="black")
    names = ("primal", "dual", "complementarity")
    for name, marker in zip(names, "os^", strict=True):
        series = [getattr(record.residuals, name) for record in result.history]
        _draw(residuals, result, np.maximum(series, _FLOOR), marker=marker)
    _legend(figure, residuals, list(names))
    figure.suptitle(f"{type(result.algorithm).__name__}: {result.status}")
    return figure


def compare(results: Mapping[str, Record] | Iterable[Record]) -> Figure:
    """A Matplotlib figure of how several runs converged. It needs the extra `plot`.

    Args:
        results: a dict from labels to results, or results that are labelled by their method.
    """
    listed = results.values() if isinstance(results, Mapping) else results
    runs = list(listed) if isinstance(listed, Iterable) else []
    if not runs or not all(isinstance(run, Record) for run in runs):
        raise ModelError("`results` must be a list of Results, or a dict from labels to Results.")
    figure, (progress, residuals) = _figure("largest residual")
    _draw_progress(progress, runs)
    for run in runs:
        _draw(residuals, run, np.maximum([it.residuals.largest for it in run.history], _FLOOR))
    lengths = [len(run.history) for run in runs if run.history]
    if lengths and max(lengths) > _UNEQUAL * min(lengths):
        for panel in (progress, residuals):
            panel.set(xscale="log")
    if isinstance(results, Mapping):
        _legend(figure, residuals, [str(label) for label in results])
    else:
        _legend(figure, residuals, [method_name(run.algorithm) for run in runs])
    return figure


def _draw_progress(panel: Any, runs: list[Record], **style: Any) -> None:
    """The objective or, where there is none to speak of, the length of each step."""
    has_objective = any(record.value for run in runs for record in run.history)
    panel.set(ylabel="objective" if has_objective else "step length")
    panel.set(yscale="linear" if has_objective else "log")
    for run in runs:
        series = [it.value if has_objective else max(it.step_norm, _FLOOR) for it in run.history]
        _draw(panel, run, series, **style)


def _legend(figure: Figure, panel: Any, labels: list[str]) -> None:
    """Below the panels, where it hides no curve."""
    columns = max(1, min(len(labels), _LEGEND_WIDTH // (max(map(len, labels)) + 8)))
    figure.legend(panel.lines, labels, loc="outside lower center", ncols=columns, frameon=False)


def _figure(residual: str) -> tuple[Figure, Any]:
    try:
        from matplotlib import pyplot
        from matplotlib.ticker import MaxNLocator
    except ImportError as error:
        raise ImportError(
            "Plots need Matplotlib. Install cvxprox with its extra `plot`."
        ) from error
    figure, axes = pyplot.subplots(1, 2, figsize=(9, 4), layout="constrained")
    axes[0].set(xlabel="iteration")
    axes[1].set(xlabel="iteration", ylabel=residual, yscale="log")
    for panel in axes:
        panel.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        panel.grid(alpha=0.3)
    return figure, axes


def _draw(panel: Any, result: Record, series: Any, marker: str = "o", **style: Any) -> None:
    steps = [record.iteration for record in result.history]
    shown = marker if len(steps) <= _MOST_MARKERS else None
    panel.plot(steps, series, marker=shown, markersize=4, **style)
