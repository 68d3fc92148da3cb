"""Operands for a network that take its kernel down the rarer paths, each set with NumPy's result.

The values are small whole numbers, so every order of summing gives the same bits, whatever the generator draws.
"""

import re
from typing import NamedTuple

import numpy as np
from release.samples import EXTENTS, TYPES

VALUES = [-2, -1, 0, 1, 1, 2, 4]  # each but the zero divides exactly
PHASES = [1, 1j, 1 + 1j, 1 - 1j]  # and so does each of these
UNEVEN = [0, 0.03, 0.4, 1, 1, 1, 1]  # how full a slice may be: some fibers are empty, and some far longer than others


class Declared(NamedTuple):
    """What a module says of a tensor."""

    sparse: bool = True
    extents: tuple[str, ...] = ()
    dtype: str = "float64"
    layout: tuple[int, ...] = ()
    levels: tuple[str, ...] = ()
    copy: str = ""
    symmetric: tuple[int, ...] = ()


def declarations(module):
    """They are read here, and not by CoNST's parser, which is private."""
    found = {}
    for name, kind, extents, rest in re.findall(r"(?m)^ *tensor `?(\w+)`? : (\w+)\((.*?)\)(.*)", module):
        given = {key: re.findall(r"\w+", words) for key, words in re.findall(r"(\w+)\((.*?)\)", rest)}
        extents = tuple(re.findall(r"[^, ]+", extents))
        found[name] = Declared(
            sparse=kind == "sparse",
            extents=extents,
            dtype=TYPES[given.get("type", ["f64"])[0]],
            layout=tuple(map(int, given.get("layout", range(len(extents))))),
            levels=tuple(given.get("levels", _usual_levels(kind, len(extents)))),
            copy=given.get("copy", [name])[0],
            symmetric=tuple(map(int, given.get("symmetric", []))),
        )
    return found


def _usual_levels(kind, order):
    return ["compressed" if kind == "sparse" and (level or order == 1) else "dense" for level in range(order)]


class Operand(NamedTuple):
    cells: np.ndarray  # with the semiring's absent value where there is no entry
    present: np.ndarray  # an entry may hold a zero


class Trial(NamedTuple):
    operands: dict[str, Operand]
    want: np.ndarray
    unsure: np.ndarray | bool = False  # the cells that a NaN may reach or not, as the plan has it


def exact_extents(network, declared):
    return {
        index: int(extent)
        for name, indices in network.indices.items()
        for index, extent in zip(indices, declared.get(name, Declared()).extents)
        if extent.isdigit()
    }


def trial(network, declared, extents=EXTENTS, densities=(None,), seed=0):
    """The sparse inputs take the densities in turn, and the last one repeats. With None, an input is uneven."""
    rng, operands, densities = np.random.default_rng(seed), {}, list(densities)
    for name, indices in network.indices.items():
        tensor, shape = declared.get(name, Declared()), [extents[index] for index in indices]
        density = 1 if not tensor.sparse else densities.pop(0) if densities[1:] else densities[0]
        present = _entries(rng, shape, density)
        values = rng.choice([value for value in VALUES if value or name not in network.nonzero.split()], shape)
        if np.dtype(tensor.dtype).kind == "c":
            values = values * rng.choice(PHASES, shape)
        if network.semiring == "max_times":
            values = abs(values)
        if network.absent and not tensor.sparse:
            values = np.where(rng.random(shape) < 0.1, network.absent, values)
        if tensor.symmetric:
            present = present & present.swapaxes(*tensor.symmetric)
            values = np.maximum(values, values.swapaxes(*tensor.symmetric))
        operands[name] = Operand(np.where(present, values, network.absent), present)
    return Trial(operands, _result(network, operands))


def trials(network, declared):
    """By name. An extent that the module leaves open takes several values."""
    exact = exact_extents(network, declared)
    indices = dict.fromkeys("".join(network.indices.values()))
    usual, short = EXTENTS | exact, {index: 3 - n % 3 for n, index in enumerate(indices)} | exact
    plans = {
        "uneven fibers": (usual, [None]),
        "full fibers": (usual, [1]),
        "half of the entries": (usual, [0.5]),
        "few entries": (usual, [0.04]),
        "a thin first input": (usual, [0.04, 0.9]),
        "thin later inputs": (usual, [0.9, 0.04]),
        "an empty first input": (usual, [0, 0.5]),
        "empty later inputs": (usual, [0.5, 0]),
        "extents below a vector": (short, [0.8]),
        "extents of whole vectors": (dict.fromkeys(indices, 16) | exact, [0.3]),
        **{f"no extent along {index}": (short | {index: 0}, [0.8]) for index in indices if index not in exact},
    }
    found = {name: trial(network, declared, *plan, seed) for seed, (name, plan) in enumerate(plans.items())}
    first = next(iter(network.indices))
    kinds = {np.dtype(dtype).kind for dtype in (network.dtype, declared.get(first, Declared()).dtype)}
    if "i" not in kinds and not declared.get(first, Declared()).symmetric:
        found["a NaN"] = _with_nan(network, found["half of the entries"], first)
    return found


def _entries(rng, shape, density):
    if density is None:
        density = np.ones(shape)
        for mode, extent in enumerate(shape):
            density = density * np.expand_dims(rng.choice(UNEVEN, extent), tuple(range(1, len(shape) - mode)))
    return np.asarray(rng.random(shape) < density)


def _result(network, operands):
    return network.result(
        [x.present * 1 if name in network.patterns.split() else x.cells for name, x in operands.items()]
    )


def _with_nan(network, plain, name):
    """A NaN must reach the cells that change with its entry, and none that stay finite in NumPy."""
    cells, present = plain.operands[name]
    last = present & (present.cumsum().reshape(present.shape) == present.sum())
    changed, spoiled = (plain.operands | {name: Operand(np.where(last, x, cells), present)} for x in (8, np.nan))
    reached = (_result(network, changed) != plain.want) & np.isfinite(plain.want)
    want = _result(network, spoiled)
    return Trial(spoiled, want, ~np.isfinite(want) & ~reached)
