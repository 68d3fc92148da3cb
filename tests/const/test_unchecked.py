"""A large matrix of SciPy's, whose indices the kernel checks as it goes."""

import numpy as np
import pytest
import scipy.sparse
from oracle import assert_matches, whole_numbers
from strategies import rewritten_wherever_possible

import const
from const.native import toolchain
from const.storage import survey

CALLS = {"ij,j->i": (900,), "ij,i->j": (800,), "ij,jr->ir": (900, 5), "ij,ir->jr": (800, 16)}
every_call = pytest.mark.parametrize("subscripts", CALLS)
every_format = pytest.mark.parametrize("format", [scipy.sparse.csr_array, scipy.sparse.csc_matrix])


def operands(subscripts, format, dtype=np.float64):
    rng = np.random.default_rng(0)
    return format(whole_numbers(rng, (800, 900), 0.06, dtype)), whole_numbers(rng, CALLS[subscripts], 1, dtype)


@every_call
@every_format
def test_it_takes_no_pass_of_its_own(subscripts, format, monkeypatch):
    a, x = operands(subscripts, format)
    monkeypatch.setattr(survey, "is_canonical", pytest.fail)
    assert_matches(const.einsum(subscripts, a, x), np.einsum(subscripts, a.toarray(), x))


@every_call
@every_format
@pytest.mark.parametrize("dtype", "dF")
def test_indices_may_repeat_and_be_out_of_order(subscripts, format, dtype):
    a, x = operands(subscripts, format, np.dtype(dtype))
    const.einsum(subscripts, a, x)
    a.indices[:] = np.random.default_rng(1).integers(0, 100, a.nnz)
    for threads in (1, 3):
        assert_matches(const.einsum(subscripts, a, x, threads=threads), np.einsum(subscripts, a.toarray(), x))


@every_call
@every_format
@pytest.mark.parametrize("index", ["i4", "i8"])
def test_a_corrupt_matrix_gets_its_error(subscripts, format, index):
    a, x = operands(subscripts, format)
    a.indptr, a.indices = a.indptr.astype(index), a.indices.astype(index)
    want, far, extent = const.einsum(subscripts, a, x), np.iinfo(index), a.shape[a.format == "csr"]
    faults = [(a.indices, n, value) for n in (0, 1, a.nnz // 2, -1) for value in (-1, extent, far.max, far.min)]
    faults += [(a.indptr, n, value) for n in (0, 1, 400, -2, -1) for value in (-1, a.nnz + 1, far.max, far.min)]
    for array, place, value in [*faults, (a.indptr, 400, 0), (a.indptr, 0, 1)]:
        array[place], before = value, array[place]
        for threads in (1, 3):
            with pytest.raises(const.Error, match=r"operand 0.*(outside its extent|broken indptr)"):
                const.einsum(subscripts, a, x, threads=threads)
        array[place] = before
    assert_matches(const.einsum(subscripts, a, x), want)


def test_repeated_entries_are_added_before_they_are_squared():
    a, x = operands("ij,j->i", scipy.sparse.csr_array)
    a.indices[:] = np.random.default_rng(1).integers(0, 100, a.nnz)
    assert_matches(const.einsum("ij,ij,j->i", a, a, x), a.toarray() ** 2 @ x)


@pytest.mark.parametrize("density", [0.008, 0.1], ids=["short rows", "long rows"])
def test_prefetches_run_ahead_of_the_check_and_do_no_harm(density, monkeypatch):
    a = scipy.sparse.csr_array(whole_numbers(np.random.default_rng(0), (9000, 600), density))
    x, sources, load = np.arange(600.0), [], toolchain.library
    monkeypatch.setattr(toolchain, "library", lambda c: (sources.append(c), load(c))[1])
    with rewritten_wherever_possible():
        assert_matches(const.einsum("ij,j->i", a, x), a @ x)
        assert any("prefetch(A_vals" in c and "RARELY((uint64_t)j" in c for c in sources)
        a.indptr[5000] = np.iinfo(a.indptr.dtype).min
        with pytest.raises(const.Error, match="broken indptr"):
            const.einsum("ij,j->i", a, x)
