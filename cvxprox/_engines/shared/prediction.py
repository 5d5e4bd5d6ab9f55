"""Predicts a solution from the last few, where the Parameters follow a smooth path.

The first Newton step of a warm solve is already the tangent that `Result.forward` gives. What
saves a step is a start of higher order, and extrapolation gives one without any factorisation.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._linalg.sparse import Array

_KEPT = 5  # solutions, for a polynomial of degree 4
_STRAIGHT = 0.8  # the least cosine between two changes of the Parameters
_OFF_PATH = 0.1  # the share of the Parameters' change that the path may leave unexplained
_SHRINKING = 0.5  # each term of the polynomial is at most this share of the one before


class Station(NamedTuple):
    """A solution on the path."""

    parameters: Array
    z: Array
    y: Array


def extended(path: tuple[Station, ...], station: Station) -> tuple[Station, ...]:
    """Where the active set changes, the solutions have a corner, and their path begins anew."""
    is_smooth = path and np.array_equal(station.y != 0, path[0].y != 0)
    return (station, *path[: _KEPT - 1]) if is_smooth else (station,)


def predict(path: tuple[Station, ...], parameters: Array, units: Array | None) -> Station | None:
    """Newton's interpolation through the `path`, newest first, for as long as its terms shrink."""
    if len(path) < 3 or units is None:
        return None
    last, count = path[0], len(parameters)
    metric = 1 / np.maximum(parameters**2 + last.parameters**2, 1e-300)
    change, before = parameters - last.parameters, last.parameters - path[1].parameters
    length = change**2 @ metric
    if not change * before @ metric > _STRAIGHT * (length * (before**2 @ metric)) ** 0.5:
        return None
    table = np.array([np.concatenate(station) for station in path])
    times = (table[:, :count] - last.parameters) @ (change * metric / length)  # the present is 1
    terms, own = _newton_terms(times) @ table, slice(count, count + len(last.z))
    sizes = abs(terms[1:, own]) @ (1 / np.maximum(abs(last.z), units))
    degree = 1 + int(np.append(sizes[1:] < _SHRINKING * sizes[:-1], False).argmin())
    guess = terms[: degree + 1].sum(axis=0)
    if degree < 2 or not (guess[:count] - parameters) ** 2 @ metric <= _OFF_PATH**2 * length:
        return None
    return Station(parameters, guess[own], guess[own.stop :])


def _newton_terms(times: Array) -> Array:
    """Row k has the weight of each value in the term of degree k, at the time 1."""
    gaps = times - times[:, None] + np.eye(len(times))
    factors = np.append(1.0, np.cumprod(1 - times[:-1]))
    return np.tril(factors[:, None] / gaps.cumprod(axis=0))
