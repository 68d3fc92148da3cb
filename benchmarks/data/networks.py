"""The shapes of networks of many tensors, whose indices are numbered."""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Sequence

import numpy as np

Bond = tuple[Hashable, Hashable, int]  # an edge between two tensors, and its extent


def spelled(terms: Sequence[Sequence[int]], output: Sequence[int] = ()) -> str:
    """Subscripts for numbered indices, in a run of Unicode letters that is long enough for any of these networks."""
    *inputs, result = ("".join(chr(0x4E00 + index) for index in term) for term in (*terms, output))
    return f"{','.join(inputs)}->{result}"


def terms_of(bonds: Sequence[Bond]) -> list[list[int]]:
    """For each tensor, the numbers of its bonds."""
    terms: dict[Hashable, list[int]] = {}
    for index, (*ends, _) in enumerate(bonds):
        for vertex in ends:
            terms.setdefault(vertex, []).append(index)
    return list(terms.values())


def lattice(side: int, extent: int) -> list[Bond]:
    across = [((x, y - 1), (x, y)) for x in range(side) for y in range(1, side)]
    return [(u, v, extent) for u, v in across + [(u[::-1], v[::-1]) for u, v in across]]


def regular(count: int, least: int, most: int) -> list[Bond]:
    """A ring with a random matching, so that each tensor has three indices, of extents within these bounds."""
    rng = np.random.default_rng(1)
    edges = [*itertools.pairwise([*range(count), 0]), *rng.permutation(count).reshape(-1, 2).tolist()]
    return [(u, v, int(rng.integers(least, most + 1))) for u, v in edges]


def clique(count: int, extent: int) -> list[Bond]:
    return [(u, v, extent) for u, v in itertools.combinations(range(count), 2)]
