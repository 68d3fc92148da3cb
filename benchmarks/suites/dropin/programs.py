"""What a new user runs, for the `dropin` suite. Each function has a process of its own, and takes const from `root`.

This module must not import const before that is timed.
"""

from __future__ import annotations

import sys
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from benchmarks.data import workloads
from benchmarks.data.synthetic import dense, fibered, uniform
from benchmarks.harness import timing
from benchmarks.harness.cases import Case, against_numpy


def _sampled(subscripts: str, sparse: int, extent: int = 48) -> Case:
    """The first `sparse` operands are 4% full, and the others are dense."""
    shapes = [(extent,) * len(indices) for indices in subscripts.split("->")[0].split(",")]
    operands = [
        uniform(shape, extent ** len(shape) // 25, n) if n < sparse else dense(*shape, seed=n)
        for n, shape in enumerate(shapes)
    ]
    return against_numpy(subscripts, *operands)


_LARGE = (1_200, 1_100, 2_900), 20_000, 1_000_000  # enough work that a first call has to compile
PAPER = {
    "running example": partial(_sampled, "ipq,jpr,kqr,jkr->ijk", 4),
    "MTTKRP": partial(_sampled, "ijk,jr,kr->ir", 1),
    "TTMc": partial(_sampled, "ijk,jy,kz->iyz", 1),
    "DLPNO, 3 indices": partial(_sampled, "Kmn,mi,na->Kia", 3),
    "DLPNO, masked": partial(_sampled, "Kmn,mi,na,Ki->Kia", 4),
    "DLPNO, 4 indices": partial(_sampled, "Kia,Kjb->ijab", 2),
    "MTTKRP, large": lambda: workloads.mttkrp(fibered(*_LARGE), 0),
    "TTMc, large": lambda: workloads.ttmc(fibered(*_LARGE), 0),
}
TINY = {
    "tiny SpMV": lambda: against_numpy("ij,j->i", uniform((8, 8), 20).tocsr(), dense(8)),
    "tiny MTTKRP": lambda: against_numpy("ijk,jr,kr->ir", uniform((8, 8, 8), 40), dense(8, 4), dense(8, 4, seed=1)),
    "tiny SpGEMM": lambda: against_numpy("ij,jk->ik", *[uniform((8, 8), 20).tocsr()] * 2),
}


def _imported(root: str) -> Any:
    sys.path.insert(0, root)
    const = import_module("const")
    if Path(const.__path__[0]).resolve() != Path(root, "const").resolve():
        raise SystemExit(f"error: const was imported from {const.__path__[0]}, not from {root}")
    return const


def first_call(root: str, name: str) -> float:
    """The seconds of `import const` and one call. NumPy and SciPy are imported beforehand."""
    case = (PAPER | TINY)[name]()
    seconds, result = timing.timed(lambda: _imported(root).einsum(case.subscripts, *case.operands))
    case.check(result, f"the first call on {name}")
    return seconds


def warm_calls(root: str) -> dict[str, list[float]]:
    """For each tiny network, the seconds of a call on SciPy's operands, and of one on kept Tensors."""
    const, found = _imported(root), {}
    calls = 200  # timed together, so that the figure is a typical call's and not the luckiest one's
    for name, make in TINY.items():
        case = make()
        tensors = {id(x): const.Tensor(x) for x in case.operands if sp.issparse(x)}
        kept = [tensors.get(id(x), x) for x in case.operands]
        runs = [partial(const.einsum, case.subscripts, *operands) for operands in (case.operands, kept)]
        for result in (run() for run in runs):
            case.check(result.to_scipy() if isinstance(result, const.Tensor) else result, f"a warm call on {name}")
        seconds = timing.interleaved([lambda run=run: [run() for _ in range(calls)] for run in runs], budget=0.3)
        found[name] = [each / calls for each in seconds]
    return found


def mini_batches(root: str, count: int) -> list[float]:
    """The seconds a batch of a first pass over CSR batches times dense weights, of a later pass, and of SciPy's."""
    rng, weights = np.random.default_rng(0), dense(5_000, 32)
    sizes = zip(rng.integers(700, 901, count), rng.uniform(15, 25, count))
    batches = [uniform((rows, len(weights)), int(rows * length), n).tocsr() for n, (rows, length) in enumerate(sizes)]
    ours = partial(_imported(root).einsum, "bf,fh->bh")

    def one_pass(product: Any) -> None:
        for batch in batches:
            product(batch, weights)

    first, _ = timing.timed(partial(one_pass, ours))
    for n, batch in enumerate(batches):
        if not np.allclose(ours(batch, weights), batch @ weights, rtol=1e-9):
            raise SystemExit(f"error: the product of batch {n} is wrong")
    later = timing.interleaved([partial(one_pass, ours), partial(one_pass, lambda a, b: a @ b)], budget=1)
    return [seconds / count for seconds in (first, *later)]


def ccsd(root: str | None, basis: str) -> list[float]:
    """The seconds of the first iteration of PySCF's CCSD for water, those of the best later one, and the energy.

    What PySCF sends to its own einsum goes to CoNST's, or without a `root` to NumPy's, with `optimize=True`.
    """
    from pyscf import gto, lib, scf
    from pyscf.cc.rccsd import RCCSD

    water = gto.M(atom="O 0 0 0; H 0.757 0.587 0; H -0.757 0.587 0", basis=basis, verbose=0)
    solver = RCCSD(scf.RHF(water).run(conv_tol=1e-11))
    integrals = solver.ao2mo()
    amplitudes, seconds = solver.get_init_guess(integrals), []
    lib.einsum = _imported(root).einsum if root else partial(np.einsum, optimize=True)
    for _ in range(10):
        spent, amplitudes = timing.timed(partial(solver.update_amps, *amplitudes, integrals))
        seconds.append(spent)
    return [seconds[0], min(seconds[1:]), float(solver.energy(*amplitudes, integrals))]
