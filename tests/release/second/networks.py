"""The networks that the second release dumped. Add to them, but change none.

Their hints speak of large operands, which steers the passes, and the tests run them on small ones.
"""

import numpy as np
from release.samples import Network, contracted


def quotient(numerator, divisor):
    return np.where(numerator != 0, numerator / divisor, 0)


def screened(values, threshold):
    return np.where(abs(values) < threshold, 0, values)


# These are dumped in every dialect.
STAGED = {
    "attributes": Network(
        """machine vector(32) cache(524288) memory(8000000000)
        tensor A : sparse(~9000, ~9000) nnz(90000) symmetric(0,1) skew(8,8) square(7000000,5000000,40000)
        tensor x : sparse(~9000) nnz(900) stored(0) calls(1)
        tensor R : dense()
        R = A(i,j) * A(j,k) * A(i,k) * x(i)""",
        "A:ll x:l",
        lambda a, x: x @ (a @ a * a).sum(1),
    ),
    "factors": Network(
        """tensor A : sparse(?, ?) type(c128)
        tensor x : dense(?) type(c64)
        tensor d : dense(?) type(c128)
        tensor R : sparse(?, ?) type(c128) threshold(1.5)
        R(i,j) = conj(A(i,j) - 2 * B(j,i)) * conj(x(j)) * pattern(M(i,j)) / d(i)""",
        "A:zb x:b d:z B:bz M:zb",
        lambda a, x, d, b, m: screened(((a - 2 * b.T) * x).conj() * m / d[:, None], 1.5),
        "complex128",
        patterns="M",
        nonzero="d",
    ),
    "tiled": Network(
        """machine cache(16384)
        tensor T : sparse(~1200, ~900, ~2800) nnz(8000000) fibers(0,1: 4000)
        tensor B : dense(~900, 13)
        tensor C : dense(~2800, 13)
        tensor R : dense(~1200, 13)
        R(i,r) = T(i,j,k) * B(j,r) * C(k,r)""",
        "T:ijm B:jr C:mr",
        "ijk,jr,kr->ir",
        stages=(("sched", "--solve-fusion=objective=time --tile"),),
    ),
    "partitioned": Network(
        """tensor A : sparse(~100000, ~100000) nnz(1000000)
        tensor X : dense(?, ~256)
        tensor M : dense(~256, ~64)
        tensor R : dense(?, ~64)
        R(i,s) = A(i,j) * X(j,r) * M(r,s)""",
        "A:bz X:zy M:yb",
        "ij,jr,rs->is",
        stages=(("tn", "--binarize --cse --partition"),),
    ),
    "min-plus": Network(
        """semiring min_plus
        D(i,j) = A(i,k) * A(k,j) + A(i,j)""",
        "A:bb",
        lambda a: np.minimum(contracted("ik,kj->ij", a, a, semiring="min_plus"), a),
    ),
}

