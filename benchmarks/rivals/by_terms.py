"""A dense program as a chemist runs it: each term is one contraction of opt_einsum, and NumPy does the rest."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import opt_einsum

from const.dialects.notation import Ref, Term
from const.dialects.parser import parse


def program(text: str, examples: Mapping[str, Any]) -> Callable[[Mapping[str, Any]], list[Any]]:
    """Every path is found once, for the shapes of the examples. Each index must be one letter."""
    network, paths = parse(text), {}

    def spread(array: Any, indices: tuple[str, ...], target: tuple[str, ...]) -> Any:
        ordered = np.transpose(array, [indices.index(index) for index in target if index in indices])
        return ordered[tuple(slice(None) if index in indices else None for index in target)]

    def value(term: Term, target: Ref, tensors: Mapping[str, Any]) -> Any:
        arrays, kept = [tensors[ref.tensor] for ref in term.factors], target.indices
        if not term.is_product:
            function = {"quotient": np.divide, "sqrt": np.sqrt}[term.operator.name]
            return function(*(spread(x, ref.indices, kept) for x, ref in zip(arrays, term.factors)))
        own = tuple(index for index in kept if index in term.indices)
        if len(arrays) == 1 and len(own) == len(term.indices):
            return spread(arrays[0], term.indices, kept)
        subscripts = ",".join("".join(ref.indices) for ref in term.factors) + "->" + "".join(own)
        if (key := (subscripts, *map(np.shape, arrays))) not in paths:
            paths[key] = opt_einsum.contract_expression(*key, optimize="optimal")
        return spread(paths[key](*arrays), own, kept)

    def run(operands: Mapping[str, Any]) -> list[Any]:
        tensors = dict(operands)
        for name, statement in network.producers.items():
            total = None
            for term in statement.terms:
                x, scale = value(term, statement.target, tensors), term.coefficient
                x = x if abs(scale) == 1 else abs(scale) * x
                total = (x if scale > 0 else -x) if total is None else total + x if scale > 0 else total - x
            tensors[name] = total
        return [tensors[tensor.name] for tensor in network.results]

    run(examples)
    return run
