"""PyTorch's blocked, batched and hybrid tensors. The oracle is PyTorch on dense copies."""

import os

import numpy as np
import pytest

import const
from const.libraries import torch as tensors
from const.storage import packing

if os.environ.get("CI") == "true":  # which must not pass because PyTorch is absent
    import torch
else:
    torch = pytest.importorskip("torch")

pytestmark = pytest.mark.filterwarnings("ignore:Sparse (... tensor support|invariant checks)")
close = torch.testing.assert_close
# A layout, with the extents of the batch and of the dense dimensions around a 4 x 6 matrix.
FORMS = [("coo", (), (3,)), ("coo", (2,), (2, 3)), ("bsr", (), ()), ("bsc", (), ())]
FORMS += [(k, *more) for k in ("csr", "csc", "bsr", "bsc") for more in [((2,), ()), ((), (3,)), ((2, 1), (2, 1))]]
every_form = pytest.mark.parametrize("form", FORMS, ids=str)


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def indices(x):
    if x.is_sparse:
        return [x._indices()]
    by_rows = x.layout in (torch.sparse_csr, torch.sparse_bsr)
    return [x.crow_indices(), x.col_indices()] if by_rows else [x.ccol_indices(), x.row_indices()]


def refilled(x, values):
    if x.is_sparse:
        return torch.sparse_coo_tensor(*indices(x), values, x.shape)
    return torch.sparse_compressed_tensor(*indices(x), values, x.shape, layout=x.layout)


