"""Breaks a call into phases, each a sum of products that are linear in their partitioned operands.

Subscripts are one product. A network stays fused as far as it is linear. An intermediate that is used twice, or that is
a sum or a divisor and depends on a partitioned tensor, is a phase of its own, whose result stays on the workers.
"""

from __future__ import annotations

import itertools
import string
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from const import requests
from const.dialects import kinds
from const.dialects.diagnostics import Error
from const.dialects.extents import Mode
from const.dialects.notation import Assign, Declaration, Extent, Ref, Term, fresh
from const.dialects.operators.diagonal import DIAGONAL
from const.dialects.programs import with_unread_results
from const.dialects.tn import Network
from const.distributed.tiles import Form
from const.jit import hints
from const.requests import Request, networks, subscripts
from const.requests.subscripts import Indices
from const.storage.statistics import Statistics

_LETTERS = string.ascii_letters + "αβγδεζηθικλμ"  # as many as a statement may have indices


class Leaf(NamedTuple):
    """An operand of a product. Within one product, an index has one name and a name means one index."""

    tensor: str | None  # None for a vector of ones, which repeats a term along an index that it lacks
    indices: Indices
    form: Form
    linear: bool  # whether the product of a sum of tiles is the sum of their products


class Subnetwork(NamedTuple):
    """One product of a phase."""

    request: Request  # what a worker computes from the leaves' tiles
    leaves: list[Leaf]
    output: Indices


class Phase(NamedTuple):
    tensor: str
    form: Form
    products: list[Subnetwork]
    place: int | None = 0  # among the results, if it is one


def phased(request: Request, forms: Sequence[Form], partitioned: Collection[str]) -> list[Phase]:
    """Checks the call, and settles the forms of its results, by the rules of a local one."""
    unknown = Statistics(0, (), None, False, None)
    summaries = [hints.Summary(form.shape, form.dtype, unknown if form.sparse else None, None) for form in forms]
    network, wanted = networks.for_operands(request, summaries, range(len(forms)))
    network, results = with_unread_results(network), {tensor.name: tensor for tensor in wanted}
    if pattern := next((tensor.pattern for tensor in wanted if tensor.pattern), None):
        raise Error(f"a call on a cluster takes no result with a pattern; multiply by pattern({pattern}(...))")
    names = requests.names(request)
    labels = {name: requests.describe(request, n)[0] for n, name in enumerate(names)}
    sizes = hints.extents(network, dict(zip(names, summaries)), labels)

    known = dict(zip(names, forms))
    sparse = network.dependents([name for name in names if known[name].sparse])
    declared = {tensor.name: tensor.sparse for tensor in network.declared}
    dtype = hints.DTYPES[networks.value_type_of(network, wanted, summaries)]
    given = (replace(t, type="c128" if known[t.name].dtype.kind == "c" else None) for t in network.inputs)
    is_complex = kinds.complex_tensors(replace(network, declared=tuple(given)))
    for name in network.producers:
        shape = tuple(sizes[network.dimensions[Mode(name, m)]] for m in range(network.tensors[name].order))
        if result := results.get(name):
            known[name] = Form(shape, hints.DTYPES[result.value_type], result.sparse, result.threshold)
        else:
            own = dtype if name in is_complex else np.empty(0, dtype).real.dtype
            known[name] = Form(shape, own, bool(shape) and declared.get(name, name in sparse))

    if not request.file:
        return [Phase(t.name, known[t.name], [_of_subscripts(request, forms, t.sparse)]) for t in wanted]
    places = {name: n for n, name in enumerate(results)}
    fused = _fused(network, network.dependents(partitioned))
    return [
        Phase(
            name, known[name], [_of_term(request, network, fused, known, s, term) for term in s.terms], places.get(name)
        )
        for name, s in network.producers.items()
        if name not in fused
    ]


def _for_worker(request: Request, text: str, sparse: bool) -> Request:
    return request._replace(text=text, format="sparse" if sparse else "dense", gather=True, threshold=None)


