"""Does a plan store absent entries as zeros?

That is often the fastest way, and it is right until such a zero meets an infinity or a NaN. So a caller looks for NaN
in the results of a plan that does, and on finding one computes them again under `padding none`.
"""

from __future__ import annotations

from const.dialects import masks
from const.dialects.levels import DENSE
from const.dialects.notation import BLAS, leading
from const.dialects.sched import Schedule
from const.dialects.tn import Network


def matters(network: Network) -> bool:
    """Whether any tensor that can lack entries is multiplied by a value that can be infinite."""
    may_pad = network.settings.padding and network.value_type[0] != "i"
    return may_pad and not masks.partial(network).isdisjoint(masks.exposed(network, network.tensors))


def between_steps(cut: Network) -> bool:
    """Whether a partitioned network hands such a tensor to BLAS, or from one step to another as an array."""
    partial = masks.partial(cut)
    passed = (t for t in cut.declared if t.name in cut.readers and t.name in partial)
    in_blas = (ref.tensor for statement in cut.statements if statement.by == BLAS for ref in statement.operands)
    return any(not (t.sparse and t.order) for t in passed) or not partial.isdisjoint(in_blas)


def in_levels(schedule: Schedule) -> bool:
    """Whether a kernel reads such a tensor from dense levels, other than those that dense operands fill."""

    def has_padding(name: str) -> bool:
        tensor = schedule.tensors[name]
        if name not in schedule.producers:
            return tensor.depth < tensor.order
        dense = leading(level is DENSE for level in reversed(tensor.formats))
        return dense == tensor.order or not restricted[name].isdisjoint(tensor.modes[tensor.order - dense :])

    restricted = _restricted(schedule)
    return any(has_padding(name) for name in masks.partial(schedule) if not schedule.is_result(name))


def _restricted(schedule: Schedule) -> dict[str, set[int]]:
    """The modes of each tensor along which a sparse input can leave gaps, however the tensor is stored."""
    found = {t.name: {*range(t.order)} if t.sparse else set() for t in schedule.inputs}
    for name, statement in schedule.producers.items():
        held = {ref.indices[mode] for group in statement.supports for ref in group for mode in found[ref.tensor]}
        found[name] = {mode for mode, index in enumerate(statement.target.indices) if index in held}
    return found
