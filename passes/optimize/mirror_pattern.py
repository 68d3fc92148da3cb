from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial, reduce

from const.dialects.conditions import TRUE
from const.dialects.loop import Append, Block, Clear, Compress, For, LoopKernel, Mirror, refs_of, rewrite, walk
from const.dialects.loop_scope import can_mirror
from const.dialects.notation import Declaration, Ref
from const.passes.manager import Remark
from const.passes.optimize.base import LoopPass, substitute


@dataclass(frozen=True)
class MirrorPattern(LoopPass):
    """Where a result has an entry for each of an input's, copy that pattern at once and write values in place."""

    name, idle = "mirror-pattern", "no result is sparse"

    def run(self, module: LoopKernel, remark: Remark) -> LoopKernel:
        return reduce(partial(_mirrored, remark), module.results, module)


def _mirrored(remark: Remark, kernel: LoopKernel, result: Declaration) -> LoopKernel:
    shaping = (step for step in walk(kernel.body) if isinstance(step, Clear | Append | Compress))
    match [step for step in shaping if refs_of(step)[0].tensor == result.name]:
        case [Clear() as clear, Append(target) as append] if clear in kernel.body:
            loops = _around(append, kernel.body)
            source = loops[-1].domain if loops else None
            if isinstance(source, Ref) and can_mirror(kernel, target, source) and _walk(kernel, loops, source):
                remark(f"'{result.name}' copies the pattern of '{source.tensor}', and is written in place", append.at)
                body = rewrite(kernel.body, substitute(clear, Mirror(target, source, at=append.at)))
                declared = tuple(replace(t, nnz=None) if t.name == result.name else t for t in kernel.declared)
                return replace(kernel, declared=declared, body=rewrite(body, lambda step: [step] * (step != append)))
    if result.depth:
        remark(f"'{result.name}' is appended to, since its loops do not visit just the entries of one input", result.at)
    return kernel


def _around(append: Append, block: Block) -> list[For]:
    """The loops around it, outermost first, or none if anything else is around it too."""
    for loop in (step for step in block if isinstance(step, For)):
        if (inner := _around(append, loop.body)) or append in loop.body:
            return [loop, *inner]
    return []


def _walk(kernel: LoopKernel, loops: list[For], source: Ref) -> bool:
    """Whether the loops visit every entry of the source, and nothing else."""
    levels = kernel.tensors[source.tensor].formats
    wanted = [(i, TRUE if levels[n].full else source.prefix(n + 1)) for n, i in enumerate(source.indices)]
    return [(loop.index, loop.domain) for loop in loops] == wanted
