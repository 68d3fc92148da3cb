"""Each flag of each release's tools, and the C interface. A process costs time, so each takes many flags.

The flags of const-decompose are used where its folders are resumed, in test_files.py.
"""

import re

import numpy as np
import pytest
from release.driver import assert_computes, run_c
from release.first.samples import NETWORKS
from release.releases import HERE
from release.samples import MTTKRP, B, C, T, array, contracted
from release.second.samples import TOOLS
from release.user import assert_equal, opt_each, tool

import const

NETWORK, WANT = NETWORKS["hints"], np.einsum(MTTKRP, T, B, C)
PRODUCT = "R(i,j) = A(i,k) * B(k,j)\n"
LOOP_PASSES = [
    *("fix-extents", "mirror-pattern", "parallelize", "batch-fibers", "vectorize", "vectorize-flush"),
    *("keep-in-registers", "promote-accumulators", "write-once", "hoist-factors", "hoist-rows", "prefetch"),
    *("unroll-fibers", "gallop", "probe-fibers", "window-fibers", "widen-sums", "poll-signals"),
]


def opt(*flags, **options):
    return tool("const-opt", *flags, **options)


def dumps(stderr):
    """The text under each title."""
    pieces = re.split(r"// -----// IR Dump (.*) //----- //\n", stderr)
    return dict(zip(pieces[1::2], pieces[2::2]))


@pytest.mark.parametrize("name", TOOLS)
def test_the_version(name):
    assert tool(name, "--version").stdout.startswith(name)


# const-opt


def test_every_pass_in_turn(tmp_path):
    passes = ["binarize", "cse", "check-binarization", "solve-fusion", "tile", "build-cin", "lower-taco"]
    passes += [*LOOP_PASSES, "emit-c"]
    options = {"solve-fusion": "=objective=order max-order=2", "parallelize": "=least-work=1"}
    flags = [f"--{name}{options.get(name, '')}" for name in passes]
    (tmp_path / "in.tn").write_text(NETWORK.text)
    done = opt(*flags, "--print-ir-before-all", "--print-ir-after-all", "in.tn", "-o", "out.c", cwd=tmp_path)
    stages = dumps(done.stderr)
    named = [title for title in stages if title.split()[1] in passes]  # a pass may bring lowerings with it
    assert named == [f"{when} {name}" for name in passes for when in ("Before", "After")]
    assert "// workspace order: 1\n" in stages["After solve-fusion"]
    loops = stages[f"After {LOOP_PASSES[-1]}"]
    header = opt("--emit-c=header", "-", "-o", "-", text=loops).stdout
    assert_computes(tmp_path, loops, (tmp_path / "out.c").read_text(), header, NETWORK)


def test_the_objectives(tmp_path):
    pipelines = [
        ["-O", "--emit-c"],
        ["--pass-pipeline=binarize,solve-fusion{objective=unfused},optimize,emit-c"],
        ["--pass-pipeline", "solve-fusion{objective=nary},emit-c"],
    ]
    runs = [opt(*flags, "--mlir-print-ir-before=lower-taco", text=NETWORK.text) for flags in pipelines]
    modules = [dumps(done.stderr)["Before lower-taco"] for done in runs]
    for done, module, header in zip(runs, modules, opt_each(modules, "--emit-c=header")):
        assert_computes(tmp_path, module, done.stdout, header, NETWORK)


def test_emit_taco_and_chosen_dumps():
    done = opt("--emit-taco", "--print-ir-before=build-cin", "--print-ir-after", "solve-fusion,build-cin", text=PRODUCT)
    assert "taco" in done.stdout and "int main(" in done.stdout
    assert list(dumps(done.stderr)) == ["After solve-fusion", "Before build-cin", "After build-cin"]


def test_emit_dot_changes_and_timing():
    flags = ["--print-ir-after-change", "--timing"]
    done = opt("--check-binarization", "--solve-fusion=objective=time", "--emit-dot", *flags, text=PRODUCT)
    assert "digraph" in done.stdout
    assert "After solve-fusion" in dumps(done.stderr) and "After check-binarization" not in dumps(done.stderr)
    assert re.search(r"\d.*check-binarization", done.stderr)


def test_a_gradient_and_its_partition():
    declared = "".join(f"tensor {name} : sparse(4, 4) nnz(8)\n" for name in "AB")
    flags = ["--differentiate=wrt=B", "--binarize", "--partition=always-compile", "--print-ir-after=differentiate"]
    done = opt(*flags, text=declared + PRODUCT)
    a, b, d = (array("nn", salt) for salt in range(3))
    want = a.T @ d * (b != 0)
    for text in (dumps(done.stderr)["After differentiate"], done.stdout):
        assert_equal(const.compile(text)(A=const.Tensor(a), B=const.Tensor(b), dR=const.Tensor(d)), want)


def test_an_outlined_kernel():
    text = "W(i,j) = A(i,k) * B(k,j) by(first)\nR(i) = W(i,j) by(second)\n"
    a, b = array("ik"), array("kj", 1)
    declared = "tensor A : sparse(?, ?)\ntensor B : sparse(?, ?)\ntensor W : sparse(?, ?)\n"
    outlined = opt("--outline=kernel=first", text=declared + text).stdout
    assert_equal(const.compile(outlined)(const.Tensor(a), const.Tensor(b)), a @ b)


