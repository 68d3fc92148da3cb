"""Which modes and indices must have the same extent, and what is known of it."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from itertools import accumulate
from typing import NamedTuple, TypeVar

from const.dialects.diagnostics import Error
from const.dialects.notation import Declaration, Extent, Ref

Key = TypeVar("Key", bound=Hashable)


class Mode(NamedTuple):
    tensor: str
    number: int


class Dimension(NamedTuple):
    """Modes that have one extent."""

    modes: tuple[Mode, ...]
    extent: Extent

    def __hash__(self) -> int:
        return hash(self.modes[0])  # there may be thousands, and no other dimension has this one


def classes(links: Iterable[tuple[Key, Key]]) -> dict[Key, Key]:
    """Maps each key to the earliest key that it is linked to."""
    numbers: dict[Key, int] = {}
    numbered = [(numbers.setdefault(a, len(numbers)), numbers.setdefault(b, len(numbers))) for a, b in links]
    return dict(zip(keys := list(numbers), map(keys.__getitem__, _roots(len(keys), numbered))))


def _roots(count: int, links: Iterable[tuple[int, int]]) -> list[int]:
    """For each number below `count`, the least that it is linked to."""
    parent = list(range(count))
    for a, b in links:
        while parent[a] != a or parent[b] != b:  # Halving the paths keeps long chains cheap.
            parent[a], parent[b] = parent[parent[a]], parent[parent[b]]
            a, b = parent[a], parent[b]
        parent[max(a, b)] = min(a, b)
    for n in range(count):
        parent[n] = parent[parent[n]]
    return parent


def dimensions(
    tensors: Mapping[str, Declaration], scopes: Iterable[Iterable[Ref]], *, stored: bool = False
) -> dict[Mode, Dimension]:
    """An index name means one thing within a scope. With `stored`, references list their indices level by level."""
    modes = [Mode(t.name, n) for t in tensors.values() for n in range(t.order)]  # Below they go by their places here.
    extents = [extent for t in tensors.values() for extent in t.shape]
    start = dict(zip(tensors, accumulate((t.order for t in tensors.values()), initial=0)))
    links = [(start[t.name] + n, start[t.copy] + n) for t in tensors.values() if t.copy for n in range(t.order)]
    uses: list[tuple[int, str, Ref]] = []  # of the modes with exact extents
    for refs in scopes:
        first: dict[str, int] = {}
        for ref in refs:
            tensor, base = tensors[ref.tensor], start[ref.tensor]
            for number, index in zip(tensor.modes if stored else range(tensor.order), ref.indices):
                if (other := first.setdefault(index, mode := base + number)) != mode:
                    links.append((other, mode))
                if extents[mode].exact:
                    uses.append((mode, index, ref))
    root = _roots(len(modes), links)

    exact: dict[int, int] = {}
    for mode, index, ref in uses:
        if extents[other := exact.setdefault(root[mode], mode)] != extents[mode]:
            here, there = (f"{extents[n]} in '{modes[n].tensor}'" for n in (mode, other))
            raise Error(f"index '{index}' has extent {here}, but {there}", ref.at)

    members: dict[int, list[int]] = {}
    for mode, key in enumerate(root):
        members.setdefault(key, []).append(mode)

    def dimension(own: list[int]) -> Dimension:
        extent = max({extents[mode] for mode in own}, key=lambda e: (e.exact, e.size is not None, e.size or 0))
        return Dimension(tuple([modes[mode] for mode in own]), extent)

    best = {key: dimension(own) for key, own in members.items()}
    return dict(zip(modes, map(best.__getitem__, root)))
