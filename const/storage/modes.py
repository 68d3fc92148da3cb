"""A tensor's entries under other modes, for a kernel whose passes have split or merged some."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from const.storage.arrays import index_type
from const.storage.columns import keys
from const.storage.formats import Coo

MergedModes = Sequence[Sequence[int]]  # for each new mode the old ones, from the one that varies slowest


def with_block_mode(coo: Coo, mode: int, size: int, lengths: int) -> Coo:
    """With one more mode at the end, which `Declaration.block_mode` describes."""
    extent = (coo.shape[mode] // size + 1) * lengths
    blocks = (coo.coords[mode] // size).astype(index_type(extent), copy=False)
    if lengths > 1:
        counts = np.bincount(coo.coords[mode])
        blocks = blocks * lengths + np.minimum(counts, lengths - 1).astype(blocks.dtype)[coo.coords[mode]]
    return Coo((*coo.shape, extent), (*coo.coords, blocks), coo.values)


def merged_shape(shape: Sequence[int], modes: MergedModes) -> tuple[int, ...]:
    return tuple([math.prod([shape[mode] for mode in own]) for own in modes] if modes else shape)


def with_merged_modes(coo: Coo, modes: MergedModes) -> Coo:
    shape, count = merged_shape(coo.shape, modes), len(coo.values)
    coords = (keys([coo.coords[mode] for mode in own], [coo.shape[mode] for mode in own], count) for own in modes)
    return Coo(shape, tuple(column.astype(index_type(n), copy=False) for column, n in zip(coords, shape)), coo.values)
