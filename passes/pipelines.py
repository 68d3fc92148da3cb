"""The two pipelines: --optimize, and -O."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from const.passes.binarize import binarizing
from const.passes.manager import Pass, create
from const.passes.mirror_intermediates import MirrorIntermediates
from const.passes.share_loops import ShareLoops
from const.passes.solve_fusion import SolveFusion
from const.passes.sort_fibers import SortFibers
from const.passes.specialize import Specialize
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


def scheduling(objective: str, is_binary: bool = False) -> list[Pass]:
    """The passes that choose the loops. They need only rounded figures."""
    passes = [] if objective == "nary" or is_binary else binarizing(objective == "unfused")
    return [*passes, SolveFusion(objective), *[ShareLoops()] * (objective == "time")]


def storing(objective: str, sorts: bool = False) -> list[Pass]:
    """The passes that follow, once extents have been compiled in. Sorting is for a caller that packs the operands."""
    return [Tile(), MirrorIntermediates(), *[SortFibers()] * sorts] if objective == "time" else []


def planning(dialect: str = "tn", objective: str = "time") -> list[Pass]:
    return [*scheduling(objective), Specialize(), *storing(objective)] if dialect == "tn" else []


def whole(dialect: str = "tn", objective: str = "time") -> list[Pass]:
    """What -O runs on a module of this dialect."""
    return [*planning(dialect, objective), Optimize()]


def for_calls() -> list[Pass]:
    """What Python and const-run make of a schedule."""
    return [Optimize(), *map(create, RUN_TIME_PASSES)]
