"""tn to tn: splits indices into a sparse index of tiles and a dense one within a tile.

Coordinates are renumbered so that a block starts a tile, and the rest of a tile is padded with zeros. Which coordinate
goes where is data, and is settled when the operands are packed. Only the sizes of the tiles are in the network.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from const.dialects import masks, tiles
from const.dialects.diagnostics import Error, duration
from const.dialects.expressions import Pieces
from const.dialects.extents import Mode
from const.dialects.notation import (
    Assign,
    Declaration,
    Extent,
    Ref,
    Term,
    fresh,
    fresh_names,
    listed,
    with_operands,
    within,
)
from const.dialects.operators import QUOTIENT
from const.dialects.operators.selections import WHERE
from const.dialects.programs import with_unread_results
from const.dialects.tn import Network, substituted
from const.passes.manager import Pass, Remark, failed
from const.passes.planning import routes
from const.passes.planning.blocks import work
from const.passes.planning.blocks.sizes import GAIN, Estimates, Sizes

MOST_REFERENCES = 96  # each term takes the C compiler a tenth of a second


@dataclass(frozen=True)
class SplitBlocks(Pass):
    """Give the binary network over tiles, if the hints of its inputs tell of blocks, and tiles are estimated to pay."""

    name, source, target = "split-blocks", "tn", "tn"
    switches, idle = "+-", "no input has a fill(...) that tells of blocks, or the network is split already"
    size: int | None = None  # splits every index by this, whatever the hints and the estimates say
    large_only: bool = False  # leaves alone what is done in about a millisecond with no compiler

    def __post_init__(self) -> None:
        if self.size == 0:
            raise Error("the size of a tile must be at least 1")

    def run(self, module: Network, remark: Remark) -> Network:
        is_forced = tiles.are_pinned(module)
        if not (self.size or is_forced or any(tensor.fill for tensor in module.inputs)) or tiles.is_split(module):
            return module
        if reason := obstacle(module, needs_hints=not self.size):
            (remark.warn if self.size else remark)(f"the network is not split into tiles, since {reason}")
            return module
        estimates = Estimates(binary := binarized(module))
        if self.size:
            remark(f"each index that can be padded is split by {self.size}, as was asked")
            return _split(binary, estimates, estimates.uniform(self.size))
        dense = sum(routes.in_blas(estimates.sparsity, statement) for statement in estimates.network.statements)
        if self.large_only and dense <= routes.SMALL_AND_DENSE and not is_forced:
            remark(f"the network is not split into tiles, since NumPy takes about {duration(dense)} on dense copies")
            return module
        if max((sizes := estimates.best_sizes()).values(), default=1) == 1:
            remark("the network is not split into tiles, since no size above 1 is estimated to repay its padding")
            return module
        on_tiles, on_entries = estimates.on_tiles(sizes), estimates.on_entries
        figures = f"tiles are estimated at {duration(on_tiles)}, and entries at {duration(on_entries)}"
        if not is_forced and on_tiles * GAIN >= on_entries:
            remark(f"the network is not split into tiles, since {figures}")
            return module
        split = _split(binary, estimates, sizes, None if is_forced else estimates.repaying(sizes))
        for t in (t for t in split.inputs if t.tiles):
            remark(f"'{t.name}' has tiles of {listed(t.tiles or (), ' x ')}; {figures}", t.at)
        return split


def binarized(network: Network) -> Network:
    """The binary network whose indices are to be split, with what keeps padding out of its values."""
    return work.binarized(_with_masked_numerators(_with_guards(_with_counted_ranges(with_unread_results(network)))))


def obstacle(network: Network, needs_hints: bool) -> str | None:
    terms = [term for statement in network.statements for term in statement.terms]
    faults = {
        "padding is absent only in the semiring plus_times": not network.settings.ring.is_arithmetic,
        "it allows no padding": not network.settings.padding,
        "its values are integers": network.value_type.startswith("i"),
        "it does more with complex values than add and multiply them": network.is_complex
        and not all(term.is_real_product for term in terms),
        "padding would take part in its reduce(...)": any(
            term.extreme and not tiles.ignores_padding(network, term) for term in terms
        ),
        "it pins loops, layouts or levels": network.pins_loops or any(t.layout or t.levels for t in network.declared),
        "it takes a diagonal": any(len({*ref.indices}) < len(ref.indices) for ref in network.refs),
        "it takes the pattern of a dense tensor": any(
            ref.pattern and not network.tensors[ref.tensor].sparse for ref in network.refs
        ),
        f"it has over {MOST_REFERENCES} references": len(network.refs) > MOST_REFERENCES,
        "an extent is zero or unknown": any(
            d.extent.size == 0 or (needs_hints and d.extent.size is None) for d in network.dimensions.values()
        ),
    }
    return failed(faults)


def _with_counted_ranges(network: Network) -> Network:
    """On tiles, a reduction within patterns leaves an infinity where its range is empty. Their count makes it 0."""
    names, found = fresh_names("W", network.tensors), {}
    for name, statement in network.producers.items():
        term, pieces, kept = statement.terms[0], Pieces(statement, names), statement.target.indices
        if term.extreme and term.needed[0].pattern:
            patterns = Term(term.needed)
            count = pieces.intermediate((index for index in kept if index in patterns.indices), patterns)
            found[name] = pieces.finish(Term((count, pieces.intermediate(kept, term)), 1, WHERE))
    return substituted(network, found).with_inputs_of(network) if found else network


def _with_guards(network: Network) -> Network:
    """A function may be infinite in the padding of its operand. Where a sparse factor is zero, it is then left out."""
    singular, bounds = masks.singular(network), masks.bounding(network)
    names, found = fresh_names("W", network.tensors), {}

    def guarded(term: Term, ref: Ref, pieces: Pieces) -> Ref:
        sparse = (other for other in term.factors if other != ref and masks.of_factors(network, [other], bounds))
        nested = (other for other in sparse if {*ref.indices} <= {*other.indices} or {*other.indices} <= {*ref.indices})
        if not term.is_product or ref.tensor not in singular or bounds[ref.tensor] or not (guard := next(nested, None)):
            return ref
        return pieces.intermediate((where := Term((guard, ref), 1, WHERE)).indices, where)

    for name, statement in network.producers.items() if singular else ():
        pieces = Pieces(statement, names)
        found[name] = pieces.finish(
            *(replace(t, factors=tuple(guarded(t, ref, pieces) for ref in t.factors)) for t in statement.terms)
        )
    return substituted(network, found).with_inputs_of(network) if found else network


def _with_masked_numerators(network: Network) -> Network:
    """A quotient is infinite where its divisor is absent. A later mask drops that entry, but its padding would not.

    So the masks go on the numerator as well.
    """
    needed, names, found = masks.needed(network), fresh_names("W", network.tensors), {}
    for name, statement in network.producers.items():
        term, pieces = statement.terms[0], Pieces(statement, names)
        patterns = [replace(mask, pattern=True) for mask in needed[name] if masks.ANY not in mask.indices]
        if (
            patterns
            and term.operator is QUOTIENT
            and any(network.tensors[ref.tensor].sparse for ref in term.factors if ref not in term.needed)
        ):
            masked = Term((numerator := term.needed[0], *patterns))
            new = pieces.intermediate(masked.indices, masked)
            found[name] = pieces.finish(
                replace(term, factors=tuple(new if r is numerator else r for r in term.factors))
            )
    return substituted(network, found).with_inputs_of(network)


def _split(network: Network, estimates: Estimates, sizes: Sizes, calls: int | None = None) -> Network:
    """The last result is declared with the `calls` that it takes to repay the tiles."""
    padded = estimates.padded(sizes)

    def tile(name: str) -> tuple[int, ...]:
        return tuple(sizes[estimates.network.dimensions[Mode(name, m)]] for m in range(network.tensors[name].order))

    def declaration(t: Declaration) -> Declaration:
        extents = (network.dimensions[Mode(t.name, mode)].extent.size for mode in range(t.order))
        shape = tuple(Extent(extent and math.ceil(extent / size)) for extent, size in zip(extents, tile(t.name)))
        is_known = t.sparse and t.nnz is not None and t.name not in network.producers
        cells = math.prod(tile(t.name))
        nnz = math.ceil(padded[t.name][0] / cells) * cells if is_known else None
        stored = t.stored and not t.sparse and (*t.stored, *range(t.order, t.order + len(within(tile(t.name)))))
        symmetric = t.symmetric if t.name in network.producers else None
        threshold, kind = (t.threshold, network.value_type) if network.is_result(t.name) else (None, t.type)
        wide = Declaration(
            t.name, t.sparse, shape + within(tile(t.name)), kind if kind != t.value_type else t.type, nnz=nnz, at=t.at
        )
        wide = replace(wide, swaps=t.swaps, calls=calls if t is network.results[-1] else None)
        return replace(
            wide, tiles=tile(t.name) or None, threshold=threshold, stored=stored or None, symmetric=symmetric
        )

    def statement(s: Assign) -> Assign:
        names: dict[str, str] = {}
        for index in s.indices:
            names[index] = fresh(f"{index}_", {*s.indices, *names.values()})

        def split(ref: Ref) -> Ref:
            inside = (names[index] for index, size in zip(ref.indices, tile(ref.tensor)) if size > 1)
            return replace(ref, indices=(*ref.indices, *inside))

        return replace(with_operands(s, split), target=split(s.target), by=None)

    tensors = (*network.inputs, *(network.tensors[name] for name in network.producers))
    return replace(
        network, declared=tuple(map(declaration, tensors)), statements=tuple(map(statement, network.statements))
    )
