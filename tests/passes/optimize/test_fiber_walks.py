"""The loops that keep a table of positions from one fiber to the next: probes and windows."""

import subprocess

import numpy as np
import oracle
import pytest
from sample_kernels import COMPILERS, STRICT, emitted, kernel, lowered


@pytest.mark.parametrize("threads", [1, 3])
def test_a_probe_gallops_through_a_hub(threads):
    """Rows of every length meet, so a table holds stale positions, and some fibers are searched and others walked."""
    module, rng = kernel("probed, into a dense block"), np.random.default_rng(0)
    assert " probe {" in str(module)
    fullness = rng.choice([0, 0.003, 0.02, 1], (3, 400, 1))
    a, b, mask = oracle.whole_numbers(rng, (3, 400, 400), fullness)
    got = oracle.run(module, {"A": a, "B": b, "M": mask}, (400, 400), threads)
    oracle.assert_matches(got, (a @ b) * mask)


@pytest.mark.parametrize("threads", [1, 3])
def test_a_probe_forgets_what_a_workspace_held_before(threads):
    """Each row of the workspace starts at position 0, and many have the length of the one before."""
    module, rng = kernel("probed workspace"), np.random.default_rng(0)
    assert "in W[k] & C[l,k] probe {" in str(module)
    a, b = np.eye(300)[rng.permutation(300)], np.eye(300)[rng.permutation(300)] + np.eye(300)
    a[::7] = oracle.whole_numbers(rng, a[::7].shape)
    c, mask = oracle.whole_numbers(rng, (2, 300, 300), rng.choice([0, 0.02, 1], (2, 300, 1)))
    got = oracle.run(module, {"A": a, "B": b, "C": c, "M": mask}, (300, 300), threads)
    oracle.assert_matches(got, (a @ b @ c.T) * mask)


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("root", ["dense", "compressed"])
@pytest.mark.parametrize("modes", ["i", "hi"])
def test_windows_visit_every_entry_once(modes, root, threads):
    """Fibers are empty, short or full, and the last window is cut short."""
    indices, unknown, levels = ",".join(modes), "?, " * len(modes), ",compressed" * len(modes)
    module = lowered(f"""dialect cin
        machine cache(4096)
        tensor M : sparse({unknown}~500) levels({root}{levels})
        tensor A : dense(?, 8)
        tensor B : dense(~500, 8)
        tensor W : dense()
        tensor R : sparse({unknown}~500) levels(compressed{levels})
        {"".join(f"forall({index}, " for index in modes)}forall(j, where(
          R({indices},j) = W() * M({indices},j), forall(k, W() += A(i,k) * B(j,k)))){")" * len(modes)}""")
    assert "window j of 38 {" in str(module)
    rng, shape = np.random.default_rng(0), (3, 70, 401)[-len(modes) - 1 :]
    m = oracle.whole_numbers(rng, shape, rng.choice([0, 0.01, 1], (*shape[:-1], 1)))
    a, b = oracle.whole_numbers(rng, (70, 8), 1), oracle.whole_numbers(rng, (401, 8), 1)
    oracle.assert_matches(oracle.run(module, {"M": m, "A": a, "B": b}, shape, threads), m * (a @ b.T))
    for compiler in COMPILERS:
        subprocess.run([compiler, *STRICT, "-fsyntax-only", "-xc", "-"], input=emitted(module), text=True, check=True)
