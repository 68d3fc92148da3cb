"""Random networks against NumPy. CONST_TEST_CASES and CONST_TEST_SEED make a longer or another run."""

import re
from dataclasses import replace
from functools import partial
from unittest import mock

import numpy as np
import oracle
import pytest
import scipy.sparse
import strategies
from hypothesis import assume, given, note, settings
from strategies import CASES, generators, pick, random_cases, seeded, some, through

import const
from const import calls, requests
from const.calls import searches
from const.dialects import levels, loop, tiles
from const.dialects.conditions import TRUE
from const.dialects.loop_scope import cursors
from const.dialects.notation import BLAS, JOIN
from const.dialects.parser import parse
from const.jit.hints import DTYPES
from const.native import cache
from const.passes import manager, pipelines
from const.passes.emit_c import EmitC
from const.passes.planning import routes
from const.passes.planning.blocks import fusion
from const.passes.planning.constraints import Solution, System
from const.tensor import wrapped

pytestmark = pytest.mark.filterwarnings("error:@.* is dropped from")  # no rewrite may decline what a pass has asked for


def unrolled(rng, step):
    """No pass unrolls a dense loop or a vector loop, but a dump may."""
    counts = isinstance(step, loop.For) and (step.domain == TRUE or [step.domain] == cursors(step))
    is_innermost = counts and not any(isinstance(inner, loop.Nested) for inner in step.body)
    return [step.using(loop.UNROLL) if is_innermost and rng.random() < 0.7 else step]


def check_network(rng, pinned):
    text, arrays = strategies.network(rng)
    note(text)
    network = parse(text)
    want, objective = oracle.evaluate(network, arrays), pick(rng, ["order", "time", "time", "time", "unfused", "nary"])
    arguments = [tensor.name for tensor in network.inputs]
    if objective != "nary":
        network = through(manager.parse_pipeline("binarize,cse"), network)
    if pinned:
        orders = strategies.loop_orders(rng, network)
        network = replace(
            network, statements=tuple(replace(s, loops=orders[s.target.tensor]) for s in network.statements)
        )
    kernel = through(manager.parse_pipeline(f"solve-fusion{{objective={objective}}},lower-taco"), network)
    if rng.random() < 0.75:
        options = {"parallelize": f"least-work={pick(rng, [0, 0, 100])}"}
        names = [*pipelines.LOOP_PASSES, *["poll-signals"] * pick(rng, [0, 1])]
        passes = [manager.create(name, options.get(name, "")) for name in names]
        kernel = through(passes if rng.random() < 0.85 else some(rng, passes, 6), kernel)
        if rng.random() < 0.2:  # Each pass must cope with what the later ones leave.
            kernel = through(passes, kernel)
    assert list(dict.fromkeys(tensor.copy or tensor.name for tensor in kernel.inputs)) == arguments
    if rng.random() < 0.3:
        kernel = replace(kernel, body=loop.rewrite(kernel.body, partial(unrolled, rng)))
    if rng.random() < 0.5:
        kernel = through([manager.create("lower-levels"), *(each() for each in EmitC.needs)], kernel, pytest.fail)
    for threads in (1, pick(rng, [2, 3, 5])):
        oracle.assert_matches(oracle.run(kernel, arrays, want.shape, threads), want)


@pytest.mark.parametrize("pinned", [False, True], ids=["planned", "random schedule"])
@seeded
@random_cases
@given(generators)
def test_networks(pinned, rng):
    check_network(rng.spawn(2)[pinned], pinned)


