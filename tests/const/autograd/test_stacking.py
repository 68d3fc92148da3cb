"""const.stack, and the slices of cotengra, on PyTorch tensors. The oracle is PyTorch on dense copies."""

import os

import cotengra
import numpy as np
import pytest
import scipy.sparse as sp

import const

if os.environ.get("CI") == "true":  # which must not pass because PyTorch is absent
    import torch
else:
    torch = pytest.importorskip("torch")

pytestmark = pytest.mark.filterwarnings("ignore:Sparse (CS. tensor support|invariant checks)")
close = torch.testing.assert_close


def random(*shape, seed=0):
    rng = np.random.default_rng(seed)
    return torch.from_numpy(rng.standard_normal(shape) * (rng.random(shape) < 0.6))


@pytest.mark.parametrize("axis", [0, 1, -1])
@pytest.mark.parametrize("layouts", ["strided strided", "sparse_coo sparse_csr", "strided sparse_csc"])
def test_values_and_gradients(layouts, axis):
    arrays, layouts = [random(3, 4, seed=n) for n in range(2)], [getattr(torch, name) for name in layouts.split()]
    given = [x.clone() if kind == torch.strided else x.to_sparse(layout=kind) for x, kind in zip(arrays, layouts)]
    got, want = const.stack([x.requires_grad_() for x in given], axis), torch.stack(arrays, axis)
    assert got.layout == (torch.strided if layouts[1] == torch.strided else torch.sparse_coo)
    close(got.to_dense(), want)
    weights = torch.arange(1.0, 25).reshape(want.shape).double()
    gradients = torch.autograd.grad((got.to_dense() * weights).sum(), given)
    for x, gradient, array, own in zip(given, gradients, arrays, weights.unbind(axis)):
        close(gradient.to_dense(), own if x.layout == torch.strided else own * (array != 0))


@pytest.mark.parametrize("make", [np.asarray, np.ndarray.tolist, const.Tensor, sp.coo_array])
def test_other_operands_are_constants(make):
    x, constant = random(4).float().requires_grad_(), random(4, seed=1)
    got = const.stack([make(constant.numpy()), x], 1)
    assert got.is_sparse == (make in (const.Tensor, sp.coo_array))
    close(got.to_dense(), torch.stack([constant, x.double()], 1))
    got.to_dense().sum().backward()
    close(x.grad, torch.ones(4))


def test_scalars():
    x = torch.tensor(2.0, requires_grad=True)
    got = const.stack([x, 3.0, const.Tensor(np.array(4.0))])
    close(got, torch.tensor([2, 3, 4]).double())
    close(torch.autograd.grad(got.square().sum(), x)[0], torch.tensor(4.0))


def test_the_zeros_of_another_library_are_no_entries():
    got = const.stack([torch.zeros(3).to_sparse(), torch.tensor([0.0, 2, 0]), np.zeros(3, "f4")])
    assert (got.indices().tolist(), got.values().tolist()) == ([[1, 1, 1], [0, 1, 2]], [0, 2, 0])


def test_refusals():
    with pytest.raises(const.Error, match=r"operand 1 has \(4,\) and operand 0 has \(3,\)"):
        const.stack([torch.ones(3), torch.ones(4).to_sparse()])
    with pytest.raises(const.Error, match="operand 0 is on the device 'meta'"):
        const.stack([torch.ones(3, device="meta")])
    with pytest.raises(const.Error, match=r"torch\.func"):
        torch.func.vmap(lambda x: const.stack([x, x]))(torch.ones(2, 3))


@pytest.mark.parametrize("indices", ["", "0", "3", "01", "23", "013"])
@pytest.mark.parametrize("make", [torch.clone, const.Tensor])
def test_gradients_through_digits_and_slices(make, indices):
    t, b = random(3, 4, 2), random(2, 3, seed=1).requires_grad_()
    want = torch.einsum("ijk,kl->ilj", t, b)
    tree = cotengra.ContractionTree.from_path(["012", "23"], "031", dict(zip("0123", (3, 4, 2, 3))), path=[(0, 1)])
    for index in indices:
        tree.remove_ind_(index)
    for got in tree.contract([make(t), b], backend="const"), const.einsum("012,23->031", make(t), b):
        close(got.to_dense(), want)
        close(*(torch.autograd.grad(x.to_dense().square().sum(), b, retain_graph=True) for x in (got, want)))
