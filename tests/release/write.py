"""Wrote files/, dumps/ and pickles/ with the first release, commit f456ce11abbb1b4858fd5eddf35d01715513c259.

To add a sample, install that commit in an environment of its own, and run this script with its Python.
A later commit must never write them: they stand for what users have stored.
"""

import pickle
import subprocess
import sys
from pathlib import Path

import scipy.sparse
from samples import FILES, MTTKRP, NETWORKS, PROTOCOLS, B, C, T, array

import const

HERE = Path(__file__).parent


def opt(text, *flags):
    tool = Path(sys.executable).with_name("const-opt")
    return subprocess.run([tool, *flags], input=text, stdout=subprocess.PIPE, encoding="utf-8", check=True).stdout


def dumps(network):
    passes = {
        "tn": "--binarize",
        "sched": f"--solve-fusion=objective={network.objective}",
        "cin": "--build-cin",
        "loop": "--optimize",
    }
    text = network.text
    for dialect in network.dialects:
        text = opt(text) if text.startswith(f"dialect {dialect}") else opt(text, passes[dialect])
        yield dialect, text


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


if __name__ == "__main__":
    for folder in ("files", "dumps", "pickles"):
        (HERE / folder).mkdir(exist_ok=True)
    for name, (values, sparse) in FILES.items():
        const.write(HERE / "files" / name, const.Tensor(values) if sparse else values)
    for name, network in NETWORKS.items():
        for dialect, text in dumps(network):
            (HERE / "dumps" / f"{name}.{dialect}").write_text(text, "utf-8")
    for name, value in objects():
        for protocol in PROTOCOLS:
            (HERE / "pickles" / f"{name}.{protocol}.pickle").write_bytes(pickle.dumps(value, protocol))