@pytest.mark.parametrize("compiled", [False, True], ids=["in NumPy", "compiled"])
@seeded
@random_cases
@given(generators)
def test_einsum(compiled, rng):
    extent = strategies.extents(rng, "ijklmn"[: rng.integers(2, 7)], 1_000_000)
    terms = [[pick(rng, extent) for _ in range(pick(rng, [0, 1, 2, 2, 2, 3, 3, 4]))] for _ in range(rng.integers(1, 6))]
    terms = [term if rng.random() < 0.15 else list(dict.fromkeys(term)) for term in terms]
    output = some(rng, dict.fromkeys(index for term in terms for index in term), rng.integers(0, 5))
    subscripts = ",".join(map("".join, terms)) + ("->" + "".join(output) if rng.random() < 0.9 else "")
    arrays, operands, usual = [], [], pick(rng, DTYPES.values())
    for term in terms:
        squeezed = pick(rng, extent) if rng.random() < 0.1 else None
        shape = [1 if index == squeezed else extent[index] for index in term]
        dtype = usual if rng.random() < 0.8 else pick(rng, DTYPES.values())
        arrays.append(oracle.whole_numbers(rng, shape, pick(rng, [0.02, 0.1, 0.3, 1]), dtype))
        kinds = [np.asarray, np.asfortranarray if term else np.asarray, const.Tensor, const.Tensor]
        kinds += [scipy.sparse.coo_array] * bool(term) + [scipy.sparse.csr_array, scipy.sparse.csc_array] * (
            len(term) == 2
        )
        operands.append(pick(rng, kinds)(arrays[-1]))
    options = {
        "format": pick(rng, ["auto", "dense", "sparse"]),
        "schedule": pick(rng, ["auto", "auto", "auto", "paper", "unfused", "nary"]) if compiled else "auto",
        "threads": pick(rng, [1, 2, 3]),
    }
    note(f"{subscripts} {options} {[(type(x).__name__, x.shape, str(x.dtype)) for x in operands]}")
    got = (
        const.compile(subscripts, **options)(*operands) if compiled else const.einsum(subscripts, *operands, **options)
    )
    oracle.assert_matches(oracle.dense(got), np.asarray(np.einsum(subscripts, *arrays)))


def as_operand(rng, array, sparse):
    if not sparse:
        return pick(rng, [np.asarray, np.asarray, np.asfortranarray if array.ndim else np.asarray])(array)
    tensor = const.Tensor(array)
    return tensor.with_data(tensor.data) if rng.random() < 0.3 else tensor


@settings(random_cases, max_examples=2 * CASES)
@seeded
@given(generators)
def test_networks_on_any_tiles(rng):
    text, arrays = strategies.blocked_network(rng)
    note(text)
    network = parse(text)
    with strategies.on_any_tiles(rng):
        operands = [as_operand(rng, arrays[t.name], t.sparse) for t in network.inputs]
        for threads in (1, 3):
            got, want = const.compile(text, threads=threads)(*operands), oracle.evaluate(network, arrays)
            oracle.assert_matches(oracle.dense(got), want)
            if isinstance(got, const.Tensor):
                assert got.nnz == len(got.data) == np.count_nonzero(oracle.dense(got))
            name = network.inputs[0].name  # The second call has other values on the same pattern.
            arrays[name] = -arrays[name]
            operands[0] = operands[0].with_data(-operands[0].data) if network.inputs[0].sparse else arrays[name]


