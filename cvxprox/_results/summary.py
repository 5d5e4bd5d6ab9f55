"""A Result in a few lines of text or HTML."""

from __future__ import annotations

import html
import textwrap
from dataclasses import MISSING, fields, is_dataclass
from numbers import Real
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.constraints import Equality

from .._errors import quote
from .._methods import Method
from .._reading.source import dual_keys
from .record import Record

_MOST_CONSTRAINTS = 10
_MOST_ENTRIES = 4
_BINDING = 1e-7  # of a multiplier, relative to the largest


def method_name(settings: Any) -> str:
    """A method or a distance as one would write it, with only the settings that were changed."""
    if not is_dataclass(settings):
        if sp.issparse(settings) or isinstance(settings, np.ndarray):
            return "<matrix>"
        if isinstance(settings, Method):
            return f"{type(settings).__name__}()"
        if callable(settings):
            return "<function>"
        return f"{float(settings):g}" if isinstance(settings, Real) else quote(repr(settings))
    changed = []
    for setting in fields(settings):
        default: Any = (
            setting.default if setting.default_factory is MISSING else setting.default_factory()
        )
        value = getattr(settings, setting.name)
        if value is not default and (default is None or not np.array_equal(value, default)):
            changed.append(f"{setting.name}={method_name(value)}")
    return f"{type(settings).__name__}({', '.join(changed)})"


def _facts(result: Record) -> list[tuple[str, str]]:
    residuals = result.residuals
    return [
        ("status", result.status + (f" ({result.guarantee})" if result.guarantee else "")),
        ("value", f"{result.value:.9g}"),
        (
            "residuals",
            f"primal {residuals.primal:.1e}, dual {residuals.dual:.1e}, "
            f"complementarity {residuals.complementarity:.1e}",
        ),
        ("method", method_name(result.algorithm)),
        (
            "work",
            f"{_count(result.iterations, 'iteration')}, "
            f"{_count(result.subproblems, 'subproblem')}, "
            f"{result.seconds:.3g} s",
        ),
        ("message", result.message),
    ]


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'s' * (number != 1)}"


def _binding(result: Record) -> list[tuple[str, str]]:
    """Equalities, and the other constraints that have a multiplier, with their multipliers."""
    if result.status == cp.INFEASIBLE:  # its duals are a certificate
        return []
    duals = {}
    for constraint, key in zip(result._constraints, dual_keys(result._constraints), strict=True):
        dual = result._solution.duals[key]
        if dual is not None:
            parts = dual if isinstance(dual, list) else [dual]
            duals[constraint] = np.concatenate([np.ravel(part) for part in parts])
    threshold = _BINDING * max((abs(d).max(initial=0) for d in duals.values()), default=0)
    threshold = max(threshold, 1e-12)
    binding = [
        (constraint, entries)
        for constraint, entries in duals.items()
        if isinstance(constraint, (Equality, cp.Zero)) or (abs(entries) > threshold).any()
    ]
    rows = [
        (quote(c), _multipliers(entries, threshold)) for c, entries in binding[:_MOST_CONSTRAINTS]
    ]
    if len(binding) > len(rows):
        rows.append((f"and {len(binding) - len(rows)} more", ""))
    return rows


def _multipliers(entries: np.ndarray, threshold: float) -> str:
    nonzero = abs(entries) > threshold
    if not 0 < len(entries) <= _MOST_ENTRIES:
        return (
            f"{nonzero.sum()} of {len(entries)} nonzero, largest {abs(entries).max(initial=0):.6g}"
        )
    text = ", ".join(f"{entry:.6g}" for entry in np.where(nonzero, entries, 0))
    return text if len(entries) == 1 else f"[{text}]"


def as_text(result: Record) -> str:
    lines = [
        textwrap.fill(fact, 79, initial_indent=f"{name:<11}", subsequent_indent=" " * 11)
        for name, fact in _facts(result)
    ]
    if rows := _binding(result):
        width = min(max(len(name) for name, _ in rows), 44)
        lines.append("binding constraints and their multipliers")
        lines += [f"  {name:<{width}}  {multipliers}".rstrip() for name, multipliers in rows]
    return "\n".join(lines)


def as_html(result: Record) -> str:
    def table(rows: list[tuple[str, str]], head: str = "") -> str:
        cell = '<td style="text-align: left">{}</td>'
        body = "".join(
            f"<tr>{''.join(cell.format(html.escape(c)) for c in row)}</tr>" for row in rows
        )
        return f"<table>{head}{body}</table>" if rows else ""

    head = "<tr><th>binding constraint</th><th>multipliers</th></tr>"
    # The classes keep a notebook from reading $...$ in a name as mathematics.
    content = table(_facts(result)) + table(_binding(result), head)
    return f'<div class="tex2jax_ignore mathjax_ignore">{content}</div>'
