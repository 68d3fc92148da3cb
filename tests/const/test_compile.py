"""const.compile: the .tn language from Python, and what a kernel tells of itself."""

import ctypes
import pickle
import re
import subprocess

import numpy as np
import pytest
import scipy.sparse
from oracle import assert_matches, dense, whole_numbers

import const

rng = np.random.default_rng(0)
A, B, C = (whole_numbers(rng, (5, 5), 0.5) for _ in range(3))
T, V = whole_numbers(rng, (4, 5, 5), 0.3), np.arange(5.0)
MTTKRP = """
// Declarations are optional.
tensor T : sparse(?, ?, ?) nnz(1000)
tensor B : dense(?, 5)
tensor C : dense(?, 5)
tensor R : dense(?, 5)

W(i,j,r) = T(i,j,k) * C(k,r)
R(i,r) = W(i,j,r) * B(j,r)
"""
PRODUCT = "R(i,j) = A(i,k) * B(k,j)"


@pytest.mark.parametrize(
    ("text", "operands", "want"),
    [
        ("R(i,j) = 2 * A(i,k) * B(k,j) - C(j,i)", (A, B, C), 2 * A @ B - C.T),
        ("R(i,j) = -A(i,j) + 0.5 * B(i,j) + C(i,j)", (A, B, C), -A + 0.5 * B + C),
        ("R(i,j) = A(i,j) + v(j)", (A, V), A + V),
        ("R(i) = A(i,j) + v(i)", (A, V), A.sum(1) + V),
        ("W(i,j) = A(i,k) * B(k,j)\nR(i,j) = W(i,k) * W(j,k)", (A, B), A @ B @ (A @ B).T),
        ("W(i,j) = A(i,j) + B(i,j)\nX(i) = W(i,j) * v(j)\nR(j) = X(i) * W(i,j)", (A, B, V), (A + B) @ V @ (A + B)),
        ("W(a,b) = A(a,c) * B(c,b)\nR(c,a) = W(c,b) * C(b,a)", (A, B, C), A @ B @ C),
        ("I[μ,int] += for[μ,NULL] * kernel[NULL,int]", (A, B), A @ B),
        (f"{PRODUCT} loops(k,j,i)", (A, B), A @ B),
        (f"tensor A : sparse(5,5) layout(1,0)\ntensor R : sparse(?,?) layout(1,0)\n{PRODUCT}", (A, B), A @ B),
    ],
)
def test_the_language(text, operands, want):
    got = const.compile(text)(*map(const.Tensor, operands))
    assert type(got) is const.Tensor
    assert_matches(dense(got), want)


def test_a_difference_that_cancels_holds_no_zeros():
    got = const.compile("R(i,j) = A(i,j) - B(i,j)")(scipy.sparse.csr_array(A), scipy.sparse.csr_array(np.triu(A)))
    assert got.nnz == np.count_nonzero(np.tril(A, -1))
    assert_matches(dense(got), np.tril(A, -1))


@pytest.mark.parametrize("schedule", ["auto", "paper", "unfused", "nary"])
def test_operands_go_in_declared_order_or_by_name(schedule):
    kernel, t, want = const.compile(MTTKRP, schedule=schedule), const.Tensor(T), np.einsum("ijk,jr,kr->ir", T, B, C)
    for got in (kernel(t, B, C), kernel(C=C, B=B, T=t), kernel(t, C=C, B=B)):
        assert_matches(got, want)


def test_a_kernel_takes_operands_unlike_its_examples():
    kernel = const.compile("...j,jk->...k", const.Tensor(A), B)
    assert_matches(kernel(A=const.Tensor(A), B=B), A @ B)
    assert_matches(dense(kernel(scipy.sparse.coo_array(T), B[:, :2] * 1j)), T @ B[:, :2] * 1j)
    assert_matches(pickle.loads(pickle.dumps(kernel))(const.Tensor(C), B), C @ B)


def test_the_result_has_its_declared_type_and_format():
    a, b = const.Tensor(A.astype(np.float32)), B.astype(np.float32)
    assert_matches(const.compile(PRODUCT)(a, b).to_numpy(), A @ B)
    assert_matches(const.compile(PRODUCT, format="dense")(a, b), A @ B)
    assert_matches(const.compile(f"tensor R : dense(?,?) type(f32)\n{PRODUCT}")(a, B), (A @ B).astype(np.float32))


@pytest.mark.parametrize("family", [const.Tensor, scipy.sparse.csr_array, np.asarray])
def test_a_result_of_order_0_is_a_numpy_scalar(family):
    got = const.compile("R() = A(i,j) * A(i,j)")(family(A))
    assert type(got) is np.float64
    assert got == (A * A).sum()