# These are dumped as -O leaves them.
OPTIMIZED = {
    "spmv": Network(
        """tensor A : sparse(~100000, ~1000) nnz(10000000) type(f32) layout(0,1)
        tensor x : dense(~1000) type(f32)
        tensor y : dense(?) type(f32)
        y(i) = A(i,j) * x(j)""",
        "A:bl x:l",
        "ij,j->i",
        "float32",
    ),
    "spmv-transposed": Network(
        """tensor A : sparse(~100000, ~1000) nnz(10000000) layout(0,1) index(i64)
        tensor x : dense(?)
        tensor y : dense(?)
        y(j) = 16777217 * A(i,j) * x(i)""",
        "A:bl x:b",
        lambda a, x: 16777217 * x @ a,
    ),
    "mttkrp-of-a-heavy-slice": Network(
        """tensor T : sparse(~20, ~9000, ~28000) nnz(7000000) heaviest(5000000,0,0) layout(0,1,2) type(f32)
        tensor B : dense(?, 50) type(f32)
        tensor C : dense(?, 50) type(f32)
        tensor R : dense(?, 50) type(f32)
        R(i,r) = T(i,j,k) * B(j,r) * C(k,r)""",
        "T:ibl B:br C:lr",
        "ijk,jr,kr->ir",
        "float32",
    ),
    "ttmc": Network(
        """tensor T : sparse(~12000, ~9000, ~28000) nnz(7000000) fibers(0,1: 300000) layout(0,1,2) type(f32)
        tensor B : dense(?, 9) type(f32)
        tensor C : dense(?, 70) type(f32)
        tensor R : dense(?, 9, 70) type(f32)
        R(i,y,z) = T(i,j,k) * B(j,y) * C(k,z)""",
        "T:ylk B:lr C:kz",
        "ijk,jy,kz->iyz",
        "float32",
    ),
    "ttm": Network(
        """tensor T : sparse(~12000, ~9000, ~28000) nnz(7000000) fibers(0,1: 300000)
        tensor C : dense(?, 3)
        R(i,j,r) = T(i,j,k) * C(k,r)""",
        "T:yzb C:br",
        "ijk,kr->ijr",
    ),
    "spgemm": Network(
        """tensor A : sparse(~100000, ~100000) nnz(1000000)
        tensor B : sparse(~100000, ~100000) nnz(1000000)
        R(i,j) = A(i,k) * B(k,j)""",
        "A:yj B:jh",
        "ik,kj->ij",
    ),
    "masked-spgemm": Network(
        """tensor A : sparse(~100000, ~100000) nnz(3000000) layout(0,1) index(i64)
        tensor B : sparse(~100000, ~100000) nnz(3000000) layout(0,1) index(i64)
        tensor M : sparse(~100000, ~100000) nnz(100000) layout(0,1)
        R(i,j) = A(i,k) * B(j,k) * pattern(M(i,j))""",
        "A:zm B:bm M:zb",
        "ik,jk,ij->ij",
        patterns="M",
    ),
    "sddmm-in-windows": Network(
        """machine cache(524288)
        tensor A : sparse(~3000, ~100000) nnz(8000000) layout(0,1)
        tensor U : dense(~3000, 35)
        tensor V : dense(~100000, 35)
        R(i,j) = A(i,j) * U(i,r) * V(j,r)""",
        "A:ih U:ir V:hr",
        "ij,ir,jr->ij",
    ),
    "poisson": Network(
        """tensor T : sparse(~9000, ~9000) nnz(1000000)
        tensor U : dense(?)
        tensor V : dense(?)
        tensor B : dense(?, 10)
        tensor R : dense(?, 10)
        R(i,r) = T(i,j) / (U(i) * V(j)) * B(j,r)""",
        "T:zb U:z V:b B:br",
        lambda t, u, v, b: quotient(t, np.outer(u, v)) @ b,
        nonzero="U V",
    ),
    "absent-divisor": Network("R(i,j) = A(i,j) / B(i,j)", "A:zb B:zb", quotient),
    "mixed-types": Network(
        """tensor A : sparse(?, ?) type(i32)
        tensor B : dense(?, ?) type(f32)
        tensor bias : dense(?) type(i64)
        tensor s : dense() type(f32)
        tensor R : dense(?, ?) layout(1,0)
        R(i,r) = s * A(i,j) * B(j,r) - bias(r)""",
        "A:zy B:yb bias:b s:",
        lambda a, b, bias, s: s * a @ b - bias,
    ),
    "wrapping": Network(
        """tensor A : sparse(?, ?) type(i64)
        tensor B : dense(?, ?) type(i64)
        tensor R : dense(?, ?) type(i64)
        W(i,r) = 2147483647 * A(i,j) * B(j,r)
        R(i,r) = 2147483629 * W(i,r) * B(i,r)""",
        "A:zz B:zy",
        lambda a, b: 2147483629 * (2147483647 * a @ b) * b,
        "int64",
    ),
    "hermitian": Network(
        """tensor A : sparse(~100000, ~1000) nnz(10000000) type(c64)
        tensor X : dense(?, 5) type(c64)
        tensor R : dense(?, 5) type(c64)
        R(i,r) = conj(A(i,j)) * conj(X(j,r))""",
        "A:zb X:br",
        lambda a, x: (a @ x).conj(),
        "complex64",
    ),
    "four-index": Network(
        """tensor I : sparse(~900, ~300, ~300) nnz(3000000)
        tensor C : sparse(~300, ~60) nnz(4000)
        tensor P : sparse(~300, ~300) nnz(20000)
        tensor L : sparse(~900, ~60) nnz(9000)
        E(K,i,a) = I(K,μ,ν) * C(μ,i) * P(ν,a) * L(K,i)""",
        "I:yzz C:zj P:zb L:yj",
        "kmn,mi,na,ki->kia",
    ),
    "max-plus": Network(
        """semiring max_plus
        tensor A : sparse(?, ?) type(i32)
        tensor B : dense(?, 19) type(i32)
        tensor R : dense(?, 19) type(i32)
        R(i,r) = A(i,j) * B(j,r)""",
        "A:zb B:br",
        "ij,jr->ir",
        "int32",
    ),
    "max-times": Network(
        """semiring max_times
        tensor A : sparse(~100000, ~1000) nnz(10000000) layout(0,1)
        tensor x : dense(?)
        tensor y : dense(?)
        y(i) = A(i,j) * x(j)""",
        "A:bl x:l",
        "ij,j->i",
    ),
    "max-min": Network(
        """semiring max_min
        tensor M : sparse(~100000, ~100000) nnz(1000000) type(f32)
        tensor U : dense(?, ~64) type(f32)
        tensor V : dense(?, ~64) type(f32)
        tensor R : sparse(?, ?) type(f32)
        R(i,j) = M(i,j) * U(i,r) * V(j,r)""",
        "M:yj U:yz V:jz",
        "ij,ir,jr->ij",
        "float32",
    ),
    "or-and": Network(
        """semiring or_and
        tensor A : sparse(~100000, ~1000) nnz(1000000) type(i32) layout(0,1)
        tensor B : dense(?, ~40) type(i32)
        tensor R : dense(?, ~40) type(i32)
        R(j,r) = A(i,j) * B(i,r)""",
        "A:jz B:jb",
        "ij,ir->jr",
        "int32",
    ),
}

