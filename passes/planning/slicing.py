"""Which indices should be sliced, and into how many parts, for a network to fit in memory?

The choice is greedy, as cotengra's is: it halves the window that shrinks the large tensors most for the time that it
adds. Each index is then tried wider, and without.
"""

from __future__ import annotations

import math
from collections.abc import Collection
from functools import cache

from const.dialects import slices
from const.passes.planning import costs
from const.passes.planning.memory import Amount, MemoryModel, Parts

SLOWER, PATIENCE = 100, 60e9  # Slices may make a run so many times as long, or else take so many nanoseconds.
CANDIDATES = 32  # indices that are tried for one halving
RETRIED = 20_000  # steps times sliced indices, up to which the choice is made again without each index


class Slicing:
    def __init__(self, model: MemoryModel, memory: float) -> None:
        self.model, self.memory, self.is_sliceable = model, memory, cache(self._is_sliceable)
        self.unsliced = sum(costs.STAGE + sum(each.whole for each in step.nanoseconds) for step in model.work)
        self.longest = min(max(SLOWER * self.unsliced, PATIENCE), costs.LONGEST_RUN)

    def nanoseconds(self, parts: Parts) -> float:
        return self.unsliced + self.model.added(parts, lambda step: step.nanoseconds, costs.STAGE)

    def fits(self, parts: Parts) -> bool:
        return self.model.peak(parts) <= self.memory

    def best(self) -> Parts:
        """The fastest that fits. If none does in a bearable time, it is the one that comes nearest."""
        best = self.greedy({}, ())
        for index in list(best) if len(best) * len(self.model.steps) <= RETRIED else ():
            other = self.greedy({i: count for i, count in best.items() if i != index}, [index])
            best = min(best, other, key=lambda p: (max(self.model.peak(p), self.memory), self.nanoseconds(p)))
        return best

    def greedy(self, parts: Parts, barred: Collection[str]) -> Parts:
        """Goes on from some slices, without the `barred` indices."""
        nearest, least = parts, self.model.peak(parts)
        while least > self.memory and (finer := self._halved(parts, barred)):
            if (peak := self.model.peak(parts := finer)) < least:
                nearest, least = parts, peak
        return self._widened(nearest) if least <= self.memory else nearest

    def _halved(self, parts: Parts, barred: Collection[str]) -> Parts | None:
        model, time = self.model, self.nanoseconds(parts)
        sizes = sorted(
            ((model.within(each, parts), each.indices) for each in self._amounts(parts)), key=lambda x: -x[0]
        )
        level = min(self.memory / costs.HELD, sizes[0][0] / 2) if sizes else 0
        large = [(size, indices) for size, indices in sizes if size > level]
        indices = dict.fromkeys(i for _, own in large for i in sorted(own) if self._width(parts, i) > 1)

        def gain(index: str, finer: Parts) -> float:
            factor = self._width(parts, index) / self._width(finer, index)
            shrunk = sum(math.log(min(size / level, factor)) * size**0.5 for size, own in large if index in own)
            return shrunk / (math.log(self.nanoseconds(finer) / time) + 0.01)

        tried = [index for index in indices if index not in barred and self.is_sliceable(index)][:CANDIDATES]
        options = {i: self._with_width(parts, i, (self._width(parts, i) + 1) // 2) for i in tried}
        bearable = [index for index, finer in options.items() if self.nanoseconds(finer) <= self.longest]
        return options[max(bearable, key=lambda index: gain(index, options[index]))] if bearable else None

    def _amounts(self, parts: Parts) -> list[Amount]:
        """All that takes memory. One turn's part of a result does, if that is computed in a loop."""
        steps, around, readers = self.model.steps, self.model.around(parts), self.model.network.readers
        kept = [step for n, step in enumerate(steps) if n in around or step.statements[-1].target.tensor in readers]
        every = [step.stored for step in kept] + [each for step in steps for each in (*step.workspaces, *step.scratch)]
        return [each for each in every if each.whole]

    def _widened(self, parts: Parts) -> Parts:
        for index in list(parts):
            while index in parts:
                wider = self._with_width(parts, index, 2 * self._width(parts, index))
                if not self.fits(wider):
                    break
                parts = wider
        return parts

    def _width(self, parts: Parts, index: str) -> int:
        return slices.width(int(self.model.sparsity.extents[index]), parts.get(index, 1))

    def _with_width(self, parts: Parts, index: str, width: int) -> Parts:
        count = slices.width(int(self.model.sparsity.extents[index]), width)
        return {i: n for i, n in {**parts, index: count}.items() if n > 1}

    def _is_sliceable(self, index: str) -> bool:
        body = [statement for n in self.model.having[index] for statement in self.model.steps[n].statements]
        return self.model.sparsity.hints[index].size is not None and not slices.obstacle(body, index)
