"""Finds the entries that have a key, as a database's index does."""

from __future__ import annotations

import numpy as np

from const.storage.arrays import Array


class Lookup:
    def __init__(self, keys: Array, extent: int | None = None) -> None:
        """If all keys are below an `extent` that is not much larger than their number, a table spares the searches."""
        self.order = keys.argsort(kind="stable")
        self._keys = keys[self.order]
        self.is_unique = not np.count_nonzero(self._keys[1:] == self._keys[:-1])
        self._table: tuple[Array, Array] | None = None
        if extent is not None and extent <= 4 * len(keys) + (1 << 16):
            counts = np.bincount(self._keys, minlength=extent)
            self._table = counts.cumsum() - counts, counts

    def find(self, wanted: Array) -> tuple[Array, Array]:
        """For each key, where its entries start in `order`, and how many it has."""
        if self._table:
            return self._table[0][wanted], self._table[1][wanted]
        first = self._keys.searchsorted(wanted)
        if self.is_unique and len(self._keys):
            return first, self._keys.take(first, mode="clip") == wanted
        return first, self._keys.searchsorted(wanted, "right") - first