# These are dumped after other lists of passes. Those in a lower dialect reach steps that the planner seldom chooses.
LISTED = {
    "plain-intersections": Network(
        """dialect cin
        tensor A : sparse(?, ?) levels(compressed,compressed)
        tensor B : sparse(?, ?) levels(compressed,compressed) index(i64)
        tensor c : sparse(?)
        tensor R : sparse(?, ?) levels(compressed,compressed)
        tensor W : dense()
        forall(i, forall(j, where(R(i,j) = W() * c(j), W() = A(i,j) * B(i,j))))""",
        "A:zl B:zl c:l",
        "ij,ij,j->ij",
        passes="--lower-taco",
    ),
    "galloping": Network(
        """dialect cin
        tensor A : sparse(?, ?)
        tensor B : sparse(?, ?) index(i64)
        tensor c : sparse(?)
        tensor W : dense()
        tensor R : dense(?)
        forall(i, forall(j, where(R(i) += W() * c(j), W() = A(i,j) * B(i,j))))""",
        "A:bm B:bm c:m",
        "ij,ij,j->i",
        passes="--gallop",
    ),
    "unions": Network(
        """tensor A : sparse(?, ?, ?) levels(compressed,compressed,compressed)
        tensor B : sparse(?, ?, ?) levels(compressed,dense,compressed) index(i64)
        tensor C : sparse(?, ?) levels(compressed,compressed)
        tensor M : sparse(?, ?, ?) levels(dense,compressed,compressed)
        R(i,j,k) = (A(i,j,k) - B(i,j,k) + C(i,j)) * M(i,j,k)""",
        "A:zyb B:zyb C:zy M:zyb",
        lambda a, b, c, m: (a - b + c[..., None]) * m,
        passes="--binarize --solve-fusion --parallelize",
    ),
    "paper": Network(
        "R(i,j,k) = A(i,p,q) * B(j,p,r) * C(k,q,r) * D(j,k,r)",
        "A:ijn B:yjr C:knr D:ykr",
        "ipq,jpr,kqr,jkr->ijk",
        passes="--binarize --solve-fusion --lower-taco",
    ),
    "unfused": Network(
        "R(i,l) = A(i,j) * B(j,k) * C(k,l)",
        "A:zb B:by C:yl",
        "ij,jk,kl->il",
        passes="--binarize --solve-fusion=objective=unfused --optimize --poll-signals",
    ),
    "nary": Network(
        """tensor B : dense(?, ?)
        tensor C : dense(?, ?)
        tensor R : dense(?, ?)
        R(i,r) = T(i,j,k) * B(j,r) * C(k,r)""",
        "T:yjz B:jb C:zb",
        "ijk,jr,kr->ir",
        passes="--solve-fusion=objective=nary --optimize --poll-signals",
    ),
    "widened": Network(
        """tensor A : sparse(~2, ~1000000) type(f32) nnz(2000000)
        tensor B : dense(?, 1) type(f32)
        tensor R : dense(?, 1) type(f32)
        R(i,r) = A(i,j) * B(j,r)""",
        "A:km B:mr",
        "ij,jr->ir",
        passes="-O --widen-sums --poll-signals",
    ),
    "diagonal": Network(
        """dialect cin
        tensor T : sparse(?, ?, ?) levels(compressed,compressed,compressed) index(i64)
        tensor A : sparse(?, ?)
        tensor R : sparse(?) levels(compressed)
        forall(i, forall(j, R(i) += T(i,i,j) * A(j,i)))""",
        "T:zzy A:yz",
        "iij,ji->i",
        passes="--parallelize",
    ),
    "dense-under-compressed": Network(
        """dialect cin
        tensor T : sparse(?, ?, ?) levels(compressed,compressed,dense)
        tensor B : sparse(?, ?) levels(dense,dense)
        tensor R : sparse(?, ?, ?) levels(compressed,compressed,dense)
        forall(i, forall(j, forall(r, R(i,j,r) = T(i,j,r) * B(j,r))))""",
        "T:yjz B:jz",
        "ijr,jr->ijr",
        passes="--optimize",
    ),
    "marked-rows": Network(
        """dialect cin
        tensor T : sparse(?, ?, ?)
        tensor C : dense(?, ?)
        tensor R : sparse(?, ?, ?) levels(compressed,compressed,dense) workspace(marked,dense)
        forall(i, forall(k, forall(j, forall(r, R(i,j,r) += T(i,k,j) * C(k,r)))))""",
        "T:yjl C:jz",
        "ikj,kr->ijr",
        passes="--optimize",
    ),
    "marked-rows-compressed": Network(
        """dialect cin
        tensor T : sparse(?, ?, ?) type(f32)
        tensor C : sparse(?, ?) type(f32)
        tensor R : sparse(?, ?, ?) type(f32) levels(compressed,compressed,compressed) workspace(marked,dense)
        forall(i, forall(k, forall(j, forall(r, R(i,j,r) += T(i,k,j) * C(k,r)))))""",
        "T:jky C:kl",
        "ikj,kr->ijr",
        "float32",
        passes="--optimize",
    ),
    "marked-matrix": Network(
        """dialect cin
        tensor A : sparse(?, ?) type(i32)
        tensor B : sparse(?, ?) type(i32)
        tensor R : sparse(?, ?) type(i32) levels(compressed,compressed) workspace(marked,marked)
        forall(k, forall(i, forall(j, R(i,j) += A(k,i) * B(k,j))))""",
        "A:nq B:nq",
        "ki,kj->ij",
        "int32",
        passes="--parallelize",
    ),
    "hashed-rows": Network(
        """dialect cin
        tensor A : sparse(?, ?) type(f32)
        tensor B : sparse(?, ?) type(f32)
        tensor R : sparse(?, ?) type(f32) levels(compressed,dense) workspace(hashed,dense)
        forall(k, forall(i, forall(r, R(i,r) += A(k,i) * B(k,r))))""",
        "A:jl B:jy",
        "ki,kr->ir",
        "float32",
        passes="--lower-taco",
    ),
    "integer-infinities": Network(
        """dialect cin
        semiring min_plus
        tensor A : sparse(?, ?) type(i64)
        tensor B : dense(?, ?) type(i32)
        tensor R : dense(?, ?) type(i64)
        forall(i, forall(j, forall(r, R(i,r) += A(i,j) * B(j,r))))""",
        "A:bj B:jz",
        "ij,jr->ir",
        "int64",
        passes="--optimize",
    ),
    "hashed-rows-in-a-semiring": Network(
        """dialect cin
        semiring min_max
        tensor A : sparse(?, ?) type(i64)
        tensor B : dense(?, 11) type(i64)
        tensor R : sparse(?, 11) type(i64) levels(compressed,dense) workspace(hashed,dense)
        forall(k, forall(i, forall(r, R(i,r) += A(k,i) * B(k,r))))""",
        "A:jm B:jr",
        "ki,kr->ir",
        "int64",
        passes="--optimize",
    ),
    "hashed-and-screened": Network(
        """dialect cin
        tensor A : sparse(?, ?)
        tensor B : sparse(?, ?)
        tensor R : sparse(?, ?) index(i64) threshold(4) levels(compressed,compressed) workspace(hashed)
        forall(i, forall(k, forall(j, R(i,j) += A(i,k) * B(k,j))))""",
        "A:bj B:jm",
        lambda a, b: screened(a @ b, 4),
        passes="--optimize",
    ),
    "compressed-and-screened": Network(
        """dialect cin
        tensor A : sparse(?, ?) type(f32)
        tensor B : dense(?, ?) type(f32)
        tensor R : sparse(?, ?) type(f32) threshold(4) levels(compressed,compressed) workspace(dense)
        forall(i, forall(k, forall(j, R(i,j) += A(i,k) * B(k,j))))""",
        "A:bj B:jl",
        lambda a, b: screened(a @ b, 4),
        "float32",
        passes="--optimize",
    ),
    "compressed-by-vectors": Network(
        """dialect cin
        tensor A : sparse(?, ?)
        tensor B : sparse(?, ?)
        tensor R : sparse(?, ?) nnz(10) levels(compressed,compressed) workspace(dense)
        forall(i, forall(k, forall(j, R(i,j) += A(i,k) * B(k,j))))""",
        "A:bj B:jm",
        "ik,kj->ij",
        passes="--vectorize-flush",
    ),
    "compressed-in-a-semiring": Network(
        """dialect cin
        semiring max_plus
        tensor A : sparse(?, ?)
        tensor B : sparse(?, ?)
        tensor R : sparse(?, ?) levels(compressed,compressed) workspace(dense,dense)
        forall(k, forall(i, forall(j, R(i,j) += A(k,i) * B(k,j))))""",
        "A:jz B:jb",
        "ki,kj->ij",
        passes="--parallelize=least-work=0",
    ),
    "batch-of-inputs": Network(
        """dialect cin
        tensor A : dense(?, 2, 5) type(i32)
        tensor B : dense(?, 3) type(i32)
        tensor R : dense(2, 5, 3) type(i32)
        forall(k, forall(x, forall(y, forall(z, R(x,y,z) += A(k,x,y) * B(k,z)))))""",
        "A:mny B:mz",
        "kxy,kz->xyz",
        "int32",
        passes="--fix-extents --parallelize --batch-fibers",
    ),
    "batch-in-a-semiring": Network(
        """dialect cin
        semiring min_plus
        tensor T : sparse(?, ?, ?)
        tensor B : dense(?, 9)
        tensor C : dense(?, 10)
        tensor W : dense(10)
        tensor R : dense(?, 10, 9)
        forall(i, forall(j, where(
          forall(z, forall(y, R(i,z,y) += W(z) * B(j,y))),
          forall(k, forall(z, W(z) += T(i,j,k) * C(k,z))))))""",
        "T:iln B:ly C:nz",
        "ijk,jy,kz->izy",
        passes="--fix-extents --batch-fibers",
    ),
    "batch-into-a-sparse-result": Network(
        """dialect cin
        tensor T : sparse(?, ?, ?) levels(compressed,compressed,compressed)
        tensor B : dense(?, 3)
        tensor C : dense(?, 300)
        tensor W : dense(300)
        tensor R : sparse(?, 3, 300) levels(compressed,dense,dense)
        forall(i, forall(j, where(
          forall(y, forall(z, R(i,y,z) += W(z) * B(j,y))),
          forall(k, forall(z, W(z) += T(i,j,k) * C(k,z))))))""",
        "T:iln B:ly C:nz",
        "ijk,jy,kz->iyz",
        passes="--optimize",
    ),
    "long-rows": Network(
        """dialect cin
        tensor U : dense(?, 601)
        tensor V : dense(?, 601)
        tensor W : dense()
        tensor R : dense(?, 601)
        forall(i, forall(j, where(
          forall(s, R(i,s) += W() * V(j,s)),
          forall(r, W() += U(i,r) * V(j,r)))))""",
        "U:ir V:jr",
        lambda u, v: u @ v.T @ v,
        passes="--fix-extents --vectorize --write-once",
    ),
    "probed-workspace": Network(
        """dialect cin
        tensor A : sparse(?, ?)
        tensor B : sparse(?, ~1000)
        tensor C : sparse(?, ~1000)
        tensor W : sparse(~1000) levels(compressed) workspace(marked)
        tensor R : dense(?, ?)
        forall(i, where(
          forall(l, forall(k, R(i,l) += W(k) * C(l,k))),
          forall(j, forall(k, W(k) += A(i,j) * B(j,k)))))""",
        "A:zn B:nm C:ym",
        "ij,jk,lk->il",
        passes="--parallelize --probe-fibers --prefetch",
    ),
    "mirror-of-three-levels": Network(
        """dialect cin
        machine cache(4096)
        tensor T : sparse(?, ?, ~1000) levels(compressed,compressed,compressed) index(i64)
        tensor U : dense(?, 9)
        tensor V : dense(~1000, 9)
        tensor W : dense()
        tensor R : sparse(?, ?, ?) levels(compressed,compressed,compressed)
        forall(i, forall(j, forall(k, where(
          R(i,j,k) = W() * pattern(T(i,j,k)),
          forall(r, W() += U(j,r) * V(k,r))))))""",
        "T:yjl U:jr V:lr",
        "ijk,jr,kr->ijk",
        patterns="T",
        passes="--fix-extents --mirror-pattern --window-fibers --poll-signals",
    ),
    "far-values-and-rows": Network(
        """dialect cin
        tensor T : sparse(?, ?, ?)
        tensor x : dense(~1000000)
        tensor B : dense(?, ?, 2)
        tensor W : dense()
        tensor R : dense(?, 2)
        forall(i, forall(j, where(
          forall(r, R(i,r) += W() * B(i,j,r)),
          forall(k, W() += T(i,j,k) * x(k)))))""",
        "T:nly x:y B:nlr",
        "ijk,k,ijr->ir",
        passes="--fix-extents --vectorize --prefetch",
    ),
    "shared-turns": Network(
        """dialect cin
        tensor T : sparse(3, ?, ?) levels(dense,compressed,compressed)
        tensor x : sparse(?)
        tensor R : sparse(3, ?) levels(compressed,compressed)
        forall(i, forall(j, forall(k, R(i,j) += T(i,j,k) * x(k))))""",
        "T:ilz x:z",
        "ijk,k->ij",
        passes="--parallelize",
    ),
    "empty-range": Network(
        """tensor A : dense(?, 0)
        tensor x : dense(0)
        tensor b : sparse(?)
        tensor y : dense(?)
        y(i) = A(i,j) * x(j) + b(i)""",
        "A:zj x:j b:z",
        lambda a, x, b: a @ x + b,
        passes="-O",
    ),
}

