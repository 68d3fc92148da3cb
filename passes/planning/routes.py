"""Which statements are worth a compiler, and which of those belong in one kernel?

A statement can take one of three routes. BLAS multiplies dense arrays, and no generated loop beats it on a large
product. A join sorts and matches lists of coordinates in NumPy. It is slow, but like BLAS it is ready at once.
A kernel takes about half a second to build, and can fuse many statements.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

from const.dialects.diagnostics import duration
from const.dialects.notation import BLAS, JOIN, VALUE_BYTES, Assign, Ref
from const.dialects.tn import Network
from const.passes.manager import failed
from const.passes.planning import costs
from const.passes.planning.repeats import UNMASKED
from const.passes.planning.sparsity import FEW_CELLS, Sparsity

# Nanoseconds.
SMALL = 500_000.0  # what NumPy may take before a kernel is built, which then pays within about a thousand calls
SMALL_AND_DENSE = 3_000_000.0  # the same for a dense step, on which a kernel gains far less
PER_STATEMENT = 0.5  # a factor on that for each statement after the first, since it makes the kernel slower to build

THICK = 8  # rows, columns and terms, from which a product keeps BLAS's registers busy
THIN = 16  # operations for each entry of an operand, up to which reading it is a good part of the time
REUSED = 64  # multiplications for each cell of an intermediate, from which BLAS gains more than storing it costs
EMPTIEST_FOR_BLAS = {32: 2.7, 64: 4.0}  # cells for each entry, by the bytes in a vector, from which BLAS gains more
SCANNING = 16  # how much dearer than storing a cell it is for NumPy to make a sparse entry of it
MOST_KERNELS = 6  # of different shapes in a large network, besides those that pay for themselves in one call
EMPTIEST_PINNED = 32  # cells for each entry, past which by(blas) is not followed, since memory must follow the entries
FEW_STATEMENTS = 8  # up to these, an estimate of a small time is trusted whatever the operands' sizes


class Step(NamedTuple):
    """What a statement would cost without a compiler."""

    route: str  # BLAS or JOIN, whichever is faster
    nanoseconds: float  # beyond what any call costs
    is_dense: bool  # whether its operands are, or might as well be


class InKernel(NamedTuple):
    last: str  # the statement that the kernel ends in


Route = str | InKernel  # BLAS, JOIN or a kernel


def choose(sparsity: Sparsity, always_compile: bool) -> dict[str, Route]:
    network = sparsity.network
    steps = {name: _step(sparsity, statement) for name, statement in network.producers.items()}
    if sparsity.is_large:
        return _one_by_one(sparsity, steps)
    readers: dict[str, set[Route]] = defaultdict(set)
    routes: dict[str, Route] = {}
    numbers = _numbers(network)
    for name, statement in reversed(network.producers.items()):
        if name in numbers or (steps[name].is_dense and _suits_blas(sparsity, statement, steps, always_compile)):
            routes[name] = BLAS
        elif len(readers[name]) == 1 and BLAS not in readers[name]:
            (routes[name],) = readers[name]  # a kernel takes in what nothing else reads
        else:
            routes[name] = InKernel(name)
        for ref in statement.operands:
            readers[ref.tensor].add(routes[name])
    # Over many joins an estimate can be out by any factor, so it is trusted only on small operands.
    if not always_compile and (len(steps) <= FEW_STATEMENTS or sparsity.input_entries <= 4 * FEW_CELLS):
        for kernel in {*routes.values()} - {BLAS}:
            members = [name for name in routes if routes[name] == kernel]
            if sum(steps[name].nanoseconds for name in members) <= SMALL * (1 + PER_STATEMENT * (len(members) - 1)):
                routes |= {name: steps[name].route for name in members}
    return _merged(sparsity, routes)


def reason(sparsity: Sparsity, statement: Assign, by: str | None) -> str:
    """Why a statement has got its route."""
    step, is_thick = _step(sparsity, statement), _is_thick(sparsity, statement)
    if by in (BLAS, JOIN):
        reasons = {
            "it is pinned so": statement.by == by == BLAS,
            "it is a large product of dense matrices": step.is_dense and is_thick,
            "its operands are dense, and a large network is not fused": step.is_dense and sparsity.is_large,
        }
        return failed(reasons) or f"NumPy takes about {duration(step.nanoseconds)}, which would not repay a compiler"
    reasons = {
        "its loops are pinned": statement.loops is not None,
        "an extent is unknown": any(sparsity.hints[index].size is None for index in statement.indices),
        "a dense copy of an operand or of its target would be mostly padding": not step.is_dense,
        "it is no matrix product, or too thin a one for BLAS": not is_thick,
        "fusion masks most of its work": sparsity.unmasked(statement.target.tensor) < UNMASKED,
    }
    return failed(reasons) or "BLAS would gain less than it costs to store what a kernel fuses"


def may_pin_blas(sparsity: Sparsity, statement: Assign) -> bool:
    """Whether dense copies of its tensors would give the right values, and take a bounded multiple of their room."""
    is_listed = any(ref.pattern for ref in statement.operands) or any(map(sparsity.must_be_sparse, statement.refs))
    is_known = all(sparsity.hints[index].size for index in statement.indices)
    if is_listed or not is_known or not sparsity.network.settings.ring.is_arithmetic:
        return False
    return all(sparsity.is_dense(r, max(EMPTIEST_PINNED * sparsity.size(r), FEW_CELLS)) for r in statement.refs)


def _numbers(network: Network) -> set[str]:
    """The scalars that depend on no input."""
    found: set[str] = set()
    for name, statement in network.producers.items():
        found |= {name} if all(ref.tensor in found for ref in statement.operands) else set()
    return found


def _merged(sparsity: Sparsity, routes: dict[str, Route]) -> dict[str, Route]:
    """Kernels become one if they could share loops, and no other step must come between them."""
    network, kernels = sparsity.network, {name: route for name, route in routes.items() if isinstance(route, InKernel)}
    if len({*kernels.values()}) < 2:
        return routes
    uses: dict[str, list[tuple[Assign, Ref]]] = defaultdict(list)
    for statement in network.statements:
        for ref in (statement.target, *statement.operands) if statement.target.tensor in kernels else ():
            uses[ref.tensor].append((statement, ref))
    shared = [name for name, each in uses.items() if _is_worth_sharing(sparsity, name, each)]
    for name in sorted(shared, key=lambda name: name not in network.producers):
        first, *others = dict.fromkeys(statement.target.tensor for statement, _ in uses[name])
        for other in others:
            pair = {routes[first], routes[other]}
            if len(pair) == 2 and not _has_detour(network, routes, pair):
                last = next(each for each in reversed(network.producers) if routes[each] in pair)
                routes = {each: InKernel(last) if route in pair else route for each, route in routes.items()}
    return routes


def _is_worth_sharing(sparsity: Sparsity, name: str, uses: list[tuple[Assign, Ref]]) -> bool:
    """Whether the kernels that use a tensor would gain by walking it together."""
    tensor, ref = sparsity.network.tensors[name], uses[0][1]
    if any(statement.target.tensor == name for statement, _ in uses):
        is_kept = any(all(r.indices[mode] in s.target.indices for s, r in uses) for mode in range(tensor.order))
        return tensor.order > 0 and (is_kept or name in sparsity.exact)
    # A long row for each entry takes all the time, and a kernel of its own can be tiled for that.
    is_thin = all(sparsity.cells({*s.indices} - {*r.indices}) <= THIN for s, r in uses)
    return is_thin and sparsity.size(ref) > FEW_CELLS


def _has_detour(network: Network, routes: Mapping[str, Route], pair: set[Route]) -> bool:
    """Whether one of two kernels needs what a third step makes of the other's tensors."""

    def step(name: str) -> object:
        return routes[name] if isinstance(routes[name], InKernel) else (name, routes[name])

    edges = {(step(name), step(s.target.tensor)) for name, uses in network.readers.items() for s, _ in uses}
    reached = [after for before, after in edges if before in pair and after not in pair]
    for each in reached:
        reached += {after for before, after in edges if before == each} - {*reached}
    return not pair.isdisjoint(reached)


