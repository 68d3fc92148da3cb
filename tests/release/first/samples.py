"""What the first release was given when it wrote the files in this folder. Add to it, but change nothing."""

import numpy as np
import scipy.sparse
from release.samples import MTTKRP, TYPES, B, C, File, Network, T, array

import const

TOOLS = ["const-opt", "const-run"]

FILES = {
    **{f"{dtype}.tns": File.of("nn", dtype) for dtype in TYPES.values()},
    **{f"{dtype}.mtx": File.of("nn", dtype) for dtype in TYPES.values()},
    **{f"sparse.{extension}": File.of("nnn") for extension in ["tns.gz", "tns.bz2", "tns.xz", "ttx", "npz"]},
    **{f"dense.{extension}": File.of("nk", sparse=False) for extension in ["mtx", "ttx", "npy", "npy.gz", "npz"]},
    "matrix.npz": File.of("nk", "complex64"),
    "scalar.tns": File.of(""),
    "empty.tns": File(np.zeros((2, 3)), True),
}


# Those that are written in a lower dialect reach steps that the planner seldom chooses.
NETWORKS = {
    "hints": Network(
        """// Every attribute of the language.
        tensor T : sparse(~12000, ~9000, ?) nnz(7000000) fibers(0,1: 300000) heaviest(9000,0,0) stored(0,1,2) index(i64)
        tensor B : dense(~9000, 8) layout(0,1)
        tensor C : dense(?, 8) type(f64)
        tensor R : dense(?, 8)
        R(i,r) = T(i,j,k) * B(j,r) * C(k,r)""",
        "T:ijk B:jr C:kr",
        "ijk,jr,kr->ir",
    ),
    "pins": Network(
        """tensor A : sparse(?, ?, ?) layout(2,1,0) levels(dense,compressed,compressed)
        X(i,j,q,r) = A(i,p,q) * B(j,p,r) loops(r,j,q,p,i)
        Y(i,j,k,r) = X(i,j,q,r) * C(k,q,r) loops(r,j,q,k,i)
        R(i,j,k) = Y(i,j,k,r) * D(j,k,r) loops(r,j,k,i)""",
        "A:inn B:jnr C:knr D:jkr",
        "ipq,jpr,kqr,jkr->ijk",
        stages=(("sched", "--solve-fusion=objective=order"),),
    ),
    "spellings": Network(
        """int[μ,j] += 2 * A[μ,k] * tensor[k,j] - I(j,μ) + 0.5 * bias(j)
        s = D(n,n)
        R(i,j) = -1e1 * int(i,j) * s()""",
        "A:ik tensor:kj I:ji bias:j D:nn",
        lambda a, t, i, bias, d: -10 * (2 * a @ t - i.T + 0.5 * bias) * np.trace(d),
    ),
    "copy": Network(
        """tensor A : sparse(?, ?) type(i64)
        tensor R : sparse(?, ?) type(i64)
        R(i,j) = A(i,j) + A(j,i) loops(i,j)""",
        "A:jj",
        lambda a: a + a.T,
        "int64",
    ),
    "gathered": Network(
        """dialect cin
        tensor A : sparse(~1000, ~1000000) nnz(10000000)
        tensor x : dense(~1000000)
        tensor R : dense(~1000)
        forall(i, forall(j, R(i) += A(i,j) * x(j)))""",
        "A:ij x:j",
        "ij,j->i",
    ),
    "batched": Network(
        """dialect cin
        tensor T : sparse(?, ?, ?)
        tensor B : dense(?, 11)
        tensor C : dense(?, 19)
        tensor W : dense(19)
        tensor R : dense(?, 11, 19)
        forall(i, forall(j, where(
          forall(y, forall(z, R(i,y,z) += W(z) * B(j,y))),
          forall(k, forall(z, W(z) += T(i,j,k) * C(k,z))))))""",
        "T:ijk B:jy C:kz",
        "ijk,jy,kz->iyz",
    ),
    "mirrored": Network(
        """dialect cin
        tensor M : sparse(?, ?) type(f32)
        tensor A : dense(?, ?) type(f32)
        tensor B : dense(?, ?) type(f32)
        tensor W : dense()
        tensor R : sparse(?, ?) type(f32) levels(compressed,compressed)
        forall(i, forall(j, where(R(i,j) = W() * M(i,j), forall(k, W() += A(i,k) * B(j,k)))))""",
        "M:ij A:iz B:jz",
        "ij,ik,jk->ij",
        "float32",
    ),
    "flushed": Network(
        """dialect cin
        tensor A : sparse(?, ?)
        tensor B : dense(?, 19)
        tensor R : sparse(?, 19) levels(compressed,compressed) workspace(dense)
        forall(i, forall(k, forall(j, R(i,j) += A(i,k) * B(k,j))))""",
        "A:ik B:kz",
        "ik,kj->ij",
    ),
    "summed": Network(
        """dialect cin
        tensor A : sparse(~1000, ~1000) nnz(100000) type(i32)
        tensor B : dense(?, 19) type(i32)
        tensor R : dense(?, 19) type(i32)
        forall(k, forall(i, forall(r, R(i,r) += A(k,i) * B(k,r))))""",
        "A:ki B:kz",
        "ki,kr->ir",
        "int32",
    ),
    "marked": Network(
        """dialect cin
        tensor A : sparse(?, ?) type(c128)
        tensor B : sparse(?, ?) type(c128) levels(compressed,compressed)
        tensor R : sparse(?, ?) type(c128) levels(compressed,compressed) workspace(marked)
        forall(i, forall(k, forall(j, R(i,j) += A(i,k) * B(k,j))))""",
        "A:ik B:kj",
        "ik,kj->ij",
        "complex128",
    ),
    "hashed": Network(
        """dialect cin
        tensor A : sparse(?, ?) type(c64) levels(compressed,compressed)
        tensor B : sparse(?, ?) type(c64) levels(compressed,compressed)
        tensor R : sparse(?, ?) type(c64) levels(compressed,compressed) workspace(hashed,hashed)
        forall(k, forall(i, forall(j, R(i,j) += A(k,i) * B(k,j))))""",
        "A:ki B:kj",
        "ki,kj->ij",
        "complex64",
    ),
    "probed": Network(
        """dialect cin
        tensor A : sparse(?, ~100)
        tensor B : sparse(~100, ~100)
        tensor M : sparse(?, ~100)
        tensor W : dense()
        tensor R : sparse(?, ~100) levels(compressed,compressed) workspace(dense,dense)
        forall(i, forall(j, forall(k, where(R(i,k) += W() * M(i,k), W() = A(i,j) * B(j,k)))))""",
        "A:ij B:jk M:ik",
        "ij,jk,ik->ik",
    ),
    "unrolled": Network(
        """dialect cin
        tensor A : sparse(~100000, ~1000) nnz(10000000)
        tensor x : dense(~1000)
        tensor R : dense()
        forall(i, forall(j, R() += A(i,j) * x(j)))""",
        "A:iz x:z",
        "ij,j->",
    ),
    "conditions": Network(
        """dialect loop
        tensor a : sparse(?) levels(compressed)
        tensor b : sparse(?) levels(compressed)
        tensor c : sparse(?) levels(compressed)
        tensor R : dense(?)
        clear R[]
        if * {
          for i in a[i] & (b[i] | c[i]) {
            R[i] = 3 * a[i]
          }
        }""",
        "a:z b:z c:z",
        lambda a, b, c: 3 * a * ((b != 0) | (c != 0)),
        patterns="b c",
    ),
}


