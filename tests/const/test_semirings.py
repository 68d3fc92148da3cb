"""Random networks in each semiring against a dense evaluation. CONST_TEST_CASES makes a longer run."""

import functools
import re

import numpy as np
import pytest
import scipy.sparse
import strategies
from hypothesis import given, note
from strategies import generators, pick
from test_differential import random_cases, seeded, through

import const
from const import calls, requests
from const.dialects.parser import parse
from const.jit import sources
from const.jit.kernels import CompiledKernel
from const.passes import manager, pipelines
from const.storage.sparse import Sparse, without

OPERATIONS = {
    "min_plus": (np.minimum, np.add, np.inf),
    "max_plus": (np.maximum, np.add, -np.inf),
    "max_times": (np.maximum, np.multiply, 0),
    "max_min": (np.maximum, np.minimum, -np.inf),
    "min_max": (np.minimum, np.maximum, np.inf),
    "or_and": (np.logical_or, np.logical_and, 0),
}


def evaluate(network, arrays):
    """In float64, with the addition's identity for each absent entry."""
    (add, multiply, absent), values = OPERATIONS[network.settings.semiring], dict(arrays)
    for statement in network.statements:
        kept, extents = statement.target.indices, {}
        for ref in statement.operands:
            extents |= zip(ref.indices, values[ref.tensor].shape)
        total = np.full([extents[index] for index in kept], absent, float)
        for term in statement.terms:
            axes = [*kept, *(index for index in term.indices if index not in kept)]
            grid = dict(zip(axes, np.indices([extents[index] for index in axes])))
            product = functools.reduce(
                multiply, [values[r.tensor][tuple(map(grid.get, r.indices))] for r in term.factors]
            )
            product = np.broadcast_to(product, [extents[index] for index in axes])
            total = add(total, add.reduce(product, tuple(range(len(kept), len(axes))), initial=absent))
        values[statement.target.tensor] = np.asarray(total, float)
    return values[network.results[0].name]


