"""What the first release was given when it wrote the files in this folder. Add to it, but change nothing."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

TYPES = ["float32", "float64", "complex64", "complex128", "int32", "int64"]
DIALECTS = ["tn", "sched", "cin", "loop"]
PROTOCOLS = [2, 5]
EXTENTS = {"i": 6, "j": 7, "k": 5, "n": 4, "r": 8, "y": 11, "z": 19}


def array(indices, salt=0, dtype="float64"):
    """Small whole numbers, over half of them zeros. NumPy's generators may change their streams, so this uses none."""
    shape = [EXTENTS[index] for index in indices]
    noise = np.array([pow(3, 50 + n + 1000 * salt, 1_000_003) for n in range(math.prod(shape))]).reshape(shape)
    values = (noise % 7 - 2) * (noise % 11 < 5)
    return np.asarray(values * (1 + 2j) if np.dtype(dtype).kind == "c" else values).astype(dtype)


class File(NamedTuple):
    values: np.ndarray
    sparse: bool  # as it was written

    @classmethod
    def of(cls, indices, dtype="float64", sparse=True):
        """Thirds need every digit, and only a header can keep the empty slice at the end."""
        values = array(indices, 0, dtype)
        values = values if values.dtype.kind == "i" else np.asarray(values / 3, dtype)
        return cls(np.pad(values, (0, 1)) if indices else values + 1, sparse)


FILES = {
    **{f"{dtype}.tns": File.of("nn", dtype) for dtype in TYPES},
    **{f"{dtype}.mtx": File.of("nn", dtype) for dtype in TYPES},
    **{f"sparse.{extension}": File.of("nnn") for extension in ["tns.gz", "tns.bz2", "tns.xz", "ttx", "npz"]},
    **{f"dense.{extension}": File.of("nk", sparse=False) for extension in ["mtx", "ttx", "npy", "npy.gz", "npz"]},
    "matrix.npz": File.of("nk", "complex64"),
    "scalar.tns": File.of(""),
    "empty.tns": File(np.zeros((2, 3)), True),
}


class Network(NamedTuple):
    text: str
    inputs: str  # such as "A:ij x:j", with the indices of EXTENTS
    expected: str | Callable  # subscripts, or a function of the inputs
    dtype: str = "float64"
    objective: str = "time"

    @property
    def dialects(self):
        """Those that the network passes through."""
        return DIALECTS[DIALECTS.index(self.text.split()[1]) :] if self.text.startswith("dialect") else DIALECTS

    def operands(self):
        inputs = (word.split(":") for word in self.inputs.split())
        return {name: array(indices, salt, self.dtype) for salt, (name, indices) in enumerate(inputs)}

    def result(self):
        operands = self.operands().values()
        return self.expected(*operands) if callable(self.expected) else np.einsum(self.expected, *operands)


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
        objective="order",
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
    ),
}

# The operands of the pickled tensors, kernels and decompositions.
T, B, C = array("ijk"), array("jr", 1), array("kr", 2)
MTTKRP = "ijk,jr,kr->ir"
