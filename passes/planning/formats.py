"""Which layouts and level formats of a tensor are worth costing?

A dense level is faster to reach than a compressed one, but takes room for absent entries. Whatever that saves, memory
must follow the entries, so a level is offered as dense only where it is nearly full or small.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator

from const.dialects.levels import COMPRESSED, DENSE
from const.dialects.notation import Declaration, Ref, leading
from const.passes.planning import costs
from const.passes.planning.nests import Order, Storage
from const.passes.planning.sparsity import Sparsity, is_dense

SMALL_CELLS = 1 << 22  # a dense block this large is allowed, however few entries the operands have
EMPTIEST_INPUT, EMPTIEST_WORKSPACE = 24, 200  # cells for each entry, past which even a small block is never dense


def of_input(sparsity: Sparsity, tensor: Declaration, ref: Ref, order: Order, pad: bool) -> Iterator[Storage]:
    """With `pad`, a sparse input's last level, or all of it, may be dense."""
    n = tensor.order
    if not tensor.sparse:
        yield from (Storage(layout, (DENSE,) * n) for layout in dense_layouts(tensor, ref, order))
        return
    layout = tensor.layout or _following(ref, order)
    if tensor.levels is not None or not n:
        yield Storage(layout, tensor.formats)
        return
    indices, support = tuple(ref.indices[mode] for mode in layout), sparsity.of(ref)[0]
    entries, slices = support.count(frozenset(indices)), sparsity.extents[indices[0]]
    # A dense root needs no search, and a compressed one skips the empty slices.
    roots = [DENSE] * (n > 1 and slices <= max(4 * entries, 1024))
    roots += [COMPRESSED] * (not roots or support.count(frozenset(indices[:1])) < slices / 4)
    yield from (Storage(layout, (root, *[COMPRESSED] * (n - 1))) for root in roots)
    # The cells of a dense level are zeros, and neither absent under another semiring nor absent from a pattern.
    pad = pad and not sparsity.network.settings.ring.absent and tensor.name not in sparsity.patterns | sparsity.unpadded
    if not pad or tensor.nnz is None or len(set(indices)) < n or not _are_known(sparsity, indices):
        return
    for sparse in dict.fromkeys([n - 1, 0]):  # the levels that stay as they are
        cells = support.count(frozenset(indices[:sparse])) * sparsity.cells(indices[sparse:])
        if is_dense(entries, cells, min(EMPTIEST_INPUT * entries, SMALL_CELLS)) and (sparse, roots[0]) != (1, DENSE):
            yield Storage(layout, (roots[0], *[COMPRESSED] * n)[:sparse] + (DENSE,) * (n - sparse))


def dense_layouts(tensor: Declaration, ref: Ref, order: Order) -> Iterable[tuple[int, ...]]:
    """As it is, or in the order of the loops."""
    if tensor.layout is not None:
        return [tensor.layout]
    return dict.fromkeys([tensor.stored or tuple(range(tensor.order)), _following(ref, order)])


def _following(ref: Ref, order: Order) -> tuple[int, ...]:
    """The layout whose levels come in the order of the loops."""
    return tuple(sorted(range(len(ref.indices)), key=lambda mode: order.index(ref.indices[mode])))


def repacking(sparsity: Sparsity, tensor: Declaration, ref: Ref, storage: Storage) -> float:
    """The cost of bringing an input from the form that it arrives in."""
    if not tensor.sparse:
        as_it_is = storage.layout == (tensor.layout or tensor.stored or tuple(range(tensor.order)))
        return 0.0 if as_it_is else sparsity.cells(ref.indices) * costs.TRANSPOSE
    if tensor.stored is None or (storage.layout == tensor.stored and storage.levels == tensor.formats):
        return 0.0
    entries = sparsity.of(ref)[0].count(frozenset(ref.indices))
    return entries * (costs.REPACK if storage.layout != tensor.stored else costs.REFORMAT)


def full_levels(sparsity: Sparsity, name: str, indices: Order) -> int:
    """How many of the innermost levels of a computed tensor are dense by nature, since dense operands fill them."""
    network = sparsity.network
    keeps_zeros = network.settings.ring.absent or (not network.settings.padding and name in sparsity.unpadded)
    if network.tensors[name].threshold or (network.is_result(name) and keeps_zeros):
        return 0  # whoever reads its dense levels would take each nonzero cell for an entry, and no other
    restricted = sparsity.computed(name)[1] if sparsity.network.tensors[name].sparse else frozenset()
    return leading(index not in restricted for index in reversed(indices))


def dense_counts(sparsity: Sparsity, name: str, indices: Order, fused: int) -> list[int]:
    """How many of the innermost levels of an intermediate might be stored densely."""
    free, support = len(indices) - fused, sparsity.computed(name)[0]
    full = full_levels(sparsity, name, indices[fused:])

    if name in sparsity.unpadded:
        return [full]

    def pays(dense: int) -> bool:
        entries = support.count(frozenset(indices))
        cells = support.count(frozenset(indices[:-dense])) * sparsity.cells(indices[-dense:])
        spare = min(EMPTIEST_WORKSPACE * entries, SMALL_CELLS * support.count(frozenset(indices[:fused])))
        return _are_known(sparsity, indices[-dense:]) and is_dense(entries, cells, spare)

    return [full, *(dense for dense in dict.fromkeys([full + 1, free]) if full < dense <= free and pays(dense))]


def most_dense(sparsity: Sparsity, name: str, indices: Order) -> int:
    """The dense levels of an intermediate with several uses: all if it is nearly full, and else those that are full."""
    full, entries = full_levels(sparsity, name, indices), sparsity.entries(name)
    may_pad = (
        name not in sparsity.unpadded and not sparsity.network.settings.ring.absent and _are_known(sparsity, indices)
    )
    return (
        len(indices)
        if may_pad and not sparsity.is_mirror(name) and is_dense(entries, sparsity.cells(indices))
        else full
    )


def has_room(sparsity: Sparsity, indices: Order, marked: bool) -> bool:
    """Whether a workspace may have a cell for each coordinate. Of an unknown extent, just one marked level may."""
    if not _are_known(sparsity, indices):
        return marked and len(indices) == 1
    return sparsity.cells(indices) <= min(max(SMALL_CELLS, sparsity.input_entries), 1 << 30)


def _are_known(sparsity: Sparsity, indices: Order) -> bool:
    """Whether room for every coordinate can be counted on. A dense operand has that room already."""
    return all(sparsity.hints[index].size is not None or index not in sparsity.sparse_indices for index in indices)
