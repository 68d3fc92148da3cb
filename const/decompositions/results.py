"""What the decompositions return."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from const import _unpickle
from const.dialects.diagnostics import Error
from const.storage.arrays import Array
from const.storage.formats import Coo, checked
from const.storage.memory import allocate
from const.tracing import untraced

_BLOCK = 1 << 16  # numbers that a prediction gathers at a time, so that they stay in the cache


class Model(tuple[Any, ...]):
    """A pair of the first field and the factors. It is a tuple because TensorLy takes nothing else as `init`.

    The items are read from the fields, since the first release's pickles make an empty object and fill it afterwards.
    """

    factors: list[Array]

    def __new__(cls, *_: Any, **__: Any) -> Self:
        return super().__new__(cls)

    def __iter__(self) -> Iterator[Any]:
        raise NotImplementedError

    def __len__(self) -> int:
        return 2

    def __getitem__(self, index: Any) -> Any:
        return (*self,)[index]

    def __eq__(self, other: object) -> bool:
        return self is other

    __ne__, __hash__ = object.__ne__, object.__hash__

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickle, (type(self).__name__, dict(vars(self)))

    def _predicted(self, coordinates: Any, combine: Callable[[list[Array]], Array], width: int) -> Any:
        """`combine` makes entries from each factor's rows, and needs room for `width` numbers an entry."""
        shape, columns = _columns(coordinates, tuple(map(len, self.factors)))
        values, step = allocate([math.prod(shape)], float, "the predictions"), max(_BLOCK // width, 64)
        for start in range(0, len(values), step):
            block = slice(start, start + step)
            values[block] = combine([u.take(column[block], axis=0) for u, column in zip(self.factors, columns)])
        return values.reshape(shape)[()]


@dataclass(frozen=True, eq=False)
class CP(Model):
    """Unpacks as `weights, factors`. The weights descend, and the factors' columns are normalized."""

    weights: Array = field(repr=False)
    factors: list[Array] = field(repr=False)
    fit: float  # 1 for an exact model
    fits: list[float] = field(repr=False)  # after each iteration

    def __iter__(self) -> Iterator[Any]:
        return iter((self.weights, self.factors))

    @untraced
    def predict(self, coordinates: Any) -> Any:
        """The model's entries at `coordinates`, which holds an integer array for each mode. They broadcast."""
        return self._predicted(coordinates, lambda rows: np.prod(rows, axis=0) @ self.weights, len(self.weights))


@dataclass(frozen=True, eq=False)
class Tucker(Model):
    """Unpacks as `core, factors`. The factors' columns are orthonormal."""

    core: Array = field(repr=False)
    factors: list[Array] = field(repr=False)
    fit: float
    fits: list[float] = field(repr=False)

    def __iter__(self) -> Iterator[Any]:
        return iter((self.core, self.factors))

    @untraced
    def predict(self, coordinates: Any) -> Any:
        """The model's entries at `coordinates`, which holds an integer array for each mode. They broadcast."""

        def combine(rows: list[Array]) -> Array:
            partial: Array = rows[0] @ self.core.reshape(len(self.core), -1)
            for each in rows[1:]:
                partial = each[:, None] @ partial.reshape(*each.shape, -1)
            return partial.ravel()

        return self._predicted(coordinates, combine, self.core[0].size)


def _columns(coordinates: Any, extents: tuple[int, ...]) -> tuple[tuple[int, ...], Sequence[Array]]:
    """The shape that the coordinates broadcast to, and a checked flat array for each mode."""
    try:
        arrays = np.broadcast_arrays(*coordinates)
    except (TypeError, ValueError, RuntimeError):
        raise Error("coordinates must hold an integer array for each mode, all of one length") from None
    if len(arrays) != len(extents):
        raise Error(f"coordinates holds {len(arrays)} arrays, but needs one for each of the {len(extents)} modes")
    places = Coo(extents, tuple(array.ravel() for array in arrays), np.empty(arrays[0].size))
    return arrays[0].shape, checked(places, "the entry to predict").coords
