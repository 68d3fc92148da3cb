"""CoNST as the backend of cotengra and opt_einsum, against NumPy on dense copies."""

import itertools

import cotengra
import numpy as np
import opt_einsum
import pytest
import scipy.sparse
from oracle import assert_matches, dense, whole_numbers

import const

EXTENTS = dict(zip("ijkl", (3, 4, 2, 3)))
NETWORKS = ["ij,jk,kl->li", "ijk,jl,kl->il", "ij,jk,ki->", "i,j,ij->ij", "iij,jk,l->kil", "ij,j->i"]
KINDS = {
    "dense": [np.asarray],
    "sparse": [const.Tensor],
    "sparse first": [const.Tensor, np.asarray],
    "dense first": [np.asarray, const.Tensor],
}


def network(subscripts, kinds):
    inputs, output = subscripts.split("->")
    rng, terms = np.random.default_rng(0), inputs.split(",")
    arrays = [whole_numbers(rng, [EXTENTS[index] for index in term], 0.7) for term in terms]
    operands = [kind(x) for kind, x in zip(itertools.cycle(kinds), arrays)]
    return terms, output, operands, np.asarray(np.einsum(subscripts, *arrays))


def sliced(terms, output, indices):
    tree = cotengra.array_contract_tree(terms, output, EXTENTS, optimize="greedy", canonicalize=False).copy()
    for index in indices:
        tree.remove_ind_(index)
    return tree


@pytest.mark.parametrize("backend", ["const", None])
@pytest.mark.parametrize("kinds", KINDS)
@pytest.mark.parametrize("subscripts", NETWORKS)
def test_a_tree_with_any_indices_sliced(subscripts, kinds, backend):
    terms, output, operands, want = network(subscripts, KINDS[kinds])
    indices = sorted(set("".join(terms)))
    for count in range(len(indices) + 1):
        for chosen in itertools.combinations(indices, count):
            assert_matches(dense(sliced(terms, output, chosen).contract(operands, backend=backend)), want)


@pytest.mark.parametrize("backend", ["const", None])
@pytest.mark.parametrize("kinds", KINDS)
@pytest.mark.parametrize("subscripts", [*NETWORKS, "ijk->kij", "iij->j"])
def test_the_functions_of_cotengra(subscripts, kinds, backend):
    terms, output, operands, want = network(subscripts, KINDS[kinds])
    assert_matches(dense(cotengra.einsum(subscripts, *operands, backend=backend)), want)
    assert_matches(dense(cotengra.array_contract(operands, terms, output, backend=backend)), want)
    if len(terms) > 1:
        tree = sliced(terms, output, "ij")
        assert_matches(dense(cotengra.einsum(subscripts, *operands, optimize=tree, backend=backend)), want)


@pytest.mark.parametrize(
    ("kind", "backend", "family"),
    [(const.Tensor, None, const.Tensor), (scipy.sparse.csr_array, "const", scipy.sparse.sparray)],
)
def test_sparse_slices_give_a_sparse_result(kind, backend, family):
    terms, output, operands, want = network("ij,jk,kl->li", [kind])
    got = sliced(terms, output, "i").contract(operands, backend=backend)
    assert isinstance(got, family)
    assert_matches(dense(got), want)


@pytest.mark.parametrize("subscripts", ["01,12->02", "21,10", "a1,1B", "a0,01", "×0,0Å"])
def test_digits_are_indices_that_sort_as_in_opt_einsum(subscripts):
    *_, (a, b), _ = network("ij,jk->ik", [np.asarray])
    want = opt_einsum.contract(subscripts, a, b)
    assert_matches(const.einsum(subscripts, const.Tensor(a), b), want)
    assert_matches(const.compile(subscripts)(const.Tensor(a), b), want)
    assert_matches(opt_einsum.contract(subscripts, const.Tensor(a), b, backend="const"), want)


@pytest.mark.parametrize("symbol", [opt_einsum.get_symbol, cotengra.get_symbol])
def test_every_kind_of_symbol_that_they_make(symbol):
    """The numbers reach a sign, a combining mark, blanks, an Arabic digit, the surrogates and the later planes."""
    vector = np.array([1.0, 2.0])
    for number in (51, 52, 75, 628, 5620, 8092, 1492, 55155, 55156, 55296, 57203, 70000):
        assert_matches(
            const.einsum(f"{symbol(number)},0->0{symbol(number)}", vector, -vector), -np.outer(*[vector] * 2)
        )
