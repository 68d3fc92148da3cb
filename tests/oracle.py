"""NumPy on dense copies, and the plumbing to run any pipeline's kernel beside it."""

import numpy as np

import const
from const.dialects.operators import QUOTIENT
from const.jit import sources
from const.jit.hints import DTYPES
from const.jit.kernels import CompiledKernel
from const.libraries import kept
from const.tensor import wrapped


def evaluate(network, arrays):
    """The network's result, one statement and one term at a time."""
    dtype = DTYPES[network.value_type]
    values = {name: array.astype(dtype) for name, array in arrays.items()}
    for statement in network.statements:
        number, kept = {index: n for n, index in enumerate(statement.indices)}, statement.target.indices
        extents = {i: n for ref in statement.operands for i, n in zip(ref.indices, values[ref.tensor].shape)}
        total = np.zeros([extents[index] for index in kept], dtype)
        for term in statement.terms:
            factors = [values[ref.tensor].conj() if ref.conjugated else values[ref.tensor] for ref in term.factors]
            factors = [(x != 0).astype(dtype) if ref.pattern else x for ref, x in zip(term.factors, factors)]
            labels = [[number[i] for i in ref.indices] for ref in term.factors]
            if term.operator is QUOTIENT:
                factors, labels = [quotient(factors, labels)], [sorted({*labels[0], *labels[1]})]
            arguments = [x for pair in zip(factors, labels) for x in pair]
            product = np.einsum(*arguments, [number[index] for index in kept if index in term.indices])
            total += dtype.type(term.coefficient) * product.reshape(
                [extents[i] if i in term.indices else 1 for i in kept]
            )
        values[statement.target.tensor] = total
    return total


def quotient(factors, labels):
    """At the numerator's nonzeros, with the indices of both in ascending order."""
    (x, m), both = factors, sorted({*labels[0], *labels[1]})
    x = np.einsum(x, labels[0], np.ones_like(m), labels[1], both)
    m = np.einsum(np.ones_like(factors[0]), labels[0], m, labels[1], both)
    with np.errstate(all="ignore"):
        return np.where(x != 0, x / m, 0)


def run(kernel, arrays, shape, threads=1):
    """Runs a module of the loop or the imp dialect on dense copies of its operands."""
    source = sources.emitted(kernel)
    sparse = {tensor.copy or tensor.name for tensor in source.inputs if tensor.depth}
    operands = [kept(array) if name in sparse else array for name, array in arrays.items()]
    executable = CompiledKernel(source, {name: n for n, name in enumerate(arrays)})
    results = [dense(wrapped(each)) for each in executable(shape if source.results[1:] else [shape], operands, threads)]
    return tuple(results) if results[1:] else results[0]


def dense(result):
    if isinstance(result, const.Tensor):
        if result.shape:  # a result's coordinates must be in order and distinct, or this would not match
            coo = result.to_scipy()
            places = np.ravel_multi_index(coo.coords, coo.shape) if coo.nnz else np.zeros(0)
            assert (np.diff(places) > 0).all()
        return result.to_numpy()
    return result.toarray() if hasattr(result, "toarray") else np.asarray(result)


def whole_numbers(rng, shape, density=0.3, dtype=np.float64):
    """Small ones, whose sums are exact in any order."""
    values = rng.integers(-2, 3, shape) * (rng.random(shape) < density)
    if np.dtype(dtype).kind == "c":
        values = values + 1j * rng.integers(-1, 2, shape) * (values != 0)
    return np.asarray(values).astype(dtype)


def assert_matches(got, want):
    assert (got.shape, got.dtype) == (want.shape, want.dtype)
    if want.dtype.kind == "i":
        np.testing.assert_array_equal(got, want)
    else:  # exact, unless a value outgrows the significand
        np.testing.assert_allclose(got, want, rtol=0, atol=np.abs(want).max(initial=0) * np.finfo(want.dtype).eps * 16)
