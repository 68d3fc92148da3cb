"""The two pipelines: --optimize, and -O."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from const.passes.binarize import binarizing
from const.passes.manager import Pass, create
from const.passes.mirror_intermediates import MirrorIntermediates
from const.passes.share_loops import ShareLoops
from const.passes.solve_fusion import SolveFusion
from const.passes.tile import Tile

LOOP_PASSES = (
    "fix-extents",
    "mirror-pattern",
    "fold-values",
    "parallelize",  # before sums are moved out of the loops that it splits
    "batch-fibers",
    "vectorize",
    "vectorize-flush",
    "keep-in-registers",
    "promote-accumulators",
    "write-once",
    "hoist-factors",
    "hoist-rows",
    "prefetch",
    "unroll-fibers",
    "jam-fibers",
    "gallop",
    "probe-fibers",
    "window-fibers",
)
RUN_TIME_PASSES = ("widen-sums", "check-fibers", "poll-signals")  # they change how the C is called, so -O omits them


@dataclass(frozen=True)
class Optimize(Pass):
    """Run every loop pass."""

    name, source, target = "optimize", "loop", "loop"

    def expand(self) -> Sequence[Pass]:
        return [create(name) for name in LOOP_PASSES]


def planning(dialect: str = "tn", objective: str = "time") -> list[Pass]:
    passes = [] if objective == "nary" else binarizing(objective == "unfused")
    passes += [SolveFusion(objective), *[ShareLoops(), Tile(), MirrorIntermediates()] * (objective == "time")]
    return passes if dialect == "tn" else []


def whole(dialect: str = "tn", objective: str = "time") -> list[Pass]:
    """What -O runs on a module of this dialect."""
    return [*planning(dialect, objective), Optimize()]
