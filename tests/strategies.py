"""Random networks, as .tn text with arrays to go with it."""

import math
import os
import re
from contextlib import contextmanager
from unittest import mock

import numpy as np
from hypothesis import HealthCheck, Phase, note, seed, settings
from hypothesis import strategies as st
from oracle import whole_numbers

from const import requests
from const.calls import plans, searches
from const.dialects import tn
from const.dialects.parser import parse
from const.dialects.settings import Machine
from const.jit import hints, sources, tiled
from const.jit.hints import DTYPES, TYPE_NAMES
from const.jit.tiled import tables
from const.native import cache, machine
from const.passes import manager, merge_modes
from const.passes.optimize import prefetch, unroll_fibers
from const.passes.planning import memory, tiles
from const.passes.planning.blocks.sizes import Estimates
from const.passes.planning.slicing import Slicing
from const.storage import sparse, statistics
from const.storage.blocks import Fill
from const.storage.sparse import Sparse

# Hypothesis draws the seed alone. Its own choices crowd into small cases, and each case costs a C compilation.
# Not st.integers, which also draws the constants of whatever modules the tests before it have imported.
generators = st.tuples(*[st.booleans().map(int)] * 32).map(np.random.default_rng)

EXTENTS = (0, 1, 2, 3, 4, 5, 7, 8, 9, 13, 17, 33, 70)
WEIGHTS = np.array([0.3, 2, 6, 8, 8, 8, 6, 4, 4, 3, 3, 2, 2])


CASES = int(os.environ.get("CONST_TEST_CASES", "40"))
random_cases = settings(
    max_examples=CASES, deadline=None, database=None, phases=[Phase.generate], suppress_health_check=list(HealthCheck)
)
seeded = seed(int(os.environ.get("CONST_TEST_SEED", "0")))


def through(passes, module, remark=note):
    """Runs the passes, and reads each stage back from its text."""
    for each in manager.completed(passes, module.dialect):
        text = str(manager.apply(each, module, remark))
        module = parse(text)
        assert str(module) == text
    note(text)
    return module


def pick(rng, items):
    items = list(items)
    return items[rng.integers(len(items))]


def some(rng, items, count):
    items = list(items)
    return [items[n] for n in rng.permutation(len(items))[:count]]


def extents(rng, names, most_cells=200_000):
    while True:
        found = dict(zip(names, rng.choice(EXTENTS, len(names), p=WEIGHTS / WEIGHTS.sum()).tolist()))
        if math.prod(max(n, 1) for n in found.values()) <= most_cells:
            return found


def statements(rng, extent, count, sums=True):
    """(target, indices, terms) for each statement, and the indices of each input."""
    inputs, computed, unused, found = {}, {}, [], []

    def operand():
        if unused and rng.random() < 0.7:
            name = unused.pop(rng.integers(len(unused)))
        elif (inputs or computed) and sums and rng.random() < 0.2:
            name = pick(rng, [*inputs, *computed])
        else:
            name, order = f"A{len(inputs)}", pick(rng, [0, 1, 1, 2, 2, 2, 2, 2, 3, 3, 3, 4])
            inputs[name] = some(rng, extent, order)
        indices = (inputs | computed)[name]
        if rng.random() < 0.25:  # other indices of the same extents: a transpose, a diagonal or a renaming
            indices = [pick(rng, [j for j in extent if extent[j] == extent[i]]) for i in indices]
        return name, indices

    for n in range(count):
        several = sums and rng.random() < 0.25
        terms = [
            (
                pick(rng, [1, 1, 1, -1, 2]),
                [
                    operand()
                    for _ in range(pick(rng, [1, 1, 2] if several else [1, 2, 2, 2, 2, 2, 3][: 7 if sums else 6]))
                ],
            )
            for _ in range(pick(rng, [2, 2, 3]) if several else 1)
        ]
        while n == count - 1 and unused:
            name = unused.pop()
            pick(rng, terms)[1].append((name, computed[name]))
        right = list(dict.fromkeys(i for _, factors in terms for _, indices in factors for i in indices))
        computed[f"X{n}"] = some(rng, right, pick(rng, [0, 1, 1, 2, 2, 2, 2, 3, 3, 3, 4]))
        unused.append(f"X{n}")
        found.append((f"X{n}", computed[f"X{n}"], terms))
    return found, inputs


def spelled(target, indices, terms):
    def product(factors):
        return " * ".join(f"{name}({','.join(each)})" for name, each in factors)

    right = " ".join(f"{'-' if c < 0 else '+'} {abs(c)} * {product(factors)}" for c, factors in terms)
    return f"{target}({','.join(indices)}) = {right}"