@settings(random_cases, max_examples=CASES // 4)
@seeded
@given(generators)
def test_a_split_network_is_an_ordinary_one(rng):
    """Its schedule keeps the paper's constraints, parses back, and gives the result through TACO's lowering too."""
    text, arrays = strategies.blocked_network(rng)
    note(text)
    network = parse(text)
    split = through([manager.create("split-blocks", "size=2")], network)
    assume(tiles.is_split(split))
    schedule = through([manager.create("solve-fusion")], split)
    through([manager.create("lower-tiles"), *(each() for each in EmitC.needs)], schedule, pytest.fail)
    skeleton = fusion.skeleton(schedule)
    skeleton = replace(skeleton, declared=tuple(replace(t, sparse=False) for t in skeleton.declared))
    loops = {name: s.loops[: len(skeleton.producers[name].indices)] for name, s in schedule.producers.items()}
    fused = {name: schedule.fused(name) for name in skeleton.consumers}
    assert isinstance(System(skeleton, ordered=True).solve(fused, Solution(loops, {})), Solution)

    def in_tiles(array, sizes):
        padded = np.pad(array, [(0, -n % size) for n, size in zip(array.shape, sizes)]) if sizes else array
        apart = padded.reshape([each for n, size in zip(padded.shape, sizes) for each in (n // size, size)])
        outer_first = apart.transpose([*range(0, apart.ndim, 2), *range(1, apart.ndim, 2)])
        return outer_first.reshape([*apart.shape[::2], *(size for size in sizes if size > 1)])

    assume(not any(ref.pattern for ref in network.refs))  # A dense level of its own would be all entries.
    want = in_tiles(oracle.evaluate(network, arrays), tiles.sizes(split.results[0]))
    given = {t.name: in_tiles(arrays[t.name], tiles.sizes(t)) for t in split.inputs}
    oracle.assert_matches(oracle.run(through([manager.create("lower-taco")], schedule), given, want.shape), want)


BLOCKED = {  # with the extent of each index, and how its blocks are cut
    "ik,kj->ij": {"ijk": (420, [5, 14, 19])},
    "ik,kj,jl->il": {"ijkl": (260, [6, 16, 23])},
    "ik,jk->ij": {"ij": (200, [8, 11]), "k": (900, [7, 32])},
    "pac,pcd,pbd,pab->pab": {"p": (24, [1]), "abcd": (48, [5, 9, 14])},
    "xwa,wvs,asb,yvb->xy": {"xyab": (120, [4, 13, 30]), "wvs": (3, [1])},
    "ijef,abef->ijab": {"ij": (8, [4]), "abef": (32, [8, 16])},
}


@pytest.mark.parametrize("subscripts", BLOCKED)
@settings(random_cases, max_examples=max(CASES // 20, 2))
@seeded
@given(generators)
def test_blocks_are_found_unasked(subscripts, rng):
    """At these sizes the planner takes to tiles by itself."""
    rng, dtype = rng.spawn(1 + len(subscripts))[-1], pick(rng, "dfFD")
    blocks = {}
    for indices, (extent, lengths) in BLOCKED[subscripts].items():
        blocks |= dict.fromkeys(indices, strategies.cuts(rng, extent, lengths))
    terms = subscripts.partition("->")[0].split(",")
    arrays = [strategies.in_blocks(rng, [blocks[index] for index in term], 0.3, dtype) for term in terms]
    arrays[-1] = arrays[0] if arrays[-1].shape == arrays[0].shape and len(terms) == 2 else arrays[-1]
    searches.history.cache_clear()
    tensors = {id(array): const.Tensor(array) for array in arrays}
    kernel = const.compile(subscripts, format=pick(rng, ["sparse", "dense"]), threads=2)
    got = kernel(*(tensors[id(array)] for array in arrays))
    assert "products of tiles" in kernel.explain()
    oracle.assert_matches(oracle.dense(got), np.einsum(subscripts, *arrays, optimize=("optimal", 1 << 24)))


def test_a_scaled_scalar_keeps_its_type_in_numpy():
    text = "tensor R : dense(?) type(f32)\nR(i) = a(i) - 2 * b(j)"
    request, ones = requests.checked(text, "<text>", "auto", "auto"), np.ones(2, "f4")
    oracle.assert_matches(calls.evaluate(request, [ones, ones.copy()], 1), -3 * ones)


def random_routes(rng, sparsity, always_compile):
    """Each statement goes to BLAS or to a join at random, and now and then to a kernel of its own."""

    def route(name, statement):
        joins = all({*statement.target.indices} <= {*term.indices} for term in statement.terms)
        if any(ref.pattern for ref in statement.operands):  # A dense array has lost its pattern.
            return JOIN if joins else routes.InKernel(name)
        return routes.InKernel(name) if rng.random() < 0.03 else pick(rng, [BLAS, JOIN if joins else BLAS])

    return {name: route(name, statement) for name, statement in sparsity.network.producers.items()}


def check_routes(rng, always_compile=False):
    text, arrays = strategies.network(rng)
    network = parse(re.sub(r" (levels|index)\(.*?\)", "", text))
    note(text)
    want, choose = oracle.evaluate(network, arrays), pick(rng, [partial(random_routes, rng)] * 2 + [routes.choose])
    operands = [const.Tensor(arrays[t.name]) if t.sparse else arrays[t.name] for t in network.inputs]
    with (
        mock.patch.object(routes, "choose", routes.choose if always_compile else choose),
        mock.patch.object(cache, "put"),
    ):
        request = requests.checked(str(network), "<random>", "auto", "auto")._replace(always_compile=always_compile)
        oracle.assert_matches(oracle.dense(wrapped(calls.evaluate(request, operands, 1))), want)


@settings(random_cases, max_examples=3 * CASES)
@seeded
@given(generators)
def test_any_mixture_of_routes(rng):
    check_routes(rng)


@pytest.mark.parametrize("compiled", [False, True], ids=["in NumPy", "compiled"])
@settings(random_cases, max_examples=CASES // 2)
@seeded
@given(generators)
def test_an_infinity_reaches_just_the_entries_that_it_is_a_term_of(compiled, rng):
    """All entries are positive, so those are the ones that grow with it, and nothing is NaN."""
    text, arrays = strategies.network(rng := rng.spawn(2)[compiled])
    text = re.sub(r" type\(.*?\)", "", text).replace(" - ", " + ")
    network = parse(text)
    note(text)
    for t in network.inputs:
        x = abs(arrays[t.name]).astype(float) + (not (t.sparse and t.order))
        arrays[t.name] = np.where((x > 0) & (rng.random(x.shape) < pick(rng, [0, 0.05, 0.5])), np.inf, x)
    low, high = (oracle.evaluate(network, {k: np.where(x < np.inf, x, n) for k, x in arrays.items()}) for n in (1, 9))
    request = requests.checked(text, "<random>", "auto", "auto")._replace(always_compile=compiled)
    got = calls.evaluate(request, [as_operand(rng, arrays[t.name], t.sparse) for t in network.inputs], 1)
    np.testing.assert_allclose(oracle.dense(wrapped(got)), np.where(high > low, np.inf, low))


@settings(random_cases, max_examples=CASES)
@seeded
@given(generators)
def test_any_layout_for_long_fibers(rng):
    """Modes are merged, rows sorted and equal values left unread wherever they can be, whatever the estimate."""
    extent = dict(zip("ijklm", rng.integers(2, 12, 5).tolist()))
    own = some(rng, extent, pick(rng, [2, 2, 3, 4]))
    terms = [own, *(some(rng, extent, rng.integers(1, 4)) for _ in range(rng.integers(1, 3)))]
    if len(own) > 2:  # Two modes can be merged only if every tensor has both or neither.
        terms = [[i for i in term if i not in own[:2]] + some(rng, own[:2], 2 * (own[0] in term)) for term in terms]
    output = some(rng, dict.fromkeys(index for term in terms for index in term if index not in own[:2]), 2)
    output = some(rng, output + own[: pick(rng, [0, 2]) if len(own) > 2 else 1], 4)
    dtype, subscripts = pick(rng, DTYPES.values()), ",".join(map("".join, terms)) + "->" + "".join(output)
    arrays = [oracle.whole_numbers(rng, [extent[index] for index in term], 0.5, dtype) for term in terms]
    arrays[0] = pick(rng, [arrays[0], (arrays[0] != 0).astype(dtype), 3 * (arrays[0] != 0).astype(dtype)])
    operands = [const.Tensor(arrays[0]), *(as_operand(rng, array, rng.random() < 0.15) for array in arrays[1:])]
    note(f"{subscripts} {[x.shape for x in operands]}")
    with strategies.rewritten_wherever_possible():
        kernel = const.compile(subscripts, format="dense", threads=pick(rng, [1, 3]))
        for _ in range(2):  # The second call has other values on the same pattern.
            oracle.assert_matches(np.asarray(kernel(*operands)), np.asarray(np.einsum(subscripts, *arrays)))
            operands[0] = operands[0].with_data(rng.integers(1, 4, operands[0].nnz).astype(dtype))
            arrays[0] = operands[0].to_numpy()


@pytest.mark.parametrize("level", levels.tracked(), ids=str)
@settings(random_cases, max_examples=CASES // 4)
@seeded
@given(generators)
def test_any_workspace(level, rng):
    """Rows of a product, from empty to full, in each level that takes entries in any order."""
    rng, kind = rng.spawn(len(level.name))[-1], pick(rng, DTYPES)
    width, last = pick(rng, [1, 31, 33, 160, 161, 700, 5000]), pick(rng, ["dense", level])
    a = oracle.whole_numbers(rng, (40, 30), 1, DTYPES[kind]) * (rng.random((40, 30)) < rng.random((40, 1)) ** 3)
    b = oracle.whole_numbers(rng, (30, width, pick(rng, [1, 1, 3])), pick(rng, [0.01, 0.1, 1]), DTYPES[kind])
    text = f"""dialect cin
        tensor A : sparse(?, ?) type({kind})
        tensor B : sparse(?, ?, ?) type({kind})
        tensor R : sparse(?, ?, ?) type({kind}) levels(compressed,compressed,compressed) workspace({level},{last})
        forall(i, forall(k, forall(j, forall(r, R(i,j,r) += A(i,k) * B(k,j,r)))))"""
    want = np.tensordot(a, b, 1)
    kernel = through(manager.parse_pipeline("optimize"), parse(text))
    oracle.assert_matches(oracle.run(kernel, {"A": a, "B": b}, want.shape, pick(rng, [1, 3])), want)


@pytest.mark.parametrize("compiled", [False, True], ids=["on any route", "compiled"])
@settings(random_cases, max_examples=CASES)
@seeded
@given(generators)
def test_any_slices(compiled, rng):
    with strategies.sliced_at_random(rng):
        for _ in range(1 if compiled else 4):
            check_routes(rng, compiled)
