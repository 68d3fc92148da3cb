"""Sparse data and nothing else: how it lies in memory, how it is packed, and figures about it."""

# Pickles of format version 1 look for these three here.
from const.storage.formats import Coo, Format, Packed

__all__ = ["Coo", "Format", "Packed"]
