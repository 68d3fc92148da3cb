"""Which statements are worth a compiler, and which of those belong in one kernel?

A statement can take one of three routes. BLAS multiplies dense arrays, and no generated loop beats it on a large
product. A join sorts and matches lists of coordinates in NumPy. It is slow, but like BLAS it is ready at once.
A kernel takes about half a second to build, and can fuse many statements.
"""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from typing import NamedTuple

from const.dialects.notation import BLAS, JOIN, VALUE_BYTES, Assign, Ref
from const.passes.planning import costs
from const.passes.planning.repeats import UNMASKED
from const.passes.planning.sparsity import Sparsity

# Nanoseconds.
MULTIPLICATION = 3.2  # in BLAS, times the bytes of a vector register
MULTIPLICATION_WITHOUT_BLAS = 1.5  # in NumPy's own loops, which integers take
DENSE_CELL = costs.TRANSPOSE  # for each cell of an operand or a result, which may have to be transposed
SCANNED_CELL = 4.0  # to find the entries of a dense result that is wanted sparse
JOIN_CALL = 80_000.0  # the calls to NumPy that a join makes, however small it is
JOIN_ENTRY = 60.0  # for each entry and each product, since both are sorted
SMALL = 500_000.0  # what NumPy may take before a kernel is built, which then pays within about a thousand calls
SMALL_AND_DENSE = 3_000_000.0  # the same for a dense step, on which a kernel gains far less
COMPILATION = 500_000_000.0

FULL = 0.5  # the share of its cells from which a sparse tensor is as good as dense
FEW_CELLS = 4096  # a sparse tensor with no more than these is made dense for next to nothing
THICK = 8  # rows, columns and terms, from which a product keeps BLAS's registers busy
REUSED = 64  # multiplications for each cell of an intermediate, from which BLAS gains more than storing it costs
MOST_KERNELS = 6  # of different shapes in a large network, besides those that pay for themselves in one call
FEW_STATEMENTS = 8  # up to these, fusion is trusted to get around an intermediate that memory cannot hold


class Step(NamedTuple):
    """What a statement would cost without a compiler."""

    route: str  # BLAS or JOIN, whichever is faster
    nanoseconds: float  # beyond what any call costs
    is_dense: bool  # whether its operands are, or might as well be


def choose(sparsity: Sparsity, always_compile: bool) -> dict[str, str]:
    """For each statement, BLAS, JOIN, or the last statement of its kernel as "=name"."""
    network = sparsity.network
    steps = {name: _step(sparsity, statement) for name, statement in network.producers.items()}
    if sparsity.is_large:
        return _one_by_one(sparsity, steps)
    readers: dict[str, set[str]] = defaultdict(set)
    routes: dict[str, str] = {}
    for name, statement in reversed(network.producers.items()):
        if steps[name].is_dense and _suits_blas(sparsity, statement, steps, always_compile):
            routes[name] = BLAS
        else:  # a kernel has one result, so a statement joins one only if nothing else reads it
            routes[name] = min(readers[name]) if len(readers[name]) == 1 and BLAS not in readers[name] else f"={name}"
        for ref in statement.operands:
            readers[ref.tensor].add(routes[name])
    without = Counter[str]()
    for name, route in routes.items():
        without[route] += math.ceil(min(steps[name].nanoseconds, COMPILATION))
    small = set() if always_compile else {route for route, time in without.items() if route != BLAS and time <= SMALL}
    return {name: steps[name].route if route in small else route for name, route in routes.items()}


def is_full(sparsity: Sparsity, ref: Ref) -> bool:
    return _entries(sparsity, ref) >= FULL * sparsity.cells(ref.indices)


def _entries(sparsity: Sparsity, ref: Ref) -> float:
    if ref.tensor in sparsity.network.producers:
        return sparsity.entries(ref.tensor)
    return sparsity.join((sparsity.of(ref),), frozenset(ref.indices))


