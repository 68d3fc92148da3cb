"""Kernels that between them reach every kind of loop, and the means to lower and compile them."""

import shutil
from functools import cache

import pytest

from const.dialects.parser import parse
from const.passes import manager

COMPILERS = [name for name in ("gcc", "clang") if shutil.which(name)]
STRICT = ["-Wall", "-Wextra", "-Werror"]

# Concrete index notation, so that no change of plan changes which code these reach. Each comes with its einsum.
KERNELS = {
    "batched": (
        "ijk,jy,kz->iyz",
        """tensor T : sparse(?, ?, ?)
        tensor B : dense(?, 11)
        tensor C : dense(?, 19)
        tensor W : dense(19)
        tensor R : dense(?, 11, 19)
        forall(i, forall(j, where(
          forall(y, forall(z, R(i,y,z) += W(z) * B(j,y))),
          forall(k, forall(z, W(z) += T(i,j,k) * C(k,z))))))""",
    ),
    "vector sum": (
        "ij,ik,jk->ij",
        """tensor M : sparse(?, ?) type(f32)
        tensor A : dense(?, ?) type(f32)
        tensor B : dense(?, ?) type(f32)
        tensor W : dense()
        tensor R : sparse(?, ?) type(f32) levels(compressed,compressed)
        forall(i, forall(j, where(R(i,j) = W() * M(i,j), forall(k, W() += A(i,k) * B(j,k)))))""",
    ),
    "vector flush": (
        "ik,kj->ij",
        """tensor A : sparse(?, ?)
        tensor B : dense(?, 37)
        tensor R : sparse(?, 37) levels(compressed,compressed) workspace(dense)
        forall(i, forall(k, forall(j, R(i,j) += A(i,k) * B(k,j))))""",
    ),
    "vector flush of singles": (
        "ik,kj->ij",
        """tensor A : sparse(?, ?) type(f32)
        tensor B : dense(?, 83) type(f32)
        tensor R : sparse(?, 83) type(f32) levels(compressed,compressed) workspace(dense)
        forall(i, forall(k, forall(j, R(i,j) += A(i,k) * B(k,j))))""",
    ),
    "summed copies": (
        "ki,kr->ir",
        """tensor A : sparse(?, ?) type(i32)
        tensor B : dense(?, 21) type(i32)
        tensor R : dense(?, 21) type(i32)
        forall(k, forall(i, forall(r, R(i,r) += A(k,i) * B(k,r))))""",
    ),
    "marked": (
        "ik,kj->ij",
        """tensor A : sparse(?, ?) type(c128)
        tensor B : sparse(?, ?) type(c128) levels(compressed,compressed)
        tensor R : sparse(?, ?) type(c128) levels(compressed,compressed) workspace(marked)
        forall(i, forall(k, forall(j, R(i,j) += A(i,k) * B(k,j))))""",
    ),
    "listed": (
        "ik,kj->ij",
        """tensor A : sparse(?, ?)
        tensor B : sparse(?, ?)
        tensor R : sparse(?, ?) levels(compressed,compressed) workspace(listed)
        forall(i, forall(k, forall(j, R(i,j) += A(i,k) * B(k,j))))""",
    ),
    "jammed": (
        "ik,kr->ir",
        """tensor A : sparse(~1000, ~1000) nnz(100000)
        tensor B : dense(~1000, 133)
        tensor R : dense(~1000, 133)
        forall(i, forall(k, forall(r, R(i,r) += A(i,k) * B(k,r))))""",
    ),
    "probed, into a dense block": (
        "ij,jk,ik->ik",
        """tensor A : sparse(?, ~100)
        tensor B : sparse(~100, ~100) index(i64)
        tensor M : sparse(?, ~100)
        tensor W : dense()
        tensor R : sparse(?, ~100) levels(compressed,compressed) workspace(dense,dense)
        forall(i, forall(j, forall(k, where(R(i,k) += W() * M(i,k), W() = A(i,j) * B(j,k)))))""",
    ),
    "probed workspace": (
        "ij,jk,lk,il->il",
        """tensor A : sparse(?, ~100)
        tensor B : sparse(~100, ~100)
        tensor C : sparse(~100, ~100)
        tensor M : sparse(?, ~100)
        tensor W : sparse(~100) levels(compressed) workspace(marked)
        tensor V : dense()
        tensor R : dense(?, ~100)
        forall(i, where(
          forall(l, where(R(i,l) = V() * M(i,l), forall(k, V() += W(k) * C(l,k)))),
          forall(j, forall(k, W(k) += A(i,j) * B(j,k)))))""",
    ),
    "mirrored vector": (
        "i,i->i",
        """tensor a : sparse(?) index(i64)
        tensor x : dense(?)
        tensor R : sparse(?) levels(compressed)
        forall(i, R(i) = a(i) * x(i))""",
    ),
    "hashed": (
        "ki,kj->ij",
        """tensor A : sparse(?, ?) index(i64) levels(compressed,compressed)
        tensor B : sparse(?, ?) levels(compressed,compressed)
        tensor R : sparse(?, ?) levels(compressed,compressed) workspace(hashed,hashed)
        forall(k, forall(i, forall(j, R(i,j) += A(k,i) * B(k,j))))""",
    ),
}


def lowered(text, pipeline="optimize"):
    return manager.run(manager.parse_pipeline(pipeline), parse(text), pytest.fail)


def emitted(module, options=""):
    return manager.run([manager.create("emit-c", options)], module, pytest.fail)


@cache
def kernel(name, pipeline="optimize"):
    return lowered(f"dialect cin\n{KERNELS[name][1]}", pipeline)
