"""How long would a network take on entries, which is the time that tiles must beat?

The answer is a rough one, since a schedule for entries takes seconds to find.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

from const.dialects.notation import Assign, indices_of
from const.dialects.tn import Network
from const.passes.planning import costs, routes
from const.passes.planning.blocks import work
from const.passes.planning.blocks.products import Arithmetic
from const.passes.planning.blocks.sparsity import BlockSparsity
from const.passes.planning.blocks.work import Work
from const.passes.planning.sparsity import Sparsity

STREAMING = 1.5  # a factor on the time to read an operand or a vector, whose coordinates must be read too


def time(sparsity: BlockSparsity, arithmetic: Arithmetic, each: Mapping[str, Work]) -> float:
    """Nanoseconds for one call, given the work of each statement."""
    network = sparsity.network
    sizes = {ref.tensor: sparsity.size(ref) for ref in network.refs if ref.tensor not in network.producers}
    reading = STREAMING * sum(sizes.values()) * arithmetic.bytes * costs.FAR_BYTE
    appending = sum(each[tensor.name].entries for tensor in network.results if tensor.sparse) * costs.APPEND
    computing = _computing(sparsity, arithmetic, each)
    if (denser := _with_dense_inputs(sparsity)) != network:
        other = BlockSparsity(denser)
        computing = min(computing, _computing(other, arithmetic, work.of_statements(other)))
    return max(reading + appending + computing, reading * costs.LEAST_BYTE / costs.FAR_BYTE)


def _with_dense_inputs(sparsity: Sparsity) -> Network:
    """A kernel may store an input densely if that is nearly full, and then runs in vectors along its modes."""
    network = sparsity.network
    inputs = (ref for ref in network.refs if ref.tensor not in network.producers)
    full = {ref.tensor for ref in inputs if sparsity.is_dense(ref)} - sparsity.patterns
    return replace(network, declared=tuple(replace(t, sparse=False) if t.name in full else t for t in network.declared))


def _computing(sparsity: Sparsity, arithmetic: Arithmetic, each: Mapping[str, Work]) -> float:
    """BLAS is taken to multiply as fast as the best of tiles, whose vectors of 32 bytes hold four doubles."""
    multiplication = costs.CYCLE / costs.PORTS / 4
    return sum(
        min(_in_loops(sparsity, arithmetic, statement, each[name]), routes.in_blas(sparsity, statement, multiplication))
        for name, statement in sparsity.network.producers.items()
    )


def _in_loops(sparsity: Sparsity, arithmetic: Arithmetic, statement: Assign, work: Work) -> float:
    """A loop runs in vectors if no sparse factor and no mask has its index."""
    sparse = [sparsity.of(ref)[1] for ref in statement.operands]
    dense = {*statement.indices}.difference(*sparse, *(mask.indices for mask in work.masks))
    row = max((sparsity.extents[index] for index in dense), default=1.0)
    turns = work.products / min(row, arithmetic.lanes if arithmetic.parts == 1 else 1 / 2)
    if row > 1:
        return turns * (costs.VECTOR_BATCHED if _is_batched(statement, dense) else STREAMING * costs.VECTOR)
    # Where two sparse factors meet, each product must also find its place in the target.
    return turns * (costs.SCALAR + costs.STEP) * (1 + (sum(map(bool, sparse)) > 1)) + work.entries * costs.FIBER


def _is_batched(statement: Assign, dense: set[str]) -> bool:
    """Whether it sums outer products of dense rows, which --batch-fibers keeps in registers as tiles would."""
    kept, (first, *others) = dense.intersection(statement.target.indices), statement.terms
    left, right = ({*indices_of(side)} & kept for side in (first.factors[:1], first.factors[-1:]))
    return not others and len(first.indices) > len(statement.target.indices) and bool(left - right and right - left)