def sample(kind, batch, dense):
    """A tensor with zeros among its padding, and a dense one that marks the cells that it stores."""
    block = (2, 3) if kind[0] == "b" else (1, 1)
    count = 24 // (block[0] * block[1])
    items = (torch.rand(*batch, count).argsort() < count * 3 // 4).reshape(*batch, 4 // block[0], 6 // block[1])
    stored = items.repeat_interleave(block[0], -2).repeat_interleave(block[1], -1).double()
    stored = stored.reshape(*stored.shape, *[1] * len(dense)).expand(*stored.shape, *dense).contiguous()
    layout = getattr(torch, f"sparse_{kind}")
    x = stored.to_sparse(layout=layout, blocksize=block if kind[0] == "b" else None, dense_dim=len(dense))
    values = torch.rand_like(x.values()) + 1
    if dense or kind[0] == "b":
        values *= torch.rand(values.shape) < 0.7
    return refilled(x, values), stored


@every_form
def test_every_way_in(form, tmp_path):
    x, _ = sample(*form)
    a, v = x.to_dense(), torch.rand(x.shape[-1], dtype=torch.float64)
    close(const.einsum("...j,j", x, v, format="dense"), a @ v)
    close(const.compile("...j,j", x, v)(x, v).to_dense(), a @ v)
    close(const.einsum("...,...", x, x).to_dense(), a * a)
    close(const.transpose(x).to_dense(), a.permute(*reversed(range(a.ndim))))
    np.testing.assert_allclose(const.einsum("...j,j", x, v, out=np.empty(a.shape[:-1])), a @ v)
    const.write(tmp_path / "x.npz", x)
    for tensor in (const.Tensor(x), const.read(tmp_path / "x.npz")):
        np.testing.assert_array_equal(tensor.to_numpy(), a)
        assert len(tensor.data) == tensors.listing(x).pattern.size == a.count_nonzero()


@pytest.mark.parametrize(
    "convert",
    [
        *(lambda a: a.to_sparse_bsr((2, 2)), lambda a: a.to_sparse_bsc((2, 1)), lambda a: a.to_sparse(1)),
        lambda a: a.T.contiguous().to_sparse_bsr((1, 2)).transpose(0, 1),
        lambda a: torch.sparse_coo_tensor([[1, 0, 1]], torch.stack([a[1] + 1, a[0], -torch.ones(2)]), (2, 2)),
        lambda a: torch.sparse_coo_tensor(torch.zeros(0, 1, dtype=torch.long), a[None], (2, 2)),
    ],
)
def test_padding_is_no_entry(convert):
    x = convert(torch.tensor([[0, 5.0], [7, 0]]))
    assert const.einsum("ij,jk", x, x, semiring="min_plus").to_dense().tolist() == [[12, 0], [0, 12]]
    assert const.Tensor(x).data.tolist() == [5, 7]
    with torch.no_grad():
        assert const.einsum("ij,jk", x.requires_grad_(), x, semiring="min_plus").to_dense()[0].tolist() == [12, 0]


def test_a_zero_that_a_batch_lists_is_an_entry():
    x = torch.sparse_csr_tensor([[0, 1], [0, 1]], [[0], [1]], [[0.0], [2]], (2, 1, 2))
    assert const.Tensor(x).data.tolist() == [0, 2] and tensors.listing(x).pattern.size == 2


@every_form
def test_every_stored_cell_has_a_gradient_that_a_leaf_can_add_up(form):
    x, stored = sample(*form)
    a, v = x.to_dense().requires_grad_(), torch.rand(x.shape[-1], dtype=torch.float64, requires_grad=True)
    x.requires_grad_()
    found = []
    for einsum, y in [(const.einsum, x), (torch.einsum, a)]:
        for _ in range(2):
            first, second = (einsum("...j,j->...", y, v).to_dense() for _ in range(2))
            (first * second).sum().backward()
        found.append(v.grad)
        v.grad = None
    close(*found)
    close(x.grad.to_dense(), a.grad * stored)
    assert (x.grad.layout, x.grad.dense_dim()) == (torch.sparse_coo, x.dense_dim() if x.is_sparse else 0)


@every_form
def test_the_values_that_a_tensor_is_made_of_have_gradients(form):
    x, stored = sample(*form)
    values, weights = (x._values() if x.is_sparse else x.values()).clone().requires_grad_(), torch.rand_like(stored)
    const.einsum("...,...", refilled(x, values), weights).to_dense().sum().backward()
    close(refilled(x, values.grad).to_dense(), weights * stored)


@pytest.mark.parametrize("form", [FORMS[0], FORMS[2], ("csr", (2,), ())], ids=str)
def test_second_derivatives(form):
    x, _ = sample(*form)
    v = torch.rand(x.shape[-1], dtype=torch.float64, requires_grad=True)

    def through_the_gradient(v):
        y = x.detach().requires_grad_()
        (dy,) = torch.autograd.grad(const.einsum("...j,j", y, v, format="dense").square().sum(), y, create_graph=True)
        return const.einsum("...j,j", dy, v, format="dense")

    assert torch.autograd.gradcheck(through_the_gradient, [v], fast_mode=True)


@pytest.mark.parametrize(
    "make, want",
    [
        (lambda: torch.sparse_coo_tensor([[1, 1]], [[1.0, 0], [2, 0]], (2, 2)), [[0, 0], [1, 1]]),
        (lambda: torch.sparse_csr_tensor([[0, 2]] * 2, [[1, 1], [1, 0]], torch.ones(2, 2)), [[[0, 1]], [[1, 1]]]),
        (lambda: torch.sparse_csr_tensor([[0, 2]], [[1, 0]], [[1.0, 2]]), [[[1, 1]]]),
        (lambda: torch.zeros(2, 2).to_sparse(1), [[0, 0], [0, 0]]),
        (lambda: torch.zeros(2, 2).to_sparse_bsr((2, 1)), [[0, 0], [0, 0]]),
        (lambda: torch.zeros(1, 1, 2).to_sparse_csr(), [[[0, 0]]]),
        (lambda: torch.sparse_coo_tensor([[1]], torch.ones(1, 0), (2, 0)), [[], []]),
        (lambda: torch.sparse_csr_tensor([0, 1], [0], torch.ones(1, 0), (1, 1, 0)), [[[]]]),
        (lambda: torch.sparse_csr_tensor([[0], [0]], torch.zeros(2, 0).long(), torch.ones(2, 0), (2, 0, 2)), [[], []]),
    ],
)
def test_repeated_unsorted_and_no_indices(make, want):
    x = make().requires_grad_()
    total = const.einsum("...j,j", x, torch.ones(x.shape[-1]), format="dense").sum()
    assert total == const.Tensor(x.detach()).data.sum()
    assert const.Tensor(torch.autograd.grad(total, x)[0]).to_numpy().tolist() == want


@pytest.mark.parametrize("dtype", [torch.bool, torch.int8, torch.bfloat16, torch.complex64])
def test_types_of_values_and_indices(dtype):
    a = torch.tensor([[0, 1], [1, 1]])
    x = torch.sparse_bsr_tensor(torch.tensor([0, 1]).int(), torch.tensor([0]).int(), a[None].to(dtype), (2, 2))
    assert const.einsum("ij,j", x, torch.tensor([1.0, 2])).tolist() == [2, 3]


def test_the_same_blocks_are_packed_once_and_changed_zeros_are_noticed(monkeypatch):
    x, v = sample("bsr", (), ())[0], torch.rand(6, dtype=torch.float64)
    other = refilled(x, (x.values() == 0).double())
    patterns = [tensors.listing(y).pattern for y in (x, other)]
    for y in (x, other):
        close(const.einsum("ij,j", y, v), y.to_dense() @ v)
    with monkeypatch.context() as patch:
        patch.setattr(packing, "pack", None)
        for y, pattern in zip([refilled(x, 2 * x.values()), other.clone()], patterns):
            assert tensors.listing(y).pattern is pattern
            close(const.einsum("ij,j", y, v), y.to_dense() @ v)
    for _ in range(8):
        x.values().numpy()[:] = (torch.rand(x.values().shape) < 0.5).numpy()
        close(const.einsum("ij,j", x, v), x.to_dense() @ v)


def test_equal_indices_with_other_blocks_are_told_apart():
    narrow, wide = (torch.sparse_bsr_tensor([0, 1], [0], torch.ones(1, 2, n), (2, 4)) for n in (1, 2))
    assert [const.einsum("ij,j", x, torch.ones(4)).tolist() for x in (narrow, wide)] == [[1, 1], [2, 2]]


@pytest.mark.parametrize(
    "kind, pos, crd, values, shape, message",
    [
        ("bsr", [0, 1], [2], (1, 2, 2), (2, 4), "coordinate 2 in mode 1, outside its extent 2 in blocks of 2"),
        ("bsc", [0, 1], [-1], (1, 2, 2), (4, 2), "coordinate -1 in mode 0"),
        ("bsr", [0, 1], [2**62], (1, 2, 4), (2, 4), f"coordinate {2**62} in mode 1"),
        ("bsr", [0, 2], [0], (1, 2, 2), (2, 4), "broken compressed"),
        ("bsr", [0, 1, 1], [0], (1, 2, 2), (2, 4), "broken compressed"),
        ("bsr", [0, 1], [0], (1, 2, 3), (2, 4), "do not tile"),
        ("bsr", [0, 1], [0], (2, 2, 2), (2, 4), "do not make a tensor"),
        ("csr", [[0, 1], [1, 1]], [[0], [0]], (2, 1), (2, 1, 2), "broken compressed"),
        ("csr", [[0, 2, 1]], [[0]], (1, 1), (1, 2, 2), "broken compressed"),
        ("csc", [[0, 1], [0, 1]], [[0], [2]], (2, 1), (2, 2, 1), "coordinate 2 in mode 1"),
        ("csr", [[0, 1], [0, 1]], [[0], [0]], (2, 1), (3, 1, 2), "do not make a tensor"),
        ("csr", [0, 1], [0], (1, 3), (1, 2, 2), "do not make a tensor"),
        ("csr", [0, 1], [2**32], (1, 2), (1, 2, 2), f"coordinate {2**32} in mode 1"),
        ("coo", None, [[2]], (1, 2), (2, 2), "coordinate 2 in mode 0"),
    ],
)
def test_broken_indices(kind, pos, crd, values, shape, message):
    if kind == "coo":
        x = torch.sparse_coo_tensor(crd, torch.ones(values), shape, check_invariants=False)
    else:
        layout = getattr(torch, f"sparse_{kind}")
        x = torch.sparse_compressed_tensor(pos, crd, torch.ones(values), shape, layout=layout, check_invariants=False)
    for use in (const.Tensor, lambda x: const.einsum("...j->j", x)):
        with pytest.raises(const.Error, match=message):
            use(x)
