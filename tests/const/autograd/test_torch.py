"""PyTorch tensors as operands and results. The oracle is PyTorch on dense copies, and finite differences."""

import gc
import os
import subprocess
import sys
import weakref

import numpy as np
import pytest
import scipy.sparse as sp

import const
from const.libraries import torch as tensors
from const.storage import packing

if os.environ.get("CI") == "true":  # which must not pass because PyTorch is absent
    import torch
else:
    torch = pytest.importorskip("torch")

pytestmark = pytest.mark.filterwarnings("ignore:Sparse (CS. tensor support|invariant checks)")
LAYOUTS = ["strided", "sparse_coo", "uncoalesced", "sparse_csr", "sparse_csc"]
close = torch.testing.assert_close


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def random(*shape, dtype=torch.float64, density=1):
    return torch.randn(shape, dtype=dtype) * (torch.rand(shape) < density)


def coo(indices, values, shape):
    return torch.sparse_coo_tensor(torch.as_tensor(indices), torch.as_tensor(values), shape, check_invariants=False)


def stored(x, layout):
    if layout == "uncoalesced":
        x = x.to_sparse()
        return coo(
            torch.cat([x.indices().flip(1), x.indices()], 1), torch.cat([x.values().flip(0), x.values()]) / 2, x.shape
        )
    return x.clone() if layout == "strided" else x.to_sparse(layout=getattr(torch, layout))


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("subscripts", ["ij,jk->ik", "ij,ij->ij", "ij,kj->", "ii,ij->j"])
def test_results_and_gradients_in_every_layout(layout, subscripts):
    a, b = random(5, 5, density=0.6).requires_grad_(), random(5, 5).requires_grad_()
    x = stored(a.detach(), layout).requires_grad_()
    got, want = const.einsum(subscripts, x, b), torch.einsum(subscripts, a, b)
    assert got.layout == (x.layout if subscripts == "ij,ij->ij" else torch.strided)
    close(got.to_dense(), want)
    weights = random(*want.shape)
    (dx, db), (da, wanted) = (
        torch.autograd.grad(got.to_dense(), (x, b), weights),
        torch.autograd.grad(want, (a, b), weights),
    )
    assert dx.layout == x.layout
    close(dx.to_dense(), da if layout == "strided" else da * (a != 0))
    close(db, wanted)


def check_to_second_order(function, operands, sparse):
    """The operands at the places `sparse` are made sparse, and vary only at their entries."""
    masks = {n: (operands[n] != 0).to_sparse() for n in sparse}

    def dense(*given):  # PyTorch's own ways to make a sparse tensor lack either complex or second derivatives
        given = [
            const.einsum("...,...", masks[n], x, format="sparse") if n in masks else x for n, x in enumerate(given)
        ]
        return function(*given).to_dense()

    operands = [x.requires_grad_() for x in operands]
    assert torch.autograd.gradcheck(dense, operands, fast_mode=True)
    assert torch.autograd.gradgradcheck(dense, operands, fast_mode=True)


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize(
    ("subscripts", "shapes", "sparse"),
    [
        ("ijk,jr,kr->ir", [(3, 4, 2), (4, 2), (2, 2)], [0]),
        ("ij,jk->ik", [(3, 4), (4, 3)], [0, 1]),
        ("ij,ir,jr->ij", [(3, 4), (3, 2), (4, 2)], [0]),
        ("iij,j->i", [(3, 3, 2), (2,)], [0]),
        ("iii,->", [(3, 3, 3), ()], []),
        ("...j,...j", [(2, 1, 3), (4, 3)], [1]),
        ("ij->i", [(3, 4)], []),
        ("ij->ji", [(3, 4)], [0]),
    ],
)
def test_gradcheck(subscripts, shapes, sparse, dtype):
    operands = [random(*shape, dtype=dtype, density=0.7 if n in sparse else 1) for n, shape in enumerate(shapes)]
    check_to_second_order(lambda *given: const.einsum(subscripts, *given), operands, sparse)


