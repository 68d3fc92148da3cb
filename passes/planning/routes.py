"""Which statements are worth a compiler, and which of those belong in one kernel?

A statement can take one of three routes. BLAS multiplies dense arrays, and no generated loop beats it on a large
product. A join sorts and matches lists of coordinates in NumPy. It is slow, but like BLAS it is ready at once.
A kernel takes about half a second to build, and can fuse many statements.
"""

from __future__ import annotations

import math
from collections import defaultdict
from typing import NamedTuple

from const.dialects.notation import BLAS, JOIN, VALUE_BYTES, Assign, Ref
from const.passes.planning import costs
from const.passes.planning.repeats import UNMASKED
from const.passes.planning.sparsity import FEW_CELLS, Sparsity

# Nanoseconds.
SMALL = 500_000.0  # what NumPy may take before a kernel is built, which then pays within about a thousand calls
SMALL_AND_DENSE = 3_000_000.0  # the same for a dense step, on which a kernel gains far less
PER_STATEMENT = 0.5  # a factor on that for each statement after the first, since it makes the kernel slower to build

THICK = 8  # rows, columns and terms, from which a product keeps BLAS's registers busy
REUSED = 64  # multiplications for each cell of an intermediate, from which BLAS gains more than storing it costs
EMPTIEST_FOR_BLAS = {32: 2.7, 64: 4.0}  # cells for each entry, by the bytes in a vector, from which BLAS gains more
SCANNING = 16  # how much dearer than storing a cell it is for NumPy to make a sparse entry of it
MOST_KERNELS = 6  # of different shapes in a large network, besides those that pay for themselves in one call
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
    for name, statement in reversed(network.producers.items()):
        if steps[name].is_dense and _suits_blas(sparsity, statement, steps, always_compile):
            routes[name] = BLAS
        elif len(readers[name]) == 1 and BLAS not in readers[name]:
            (routes[name],) = readers[name]  # a kernel has one result, so it takes in what nothing else reads
        else:
            routes[name] = InKernel(name)
        for ref in statement.operands:
            readers[ref.tensor].add(routes[name])
    # Over many joins an estimate can be out by any factor, so it is trusted only on small operands.
    if always_compile or (len(steps) > FEW_STATEMENTS and sparsity.input_entries > 4 * FEW_CELLS):
        return routes
    for kernel in {*routes.values()} - {BLAS}:
        members = [name for name in routes if routes[name] == kernel]
        if sum(steps[name].nanoseconds for name in members) <= SMALL * (1 + PER_STATEMENT * (len(members) - 1)):
            routes |= {name: steps[name].route for name in members}
    return routes


def _step(sparsity: Sparsity, statement: Assign) -> Step:
    network, target = sparsity.network, statement.target
    if statement.loops is not None or any(sparsity.hints[index].size is None for index in statement.indices):
        return Step(JOIN, math.inf, False)  # a pin is for a kernel, and unknown extents may be of any size
    broadcasts = any(not {*target.indices} <= {*term.indices} for term in statement.terms)
    can_join = not broadcasts and statement.terms[0].is_product
    if sparsity.has_empty_range:  # a dense sum of nothing would be a zero, which a NaN could then meet
        return Step(JOIN, 0.0 if can_join else math.inf, False)
    entries = {ref: sparsity.size(ref) for ref in statement.operands}
    is_pair = len(statement.terms[0].factors) == len(entries) == 2
    kept = [count for ref, count in entries.items() if is_pair and _is_kept(sparsity, ref)]
    join = costs.JOIN_ENTRY * (sparsity.products(target.tensor) + sum(entries.values()) - max(kept, default=0))
    if not network.settings.ring.is_arithmetic or any(ref.pattern for ref in statement.operands):
        return Step(JOIN, join if can_join else math.inf, False)  # BLAS takes an absent entry for a zero
    dense = in_blas(sparsity, statement)
    if all(sparsity.is_dense(ref, FEW_CELLS) for ref in entries) and sparsity.is_dense(target, 16 * FEW_CELLS):
        return Step(BLAS, dense, True)
    if _is_thick(sparsity, statement) and all(_is_crowded(sparsity, ref) for ref in statement.refs):
        return Step(BLAS, dense, True)
    if not can_join or dense < join + costs.JOIN_CALL:
        return Step(BLAS, dense, False)
    return Step(JOIN, join, False)


def in_blas(sparsity: Sparsity, statement: Assign, multiplication: float = costs.MULTIPLICATION) -> float:
    """Nanoseconds on dense arrays."""
    result, kind = sparsity.network.result, sparsity.network.result.value_type
    each = multiplication * 32 / sparsity.machine.vector * VALUE_BYTES[kind] / 8 * (2 if kind[0] == "c" else 1)
    each = costs.MULTIPLICATION_WITHOUT_BLAS if kind[0] == "i" else each
    cells = [math.prod(sparsity.extents[index] for index in ref.indices) for ref in statement.refs]
    scanning = cells[0] * costs.SCAN * (statement.target.tensor == result.name and result.sparse)
    return sparsity.cells(statement.indices) * each + sum(cells) * costs.TRANSPOSE + scanning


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
    is_small = steps[name].nanoseconds <= SMALL_AND_DENSE
    if not (_is_thick(sparsity, statement) or (is_small and not always_compile)) or sparsity.unmasked(name) < UNMASKED:
        return False
    # Cutting here stores whatever a neighbouring sparse statement would have fused with.
    neighbours = [ref for ref in statement.operands if ref.tensor in steps and not steps[ref.tensor].is_dense]
    stored = sum(sparsity.cells(ref.indices) for ref in neighbours)
    if name == network.result.name and network.result.sparse and not all(step.is_dense for step in steps.values()):
        stored += SCANNING * cells  # a kernel finds its entries while they are at hand
    # A kernel is as fast as BLAS only while the result that it adds to stays in the cache.
    is_far = cells * costs.VALUE > sparsity.machine.cache
    return stored <= FEW_CELLS or sparsity.cells(statement.indices) >= REUSED * stored / (2 if is_far else 1)


def _is_thick(sparsity: Sparsity, statement: Assign) -> bool:
    """Whether it is a large matrix product, or a batch of them."""
    term = statement.terms[0]
    if len(term.factors) != 2 or not term.is_product or sparsity.network.result.value_type[0] == "i":
        return False
    kept, a, b = (set(ref.indices) for ref in statement.refs)
    sides = [sparsity.cells(indices) for indices in (kept - b, kept - a, (a & b) - kept)]
    return min(sides) >= THICK and math.prod(sides) >= FEW_CELLS and sparsity.cells(a | b) >= 1 << 20


def _one_by_one(sparsity: Sparsity, steps: dict[str, Step]) -> dict[str, Route]:
    """In a large network nothing is fused, and the sparse statements of one shape are all compiled, or none."""
    shapes = {name: _shape(sparsity, sparsity.network.producers[name]) for name, s in steps.items() if not s.is_dense}
    times: dict[object, float] = defaultdict(float)
    for name, shape in shapes.items():
        times[shape] += steps[name].nanoseconds
    slowest = sorted(times, key=times.__getitem__, reverse=True)
    compiled = {s for n, s in enumerate(slowest) if times[s] > (20 * SMALL if n < MOST_KERNELS else costs.COMPILATION)}
    return {name: InKernel(name) if shapes.get(name) in compiled else step.route for name, step in steps.items()}


def _shape(sparsity: Sparsity, statement: Assign) -> object:
    place = {index: n for n, index in enumerate(statement.indices)}
    return tuple((sparsity.is_dense(ref), *map(place.__getitem__, ref.indices)) for ref in statement.refs)
