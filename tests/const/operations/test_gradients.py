"""A Tensor's operators beside PyTorch's tensors: '@' keeps the gradient, and the others refuse to lose it."""

import operator
import os

import numpy as np
import pytest

from const import Error, Tensor

if os.environ.get("CI") == "true":  # which must not pass because PyTorch is absent
    import torch
else:
    torch = pytest.importorskip("torch")

pytestmark = pytest.mark.filterwarnings("ignore:Sparse (CS. tensor support|invariant checks)")
close = torch.testing.assert_close


def sample(shape, seed=0):
    rng = np.random.default_rng(seed)
    return rng.standard_normal(shape) * (rng.random(shape) < 0.6)


@pytest.mark.parametrize("tensor_first", [True, False])
@pytest.mark.parametrize(
    "left, right", [((3, 4), (4, 2)), ((3, 4), (4,)), ((4,), (4,)), ((4,), (2, 4, 3)), ((2, 1, 3, 4), (3, 4, 2))]
)
def test_a_matrix_product_has_the_gradient_of_the_dense_one(left, right, tensor_first):
    a, b = (torch.tensor(sample(shape, seed)) for seed, shape in enumerate((left, right)))
    x = (b if tensor_first else a).requires_grad_()
    found, want = (Tensor(a) @ x if tensor_first else x @ Tensor(b)).to_dense(), a @ b
    close(found, want)
    close(*(torch.autograd.grad(y.square().sum(), x) for y in (found, want)))


def test_a_sparse_operand_has_a_gradient_at_its_entries():
    a, b = sample((3, 4)), torch.tensor(sample((4, 2), 1))
    x = b.to_sparse().requires_grad_()
    (Tensor(a) @ x).to_dense().sum().backward()
    close(x.grad.to_dense(), torch.tensor(a).sum(0)[:, None] * (b != 0))


def test_the_kind_of_a_product_does_not_depend_on_whether_gradients_are_recorded():
    a, x = sample((3, 4)), torch.tensor(sample((4, 2), 1), requires_grad=True)
    want = torch.tensor(a) @ x.detach()
    close(Tensor(a) @ x.detach(), want)
    with torch.no_grad():
        close(Tensor(a) @ x, want)
    assert np.matmul(Tensor(a), x).requires_grad
    np.testing.assert_allclose(np.matmul(Tensor(a), x.detach(), out=np.empty((3, 2))), want.numpy())
    with pytest.raises(Error, match="requires a gradient"):
        np.matmul(Tensor(a), x, out=np.empty((3, 2)))
    with pytest.raises(Error, match="2 is not 3"):
        x @ Tensor(a)


@pytest.mark.parametrize(
    "function", [operator.add, operator.sub, operator.mul, operator.truediv, operator.pow, np.maximum, np.vdot]
)
@pytest.mark.parametrize("x", [torch.ones(2, 2), torch.ones(2, 2).to_sparse(), torch.tensor(2.0)], ids=range(3))
def test_no_other_operator_drops_a_gradient(function, x):
    tensor, x = Tensor(np.eye(2)), x.clone().requires_grad_()
    for pair in (tensor, x), (x, tensor):
        with pytest.raises(Error, match="requires a gradient"):
            function(*pair)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.int8, torch.bool])
def test_a_sparse_operand_without_a_gradient_is_a_constant(dtype):
    a = sample((2, 2)).astype("f4")
    found = Tensor(a) + torch.eye(2).to(dtype).to_sparse()
    np.testing.assert_array_equal(found.to_numpy(), a + np.eye(2, dtype="f4"), strict=True)