def objects():
    yield "tensor", const.Tensor(T)
    yield "tensor-of-duplicates", const.Tensor(scipy.sparse.coo_array(([1, 2, 4], ([1, 0, 1], [2, 0, 2])), (2, 4)))
    yield "tensor-of-csr", const.Tensor(scipy.sparse.csr_array(array("ij", 0, "complex64")))
    yield "tensor-of-csc", const.Tensor(scipy.sparse.csc_array(array("ij", 0, "float32")))
    const.einsum(MTTKRP, used := const.Tensor(T), B, C)
    yield "tensor-after-use", used
    yield "tensor-result", const.einsum("ijk,kr->jir", used, C)
    yield "kernel", const.compile(MTTKRP, used, B, C)
    yield "kernel-with-options", const.compile(MTTKRP, format="sparse", threads=2, schedule="unfused")
    yield "kernel-of-text", const.compile("R(i,r) = T(i,j,k) * B(j,r) * C(k,r)", format="dense", schedule="paper")
    yield "cp", const.cp_als(used, 2, iterations=3, tol=0, seed=0)
    yield "tucker", const.tucker(used, (2, 3, 2), iterations=3, tol=0, seed=0)
    for name, network in [("error", "ij->k"), ("error-with-place", "R(i) = A(i,j) * ")]:
        try:
            const.compile(network)
        except const.Error as error:
            yield name, error