def network(rng):
    """The hints are often false. They must change the plan, and never the answer."""
    extent = extents(rng, "ijklmn"[: rng.integers(2, 7)])
    if rng.random() < 0.4:
        extent["j"] = extent["i"] = min(extent["i"], extent["j"])
    found, inputs = statements(rng, extent, pick(rng, [1, 1, 2, 2, 2, 3, 3, 4]))
    kind = pick(rng, ["f64", "f64", "f64", *DTYPES])
    hint = {n: pick(rng, [n, n, n, n, "?", f"~{n}", "~1000", "~1000000000"]) for n in set(extent.values())}
    lines, arrays, dense_share = [], {}, pick(rng, [0, 0.3, 0.6])

    def declaration(name, indices, sparse, kind):
        shape = ", ".join(str(hint[extent[index]]) for index in indices)
        return f"tensor {name} : {'sparse' if sparse else 'dense'}({shape}) type({kind})"

    for name, indices in inputs.items():
        sparse, own = rng.random() >= dense_share, kind if rng.random() < 0.9 else "i32"
        shape = [extent[index] for index in indices]
        arrays[name] = whole_numbers(rng, shape, pick(rng, [0.02, 0.1, 0.3, 0.3, 0.6, 1]) if sparse else 1, DTYPES[own])
        line = declaration(name, indices, sparse, own)
        if sparse:
            line += pick(rng, ["", f" nnz({np.count_nonzero(arrays[name])})", f" nnz({10 ** rng.integers(1, 8)})"])
            line += " index(i64)" * (rng.random() < 0.1)
            if indices and rng.random() < 0.25:
                line += f" levels({','.join(pick(rng, ['dense', 'compressed']) for _ in indices)})"
        lines.append(line)
    lines.append(declaration(*found[-1][:2], rng.random() < 0.5, kind))
    return "\n".join([*lines, *(spelled(*statement) for statement in found)]), arrays


def cuts(rng, extent, lengths):
    """The block that each coordinate lies in. The blocks are all of one of these lengths, or of any."""
    lengths = [pick(rng, lengths)] if rng.random() < 0.4 else lengths
    return np.repeat(np.arange(extent), rng.choice(lengths, extent))[:extent]


def in_blocks(rng, blocks, density, dtype, solid=1.0):
    """Whole numbers in some of the blocks that `cuts` has given each mode."""
    present = rng.random([each[-1] + 1 for each in blocks]) < density
    shape = [len(each) for each in blocks]
    values = rng.choice([-2, -1, 1, 2], shape) + 1j * rng.integers(-1, 2, shape)
    values = values * (present[np.ix_(*blocks)] if blocks else True) * (rng.random(shape) < solid)
    return np.asarray(values if np.dtype(dtype).kind == "c" else values.real).astype(dtype)


def blocked_network(rng):
    """One on ragged blocks, with conjugates, patterns, masks and a quotient now and then."""
    names = "ijklm"[: rng.integers(2, 6)]
    sizes = [pick(rng, [1, 3, 6, 11, 16, 21, 40][: 9 - len(names)]) for _ in names]
    extent = dict(zip(names, sizes if rng.random() < 0.5 else [pick(rng, sizes[:2]) for _ in names]))
    blocks = {n: cuts(rng, n, [1, 2, 3, 5, 8]) for n in extent.values()}
    while True:
        found, inputs = statements(rng, extent, pick(rng, [1, 2, 2, 3, 3]))
        if all(len({*each}) == len(each) for _, _, terms in found for _, factors in terms for _, each in factors):
            break
    kind, arrays, lines = pick(rng, ["f64", "f64", "f32", "c64", "c128"]), {}, []
    (last, kept, _), body = found[-1], [spelled(*statement) for statement in found]
    if kept and rng.random() < 0.4:
        inputs["M"] = some(rng, kept, rng.integers(1, len(kept) + 1))
        body.append(spelled("Y", kept, [(1, [(last, kept), ("M", inputs["M"])])]))
        last = "Y"
    for name, indices in inputs.items():
        sparse = name == "A0" or rng.random() < 0.7
        density, solid = (pick(rng, [0.15, 0.4, 0.8]), pick(rng, [1, 1, 0.7])) if sparse else (1, 1)
        own = DTYPES[kind if rng.random() < 0.85 else "i32"]
        arrays[name] = in_blocks(rng, [blocks[extent[index]] for index in indices], density, own, solid)
        shape = ",".join("?" * len(indices))
        lines.append(f"tensor {name} : {'sparse' if sparse else 'dense'}({shape}) type({TYPE_NAMES[own]})")
        if sparse and indices and rng.random() < 0.1:
            body = [re.sub(rf"\b{name}\(.*?\)", r"pattern(\g<0>)", line, count=1) for line in body]
    body = [re.sub(r"(?<=\* )[AX]\d\(.*?\)", lambda m: pick(rng, [m[0]] * 5 + [f"conj({m[0]})"]), x) for x in body]
    if kind[0] == "f" and rng.random() < 0.25:
        over = some(rng, kept, rng.integers(0, len(kept) + 1))
        arrays["D"] = rng.choice([1.0, 2.0, -4.0], [extent[index] for index in over]).astype(DTYPES[kind])
        lines.append(f"tensor D : dense({','.join('?' * len(over))})")
        body.append(f"Z({','.join(kept)}) = {last}({','.join(kept)}) / D({','.join(over)})")
        last = "Z"
    lines.append(f"tensor {last} : {pick(rng, ['sparse', 'dense'])}({','.join('?' * len(kept))}) type({kind})")
    return "\n".join(lines + body), arrays


