"""Spaces out the searches for a proof while they keep failing."""

from __future__ import annotations

_FREE = 3  # failures that cost no wait
_LONGEST = 16  # iterates between searches
_LEAP = 1e-2  # a fall in the error that ends any wait


class Backoff:
    def __init__(self) -> None:
        self._failures = self._wait = 0
        self._error = 0.0

    def is_due(self, error: float) -> bool:
        self._wait -= 1
        return self._wait < 0 or error < _LEAP * self._error

    def failed(self, error: float) -> None:
        self._failures, self._error = self._failures + 1, error
        self._wait = min(self._failures - _FREE, _LONGEST)