def test_gradcheck_of_real_with_complex():
    operands = [random(3, 3, density=0.7), random(3, dtype=torch.complex128), random(3)]
    check_to_second_order(lambda *given: const.einsum("ij,j,i->i", *given), operands, [0])


def test_gradcheck_of_a_kernel():
    kernel = const.compile("tensor R : dense(?) type(c128)\nR(i) = A(i,j) * conj(x(j)) - 2 * x(i)")
    operands = [random(3, 3, dtype=torch.complex128, density=0.7), random(3, dtype=torch.complex128)]
    check_to_second_order(kernel, operands, [0])
    assert "kernel_compute" in kernel.c_source


def test_gradcheck_of_edge_weights():
    edges = coo([[0, 1, 2, 3], [1, 0, 1, 1], [1, 0, 0, 1]], torch.ones(4), (4, 2, 2))
    check_to_second_order(lambda w, x: const.einsum("eij,e,jf->if", edges, w, x), [random(4), random(2, 3)], [])


def test_an_operand_given_twice():
    check_to_second_order(lambda a: const.einsum("ij,jk,ki->", a, a, a), [random(4, 4, density=0.7)], [0])


def test_entries_that_are_zero_have_gradients():
    w, b = torch.tensor([0.0, 1, -1], requires_grad=True), coo([[0, 1], [0, 0]], [2.0, 2], (2, 1))
    result = const.einsum("ij,jk->ik", coo([[0, 1, 1], [1, 0, 1]], w, (2, 2)), b)
    assert result.values().tolist() == [0, 0]
    result.values().backward(torch.tensor([1.0, 10]))
    assert w.grad.tolist() == [2, 20, 20]


@pytest.mark.parametrize("layout", LAYOUTS[1:])
@pytest.mark.parametrize("subscripts", ["ij,id,jd->ij", "ij,id,jd->ji", "ij,jk,kl->il"])
def test_a_pattern_is_the_same_in_training_and_in_inference(layout, subscripts):
    mask, keys = stored(torch.ones(2, 2).triu(), layout), torch.tensor([[0.0, 1], [1, 0]]).double()
    queries, last = torch.eye(2).double(), keys.to_sparse() if subscripts.endswith("l") else keys
    patterns = []
    for is_recorded, x in (True, queries.clone().requires_grad_()), (False, queries):
        with torch.set_grad_enabled(is_recorded):
            results = const.einsum(subscripts, mask, x, last), const.stack([mask, x])
        patterns.append([each.detach().to_sparse_coo().coalesce().indices().tolist() for each in results])
    assert patterns[0] == patterns[1] and [len(each[0]) for each in patterns[0]] == [3 + subscripts.endswith("l"), 7]


def test_a_score_of_zero_takes_part_in_a_softmax():
    with torch.no_grad():
        scores = const.einsum("ij,id,jd->ij", torch.ones(1, 2).to_sparse(), torch.eye(1, 2), torch.eye(2).flip(0))
    close(torch.sparse.softmax(scores, 1).to_dense(), torch.tensor([[0.0, 1]]).softmax(1))


def test_a_csc_operand_may_be_used_many_times():
    a, x = random(4, 4, density=0.6).requires_grad_(), random(4)
    csc = a.detach().to_sparse_csc().requires_grad_()

    def loss(einsum, y):
        copy = einsum("ij,j->ij", y, x)  # a result in CSC, which is used twice too
        return einsum("ij,jk,k->", y, y, x) + einsum("ij,i->", copy, x) * einsum("ij,j->", copy, x)

    kept = []  # An earlier graph may live on, and the values may change without PyTorch's knowledge.
    for _ in range(2):
        kept.append(loss(const.einsum, csc))
        (got,), (want,) = torch.autograd.grad(kept[-1], csc), torch.autograd.grad(loss(torch.einsum, a), a)
        assert got.layout == torch.sparse_csc
        close(got.to_dense(), want * (a != 0))
        csc.detach().values().numpy()[:] *= 2
        a.detach().mul_(2)
    for einsum, y in [(const.einsum, csc), (torch.einsum, a)] * 2:
        loss(einsum, y).backward()
    close(csc.grad.to_dense(), a.grad * (a != 0))