# These were written as loops, and printed back. No pass makes them.
WRITTEN = {
    "written-merges": Network(
        """dialect loop
        tensor a : sparse(?)
        tensor b : sparse(?)
        tensor c : sparse(?)
        tensor R : dense(?)
        clear R[]
        parallel R[] sum limit 4 {
          for i in a[i] & b[i] gallop split by a[i] {
            R[i] += a[i] * b[i]
          }
        }
        parallel R[] disjoint {
          for i in * | a[i] split {
            find c[i]
            if a[i] & c[i] {
              R[i] += 8 * a[i] * c[i]
            }
          }
        }
        parallel R[] disjoint {
          for i in c[i] unroll split by c[i] {
            R[i] += 0.25 * c[i]
          }
        }""",
        "a:m b:m c:m",
        lambda a, b, c: a * b + 8 * a * c + 0.25 * c,
    ),
    "written-window": Network(
        """dialect loop
        tensor A : sparse(?, ?)
        tensor x : dense(?)
        tensor R : dense(?)
        clear R[]
        window j of 16 {
          for i {
            for j in A[i,j] {
              R[i] += A[i,j] * x[j]
            }
          }
        }""",
        "A:zl x:l",
        "ij,j->i",
    ),
}

NETWORKS = STAGED | {name: each._replace(passes="-O") for name, each in OPTIMIZED.items()} | LISTED | WRITTEN
