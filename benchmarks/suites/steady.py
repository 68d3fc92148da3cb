"""The scores of a new batch of triples at each step, as a knowledge graph's embedding is trained, against PyTorch.

The figures that are sampled from each batch wander. A step is slow if it takes five times the median, as one that plans
does. Our time includes making the batch's Tensor. It runs in a process of its own, with an empty cache, on one thread.
"""

from __future__ import annotations

import tempfile
from collections.abc import Sequence
from functools import partial
from importlib.util import find_spec
from statistics import median
from typing import Any

import numpy as np

import const
from benchmarks.harness import isolated, report, timing

ENTITIES, RELATIONS, FEATURES = 17_050, 51, 64
SLOW = 5


def measure(steps: int, triples: int) -> dict[str, list[float]]:
    """Each side's seconds for each step."""
    import torch

    torch.set_num_threads(1)
    rng = np.random.default_rng(0)
    entities, relations = rng.random((ENTITIES, FEATURES)), rng.random((RELATIONS, FEATURES))

    def ours(*batch: Any) -> Any:
        shape = triples, ENTITIES, RELATIONS, ENTITIES
        t = const.Tensor((np.ones(triples), (np.arange(triples), *batch)), shape=shape)
        return const.einsum("bhrt,hd,rd,td->b", t, entities, relations, entities, threads=1)

    def theirs(*batch: Any) -> Any:
        h, r, t = (torch.from_numpy(x)[torch.from_numpy(i)] for x, i in zip((entities, relations, entities), batch))
        return (h * r * t).sum(1)

    found = []
    for _ in range(steps):
        heads = rng.integers(ENTITIES, size=triples)
        batch = heads, rng.zipf(1.5, triples) % RELATIONS, rng.zipf(1.2, triples) % ENTITIES
        seconds, scores = zip(*(timing.timed(partial(side, *batch)) for side in (ours, theirs)))
        if not np.allclose(*scores):
            raise SystemExit("error: the two sides' scores differ")
        found.append(seconds)
    return dict(zip(("CoNST", "PyTorch"), map(list, zip(*found))))


def main(argv: Sequence[str]) -> None:
    quick = report.parser(__doc__).parse_args(argv).quick
    if not find_spec("torch"):
        report.note("This suite is skipped: PyTorch is not installed.")
        return
    steps, triples = (10, 4096) if quick else (80, 65_536)
    with tempfile.TemporaryDirectory() as cache:
        found = isolated.call(measure, steps, triples, environment={"CONST_CACHE_DIR": cache})
    rows = (
        [side, sum(t > SLOW * median(times) for t in times), report.ms(median(times)), report.ms(sum(times))]
        for side, times in found.items()
    )
    report.table(f"{steps} steps of {triples:,} triples", ["side", "slow steps", "median, ms", "in all, ms"], rows)
