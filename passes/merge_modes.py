"""tn to tn: makes one index of those that only ever occur together.

Each level of a sparse tensor costs a loop, whose end is a missed branch. Two levels that nothing tells apart are better
as one, with longer fibers. For a dense tensor that is a mere reshaping.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace

from const.dialects.diagnostics import duration
from const.dialects.extents import Mode
from const.dialects.notation import Assign, Declaration, Extent, Ref, listed, with_operands
from const.dialects.tn import Network
from const.passes.check_binarization import CheckBinarization
from const.passes.manager import QUIET, Pass, Remark
from const.passes.planning.forest import forest, with_global_names
from const.passes.planning.search import Bounds, cheapest

GAIN = 1.1  # how much faster the estimate must be
ROUNDING = 1.25  # how far an extent may exceed its hint. A merged one must still fit 31 bits.
SLIGHT = 8  # entries of the sparse input for each cell of a dense one, from which transposing that costs little

Group = tuple[str, ...]  # indices, from the one that varies slowest. The merged index has the name of the first.


@dataclass(frozen=True)
class MergeModes(Pass):
    """Merge the modes of a sparse input that are only walked together, and the same modes of every other tensor."""

    name, source, target = "merge-modes", "tn", "tn"
    switches, idle = "+-", "no two indices of a sparse input lie in just the same tensors"
    always: bool = False  # whether even where no gain is estimated

    def run(self, module: Network, remark: Remark) -> Network:
        CheckBinarization().run(module, QUIET)
        if not (found := groups(network := with_global_names(module), remark)):
            return module
        merged, what = _merged(network, found), listed((listed(group, " and ") for group in found.values()), "; ")
        if self.always or module.settings.forces(self.name):
            remark(f"{what} are one index, as was asked")
            return merged
        if module.is_slight:
            remark(f"{what} stay apart, since the operands are too small for it to matter")
            return module
        after, before = _time(merged), _time(module)
        verdict = "are one index" if (pays := GAIN * after < before) else "stay apart"
        remark(f"{what} {verdict}, since merging is estimated at {duration(after)} against {duration(before)}")
        return merged if pays else module


def _time(network: Network) -> float:
    found = cheapest(forest(network), Bounds())
    return found.nanoseconds if found else math.inf


def groups(network: Network, remark: Remark = QUIET) -> dict[str, Group]:
    """The indices that can be merged, by the first of each group. They must have global names."""
    if network.pins_loops and not network.settings.forces(MergeModes.name):
        remark("no modes are merged, since loops are pinned")
        return {}
    holders: dict[str, dict[Ref, None]] = defaultdict(dict)
    for ref in network.refs:
        for index in ref.indices:
            holders[index][ref.plain] = None
    alike: dict[tuple[Ref, ...], list[str]] = defaultdict(list)
    for index, refs in holders.items():
        alike[tuple(refs)].append(index)
    found: dict[str, Group] = {}
    sparse = {tensor.name for tensor in network.inputs if tensor.sparse}
    for holding, indices in alike.items():
        if indices[1:] and any(ref.tensor in sparse for ref in holding):
            if isinstance(group := _group(network, holding, indices), str):
                remark(f"{listed(indices, ' and ')} stay apart, since {group}", holding[0].at)
            else:
                found[group[0]] = group
    return found


def _group(network: Network, refs: tuple[Ref, ...], indices: list[str]) -> Group | str:
    """The indices, which are in just these references, in the order to merge them in, or else why they stay apart."""
    given = {ref: network.tensors[ref.tensor] for ref in refs if ref.tensor not in network.producers}
    sparse = [t for t in given.values() if t.sparse]
    if bound := next((ref for ref in refs if not _is_free(network, ref)), None):
        return (
            f"'{bound.tensor}' must keep its shape: it is pinned, read in two ways, or sparse and not kept with hints"
        )
    extents = {i: network.dimensions[Mode(refs[0].tensor, refs[0].indices.index(i))].extent.size for i in indices}
    if not all(extents.values()) or math.prod(ROUNDING * (size or 0) for size in extents.values()) >= 1 << 31:
        return "their extents are unknown, or too large together"
    entries = max(t.nnz or 0 for t in sparse)
    large = (ref for ref, t in given.items() if not t.sparse and SLIGHT * _cells(t) > entries)
    in_memory = [[ref.indices[m] for m in given[ref].stored or range(len(ref.indices))] for ref in large]
    group = sorted(indices, key=(in_memory[0] if in_memory else list(refs[0].indices)).index)
    is_reshaping = all(each[each.index(group[0]) :][: len(group)] == group for each in in_memory)
    return tuple(group) if is_reshaping else "a large dense operand would have to be transposed"


def _is_free(network: Network, ref: Ref) -> bool:
    """Whether the tensor may take another shape. A sparse one must be packed once for many calls, and have hints."""
    t = network.tensors[ref.tensor]
    is_alone = all(other.plain == ref for other in network.refs if other.tensor == ref.tensor)
    if not is_alone or len({*ref.indices}) < t.order or t.layout or t.levels or t.merged or t.tiles or t.swaps:
        return False
    if t.name in network.producers:
        return not t.sparse if network.is_result(t.name) else t not in network.declared
    return not t.sparse or bool(t.fibers and not t.stored and not t.calls)


def _cells(tensor: Declaration) -> float:
    return math.prod(extent.size or math.inf for extent in tensor.shape)


def _merged(network: Network, groups: Mapping[str, Group]) -> Network:
    gone, refs = {index for group in groups.values() for index in group[1:]}, {r.tensor: r for r in network.refs}

    def ref(old: Ref) -> Ref:
        return replace(old, indices=tuple(index for index in old.indices if index not in gone))

    def statement(s: Assign) -> Assign:
        loops = s.loops and tuple(index for index in s.loops if index not in gone)
        fuses = s.fuses and sum(index not in gone for index in (s.loops or ())[: s.fuses])
        return replace(with_operands(s, ref), target=ref(s.target), loops=loops, fuses=fuses)

    def declaration(t: Declaration) -> Declaration:
        old = refs[t.name]
        parts = [tuple(map(old.indices.index, groups.get(index, (index,)))) for index in ref(old).indices]
        return _with_modes(network, t, parts) if len(parts) < t.order else t

    declared = tuple(declaration(t) for t in dict.fromkeys([*network.inputs, *network.declared, *network.results]))
    return replace(network, declared=declared, statements=tuple(map(statement, network.statements)))


def _with_modes(network: Network, t: Declaration, parts: list[tuple[int, ...]]) -> Declaration:
    """Each of its modes is now made of some of the old ones."""
    place = {old: new for new, own in enumerate(parts) for old in own}

    def extent(own: tuple[int, ...]) -> Extent:
        each = [network.dimensions[Mode(t.name, mode)].extent for mode in own]
        return Extent(math.prod(e.size or 0 for e in each), all(e.exact for e in each)) if own[1:] else each[0]

    whole = ((sorted({place[mode] for mode in modes}), len(modes), count) for modes, count in t.fibers)
    fibers = tuple((tuple(new), count) for new, n, count in whole if sum(len(parts[mode]) for mode in new) == n)
    heaviest = t.heaviest and tuple(min(t.heaviest[mode] for mode in own) for own in parts)
    stored = t.stored and tuple(dict.fromkeys(place[mode] for mode in t.stored))
    figures = replace(t, fibers=fibers, heaviest=heaviest, stored=stored, skew=None, square=None, symmetric=None)
    merged = tuple((own, new) for new, own in enumerate(parts))
    measured = t.measured and tuple(math.prod(t.measured[mode] for mode in own) for own in parts)
    figures = replace(figures, measured=measured, fill=(), split=None, even=None)
    return replace(figures, shape=tuple(map(extent, parts)), merged=merged)
