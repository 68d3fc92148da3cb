"""A network with its operands, and a check of results that needs no dense copy of them."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Sparse = Any  # an n-d coo_array; SciPy's stubs know of two modes at most
Probe = Callable[[Sequence[Array]], float]

TOLERANCE = 1e-9


@dataclass(frozen=True)
class Case:
    subscripts: str
    operands: Sequence[Any]
    probe: Probe  # the exact result, contracted with one vector for each of its modes

    @property
    def inputs(self) -> list[str]:
        return self.subscripts.split("->")[0].split(",")

    @property
    def output(self) -> str:
        return self.subscripts.split("->")[1]

    @property
    def extents(self) -> dict[str, int]:
        return {index: n for indices, x in zip(self.inputs, self.operands) for index, n in zip(indices, x.shape)}

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.extents[index] for index in self.output)

    def check(self, result: Any, label: str) -> None:
        """Ends the program unless a random projection of the result, dense or SciPy's, is that of the exact one."""
        if result.shape != self.shape:
            raise SystemExit(f"error: {label} is wrong: it has shape {result.shape}, not {self.shape}")
        vectors, want = self._expected
        if not math.isclose(got := project(result, vectors), want, rel_tol=TOLERANCE):
            raise SystemExit(f"error: {label} is wrong: it projects to {got!r}, not {want!r}")

    @cached_property
    def _expected(self) -> tuple[list[Array], float]:
        rng = np.random.default_rng(1)
        vectors = [rng.uniform(0.5, 1.5, n) for n in self.shape]
        return vectors, float(self.probe(vectors))


def project(result: Any, vectors: Sequence[Array]) -> float:
    """Contracts a dense or sparse result with one vector for each of its modes."""
    if not isinstance(result, np.ndarray | np.generic | float):
        return float(weighted(result.tocoo(), dict(enumerate(vectors))).sum())
    for vector in reversed(vectors):
        result = result @ vector
    return float(result)


def weighted(tensor: Sparse, vectors: Mapping[int, Array]) -> Array:
    """The values, each times the elements of the vectors at its coordinates in their modes."""
    values: Array = tensor.data
    for mode, vector in vectors.items():
        values = values * vector[tensor.coords[mode]]
    return values


def against(reference: Callable[[], Any], subscripts: str, *operands: Any) -> Case:
    """A case whose exact result is what `reference` computes."""
    return Case(subscripts, operands, lambda vectors: project(reference(), vectors))


def against_numpy(subscripts: str, *operands: Any) -> Case:
    """A case whose operands are small enough for NumPy to contract dense copies of them."""
    inputs, output = subscripts.split("->")

    def probe(vectors: Sequence[Array]) -> float:
        copies = [x if isinstance(x, np.ndarray) else x.toarray() for x in operands]
        return float(np.einsum(",".join([inputs, *output]) + "->", *copies, *vectors, optimize=("optimal", 1 << 27)))

    return Case(subscripts, operands, probe)
