"""A sparsity pattern that is worked out once, and filled many times."""

import numpy as np

from ccopf_dsl.arrays import Floats, Ints


class Pattern:
    """The union of several blocks of (rows, columns). `entries` lists each position once, by row and then by column."""

    def __init__(self, *blocks: tuple[Ints, Ints]) -> None:
        keys = np.concatenate([((rows.astype(np.int64) << 32) + columns).ravel() for rows, columns in blocks])
        unique, self._position = np.unique(keys, return_inverse=True)
        self.entries: tuple[Ints, Ints] = (unique >> 32, unique & 0xFFFFFFFF)

    def add(self, *blocks: Floats) -> Floats:
        """The value at each of the `entries`, given one array of values for each block. Repeats add up."""
        values = np.concatenate([block.ravel() for block in blocks])
        return np.bincount(self._position, values, len(self.entries[0])).astype(float, copy=False)
