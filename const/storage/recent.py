"""Dictionaries that remember only what was put in them last."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TypeVar

K = TypeVar("K")
V = TypeVar("V")


def with_latest(known: Mapping[K, V], key: K, value: V, most: int) -> dict[K, V]:
    """A copy with this item and at most `most` in all. Other threads may go on reading the old one, with no lock."""
    return dict([*known.items()][1 - most :]) | {key: value}
