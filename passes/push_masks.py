"""tn to tn: confines each intermediate to the entries that the results need.

A sparse factor is a mask on all else in its product. Multiplying by its pattern once more, further up, changes no
value, and lets the tree and the loops of that statement leave out what would be dropped.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from const.dialects import masks
from const.dialects.expressions import Pieces
from const.dialects.extents import Mode
from const.dialects.notation import Assign, Ref, Term, fresh_names, listed
from const.dialects.tn import Network, substituted
from const.passes.manager import Pass, Remark, failed
from const.passes.planning.sparsity import is_dense


@dataclass(frozen=True)
class PushMasks(Pass):
    """Multiply the terms of each intermediate by the patterns that mask it later, back through products and sums."""

    name, source, target = "push-masks", "tn", "tn"
    switches, idle = "-", "no intermediate is masked by a sparse factor further on"
    beyond_fusion: bool = False  # leaves a statement alone if fusing it is sure to apply its masks

    def run(self, module: Network, remark: Remark) -> Network:
        if not module.settings.ring.is_arithmetic:
            remark(f"the semiring {module.settings.semiring} has no pattern(...)")
        if not module.settings.ring.is_arithmetic or len(module.statements) == 1:
            return module
        needed, network, names = masks.needed(module), module, fresh_names("W", module.tensors)
        for name, statement in module.producers.items():
            wanted = [mask for mask in needed[name] if masks.ANY not in mask.indices and _is_selective(module, mask)]
            is_left = self.beyond_fusion and _fusion_masks(module, statement, wanted)
            if remark and needed[name]:
                remark(_verdict(statement, needed[name], wanted, is_left), statement.at)
            if wanted and statement.loops is None and not is_left:
                terms = tuple(_confined(network, statement, term, wanted) for term in statement.terms)
                network = substituted(network, {name: [statement := replace(statement, terms=terms)]})
                # With one use it is masked by fusion, whatever its terms are. With more it would be stored whole.
                is_stored = name not in module.consumers and not module.tensors[name].threshold and _has_room(statement)
                if is_stored and (left := [mask for mask in wanted if mask not in masks.bounding(network)[name]]):
                    network = substituted(network, {name: masks.confined(Pieces(statement, names), left)})
        return network.with_inputs_of(module)


def _verdict(statement: Assign, needed: masks.Masks, wanted: list[Ref], is_left: bool) -> str:
    inputs = listed(dict.fromkeys(f"'{mask.tensor}'" for mask in wanted or needed))
    obstacles = {
        "the mask is half full, or has an index that the statement lacks": not wanted,
        "its loops are pinned": statement.loops is not None,
        "fusion will apply the mask": is_left,
    }
    if reason := failed(obstacles):
        return f"'{statement.target.tensor}' is not multiplied by the pattern of {inputs}, since {reason}"
    return f"'{statement.target.tensor}' is confined to the pattern of {inputs}"


def _has_room(statement: Assign) -> bool:
    """Whether a mask can be put on it. A diagonal has no entries to spare."""
    return len({*statement.target.indices}) == len(statement.target.indices)


def _confined(network: Network, statement: Assign, term: Term, wanted: list[Ref]) -> Term:
    """A term that only passes a tensor on has no work to save. Nor does it need a mask that has reached its factors."""
    if not term.is_product or not term.factors:
        return term
    if len(term.factors) == 1 and {*term.indices} == {*statement.target.indices}:
        return term
    applied = masks.of_factors(network, term.needed, masks.bounding(network))
    return replace(term, factors=(*term.factors, *(replace(m, pattern=True) for m in wanted if m not in applied)))


def _is_selective(network: Network, mask: Ref) -> bool:
    """Whether it is not known to let most cells through."""
    tensor = network.tensors[mask.tensor]
    sizes = [network.dimensions[Mode(tensor.name, mode)].extent.size or math.inf for mode in range(tensor.order)]
    return tensor.nnz is None or not is_dense(tensor.nnz, math.prod(sizes))


def _fusion_masks(network: Network, statement: Assign, wanted: list[Ref]) -> bool:
    """Whether it has no tree to choose, and is part of one product that reaches a result, or that has those masks."""
    if len(statement.operands) > 2:
        return False
    missing = {mask.tensor for mask in wanted}
    while len(statement.terms) == 1 and statement.target.tensor in network.consumers:
        statement = network.consumers[statement.target.tensor][0]
        if len(statement.terms) == 1:
            missing -= {ref.tensor for ref in statement.terms[0].needed}
    return not missing or (len(statement.terms) == 1 and network.is_result(statement.target.tensor))