def loop_orders(rng, network):
    """Random loop orders, which lean towards those that fuse."""
    orders = {}
    for statement in reversed(network.statements):
        name, prefix = statement.target.tensor, []
        if name in network.consumers:
            consumer, ref = network.consumers[name]
            local = dict(zip(ref.indices, statement.target.indices))
            prefix = [local[i] for i in orders[consumer.target.tensor] if i in local][: rng.integers(0, 5)]
        orders[name] = tuple(dict.fromkeys([*prefix, *some(rng, statement.indices, 99)]))
    return orders


@contextmanager
def rewritten_wherever_possible():
    """Small operands are measured as large ones are, and merging, sorting and prefetching always seem to pay."""
    plans.planned.cache_clear()
    with (
        mock.patch.object(statistics, "_SLIGHT", 0),
        mock.patch.object(sparse, "FEW", 0),
        mock.patch.object(tn, "SLIGHT", 0),
        mock.patch.object(merge_modes, "GAIN", 0),
        mock.patch.multiple(prefetch, CACHED_BYTES=0, FARTHEST=9, ENTRIES_AHEAD=2, ENTRY=math.inf),
        mock.patch.multiple(unroll_fibers, LONG=0, ENTRIES_AHEAD=2, FARTHEST=2),
        mock.patch.object(machine, "describe", return_value=machine.describe()._replace(near=1)),
        mock.patch.multiple(tiles, LEAST_SORTED=0, SORTED_ROWS=8, LENGTHS=3),
        mock.patch.multiple(cache, get=lambda _: None, put=lambda *_: None),
    ):
        yield
    plans.planned.cache_clear()


@contextmanager
def sliced_at_random(rng):
    """Every call seems to outgrow memory, and any of its indices are sliced. The network goes through its text."""
    sliced = sources.sliced

    def any_parts(slicing):
        extents = slicing.model.sparsity.extents
        chosen = some(rng, [i for i in slicing.model.having if slicing.is_sliceable(i)], rng.integers(1, 5))
        slicing.model.peak = lambda _: 0
        return {index: pick(rng, [2, 2, 3, min(int(extents[index]), 9)]) for index in chosen}

    def through_text(*arguments):
        network = sliced(*arguments)
        assert network is None or parse(str(network)) == network
        return network

    plans.planned.cache_clear()
    with (
        mock.patch.multiple(memory.MemoryModel, peak=lambda *_: 1e30, least=lambda *_: pick(rng, [0, 1e30])),
        mock.patch.object(Slicing, "best", any_parts),
        mock.patch.object(sources, "sliced", through_text),
        mock.patch.multiple(cache, get=lambda _: None, put=lambda *_: None),
    ):
        yield
    plans.planned.cache_clear()


@contextmanager
def on_any_tiles(rng):
    """The sizes of the tiles are random, and so is the machine that they are planned for."""
    planned = Machine(pick(rng, [16, 32, 64]), pick(rng, [1 << 11, 1 << 14, 1 << 20]), 1 << 33)

    def any_sizes(estimates):
        sizes = {d: pick(rng, [1, 2, 3, 4, 5, 8, 9, 16, 24]) if n > 1 else 1 for d, n in estimates.uniform(2).items()}
        while max(math.prod(sizes[estimates.ranges[i]] for i in s.indices) for s in estimates.network.statements) > 5e4:
            sizes[pick(rng, sizes)] = 1
        note(str({index: sizes[dimension] for index, dimension in estimates.ranges.items()}))
        return sizes

    def on_tiles(description, operands, traits):
        fills = tuple(Fill(fill=(((50,) * x.ndim, 2),) * isinstance(x, Sparse)) for x in operands)
        return plans.executable(description, tuple(x.shape for x in operands), fills)

    with (
        mock.patch.multiple(Estimates, best_sizes=any_sizes, on_tiles=lambda *_: 0),
        mock.patch.object(searches, "on_tiles", on_tiles),
        mock.patch.object(hints, "seem_blocked"),
        mock.patch.object(requests, "multiplies"),
        mock.patch.object(machine, "describe", lambda: planned),
        mock.patch.object(cache, "put"),
        mock.patch.multiple(tables, SMALLEST_TASK=1, SHORTEST_ROUND=1),
        mock.patch.object(tiled, "LONG", 0),
    ):
        yield