def test_a_csc_leaf_may_be_used_with_its_transpose():
    a = random(4, 4, density=0.6).requires_grad_()
    csc = a.detach().to_sparse_csc().requires_grad_()
    for einsum, y in (const.einsum, csc), (torch.einsum, a):
        einsum("ij,jk,kl->", y.t(), y, y.t()).backward()
    close(csc.grad.to_dense(), a.grad * (a != 0))


def test_other_libraries_mix_in():
    a, b, c = random(4, 4, density=0.5), random(4, 4, density=0.5), random(4, 4)
    x = random(4, 4).requires_grad_()
    for output in ("im", "ik"):
        others = [const.Tensor(a), sp.csr_array(b.numpy()), c.numpy().copy()]
        got, want = (f(f"ij,jk,kl,lm->{output}", *y, x) for f, y in [(const.einsum, others), (torch.einsum, (a, b, c))])
        others[1].data[:] = others[2][:] = 7  # too late to matter
        close(got.to_dense(), want)
        close(*(torch.autograd.grad(y.to_dense().square().sum(), x) for y in (got, want)))


def test_views_and_their_bits():
    z = random(4, 6, dtype=torch.complex128)
    for x in (z.conj(), z.conj().imag, z.T[::2], z[:1].expand(3, 6), z.to_sparse().conj()):
        close(const.einsum("ij->j", x).to_dense(), x.to_dense().sum(0))
    before = z.clone()
    const.einsum("ij->ji", z).zero_()
    close(z, before)


def test_types_and_orders():
    a, x = random(4, 4, dtype=torch.float32, density=0.5), random(4, 3, dtype=torch.float32)
    close(const.einsum("ij,jk", a.to_sparse(), x), a @ x)
    close(const.einsum("ij,jk", a.to_sparse(), x, dtype=torch.float64), a.double() @ x.double())
    close(const.einsum("ij,jk", a.bfloat16().to_sparse(), x), a.bfloat16().float() @ x)
    close(const.einsum("ij,jk", *[(a != 0).to_sparse()] * 2, dtype=bool).to_dense(), a.abs() @ a.abs() > 0)
    assert const.einsum("ij,jk", a, x, order="F").T.is_contiguous()
    close(torch.from_numpy(const.einsum("ij,jk", a.to_sparse(), x, out=np.empty((4, 3), "f4"))), a @ x)


@pytest.mark.parametrize("layout", LAYOUTS[1:])
def test_no_entries(layout):
    a, x = stored(torch.zeros(3, 3), layout).requires_grad_(), torch.ones(3, requires_grad=True)
    da, dx = torch.autograd.grad(const.einsum("ij,j->ij", a, x).to_dense().sum(), (a, x))
    assert not da.to_dense().any() and not dx.any()


def test_a_fixed_graph_is_packed_once(monkeypatch):
    indices, x = torch.randint(300, (2, 5000)), random(300, 8).requires_grad_()
    kernel = const.compile("ij,jk->ik")

    def step():
        w = random(5000).requires_grad_()
        got = kernel(coo(indices, w, (300, 300)), x)
        want = torch.zeros_like(x).index_add(0, indices[0], w[:, None] * x[indices[1]])
        close(got, want)
        close(*(torch.autograd.grad(y.square().sum(), (w, x)) for y in (got, want)))

    step()
    with monkeypatch.context() as patch:
        patch.setattr(packing, "pack", None)
        step()
    indices.numpy()[1, 1] = (indices[1, 1] + 1) % 300  # which no version counter sees
    step()