def test_text_is_not_mistaken_for_a_file_name():
    assert_matches(dense(const.compile(f"{PRODUCT}  // as in product.tn")(const.Tensor(A), B)), A @ B)


@pytest.mark.parametrize(
    ("operands", "named", "message"),
    [
        ((T, B), {}, "no operand is given for C"),
        ((T, B, C, C), {}, r"takes 3 operands \(T, B, C\), but 4 were given"),
        ((T, B), {"c": C}, "no input 'c'; did you mean 'C'"),
        ((T, B, C), {"B": B}, "operand 'B' is given twice"),
        ((A, B, C), {}, r"operand 'T' has shape \(5, 5\), but the network gives it 3 modes"),
        ((T, B[:3], C), {}, "index 'j' has extent 3 in mode 0 of operand 'B', but 5 in mode 1 of operand 'T'"),
        ((T, B, C[:, :1]), {}, "index 'r' has extent 1 in mode 1 of operand 'C', but 5 in the declarations"),
    ],
)
def test_operands_that_do_not_suit(operands, named, message):
    with pytest.raises(const.Error, match=message):
        const.compile(MTTKRP)(*operands, **named)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("// a comment\nR(i,j) = A(i,k) * ", "<network>:2:19: error: expected .* a name or a number"),
        ("R(i,j) = A(i,k)", "index 'j' is on the left but not on the right"),
        ("R(i) = R(i) * A(i)", "'R' is used before it is assigned"),
        ("ij,jk->iz", "output index 'z' is in no operand"),
        ("mttkrp.tn", "to compile a file, pass its contents"),
    ],
)
def test_a_bad_network_is_refused_before_any_call(text, message):
    with pytest.raises(const.Error, match=message):
        const.compile(text)


def test_no_imaginary_part_or_fraction_is_dropped():
    with pytest.raises(const.Error, match=r"operand 'B' is complex128, which type\(f64\) cannot hold"):
        const.compile(f"tensor R : dense(?,?) type(f64)\n{PRODUCT}")(A, B * 1j)
    with pytest.raises(const.Error, match=r"operand 'A' is float64, which type\(i64\) cannot hold"):
        const.compile(f"tensor R : dense(?,?) type(i64)\n{PRODUCT}")(A, B)


def test_c_source_builds_alone_and_without_warnings(tmp_path):
    library = tmp_path / "kernel.so"
    command = ["cc", "-std=c99", "-Wall", "-Wextra", "-Werror", "-shared", "-fPIC", "-xc", "-", "-o", library]
    subprocess.run(command, input=const.compile(MTTKRP).c_source.encode(), check=True)
    assert hasattr(ctypes.CDLL(library), "kernel_compute")


def test_c_source_follows_the_latest_operands():
    kernel = const.compile("ij,jk->ik", const.Tensor(A), B)
    for_examples = kernel.c_source
    kernel(const.Tensor(A), B * 1j)
    assert kernel.c_source != for_examples
    kernel(const.Tensor(C), B)
    assert kernel.c_source == for_examples


def test_explain_shows_the_tree_the_loops_the_layouts_and_the_baselines():
    text = const.compile(MTTKRP, const.Tensor(T), B, C).explain()
    tree, loops, tensors, statements, estimates, operands, _ = text.split("\n\n")
    assert re.search(r"W\(i,j,r\) +\d+ +\d+ .*ms\n +R\(i,r\) +\d+ +\d+ .*ms", statements)
    assert re.search(r"tensor T : sparse\(.*nnz\(\d+\).*\n.*tensor B : dense.*\n.*tensor C : dense", operands)
    assert "W(i,j,r) = T(i,j,k) * C(k,r)" in tree
    assert re.search(r"workspace order \d.*for .*W\(r?\) \+= T", loops, re.DOTALL)
    assert re.search(r"T +\w: \w+, \w: compressed, \w: \w+ +input", tensors)
    assert re.search(r"W .* workspace, about \d+ B", tensors)
    assert all(re.search(rf"{plan} +\d.* [\d.]+ k?B ", estimates) for plan in ("this plan", "unfused", "n-ary"))
    assert "guesses" not in text


def test_explain_owns_up_to_guessing():
    assert "The estimates are guesses" in const.compile("ijk,jr,kr->ir").explain()


def test_a_shared_intermediate_is_read_in_the_layout_that_it_was_given():
    """Dense indices usually keep one order among themselves, which here is not the layout's."""
    kernel = const.compile("X(i,j) = s * A(i,j)\nY(j,i) = X(i,j) * A(i,j)\nR(i,j) = Y(j,i) * Y(j,i)")
    assert_matches(dense(kernel(const.Tensor(2.0), A)), (2 * A * A) ** 2)
