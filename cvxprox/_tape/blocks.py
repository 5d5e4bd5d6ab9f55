"""Second derivatives that are dense in an operation's inputs, and are never listed pair by pair.

The log-determinant of a matrix of order n has n^4 of them, even if that matrix depends on three
coordinates. So the operation only multiplies its Hessian by the inputs' gradients.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .._linalg.sparse import Array, Pattern, ragged

_SMALL = 10_000  # entries of a matrix that is quicker to handle as an array


class Block(NamedTuple):
    """Each of the `leading` inputs has a second derivative with all those and all the `others`."""

    leading: Array
    others: Array


class ChainRule:
    """Takes a block from the inputs to the coordinates, given the pattern of their `gradients`."""

    def __init__(self, block: Block, gradients: Pattern, first: int) -> None:
        """The operation's inputs are the rows of `gradients` from `first` on."""
        inputs = first + np.concatenate(block)
        self._leading = len(block.leading)
        self._row, self._entries = ragged(gradients.pointers[inputs], gradients.counts[inputs])
        coordinates, self._col = np.unique(gradients.col[self._entries], return_inverse=True)
        self._moving = np.unique(self._col[self._row < self._leading])
        self._shape = (len(inputs), len(coordinates))
        self.row = coordinates.repeat(len(self._moving))
        self.col = np.tile(coordinates[self._moving], len(coordinates))

    def jacobian(self, gradients: Array) -> Any:
        """Of the block's inputs, in the coordinates on which any of them depends."""
        values = gradients[self._entries]
        if self._shape[0] * self._shape[1] > _SMALL:
            return sp.csr_array((values, (self._row, self._col)), shape=self._shape)
        matrix = np.zeros(self._shape)
        matrix[self._row, self._col] = values
        return matrix

    def directions(self, jacobian: Any) -> Any:
        """Each column is how the leading inputs move with one coordinate."""
        return jacobian[: self._leading][:, self._moving]

    def half(self, jacobian: Any, products: Array) -> Array:
        """At `row` and `col`, a matrix whose sum with its transpose is the block's Hessian."""
        products[: self._leading] /= 2
        return (jacobian.T @ products).ravel()
