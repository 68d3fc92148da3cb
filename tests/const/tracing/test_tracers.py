"""Under each of PyTorch's tracers a call is right or refused, and its operands stay as they were."""

import copy
import inspect
import os
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp

import const
from const.tracing import untraced

if os.environ.get("CI") == "true":  # which must not pass because PyTorch is absent
    import torch
else:
    torch = pytest.importorskip("torch")

from torch._subclasses import FakeTensorMode
from torch.autograd import forward_ad
from torch.fx.experimental.proxy_tensor import make_fx

pytestmark = pytest.mark.filterwarnings("ignore:Sparse (CS. tensor support|invariant checks)", "ignore:`torch.jit")
close = torch.testing.assert_close

MATRIX = np.array([[1, 2, 3], [0, 0, 0], [0, 0, 4]], "f4")
DENSE, GRAPH = torch.tensor(MATRIX), const.Tensor(MATRIX)
FIRST, SECOND = torch.ones(3), torch.tensor([5.0, -1, 2])


@pytest.fixture(autouse=True)
def nothing_compiled():
    """Dynamo stops tracing a function that it has compiled often, which would let any test pass."""
    torch.compiler.reset()


def product(x):
    return const.einsum("ij,j->i", GRAPH, x)


@pytest.mark.parametrize("backend", ["eager", "aot_eager"])
@pytest.mark.parametrize("layout", [torch.strided, torch.sparse_coo, torch.sparse_csr])
def test_compiled_results_and_gradients(layout, backend):
    kernel = const.compile("ij,j->i")

    @torch.compile(backend=backend)
    def step(a, x):
        y = const.einsum("ij,j->i", a, 2 * x) + kernel(a, x)
        y.square().sum().backward()
        return y

    for dense, values in [(DENSE, FIRST), (DENSE.T, SECOND)]:
        a = dense.clone() if layout == torch.strided else dense.to_sparse(layout=layout)
        x = values.clone().requires_grad_()
        close(step(a, x), 3 * dense @ values)
        close(x.grad, 18 * dense.T @ dense @ values)
        close((a.to_dense(), x), (dense, values))


def test_the_default_backend_in_a_new_process():
    """There, the first use of each name imports its module while Dynamo is at work."""
    program = """
import const, torch
A = torch.tensor([[1.0, 2, 3], [0, 0, 0], [0, 0, 0]]).to_sparse()
assert torch.compile(lambda A, x: const.einsum("ij,j->i", A, x))(A, torch.ones(3)).tolist() == [6, 0, 0]
assert A.indices().tolist() == [[0, 0, 0], [0, 1, 2]]
"""
    subprocess.run([sys.executable, "-c", program], check=True)


def through_a_file(a, path):
    const.write(path, a)
    return const.read(path).to_numpy()


