"""Tiled kernels against SciPy, from Python and from C."""

import subprocess

import numpy as np
import oracle
import pytest
import scipy.sparse

import const
from const.dialects.parser import parse
from const.passes import manager, pipelines


def schedule(result, rest):
    return parse(f"""dialect sched
        machine cache(8192)
        tensor T : sparse(12, 10, 300) nnz(20000)
        tensor C : dense(300, 16)
        tensor B : dense(10, {16 if rest == "r" else 2})
        tensor W : dense(12, 10, 16) levels(fused,fused,dense)
        tensor R : dense({result})
        W(i,j,r) = T(i,j,k) * C(k,r) loops(i,j,k,r)
        R(i,{rest}) = W(i,j,r) * B(j,{rest[0]}) loops(i,j,{rest})""")


@pytest.mark.parametrize("network", [schedule("12, 16", "r"), schedule("12, 2, 16", "s,r")], ids=["MTTKRP", "TTMc"])
def test_a_tiled_kernel_gives_the_same_result(network):
    rng = np.random.default_rng(0)
    arrays = {t.name: oracle.whole_numbers(rng, [e.size for e in t.shape], 0.7) for t in network.inputs}
    passes = [
        manager.create(name, "least-work=0" * (name == "parallelize")) for name in ("tile", *pipelines.LOOP_PASSES)
    ]
    kernel, want = manager.run(passes, network, print), oracle.evaluate(network, arrays)
    assert kernel.tensors["T"].blocks
    for threads in (1, 3):
        oracle.assert_matches(oracle.run(kernel, arrays, want.shape, threads), want)


def test_the_pack_function_adds_the_block(tmp_path):
    code = manager.run(manager.parse_pipeline("tile,optimize,emit-c"), schedule("12, 16", "r"), print)
    assert "where mode 3 is mode 2 over" in code
    (tmp_path / "main.c").write_text(
        code
        + """
        int main(void) {
          static double c[300 * 16], b[10 * 16], r[12 * 16];
          c[299 * 16 + 1] = 3, c[1] = 5, b[9 * 16 + 1] = 1;
          kernel_T T;
          kernel_pack_T(&T, (int64_t[]){12, 10, 300}, 2, (int64_t[]){0, 9, 299, 0, 9, 0}, (double[]){10, 1});
          kernel_compute(&(kernel_R){{12, 16}, r}, &T, &(kernel_C){{300, 16}, c}, &(kernel_B){{10, 16}, b}, 1);
          return (int)r[1];
        }"""
    )
    subprocess.run(["cc", "main.c", "-o", "main"], cwd=tmp_path, check=True)
    assert subprocess.run([tmp_path / "main"]).returncode == 35


def test_the_pack_function_sorts_rows_by_length(tmp_path):
    network = parse("""tensor A : sparse(100000, 100000) nnz(500000)
        tensor x : dense(100000)
        tensor R : dense(100000)
        R(i) = A(i,j) * x(j)""")
    passes = "solve-fusion{objective=time},sort-fibers,optimize,emit-c"
    (tmp_path / "main.c").write_text(
        manager.run(manager.parse_pipeline(passes), network, print)
        + """
        int main(void) {
          static double x[100000] = {1, 2, 3}, r[100000];
          kernel_A A;
          const int64_t shape[] = {100000, 100000};
          if (!kernel_pack_A(&A, shape, 1, (int64_t[]){100000, 0}, (double[]){1})) return 1;
          kernel_pack_A(&A, shape, 4, (int64_t[]){5, 0, 99999, 2, 5, 1, 7, 2}, (double[]){1, 10, 2, 4});
          kernel_compute(&(kernel_R){{100000}, r}, &A, &(kernel_x){{100000}, x}, 1);
          return A.crd[1][0] == 7 && A.crd[1][1] == 5 ? (int)(r[5] + r[7] + r[99999]) : 2;
        }"""
    )
    subprocess.run(["cc", "main.c", "-o", "main"], cwd=tmp_path, check=True)
    assert subprocess.run([tmp_path / "main"]).returncode == 5 + 12 + 30


def test_an_operand_for_one_call_is_not_tiled():
    a = scipy.sparse.random_array((200, 40_000), density=0.1, rng=np.random.default_rng(0))
    b = np.random.default_rng(1).random((40_000, 64))
    kernel = const.compile("ij,jr->ir", a, b)
    np.testing.assert_allclose(kernel(a, b), a @ b)
    assert "where mode" not in kernel.c_source
