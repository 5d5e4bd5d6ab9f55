"""Quadratic models of the blocks' Moreau envelopes, and steps on their sum.

A copy u responds to its price by du = -R dw. If sqrt(rho) R sqrt(rho) has the eigenvalue m, the
block's own curvature along that direction is (1 - m) / m, in units of rho. That of its envelope for
the penalty k rho is then k (1 - m) / (1 - m + k m). So one response serves for every penalty.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._cones import Rows
from .._conic.solver import ConicSolver, Outcome
from .._kkt.newton import Newton
from .._kkt.quadratic import Quadratic, Scaling, Step
from .._linalg.factor import Definiteness
from .._linalg.sparse import Array, Pattern, Sparse, accumulate, largest, ragged
from .layout import Layout

_FACES = 8  # changes of the limits that bind, before a conic solve
_ACCURACY = 1e-10  # of that solve
_CONCAVE = 1 + 1e-6  # an eigenvalue above which a block curves down


class Curvatures:
    """The blocks' responses, diagonalised. One that is missing counts as 0."""

    def __init__(self, layout: Layout, responses: Sequence[Array | None], rho: Array) -> None:
        self._size, self._groups = int(layout.counts @ layout.counts), []
        firsts = (layout.counts**2).cumsum() - layout.counts**2
        for count in np.unique(layout.counts[layout.counts > 0]):
            members, zero = np.flatnonzero(layout.counts == count), np.zeros((count, count))
            own = [responses[k] for k in members.tolist()]
            stack = np.array([zero if response is None else response for response in own])
            roots = np.sqrt(rho)[layout.firsts[members, None] + np.arange(count), None]
            values, vectors = np.linalg.eigh(roots * (stack + stack.mT) / 2 * roots.mT)
            places = firsts[members, None] + np.arange(count * count)
            self._groups.append((places.ravel(), np.maximum(values, 0), roots * vectors))
        self.is_convex = all(values.max() <= _CONCAVE for _, values, _ in self._groups)

    def hessians(self, growth: float, convexified: bool) -> Array:
        """The entries of each envelope's Hessian in turn, for `growth` times the penalty."""
        entries = np.empty(self._size)
        for places, values, vectors in self._groups:
            m = np.minimum(values, 1) if convexified else values
            curvatures = growth * (1 - m) / (1 - m + growth * m)
            entries[places] = (vectors * curvatures[:, None] @ vectors.mT).ravel()
        return entries


class Master:
    """The coordinator's own problem. It is sparse where names are known to few blocks."""

    def __init__(self, layout: Layout) -> None:
        owner = np.arange(len(layout.counts)).repeat(layout.counts)
        row, col = ragged(layout.firsts[owner], layout.counts[owner])
        self._by_copies = Pattern(row, col, (len(owner),) * 2)
        self._pattern, self._landing = Pattern.of(
            layout.unknown[row], layout.unknown[col], (layout.size,) * 2
        )
        self._layout, self._newton, self._is_definite = layout, Newton(), Definiteness()

    def model(self, curvatures: Curvatures, growth: float, damping: Array) -> tuple[Sparse, Sparse]:
        """The Hessians by the copies, and their damped sum by the unknowns, which is convex."""
        for convexified in (curvatures.is_convex, True):
            parts = Sparse(self._by_copies, curvatures.hessians(growth, convexified))
            weighted = parts.values * self._layout.copy_weights[parts.pattern.row]
            total = accumulate(self._landing, weighted, len(self._pattern))
            hessian = Sparse(self._pattern, total).shifted(damping)
            if convexified or self._is_definite(hessian):
                break
        return parts, hessian

    def step(self, hessian: Sparse, gradient: Array, x: Array, guess: Array) -> Array | None:
        """From x to the minimiser within the limits, whose prices are near `guess`."""
        sums, h = self._layout.sums, self._layout.sums.times(x) - self._layout.limits
        col = hessian.values[hessian.pattern.diagonal] ** -0.5
        norms = sums.scaled(np.ones(len(h)), col).row_norms()
        size = max(largest(abs(gradient) * col), largest(h / norms)) or 1.0
        scaling = Scaling(col * size, 1 / (norms * size), size * size)
        rows = Rows(np.zeros(len(h), dtype=bool))
        qp = scaling.apply(Quadratic(hessian, gradient, sums, h, rows, guess, 0 * h))
        step = self._newton.refine(qp, Step(0 * x, qp.anchor), _FACES, check=False)
        if not (step and step.exact):
            outcome, rough = ConicSolver(None, {}, np.inf).solve(qp, _ACCURACY)
            if outcome is not Outcome.SOLVED:
                return None
            step = self._newton.refine(qp, qp.cleaned(rough), _FACES, check=False)
            step = step if step and step.exact else rough
        return scaling.undo(step).d
