"""Dumps that run on data, edited or not, and the operands that contradict them."""

import numpy as np
import pytest
from oracle import assert_matches, dense, whole_numbers

import const
from const.dialects.parser import parse
from const.passes import manager

rng = np.random.default_rng(0)
A, B = whole_numbers(rng, (6, 6), 0.5), whole_numbers(rng, (6, 4), 1)
SPMM = "tensor A : sparse(?, ?) {}\ntensor B : dense(?, 4)\ntensor R : dense(?, ?)\nR(i,r) = A(i,j) * B(j,r)\n"
PLAIN = SPMM.format("")
STAGES = ["solve-fusion", "build-cin", "lower-taco", "optimize", "optimize,lower-levels"]


def dump(pipeline, text=PLAIN):
    return str(manager.run(manager.parse_pipeline(pipeline), parse(text), pytest.fail))


@pytest.mark.parametrize("pipeline", STAGES)
def test_an_edit_of_a_dump_shows_in_its_result(pipeline):
    text = dump(pipeline, PLAIN.replace("= A", "= 3 * A"))
    assert_matches(const.compile(text)(const.Tensor(A), B), 3 * A @ B)
    assert_matches(const.compile(text.replace("3 *", "5 *").replace("3 as", "5 as"))(const.Tensor(A), B), 5 * A @ B)


@pytest.mark.parametrize("pipeline", STAGES)
def test_operands_are_made_sparse_or_dense_to_suit(pipeline):
    assert_matches(const.compile(dump(pipeline))(B=const.Tensor(B), A=A), A @ B)


@pytest.mark.parametrize("pipeline", STAGES)
@pytest.mark.parametrize(
    ("operands", "message"),
    [
        ((A, B[:, :3]), "extent 3 in mode 1 of operand 'B'"),
        ((A, B[:5]), "extent"),
        ((A, B[:, 0]), "'B'"),
        ((A * 1j, B), "'A'.*(complex|c128)"),
        ((A,), "operand"),
    ],
)
def test_operands_that_contradict_a_dump_are_refused(pipeline, operands, message):
    with pytest.raises(const.Error, match=message):
        const.compile(dump(pipeline))(*operands)


@pytest.mark.parametrize("pipeline", STAGES)
def test_a_dump_that_reads_no_values_is_refused_others(pipeline):
    kernel = const.compile(dump(pipeline, SPMM.format("uniform(ones)")))
    assert_matches(kernel(const.Tensor(1.0 * (A != 0)), B), (A != 0) @ B)
    with pytest.raises(const.Error, match=r"entries of operand 'A' contradict uniform\(ones\)"):
        kernel(const.Tensor(A), B)


@pytest.mark.parametrize("pipeline", ["cse", "cse,optimize", "cse,lower-levels"])
def test_statements_that_rely_on_symmetry_are_refused_an_operand_without_it(pipeline):
    text = "tensor A : sparse(?, ?) symmetric(0,1)\nX(i,k) = A(i,j) * A(j,k)\nY(k,i) = A(k,l) * A(l,i)\n"
    kernel, S = const.compile(dump(pipeline, text + "R() = X(i,k) * Y(k,i)")), A + A.T
    assert dense(kernel(const.Tensor(S))) == np.trace(S @ S @ S @ S)
    with pytest.raises(const.Error, match="operand 'A' is not symmetric"):
        kernel(const.Tensor(A))


@pytest.mark.parametrize("pipeline", STAGES)
@pytest.mark.parametrize(("kind", "right", "wrong"), [("sparse", const.Tensor(A), A), ("dense", A, const.Tensor(A))])
def test_an_operand_whose_pattern_is_read_is_not_converted(pipeline, kind, right, wrong):
    text = PLAIN.replace("= A(i,j)", "= pattern(A(i,j))").replace("sparse", kind)
    kernel = const.compile(dump(pipeline, text))
    assert_matches(kernel(right, B), const.compile(text)(right, B))
    with pytest.raises(const.Error, match=f"operand 'A' must be {kind}"):
        kernel(wrong, B)


@pytest.mark.parametrize(("kind", "factor"), [("f32", 0.1), ("i32", 1 << 40)])
def test_an_operand_is_not_rounded_to_a_narrower_type_than_the_dump_computes_in(kind, factor):
    kernel, a = const.compile(dump("optimize", SPMM.format(f"type({kind})"))), A.astype(type(factor))
    assert_matches(kernel(const.Tensor(a), B), A @ B)
    with pytest.raises(const.Error, match=rf"operand 'A' has values that type\({kind}\) cannot hold"):
        kernel(const.Tensor(a * factor), B)


@pytest.mark.parametrize(
    ("old", "new"),
    [("index(i32)", "index(i64)"), ("index(i32)", "type(f32)"), ("R : dense(?, 4)", "R : dense(?, 4) type(f32)")],
)
def test_a_declaration_in_imp_must_agree_with_its_body(old, new):
    with pytest.raises(const.Error, match=r"expected \*.*, but .* is \*"):
        const.compile(dump("optimize,lower-levels").replace(old, new))


def test_a_dump_with_merged_modes_takes_them_apart():
    V, D = whole_numbers(rng, (3, 3, 4, 5), 0.3), whole_numbers(rng, (4, 5), 1)
    text = "passes +merge-modes\ntensor V : sparse(3, 3, 4, 5) nnz(50) fibers(0,1: 9)\ntensor D : dense(4, 5)\n"
    kernel = const.compile(text := dump("merge-modes,optimize", text + "J(p,q) = V(p,q,r,s) * D(r,s)"))
    assert "merged(" in text
    assert_matches(dense(kernel(const.Tensor(V), D)), np.einsum("pqrs,rs->pq", V, D))
    with pytest.raises(const.Error):
        kernel(const.Tensor(V), D.T)  # It has as many cells.


def test_what_a_dump_cannot_do_is_refused():
    kernel = const.compile(text := dump("optimize"))
    with pytest.raises(const.Error, match="a dump has its plan already"):
        kernel.tune(A, B)
    with pytest.raises(const.Error, match="a dump has its plan already"):
        assert kernel.tn_source
    for option in {"schedule": "paper"}, {"memory": 1000}:
        with pytest.raises(const.Error, match="a dump has its plan already"):
            const.compile(text, **option)
    with pytest.raises(const.Error, match="semiring"):
        const.compile(text, semiring="min_plus")(A, B)
    with pytest.raises(const.Error, match="run the dump from before --lower-tiles"):
        const.compile(dump("split-blocks{size=2},lower-tiles"))


def test_a_dump_has_no_gradients():
    torch = pytest.importorskip("torch")
    kernel, x = const.compile(dump("optimize")), torch.tensor(B, requires_grad=True)
    with pytest.raises(const.Error, match="a dump has no gradients"):
        kernel(const.Tensor(A), x)
    with torch.no_grad():
        assert_matches(dense(kernel(const.Tensor(A), x)), A @ B)