def _of_subscripts(request: Request, forms: Sequence[Form], sparse: bool) -> Subnetwork:
    """They are spelled out, since tiles would broadcast differently from the whole."""
    inputs, output = subscripts.explicit(request.text, [form.shape for form in forms])
    letters = dict(zip(dict.fromkeys(itertools.chain(*inputs)), _LETTERS))
    *terms, result = ("".join(map(letters.__getitem__, indices)) for indices in (*inputs, output))
    leaves = [Leaf(*each, True) for each in zip(requests.names(request), inputs, forms)]
    return Subnetwork(_for_worker(request, f"{','.join(terms)}->{result}", sparse), leaves, output)


def _fused(network: Network, partitioned: Collection[str]) -> set[str]:
    """The intermediates that each worker can compute for itself, as far as its own tiles need them."""
    terms = (term for statement in network.statements for term in statement.terms)
    reads = [
        (ref, term.is_linear(n))
        for term in terms
        for n, ref in enumerate(term.factors)
        if ref.tensor in network.producers
    ]
    uses = Counter(ref.tensor for ref, _ in reads)
    return {
        ref.tensor
        for ref, is_linear in reads
        if uses[ref.tensor] == 1 and len(set(ref.indices)) == len(ref.indices)
        if ref.tensor not in partitioned or (len(network.producers[ref.tensor].terms) == 1 and is_linear)
        if not network.tensors[ref.tensor].threshold and network.producers[ref.tensor].terms[0].operator is not DIAGONAL
    }


def _of_term(
    request: Request, network: Network, fused: Collection[str], forms: Mapping[str, Form], root: Assign, term: Term
) -> Subnetwork:
    """A network of one term and the intermediates fused into it. Each leaf is an input of its own, to be cut alone."""
    target, numbers = root.target, itertools.count()
    leaves: dict[str, Leaf] = {}
    statements: list[Assign] = []

    def operand(ref: Ref, indices: Indices, linear: bool) -> Ref:
        if ref.tensor in fused:
            visit(network.producers[ref.tensor], indices, linear)
            return ref
        name = fresh(ref.tensor, {*network.producers, *leaves})
        if ref.tensor == target.tensor:
            whole = forms[target.tensor]
            ones = Form(tuple(whole.shape[target.indices.index(index)] for index in indices), whole.dtype, False)
            leaves[name] = Leaf(None, indices, ones, linear)
        else:
            leaves[name] = Leaf(ref.tensor, indices, forms[ref.tensor], linear)
        return replace(ref, tensor=name)

    def visit(statement: Assign, outer: Indices, linear: bool) -> None:
        terms, linear = [], linear and len(statement.terms) == 1
        for each in statement.terms:
            names = {index: str(next(numbers)) for index in each.indices} | dict(zip(statement.target.indices, outer))
            factors = (
                operand(ref, tuple(map(names.__getitem__, ref.indices)), linear and each.is_linear(n))
                for n, ref in enumerate(each.factors)
            )
            terms.append(replace(each, factors=tuple(factors)))
        statements.append(replace(statement, terms=tuple(terms)))

    def declaration(name: str, sparse: bool, order: int, like: str | None) -> Declaration:
        """Extents, figures and promises hold for the whole only, but a pinned layout suits a tile too."""
        layout = network.tensors[like].layout if like else None
        return Declaration(name, sparse, (Extent(),) * order, layout=layout)

    # No statement reads its own target, so that name is free to stand for the ones.
    ones = tuple(Ref(target.tensor, (index,)) for index in target.indices if index not in term.indices)
    factors = ones + term.factors or (Ref(target.tensor, ()),)
    alone = replace(root.unpinned, terms=(replace(term, factors=factors),))
    visit(root if len(root.terms) == 1 and term.factors else alone, target.indices, True)

    form, computed = forms[target.tensor], {statement.target.tensor for statement in statements[:-1]}
    result = declaration(target.tensor, form.sparse, len(form.shape), target.tensor)
    declared = (
        *(declaration(name, leaf.form.sparse, len(leaf.indices), leaf.tensor) for name, leaf in leaves.items()),
        *(declaration(t.name, t.sparse, t.order, t.name) for t in network.declared if t.name in computed),
        replace(result, type=hints.TYPE_NAMES[form.dtype]),
    )
    text = str(
        replace(network, declared=declared, statements=tuple(statements), settings=network.settings.with_results(()))
    )
    return Subnetwork(_for_worker(request, text, form.sparse), list(leaves.values()), target.indices)
