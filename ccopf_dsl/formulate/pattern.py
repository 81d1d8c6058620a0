"""A sparsity pattern that is worked out once, and filled many times."""

import numpy as np

from ccopf_dsl.arrays import Floats, Ints


class Pattern:
    """Blocks of (rows, columns), whose repeated entries add up. `entries` is sorted by row, then column."""

    def __init__(self, *blocks: tuple[Ints, Ints]) -> None:
        keys = np.concatenate([((rows.astype(np.int64) << 32) + columns).ravel() for rows, columns in blocks])
        unique, self._slot = np.unique(keys, return_inverse=True)
        self.entries: tuple[Ints, Ints] = (unique >> 32, unique & 0xFFFFFFFF)

    def add(self, *blocks: Floats) -> Floats:
        """The value of each entry, from one array per block."""
        values = np.concatenate([block.ravel() for block in blocks])
        return np.bincount(self._slot, values, len(self.entries[0])).astype(float, copy=False)
