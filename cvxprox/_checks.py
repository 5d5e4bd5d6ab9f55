"""Checks of the numbers that users pass as options."""

import inspect
import math
from collections.abc import Callable
from contextlib import suppress
from numbers import Integral, Real
from typing import Any

import numpy as np

from ._errors import ModelError

Schedule = float | Callable[[int], float]

_FAILURES = (ArithmeticError, AttributeError, LookupError, TypeError, ValueError)


def number(name: str, value: Any, wanted: str, is_valid: Callable[[float], bool]) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not is_valid(float(value)):
        raise ModelError(f"`{name}` must be {wanted}, not {value!r}.")
    return float(value)


def positive(name: str, value: Any) -> float:
    return number(name, value, "a positive, finite number", lambda v: 0 < v < math.inf)


def positive_entries(name: str, value: Any) -> Any:
    """A positive number, or a flat array of them."""
    if not isinstance(value, (list, tuple, np.ndarray)) or not np.ndim(value):
        return positive(name, value)
    array = np.asarray(value)
    if (
        array.ndim > 1
        or array.dtype.kind not in "iuf"
        or not ((array > 0) & (array < np.inf)).all()
    ):
        raise ModelError(f"`{name}` must hold positive, finite numbers in a row, not {value!r}.")
    return array.astype(float)


def nonnegative(name: str, value: Any) -> float:
    return number(name, value, "a finite number, 0 or more", lambda v: 0 <= v < math.inf)


def whole(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ModelError(f"`{name}` must be a whole number, {least} or more, not {value!r}.")
    return int(value)


def schedule(name: str, schedule: Schedule, check: Callable[[str, Any], float]) -> None:
    """Checks a number, or the first term of a function of k, before any run.

    A function that fails here may only be waiting for the variables to have values.
    """
    if not callable(schedule):
        check(name, schedule)
        return
    try:
        with suppress(ValueError):  # a built-in function has no signature
            inspect.signature(schedule).bind(1)
    except TypeError as error:
        raise ModelError(f"`{name}` must be a function of k = 1, 2, ...: {error}.") from error
    try:
        first = schedule(1)
    except _FAILURES:
        return
    check(f"{name}(1)", first)


def scheduled(name: str, schedule: Schedule, k: int, check: Callable[[str, Any], float]) -> float:
    """The k-th term of a number or of a function of k = 1, 2, ..."""
    if not callable(schedule):
        return check(name, schedule)
    try:
        value = schedule(k)
    except _FAILURES as error:
        raise ModelError(
            f"`{name}` must be a function of k = 1, 2, ..., but at k = {k} it raised {error!r}."
        ) from error
    return check(f"{name}({k})", value)