@pytest.mark.parametrize("compiled", [False, True], ids=["planned route", "compiled"])
@seeded
@random_cases
@given(generators)
def test_networks(compiled, rng):
    name, (text, arrays) = pick(rng, OPERATIONS), strategies.network(rng)
    kind, absent = pick(rng, ["f64", "f64", "f32", "i64", "i32"]), OPERATIONS[name][2]
    text = re.sub(r"[+-] \d \*", "+", re.sub(r"type\(\w+\)", f"type({kind})", re.sub(r" levels\(.*?\)", "", text)))
    note(text := f"semiring {name}\n{text}")
    network, dtype = parse(text), np.dtype(kind[0] + str(int(kind[1:]) // 8))
    operands, filled = {}, {}
    for tensor, array in arrays.items():
        values = rng.integers(0 if name == "max_times" else -1, 3, array.shape)
        present = array != 0 if network.tensors[tensor].sparse and array.shape else np.ones(array.shape, bool)
        filled[tensor], operands[tensor] = np.where(present, values, absent), values.astype(dtype)
        if network.tensors[tensor].sparse and array.shape:
            operands[tensor] = const.Tensor((values[present].astype(dtype), present.nonzero()), shape=array.shape)._data
    want = evaluate(network, filled)
    far = absent if kind[0] == "f" or not absent else (np.iinfo(dtype).max if absent > 0 else np.iinfo(dtype).min)
    if compiled:
        options = {"parallelize": "least-work=0"}
        loops = [manager.create(each, options.get(each, "")) for each in pipelines.LOOP_PASSES]
        kernel = through([*pipelines.planning(objective=pick(rng, ["time", "time", "order", "nary"])), *loops], network)
        function = CompiledKernel(sources.emitted(kernel), {tensor: n for n, tensor in enumerate(operands)})
        got = function([want.shape], list(operands.values()), pick(rng, [1, 3]))[0]
        got = without(got, far) if isinstance(got, Sparse) and far else got
    else:
        request = requests.checked(text, "<random>", "auto", "auto")
        got = calls.evaluate(request, [operands[tensor.name] for tensor in network.inputs], 1)
    got = got.to_numpy() if isinstance(got, Sparse) else got
    assert got.dtype == dtype
    np.testing.assert_array_equal(np.where(got == far, absent, got), want)


@pytest.mark.parametrize("run", [const.einsum, lambda s, *x, **o: const.compile(s, **o)(*x)], ids=["einsum", "compile"])
def test_a_stored_zero_is_an_entry(run):
    edges = scipy.sparse.csr_array(([0.0, 0.0, 5.0], ([0, 1, 0], [1, 2, 2])), shape=(3, 3))
    two_steps = run("ij,jk->ik", edges, edges, semiring="min_plus")
    assert (two_steps.data.tolist(), two_steps.indices.tolist()) == ([0], [2])
    tensor = run("ij,jk->ik", const.Tensor(edges), edges, semiring="min_plus")
    assert (tensor.nnz, tensor.to_scipy().data.tolist(), tensor.to_numpy()[0].tolist()) == (1, [0], [np.inf, np.inf, 0])
    assert run("ij,j->i", edges, np.array([1.0, 2, 7]), semiring="min_plus").tolist() == [2, 7, np.inf]
    assert np.isnan(run("ij,j->i", edges, np.array([1.0, np.nan, 7]), semiring="min_plus")).tolist() == [
        True,
        False,
        False,
    ]


@pytest.mark.parametrize("run", [const.einsum, lambda s, *x, **o: const.compile(s, **o)(*x)], ids=["einsum", "compile"])
@pytest.mark.parametrize("kind", [np.asarray, lambda d: const.Tensor((d, [np.arange(3)]))], ids=["dense", "sparse"])
@pytest.mark.parametrize(("narrow", "wide"), [("i4", "i8"), ("i4", "f8"), ("i8", "f8")])
def test_an_integer_infinity_stays_one_in_a_wider_type(run, kind, narrow, wide):
    G = const.Tensor((np.array([1, 2], wide), ([0, 1], [1, 2])), shape=(3, 3))
    d = kind(np.array([1, 2, np.iinfo(narrow).max], narrow))
    far = np.inf if wide == "f8" else np.iinfo(wide).max
    assert run("ij,j->i", G, d, semiring="min_plus", format="dense").tolist() == [3, far, far]


@pytest.mark.parametrize(("given", "asked"), [(np.array([1, -(2**31)], "i4"), "f8"), (np.array([1, -np.inf]), "i4")])
def test_an_infinity_stays_one_in_the_type_that_is_asked_for(given, asked):
    got = const.einsum("i,i->i", given, np.ones(2, "i4"), semiring="max_plus", dtype=asked, casting="unsafe")
    assert got.tolist() == [2, -np.inf if asked == "f8" else -(2**31)]


def test_a_standalone_kernel_widens_an_integer_infinity():
    text = (
        "semiring min_plus\ntensor x : dense(?) type(i32)\ntensor y : dense(?)\ntensor R : dense(?)\nR(i) = x(i) * y(i)"
    )
    kernel = CompiledKernel(sources.source(parse(text), "auto"), {"x": 0, "y": 1})
    assert kernel([(2,)], [np.array([1, 2**31 - 1], "i4"), np.ones(2)], 1)[0].tolist() == [2, np.inf]


def test_a_result_keeps_its_absent_value_when_its_entries_move():
    G = const.Tensor(([0.0, 0.0, 5.0], ([0, 1, 0], [1, 2, 2])), shape=(3, 3))
    P = const.einsum("ij,jk", G, G, semiring="min_plus")
    assert (P[0, 0], P[0, 2]) == (np.inf, 0)
    for move in (lambda x: x[0], lambda x: x[::-1, 1:], lambda x: x.T, lambda x: x.reshape(9)):
        np.testing.assert_array_equal(move(P).to_numpy(), move(P.to_numpy()))


def test_a_sum_that_cancels_leaves_no_entry():
    a = const.Tensor([[1.0, 1.0], [0.0, 2.0]])
    product = const.compile("ij,jk->ik")(a, const.Tensor([[1.0, 0.0], [-1.0, 0.0]]))
    assert const.einsum("ij->i", product, semiring="min_plus", format="dense").tolist() == [np.inf, -2]


def test_booleans_are_numpy_s():
    a = np.random.default_rng(0).random((6, 6)) < 0.3
    want = np.einsum("ij,jk", a, a)
    np.testing.assert_array_equal(const.einsum("ij,jk", a, a, dtype=bool), want, strict=True)
    halves = scipy.sparse.csr_array(a / 2)
    np.testing.assert_array_equal(const.einsum("ij,jk", halves, halves, semiring="or_and").toarray(), want, strict=True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"semiring": "minplus"}, "did you mean 'min_plus'"),
        ({"semiring": "min_plus", "dtype": complex}, "has no complex values"),
        ({"semiring": "min_plus", "threshold": 1}, "has no threshold"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(const.Error, match=message):
        const.einsum("ij,jk", const.Tensor(np.eye(2)), const.Tensor(np.eye(2)), **options)