def test_a_failure(tmp_path):
    flags = ["--check-binarization", "--print-ir-after-failure", "-o", tmp_path / "out"]
    done = opt(*flags, text="R(i) = A(i,j) * B(j,k) * x(k)", status=1)
    assert list(dumps(done.stderr)) == ["After check-binarization Failed"]
    assert re.search(r"<stdin>:1:\d+: error: .*--binarize", done.stderr)
    assert not list(tmp_path.iterdir())


def test_expected_errors():
    expecting = "// expected-error @+1 {{--binarize}}\n"
    flags = ["--check-binarization", "--mlir-split-input-file", "--verify-diagnostics"]
    assert PRODUCT in opt(*flags, text=f"{expecting}R(i) = A(i,j) * B(j,k) * x(k)\n// -----\n{PRODUCT}").stdout
    opt(*flags, text=expecting + PRODUCT, status=1)


def test_the_c_interface(tmp_path):
    source = opt("--optimize", "--emit-c=prefix=net", HERE / "interface.cin").stdout
    header = opt("--optimize", "--emit-c=header prefix=net", HERE / "interface.cin").stdout
    printed = run_c(tmp_path, source, header, (HERE / "main.c").read_text(), ["-Wall", "-Werror"])
    want = np.array([[1, 0, 2], [0, 0, 7]]) @ np.array([[1, 4], [2, 5], [3, 6]])
    assert list(map(float, printed.split())) == list(want.flat)


def test_a_bare_kernel_leaves_packing_to_its_caller(tmp_path):
    text = "tensor a : sparse(?) levels(compressed)\ntensor R : dense()\nR = a(i)\n"
    source, header = (opt(f"--emit-c={options}", text=text).stdout for options in ("bare", "bare header"))
    main = """#include <stdio.h>
    #include "kernel.h"
    void kernel_pack_a(void) {}
    void kernel_free_a(void) {}
    int main(void) {
      double sum;
      const kernel_a a = {{9}, {(int32_t[]){0, 2}}, {(int32_t[]){3, 7}}, (double[]){2, 5}};
      return kernel_compute(&(kernel_R){&sum}, &a, 1) || printf("%g", sum) < 0;
    }"""
    assert run_c(tmp_path, source, header, main) == b"7"


# const-run


@pytest.fixture
def run(tmp_path):
    """Runs a command line beside the operands. No coordinate of shifted.tns is 0, so its base must be given."""
    const.write(tmp_path / "t.tns.gz", const.Tensor(T))
    np.savetxt(tmp_path / "shifted.tns", np.column_stack([np.argwhere(T) + 1, T[T != 0]]), "%d")
    for name, values in {"b": B, "c": C, "b1": np.pad(B, [(1, 0), (0, 0)]), "c1": np.pad(C, [(1, 0), (0, 0)])}.items():
        np.save(tmp_path / name, values)
    (tmp_path / "mttkrp.tn").write_text("R(i,r) = T(i,j,k) * B(j,r) * C(k,r)")
    return lambda line, **options: tool("const-run", *line.split(), cwd=tmp_path, **options)


@pytest.mark.parametrize(
    ("line", "rows", "kind"),
    [
        ("mttkrp.tn C=c.npy T=t.tns.gz B=b.npy --format dense --schedule paper --threads 1", (0, 0), np.ndarray),
        (f"{MTTKRP} t.tns.gz b.npy c.npy --format sparse --schedule unfused --threads=2", (0, 0), const.Tensor),
        (
            f"{MTTKRP} shifted.tns b1.npy c1.npy --base 0 --shape 8,8,6 --format auto --schedule auto",
            (1, 1),
            np.ndarray,
        ),
        (f"{MTTKRP} shifted.tns b.npy c.npy --base A=1 --shape A=8x7x5 --schedule nary", (0, 2), np.ndarray),
    ],
    ids=["names", "subscripts", "base and shape", "base and shape by name"],
)
def test_const_run(line, rows, kind, run, tmp_path):
    run(f"{line} -o r.npz")
    assert_equal(const.read(tmp_path / "r.npz"), np.pad(WANT, [rows, (0, 0)]), kind)


def test_a_semiring_and_a_threshold(run, tmp_path):
    run(f"{MTTKRP} t.tns.gz b.npy c.npy --semiring max_plus -o longest.npy")
    want = contracted(MTTKRP, np.where(T, T, -np.inf), B, C, semiring="max_plus")
    assert_equal(const.read(tmp_path / "longest.npy"), want)
    run(f"{MTTKRP} t.tns.gz b.npy c.npy --format sparse --threshold 20 -o large.tns")
    assert_equal(const.read(tmp_path / "large.tns"), WANT * (abs(WANT) >= 20), const.Tensor)


def test_the_summary_and_the_plan(run):
    summary = run(f"{MTTKRP} t.tns.gz b.npy c.npy").stdout
    assert float(re.search(r"norm ([\d.]+)", summary)[1]) == pytest.approx(np.linalg.norm(WANT))
    assert "T(" in run("- --explain", text="R(i) = T(i,j) * x(j)").stdout
    assert "error: " in run("mttkrp.tn T=absent.tns B=b.npy C=c.npy", status=1).stderr
