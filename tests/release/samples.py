"""The kinds of sample that a release is given, and what NumPy makes of them. Stored files depend on `array`."""

import math
import re
from collections.abc import Callable
from functools import reduce
from importlib import import_module
from typing import NamedTuple

import numpy as np
from release.releases import COMMITS

TYPES = {"f32": "float32", "f64": "float64", "c64": "complex64", "c128": "complex128", "i32": "int32", "i64": "int64"}
PROTOCOLS = [2, 5]
# The dialects in order, each with the flags that make its dump of the one before.
STAGES = {"tn": "--binarize", "sched": "--solve-fusion=objective=time", "cin": "--build-cin", "loop": "--optimize"}
EXTENTS = {"i": 6, "j": 7, "k": 5, "n": 4, "r": 8, "y": 11, "z": 19, "b": 37, "l": 150, "m": 333, "q": 520, "h": 4999}
# Each has its addition, its multiplication, and the value of an absent entry.
SEMIRINGS = {
    "plus_times": (np.add, np.multiply, 0),
    "min_plus": (np.minimum, np.add, np.inf),
    "max_plus": (np.maximum, np.add, -np.inf),
    "max_times": (np.maximum, np.multiply, 0),
    "max_min": (np.maximum, np.minimum, -np.inf),
    "min_max": (np.minimum, np.maximum, np.inf),
    "or_and": (np.maximum, np.logical_and, 0),
}


def of_each_release(table, folder):
    """One table of every release's samples. Its keys are their paths, such as "first/files/dense.npy"."""
    tables = {release: getattr(import_module(f"release.{release}.samples"), table, {}) for release in COMMITS}
    return {f"{release}/{folder}/{name}": each[name] for release, each in tables.items() for name in each}


def array(indices, salt=0, dtype="float64"):
    """Small whole numbers, over half of them zeros. NumPy's generators may change their streams, so this uses none."""
    shape = [EXTENTS[index] for index in indices]
    noise = np.array([pow(3, 50 + n + 1000 * salt, 1_000_003) for n in range(math.prod(shape))]).reshape(shape)
    values = (noise % 7 - 2) * (noise % 11 < 5)
    return np.asarray(values * (1 + 2j) if np.dtype(dtype).kind == "c" else values).astype(dtype)


def converted(values, dtype):
    """In an integer type, the extreme values stand for the infinities."""
    values = np.asarray(values)
    if np.dtype(dtype).kind != "i" or values.dtype.kind != "f":
        return values.astype(dtype)
    whole = np.where(np.isinf(values), 0, values).astype(dtype)
    whole[values == np.inf], whole[values == -np.inf] = np.iinfo(dtype).max, np.iinfo(dtype).min
    return whole


def contracted(subscripts, *operands, semiring="plus_times"):
    """`numpy.einsum` in any semiring."""
    if semiring == "plus_times":
        return np.einsum(subscripts, *operands, optimize=True)
    (add, multiply, absent), (*inputs, kept) = SEMIRINGS[semiring], re.split(",|->", subscripts)
    order = "".join(dict.fromkeys(kept + "".join(inputs)))
    aligned = [
        np.einsum(f"{own}->{''.join(i for i in order if i in own)}", x)[
            tuple(slice(None) if i in own else None for i in order)
        ]
        for own, x in zip(inputs, operands)
    ]
    return add.reduce(reduce(multiply, aligned).astype(float), tuple(range(len(kept), len(order))), initial=absent)


class File(NamedTuple):
    values: np.ndarray
    sparse: bool  # as it was written

    @classmethod
    def of(cls, indices, dtype="float64", sparse=True):
        """Thirds need every digit, and only a header can keep the empty slice at the end."""
        values = array(indices, 0, dtype)
        values = values if values.dtype.kind == "i" else np.asarray(values / 3, dtype)
        return cls(np.pad(values, (0, 1)) if indices else values + 1, sparse)


class Network(NamedTuple):
    text: str
    inputs: str  # such as "A:ij x:j", with the indices of EXTENTS. An exact extent in the text overrides theirs.
    expected: str | Callable  # subscripts, or a function of the inputs' dense copies
    dtype: str = "float64"  # of the result
    passes: str = ""  # if there are any, the loops that they give are the only dump
    stages: tuple[tuple[str, str], ...] = ()  # dialects, with flags that replace those of STAGES
    patterns: str = ""  # the inputs whose dense copy is 1 at each entry, since the network reads only their pattern
    nonzero: str = ""  # the inputs that must hold no zero

    @property
    def dialects(self):
        """Those in which it is dumped."""
        first = "loop" if self.passes else self.text.split()[1] if self.text.startswith("dialect") else "tn"
        return [*STAGES][[*STAGES].index(first) :]

    @property
    def indices(self):
        return dict(word.split(":") for word in self.inputs.split())

    @property
    def semiring(self):
        return next(iter(re.findall(r"(?m)^ *semiring (\w+)", self.text)), "plus_times")

    @property
    def absent(self):
        return SEMIRINGS[self.semiring][2]

    def result(self, copies):
        with np.errstate(all="ignore"):
            if callable(self.expected):
                return converted(self.expected(*copies), self.dtype)
            return converted(contracted(self.expected, *copies, semiring=self.semiring), self.dtype)


# The operands of the pickled tensors, kernels and decompositions.
T, B, C = array("ijk"), array("jr", 1), array("kr", 2)
MTTKRP = "ijk,jr,kr->ir"