def test_values_are_shared_and_a_graph_is_forgotten_with_its_indices():
    a = random(5, 5, density=0.5).to_sparse_csr()
    listing = tensors.listing(a)
    assert np.shares_memory(listing.merged(tensors.values(a)), a.values().numpy())
    assert tensors.listing(a.clone()) is listing
    listing = weakref.ref(listing)
    gc.collect()
    assert listing()
    del a
    gc.collect()
    assert not listing()


@pytest.mark.parametrize("layout", ["strided", "sparse_coo"])
def test_a_change_before_the_backward_pass_is_noticed(layout):
    a, x = stored(random(3, 3), layout), random(3).requires_grad_()
    result = const.einsum("ij,j->", a, x)
    a.neg_()
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        result.backward()


def test_a_threshold_passes_the_gradient_of_what_it_keeps():
    x = torch.tensor([0.1, 3.0], requires_grad=True)
    const.einsum("ij,j->ij", torch.eye(2).to_sparse(), x, threshold=1).sum().backward()
    assert x.grad.tolist() == [0, 1]


def test_a_semiring_has_results_but_no_gradient():
    a = coo([[0, 1], [1, 2]], [0.0, 0.0], (3, 3)).requires_grad_()
    with pytest.raises(const.Error, match="only sums of products have gradients"):
        const.einsum("ij,jk->ik", a, a, semiring="min_plus")
    with torch.no_grad():
        paths = const.einsum("ij,jk->ik", a, a, semiring="min_plus")
    assert (paths.indices().tolist(), paths.values().tolist()) == ([[0], [2]], [0])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: torch.ones(2, 2, device="meta"), "operand 0 is on the device 'meta'"),
        (lambda: torch.ones(2, 2).to_mkldnn(), "layout _mkldnn"),
        (lambda: coo([[0], [2]], [1.0], (2, 2)), "operand 0 has coordinate 2 in mode 1"),
        (lambda: torch.sparse_csr_tensor([0, 2, 1], [0], [1.0], (2, 2), check_invariants=False), "broken compressed"),
        (lambda: torch.ones(2, 3), "extent"),
    ],
)
def test_bad_operands(make, message):
    with pytest.raises(const.Error, match=message):
        const.einsum("ij,j->i", make(), torch.ones(2))


def test_no_gradient_is_lost_in_silence():
    with pytest.raises(const.Error, match="requires a gradient"):
        const.Tensor(torch.ones(2, requires_grad=True))


def test_pytorch_is_not_imported_for_other_operands():
    code = "import sys, const; const.einsum('i,i', const.Tensor([1.0]), [2.0]); assert 'torch' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_transpose_keeps_the_gradient():
    import opt_einsum

    x = torch.randn(3, 3, dtype=torch.float64, requires_grad=True)
    close(const.transpose(x), x.T)
    got = opt_einsum.contract("ij,jk,kl->li", x, x, x, backend="const")
    close(torch.autograd.grad(got[0, 1], x), torch.autograd.grad((x @ x @ x)[1, 0], x))


def test_a_quotient_has_its_own_gradients():
    a, b = (torch.tensor(x, dtype=torch.float64, requires_grad=True) for x in ([1.0, 2, 3], [4.0, 5, 6]))
    got = const.compile("y(i) = 2 * a(i) / b(i)", format="dense")(a, b)
    close(got, 2 * a / b)
    close(torch.autograd.grad(got.sum(), (a, b)), torch.autograd.grad((2 * a / b).sum(), (a, b)))


@pytest.mark.parametrize("recorded", [False, True])
def test_a_quotient_has_the_numerator_s_entries_whether_it_is_recorded_or_not(recorded):
    a, b = torch.tensor([1.0, 2, 0]), torch.tensor([0.0, 1, 4])
    got = const.compile("y(i) = a(i) / b(i)")(a.to_sparse().requires_grad_(recorded), b.to_sparse())
    close(got.detach().to_dense(), torch.tensor([torch.inf, 2, 0], dtype=torch.float64))