def _step(sparsity: Sparsity, statement: Assign) -> Step:
    network, target = sparsity.network, statement.target
    if statement.loops is not None or any(sparsity.hints[index].size is None for index in statement.indices):
        return Step(JOIN, math.inf, False)  # a pin is for a kernel, and unknown extents may be of any size
    if not statement.operands:
        return Step(BLAS, 0.0, True)
    is_whole = all(term.factors and {*target.indices} <= {*term.indices} for term in statement.terms)
    term = statement.terms[0]
    can_join = is_whole and (term.is_product or (len(term.factors) == 1 and not (term.fills or term.extreme)))
    if sparsity.has_empty_range:  # a dense sum of nothing would be a zero, which a NaN could then meet
        return Step(JOIN, 0.0 if can_join else math.inf, False)
    if statement.by == BLAS and may_pin_blas(sparsity, statement):
        return Step(BLAS, in_blas(sparsity, statement), True)
    join = in_a_join(sparsity, statement)
    is_listed = any(ref.pattern for ref in statement.operands) or any(map(sparsity.must_be_sparse, statement.refs))
    if not network.settings.ring.is_arithmetic or is_listed:
        return Step(JOIN, join if can_join else math.inf, False)  # BLAS takes an absent entry for a zero
    dense = in_blas(sparsity, statement)
    if all(sparsity.is_dense(ref, FEW_CELLS) for ref in statement.operands) and sparsity.is_dense(
        target, 16 * FEW_CELLS
    ):
        return Step(BLAS, dense, True)
    if _is_thick(sparsity, statement) and all(_is_crowded(sparsity, ref) for ref in statement.refs):
        return Step(BLAS, dense, True)
    if not can_join or dense < join + costs.JOIN_CALL:
        return Step(BLAS, dense, False)
    return Step(JOIN, join, False)


