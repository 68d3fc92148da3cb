"""Every pass, and the two pipelines that are made of them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from const.passes.binarize import Binarize
from const.passes.build_cin import BuildCin
from const.passes.check_binarization import CheckBinarization
from const.passes.emit_c import EmitC
from const.passes.emit_dot import EmitDot
from const.passes.emit_taco import EmitTaco
from const.passes.lower_taco import LowerTaco
from const.passes.manager import Pass
from const.passes.optimize.batch_fibers import BatchFibers
from const.passes.optimize.fix_extents import FixExtents
from const.passes.optimize.gallop import Gallop
from const.passes.optimize.hoist_factors import HoistFactors
from const.passes.optimize.keep_in_registers import KeepInRegisters
from const.passes.optimize.parallelize import Parallelize
from const.passes.optimize.prefetch import PrefetchRows
from const.passes.optimize.promote_accumulators import PromoteAccumulators
from const.passes.optimize.unroll_fibers import UnrollFibers
from const.passes.optimize.vectorize import Vectorize
from const.passes.optimize.vectorize_flush import VectorizeFlush
from const.passes.optimize.write_once import WriteOnce
from const.passes.solve_fusion import SolveFusion

LOOP_PASSES = (
    FixExtents,
    Parallelize,
    BatchFibers,
    Vectorize,
    VectorizeFlush,
    KeepInRegisters,
    PromoteAccumulators,
    WriteOnce,
    HoistFactors,
    PrefetchRows,
    UnrollFibers,
    Gallop,
)


@dataclass(frozen=True)
class Optimize(Pass):
    """Run every loop pass."""

    name, source, target = "optimize", "loop", "loop"

    def expand(self) -> Sequence[Pass]:
        return [each() for each in LOOP_PASSES]


PASSES = (
    Binarize,
    CheckBinarization,
    SolveFusion,
    BuildCin,
    LowerTaco,
    Optimize,
    *LOOP_PASSES,
    EmitC,
    EmitTaco,
    EmitDot,
)


def whole(dialect: str = "tn", objective: str = "time") -> list[Pass]:
    """What -O runs on a module of this dialect."""
    planning = [] if objective == "nary" else [Binarize()]
    return [*([*planning, SolveFusion(objective)] if dialect == "tn" else []), Optimize()]