def _step(sparsity: Sparsity, statement: Assign) -> Step:
    network, target = sparsity.network, statement.target
    if statement.loops is not None or any(sparsity.hints[index].size is None for index in statement.indices):
        return Step(JOIN, math.inf, False)  # a pin is for a kernel, and unknown extents may be of any size
    kind = network.result.value_type
    each = MULTIPLICATION / sparsity.machine.vector * VALUE_BYTES[kind] / 8 * (2 if kind[0] == "c" else 1)
    each = MULTIPLICATION_WITHOUT_BLAS if kind[0] == "i" else each
    cells = [math.prod(sparsity.extents[index] for index in ref.indices) for ref in statement.refs]
    dense = sparsity.cells(statement.indices) * each + sum(cells) * DENSE_CELL
    dense += cells[0] * SCANNED_CELL * (target.tensor == network.result.name and network.result.sparse)
    if all(n <= FEW_CELLS or is_full(sparsity, ref) for ref, n in zip(statement.operands, cells[1:])) and (
        cells[0] <= 16 * FEW_CELLS or is_full(sparsity, target)
    ):
        return Step(BLAS, dense, True)
    join = JOIN_ENTRY * (sparsity.products(target.tensor) + sum(_entries(sparsity, r) for r in statement.operands))
    broadcasts = any(not {*target.indices} <= {*term.indices} for term in statement.terms)
    if broadcasts or statement.terms[0].is_quotient or dense < join + JOIN_CALL:
        return Step(BLAS, dense, False)
    return Step(JOIN, join, False)


def _suits_blas(sparsity: Sparsity, statement: Assign, steps: dict[str, Step], always_compile: bool) -> bool:
    """Whether a dense step is better off outside any kernel."""
    network, name = sparsity.network, statement.target.tensor
    if sparsity.cells(statement.target.indices) * VALUE_BYTES[network.result.value_type] > sparsity.machine.memory / 2:
        return len(steps) > FEW_STATEMENTS and sparsity.unmasked(name) >= UNMASKED  # to be refused, with its size
    is_small = steps[name].nanoseconds <= SMALL_AND_DENSE
    if not (_is_thick(sparsity, statement) or (is_small and not always_compile)) or sparsity.unmasked(name) < UNMASKED:
        return False
    # Cutting here stores whatever a neighbouring sparse statement would have fused with.
    neighbours = [ref for ref in statement.operands if ref.tensor in steps and not steps[ref.tensor].is_dense]
    stored = sum(sparsity.cells(ref.indices) for ref in neighbours)
    return stored <= FEW_CELLS or sparsity.cells(statement.indices) >= REUSED * stored


def _is_thick(sparsity: Sparsity, statement: Assign) -> bool:
    """Whether it is a large matrix product, or a batch of them."""
    if len(statement.terms[0].numerator) != 2 or sparsity.network.result.value_type[0] == "i":
        return False
    kept, a, b = (set(ref.indices) for ref in statement.refs)
    sides = [sparsity.cells(indices) for indices in (kept - b, kept - a, (a & b) - kept)]
    return min(sides) >= THICK and math.prod(sides) >= FEW_CELLS and sparsity.cells(a | b) >= 1 << 20


def _one_by_one(sparsity: Sparsity, steps: dict[str, Step]) -> dict[str, str]:
    """In a large network nothing is fused, and the sparse statements of one shape are all compiled, or none."""
    shapes = {name: _shape(sparsity, sparsity.network.producers[name]) for name, s in steps.items() if not s.is_dense}
    times: dict[object, float] = defaultdict(float)
    for name, shape in shapes.items():
        times[shape] += steps[name].nanoseconds
    slowest = sorted(times, key=times.__getitem__, reverse=True)
    compiled = {s for n, s in enumerate(slowest) if times[s] > (20 * SMALL if n < MOST_KERNELS else COMPILATION)}
    return {name: f"={name}" if shapes.get(name) in compiled else step.route for name, step in steps.items()}


def _shape(sparsity: Sparsity, statement: Assign) -> object:
    place = {index: n for n, index in enumerate(statement.indices)}
    return tuple((is_full(sparsity, ref), *map(place.__getitem__, ref.indices)) for ref in statement.refs)
