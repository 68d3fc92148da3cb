"""Which modes and indices must have the same extent, and what is known of it."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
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
    parent: dict[Key, Key] = {}
    age: dict[Key, int] = {}

    def root(key: Key) -> Key:
        age.setdefault(key, len(age))
        while parent.setdefault(key, key) != key:
            parent[key] = parent[parent[key]]  # halving the path keeps long chains cheap
            key = parent[key]
        return key

    for a, b in links:
        older, younger = sorted((root(a), root(b)), key=age.__getitem__)
        parent[younger] = older
    return {key: root(key) for key in parent}


def dimensions(
    tensors: Mapping[str, Declaration], scopes: Iterable[Iterable[Ref]], *, stored: bool = False
) -> dict[Mode, Dimension]:
    """An index name means one thing within a scope. With `stored`, references list their indices level by level."""
    uses: list[tuple[Mode, Mode, str, Ref]] = []
    for refs in scopes:
        first: dict[str, Mode] = {}
        for ref in refs:
            tensor = tensors[ref.tensor]
            for number, index in zip(tensor.modes if stored else range(tensor.order), ref.indices):
                mode = Mode(ref.tensor, number)
                uses.append((first.setdefault(index, mode), mode, index, ref))
    every = [(Mode(t.name, n), Mode(t.copy or t.name, n)) for t in tensors.values() for n in range(t.order)]
    root = classes([*every, *((a, b) for a, b, _, _ in uses)])

    def extent(mode: Mode) -> Extent:
        return tensors[mode.tensor].shape[mode.number]

    exact: dict[Mode, Mode] = {}
    for _, mode, index, ref in uses:
        if extent(mode).exact and extent(other := exact.setdefault(root[mode], mode)) != extent(mode):
            raise Error(
                f"index '{index}' has extent {extent(mode)} in '{mode.tensor}', "
                f"but {extent(other)} in '{other.tensor}'",
                ref.at,
            )
    members: dict[Mode, list[Mode]] = {}
    for mode in root:
        members.setdefault(root[mode], []).append(mode)
    best = {
        key: Dimension(tuple(modes), max(map(extent, modes), key=lambda e: (e.exact, e.size is not None, e.size or 0)))
        for key, modes in members.items()
    }
    return {mode: best[key] for mode, key in root.items()}