def in_a_join(sparsity: Sparsity, statement: Assign) -> float:
    """Nanoseconds on lists of entries, beyond what any call costs."""
    entries = {ref: sparsity.size(ref) for ref in statement.operands}
    is_pair = len(statement.terms[0].factors) == len(entries) == 2
    kept = [count for ref, count in entries.items() if is_pair and _is_kept(sparsity, ref)]
    products = sparsity.products(statement.target.tensor)
    return costs.JOIN_ENTRY * (products + sum(entries.values()) - max(kept, default=0))


def in_blas(sparsity: Sparsity, statement: Assign, multiplication: float = costs.MULTIPLICATION) -> float:
    """Nanoseconds on dense arrays."""
    kind = sparsity.network.value_type
    each = multiplication * 32 / sparsity.machine.vector * VALUE_BYTES[kind] / 8 * (2 if kind[0] == "c" else 1)
    each = costs.MULTIPLICATION_WITHOUT_BLAS if kind[0] == "i" else each
    cells = [math.prod(sparsity.extents[index] for index in ref.indices) for ref in statement.refs]
    scanning = cells[0] * costs.SCAN * _is_sparse_result(sparsity.network, statement.target.tensor)
    return sparsity.cells(statement.indices) * each + sum(cells) * costs.TRANSPOSE + scanning


def _is_sparse_result(network: Network, name: str) -> bool:
    return network.is_result(name) and network.tensors[name].sparse


def _is_crowded(sparsity: Sparsity, ref: Ref) -> bool:
    """Whether BLAS on a dense copy beats a kernel on the entries. A Tensor keeps its copy, so that costs nothing."""
    spare = _is_kept(sparsity, ref) * sparsity.size(ref) * EMPTIEST_FOR_BLAS.get(sparsity.machine.vector, 0)
    return sparsity.is_dense(ref, spare)


def _is_kept(sparsity: Sparsity, ref: Ref) -> bool:
    """Whether it is a sparse input that keeps whatever order it is sorted in, so that a join only looks entries up."""
    tensor = sparsity.network.tensors[ref.tensor]
    return tensor.sparse and tensor.calls is None and ref.tensor not in sparsity.network.producers


def _suits_blas(sparsity: Sparsity, statement: Assign, steps: dict[str, Step], always_compile: bool) -> bool:
    """Whether a dense step is better off outside any kernel."""
    network, name, cells = sparsity.network, statement.target.tensor, sparsity.cells(statement.target.indices)
    if statement.by == BLAS:
        return True
    is_small = steps[name].nanoseconds <= SMALL_AND_DENSE
    if not (_is_thick(sparsity, statement) or (is_small and not always_compile)) or sparsity.unmasked(name) < UNMASKED:
        return False
    # Cutting here stores whatever a neighbouring sparse statement would have fused with.
    neighbours = [ref for ref in statement.operands if ref.tensor in steps and not steps[ref.tensor].is_dense]
    stored = sum(sparsity.cells(ref.indices) for ref in neighbours)
    if _is_sparse_result(network, name) and not all(step.is_dense for step in steps.values()):
        stored += SCANNING * cells  # a kernel finds its entries while they are at hand
    # A kernel is as fast as BLAS only while the result that it adds to stays in the cache.
    is_far = cells * costs.VALUE > sparsity.machine.cache
    return stored <= FEW_CELLS or sparsity.cells(statement.indices) >= REUSED * stored / (2 if is_far else 1)


def _is_thick(sparsity: Sparsity, statement: Assign) -> bool:
    """Whether it is a large matrix product, or a batch of them."""
    term = statement.terms[0]
    if len(term.factors) != 2 or not term.is_product or sparsity.network.value_type[0] == "i":
        return False
    kept, a, b = (set(ref.indices) for ref in statement.refs)
    sides = [sparsity.cells(indices) for indices in (kept - b, kept - a, (a & b) - kept)]
    return min(sides) >= THICK and math.prod(sides) >= FEW_CELLS and sparsity.cells(a | b) >= 1 << 20


def _one_by_one(sparsity: Sparsity, steps: dict[str, Step]) -> dict[str, Route]:
    """In a large network nothing is fused, and the sparse statements of one shape are all compiled, or none."""
    producers = sparsity.network.producers
    shapes = {name: _shape(sparsity, producers[name]) for name, step in steps.items() if not step.is_dense}
    times: dict[object, float] = defaultdict(float)
    for name, shape in shapes.items():
        times[shape] += steps[name].nanoseconds
    slowest = sorted(times, key=times.__getitem__, reverse=True)
    compiled = {s for n, s in enumerate(slowest) if times[s] > (20 * SMALL if n < MOST_KERNELS else costs.COMPILATION)}
    return {name: InKernel(name) if shapes.get(name) in compiled else step.route for name, step in steps.items()}


def _shape(sparsity: Sparsity, statement: Assign) -> object:
    place = {index: n for n, index in enumerate(statement.indices)}
    return tuple((sparsity.is_dense(ref), *map(place.__getitem__, ref.indices)) for ref in statement.refs)
