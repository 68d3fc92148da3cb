"""The first call in a process. This module must not import const before it is timed."""

from __future__ import annotations

from importlib import import_module

from benchmarks import synthetic, timing
from benchmarks.cases import against_numpy

EXTENT = 48
NETWORKS = {  # the paper's: the subscripts, and how many of the operands, from the first, are sparse
    "running example": ("ipq,jpr,kqr,jkr->ijk", 4),
    "MTTKRP": ("ijk,jr,kr->ir", 1),
    "TTMc": ("ijk,jy,kz->iyz", 1),
    "DLPNO, 3 indices": ("Kmn,mi,na->Kia", 3),
    "DLPNO, masked": ("Kmn,mi,na,Ki->Kia", 4),
    "DLPNO, 4 indices": ("Kia,Kjb->ijab", 2),
}


def measure(name: str) -> tuple[float, float, float]:
    """The seconds of `import const`, after NumPy and SciPy, of the first call, and of the second."""
    subscripts, sparse = NETWORKS[name]
    shapes = [(EXTENT,) * len(indices) for indices in subscripts.split("->")[0].split(",")]
    operands = [
        synthetic.uniform(shape, EXTENT ** len(shape) // 25, n) if n < sparse else synthetic.dense(*shape, seed=n)
        for n, shape in enumerate(shapes)
    ]
    importing, const = timing.timed(lambda: import_module("const"))
    (first, result), (second, _) = (timing.timed(lambda: const.einsum(subscripts, *operands)) for _ in range(2))
    against_numpy(subscripts, *operands).check(result, f"the first call on {name}")
    return importing, first, second
