"""What a factorisation may cost. It cannot be interrupted, so its fill is estimated beforehand."""

from __future__ import annotations

import math
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

from .._errors import Interrupted
from .sparse import Pattern

_OPERATIONS = 3e9  # in a second, which the sparse code does not reach
_BYTES = 16  # for an entry of a factor
_FULL = 0.05  # the share of entries from which what is left of a matrix fills completely
_SEPARATORS = 4  # that a dense block is taken to hold at most
_ROUNDS = 60
_HUB = 10.0  # times the root of the order: the degree of a row that is eliminated last

_deadline = ContextVar("deadline", default=math.inf)


@contextmanager
def until(deadline: float) -> Iterator[None]:
    token = _deadline.set(deadline)
    try:
        yield
    finally:
        _deadline.reset(token)


def check_time() -> None:
    if time.perf_counter() > _deadline.get():
        raise Interrupted(cp.USER_LIMIT, "The time limit was reached. Raise `time_limit`.")


def memory() -> float:
    """The machine's, in bytes."""
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):
        return math.inf


def check_fill(pattern: Pattern) -> None:
    """Raises if a symmetric matrix clearly cannot be factored in the time or the memory left."""
    seconds = max(_deadline.get() - time.perf_counter(), 0.0)
    by_time, by_memory = (
        (3 * _OPERATIONS * (seconds + 0.5)) ** (1 / 3),
        (2 * memory() / _BYTES) ** 0.5,
    )
    order = dense_order(pattern, min(by_time, by_memory))
    if order > by_memory:
        raise MemoryError(f"a factor with a dense block of order {order}")
    if order > by_time:
        raise Interrupted(
            cp.USER_LIMIT,
            f"The time limit is too short for one factorisation, which fills a block of order "
            f"{order}. Raise `time_limit`.",
        )


def dense_order(pattern: Pattern, harmless: float) -> int:
    """The order of the block that elimination by least degrees fills, or 0 if it is `harmless`."""
    if pattern.shape[0] <= harmless:
        return 0
    graph = sp.csr_array((np.ones(len(pattern), dtype=bool), pattern.col, pattern.pointers))
    kept = pattern.counts <= _HUB * math.sqrt(pattern.shape[0])
    graph, hubs = graph[kept][:, kept], int(np.count_nonzero(~kept))
    if _SEPARATORS * _widest_level(graph) + hubs <= harmless:
        return 0
    random = np.random.default_rng(0)
    for _ in range(_ROUNDS):
        size, degrees = graph.shape[0], np.diff(graph.indptr)
        if size + hubs <= harmless:
            break
        if graph.nnz >= _FULL * size * size:
            return size + hubs
        keys = degrees + random.random(size)
        is_least = keys <= np.minimum.reduceat(keys[graph.indices], graph.indptr[:-1])
        gone = is_least & (degrees <= np.median(degrees))
        border = graph[gone][:, ~gone]
        graph = sp.csr_array(graph[~gone][:, ~gone] + border.T @ border)
    return 0


def _widest_level(graph: sp.csr_array) -> int:
    """Of a breadth-first search. Each level separates the graph, and fills no more than itself."""
    if not graph.shape[0]:
        return 0
    depths = dijkstra(graph, indices=int(np.diff(graph.indptr).argmax()), unweighted=True)
    return int(np.bincount(depths[np.isfinite(depths)].astype(np.intp)).max())
