"""Many scalar equations at once."""

from collections.abc import Callable

import numpy as np

from .sparse import Array

_ACCURACY = 1e-15
_MOST_STEPS = 120


def increasing_root(
    function: Callable[[Array], tuple[Array, Array]], low: Array, high: Array, guess: Array
) -> Array:
    """Where each entry of `function` changes sign from - to +, or the nearer end of its bracket.

    `function` returns values and derivatives. Newton steps give way to bisection when they leave
    the bracket or fail to shrink.
    """
    root = np.clip(guess, low, high)
    last = before_last = high - low
    done = np.zeros(len(root), dtype=bool)
    for _ in range(_MOST_STEPS):
        value, slope = function(root)
        below = value < 0
        low, high = np.where(below, root, low), np.where(below, high, root)
        newton = root - value / slope
        trusted = (low <= newton) & (newton <= high) & (2 * abs(newton - root) <= before_last)
        target = np.where(trusted & np.isfinite(slope), newton, (low + high) / 2)
        before_last, last = last, abs(target - root)
        root = np.where(done, root, target)
        # A Newton step of size s leaves an error near s squared.
        done |= np.where(trusted, last * last * 1e6, last) <= _ACCURACY * (1 + abs(root))
        if done.all():
            break
    return root