PROGRAMS = {
    "einsum": lambda a, _: const.einsum("ij,kj->ik", a, a).toarray(),
    "kernel": lambda a, _: const.compile("ij,j->i", a, MATRIX[0])(a, MATRIX[0]),
    "tensordot": lambda a, _: const.tensordot(const.transpose(a), MATRIX, 1),
    "entries": lambda a, _: const.Tensor((a.data, a.coords)).data,
    "arithmetic": lambda a, _: (abs(-const.Tensor(a)) * 2 + a).T.reshape(-1)[1:].to_numpy(),
    "ufunc": lambda a, _: MATRIX @ const.Tensor(a),
    "copy": lambda a, _: copy.deepcopy(const.Tensor(a)).sum(),
    "decomposition": lambda a, _: const.cp_als(a, 1, 2, seed=0).predict(a.coords),
    "file": through_a_file,
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_compiled_programs_on_numpy_and_scipy(name, tmp_path):
    def operand():  # With indices of 64 bits, a conversion to them that makes no copy shows.
        return sp.coo_array((MATRIX[MATRIX != 0], MATRIX.nonzero()))

    a, path = operand(), str(tmp_path / "a.tns")
    np.testing.assert_allclose(torch.compile(PROGRAMS[name], backend="eager")(a, path), PROGRAMS[name](operand(), path))
    np.testing.assert_array_equal([a.data, *a.coords], [operand().data, *operand().coords])


def test_dynamo_sees_none_of_our_code():
    graphs = []

    def backend(graph, _):
        graphs.append(graph.code)
        return graph

    x = FIRST.clone().requires_grad_()
    y = const.einsum("ij,j->ij", DENSE.to_sparse(), x).to_dense().sum()
    torch.compile(lambda: (y.backward(), product(FIRST)), backend=backend)()
    close(x.grad, DENSE.sum(0))
    assert graphs == []


def test_a_warning_points_at_the_users_line():
    with pytest.warns(UserWarning, match="uint64") as caught:
        const.Tensor(np.array([1 << 60], "u8"))
    assert caught[0].filename == __file__


class Layer(torch.nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, x):
        return self.function(x)


def with_fake_tensors(function):
    with FakeTensorMode():
        return function(torch.ones(3))


def with_a_dual_tensor(function):
    with forward_ad.dual_level():
        return function(forward_ad.make_dual(FIRST, SECOND))


# Each makes a trace that can be replayed. The text is what a refusal names.
TRACERS = {
    "fullgraph": (lambda f: torch.compile(Layer(f), backend="aot_eager", fullgraph=True), "fullgraph=True"),
    "strict export": (lambda f: torch.export.export(Layer(f), (FIRST,), strict=True).module(), "torch.export"),
    "export": (lambda f: torch.export.export(Layer(f), (FIRST,), strict=False).module(), "torch.export"),
    "make_fx": (lambda f: make_fx(Layer(f))(FIRST), "make_fx"),
    "pre-dispatch make_fx": (lambda f: make_fx(Layer(f), pre_dispatch=True)(FIRST), "make_fx"),
    "fake make_fx": (lambda f: make_fx(Layer(f), tracing_mode="fake")(FIRST), "make_fx"),
    "symbolic make_fx": (lambda f: make_fx(Layer(f), tracing_mode="symbolic")(FIRST), "make_fx"),
    "jit": (lambda f: torch.jit.trace(Layer(f), FIRST), "torch.jit.trace"),
    "fx": (lambda f: torch.fx.symbolic_trace(Layer(f)), "symbolic_trace"),
}
TRANSFORMS = {
    "vmap": (lambda f: torch.func.vmap(f)(DENSE), "torch.func"),
    "grad": (lambda f: torch.func.grad(f)(FIRST), "torch.func"),
    "jvp": (lambda f: torch.func.jvp(f, (FIRST,), (SECOND,)), "torch.func"),
    "functionalize": (lambda f: torch.func.functionalize(f)(FIRST), "torch.func"),
    "fake": (with_fake_tensors, "FakeTensorMode"),
    "dual": (with_a_dual_tensor, "dual tensor"),
}
USES = [
    product,
    lambda x: const.compile("R(i) = A(i,j) * x(j)")(A=GRAPH, x=x),
    lambda x: const.einsum("ij,kj->ik", GRAPH, [x, x]),
    lambda x: const.Tensor((x, [[0, 1, 2]])),
    lambda x: GRAPH @ x,
    lambda x: const.transpose(x),
    lambda x: const.cp_als(x, 1),
]


@pytest.mark.parametrize("name", TRACERS | TRANSFORMS)
def test_what_a_tracer_would_miss_is_refused(name):
    trace, cause = (TRACERS | TRANSFORMS)[name]
    for use in USES[:1] if name in ("fullgraph", "strict export") else USES:
        with pytest.raises(const.Error, match=cause):
            trace(use)(SECOND)
    close(product(SECOND), DENSE @ SECOND)


def test_a_traced_tensor_in_a_starting_model_is_refused():
    with pytest.raises(const.Error, match="make_fx"):
        make_fx(lambda u: const.cp_als(GRAPH, 3, init=SimpleNamespace(factors=[u, u])).fit)(DENSE)


def test_a_traced_backward_pass_is_refused():
    x = FIRST.clone().requires_grad_()
    y = product(x)
    with pytest.raises(const.Error, match="make_fx"):
        make_fx(lambda dy: torch.autograd.grad(y, x, dy, retain_graph=True))(SECOND)
    with pytest.raises(const.Error, match="is_grads_batched"):
        torch.autograd.grad(y, x, DENSE, is_grads_batched=True)


@pytest.mark.parametrize("x", [FakeTensorMode().from_tensor(torch.tensor(1)), torch.tensor(1, device="meta")])
def test_a_tensor_without_values_is_refused(x):
    for use in (product, const.Tensor, GRAPH.__mul__):
        with pytest.raises(const.Error, match="has no values"):
            use(x)
    with pytest.raises(const.Error, match="must be an integer"):
        GRAPH[x]


@torch.library.custom_op("const_tests::product", mutates_args=())
def operator(x: torch.Tensor) -> torch.Tensor:
    return product(x)


operator.register_fake(torch.empty_like)


@pytest.mark.parametrize("name", TRACERS)
def test_a_trace_of_a_custom_operator_replays(name):
    replay = TRACERS[name][0](operator)
    for x in (FIRST, SECOND):
        close(replay(x), DENSE @ x)


@pytest.mark.parametrize("name", ["export", "make_fx", "jit", "fx"])
def test_a_call_on_other_data_is_a_constant(name):
    replay = TRACERS[name][0](lambda x: x * float(const.einsum("ij,ij", GRAPH, MATRIX)))
    close(replay(SECOND), SECOND * 30)


def test_a_tensor_without_a_tangent_is_taken_beside_dual_ones():
    close(with_a_dual_tensor(lambda _: const.einsum("ij,j", DENSE.to_sparse(), SECOND)), DENSE @ SECOND)


def test_every_public_function_is_untraced():
    """The exceptions compute nothing with arrays."""
    exempt = {"shape", "ndim", "dtype", "__pos__", "__array__", "__reduce__", "Kernel.__init__"}
    functions = {name: getattr(const, name) for name in const.__all__}
    kinds = [const.Tensor, type(const.compile("i"))]
    functions |= {f"{kind.__name__}.{name}": x for kind in kinds for name, x in vars(kind).items()}
    functions |= {fit.__name__ + ".predict": type(fit(GRAPH, 1, 1)).predict for fit in (const.cp_als, const.tucker)}
    for name, x in functions.items():
        function, last = x.fget if isinstance(x, property) else x, name.split(".")[-1]
        is_private = last.startswith("_") and not last.endswith("__")
        if inspect.isfunction(function) and not is_private and exempt.isdisjoint({name, last}):
            assert function.__code__ is untraced(print).__code__, name
