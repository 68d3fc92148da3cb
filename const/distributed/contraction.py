"""A call on a cluster: adopt the operands, break the call into phases, and run each as one task graph."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from distributed import default_client, futures_of

from const import libraries, requests
from const.dialects.diagnostics import Error
from const.distributed import phases, products, results, tasks
from const.distributed.partitioned import Partitioned
from const.distributed.products import Held
from const.distributed.tiles import Form, Part, TensorTile
from const.native.threads import count
from const.remote import is_dask_array
from const.requests import Request
from const.storage.arrays import value_type
from const.storage.sparse import Sparse

# The options that are dealt with here or on the workers. Any other might give a wrong number.
_OPTIONS = (
    *("widen_to", "gather", "always_compile", "dtype", "casting", "path", "threshold", "semiring", "memory", "tuned"),
)


def contract(client: Any, request: Request, given: Sequence[Any], threads: int | None) -> Any:
    count(threads)
    if not requests.ring(request).is_arithmetic:
        raise Error("a call on a cluster takes no semiring but plus_times, and no boolean dtype")
    if any(parameter.declared for parameter in requests.parameters(request)):
        raise Error("a call on a cluster takes a network, and neither a dump nor statements that rely on symmetry")
    for option, default in Request._field_defaults.items():
        if option not in _OPTIONS and getattr(request, option) != default:
            raise Error(f"a call on a cluster does not take the option '{option}'")
    operands = [_adopted(x, *requests.describe(request, n)) for n, x in enumerate(given)]
    forms = [Form(x.shape, x.dtype, isinstance(x, Partitioned | Sparse)) for x in operands]
    values: dict[str | None, Any] = dict(zip(names := requests.names(request), operands))
    example, found = next((x for x, form in zip(given, forms) if form.sparse), None), dict[int, Any]()
    for phase in phases.phased(request, forms, [name for name in names if isinstance(values[name], Partitioned)]):
        gather = phase.place is not None and request.gather
        values[phase.tensor] = x = tasks.persistently(partial(_run, client, phase, values, threads, gather))
        if phase.place is not None:
            x = libraries.hand_back(x, example) if isinstance(x, Sparse) else x
            found[phase.place] = x[()] if isinstance(x, np.ndarray) and not x.shape else x
    return tuple(found[n] for n in sorted(found)) if len(found) > 1 else found[0]


def client_of(given: Sequence[Any]) -> Any:
    """That of the operands, or the default one for Dask arrays that are yet to be computed, or None."""
    clients = {x._client for x in given if isinstance(x, Partitioned)}
    clients = clients or {future.client for x in given if is_dask_array(x) for future in futures_of(x)}  # type: ignore[no-untyped-call]
    if len(clients) > 1:
        raise Error("the partitioned operands belong to different clients")
    if not clients:
        with suppress(ValueError):
            return default_client()  # type: ignore[no-untyped-call]
        return None
    if (client := clients.pop()).status != "running":
        raise Error("the client of the partitioned tensor is closed")
    return client


def _adopted(x: Any, name: str, indices: Sequence[str]) -> Any:
    if is_dask_array(x):
        if type(x._meta) is not np.ndarray:
            raise Error(f"{name} is a Dask array of {type(x._meta).__name__}, but its chunks must be NumPy arrays")
        if math.isnan(x.size):
            raise Error(f"{name} is a Dask array with chunks of unknown sizes; compute_chunk_sizes() finds them")
        try:
            value_type(x.dtype)
        except Error as error:
            raise Error(f"{name}: {error}") from None
        return x
    return x if isinstance(x, Partitioned) else libraries.adopt(x, name, indices)


def _run(client: Any, phase: phases.Phase, values: Mapping[str | None, Any], threads: int | None, gather: bool) -> Any:
    used = {leaf.tensor: values[leaf.tensor] for product in phase.products for leaf in product.leaves if leaf.tensor}
    local: dict[str | None, Any] = {name: x for name, x in used.items() if isinstance(x, Sparse | np.ndarray)}
    distinct = {id(x): x for name, x in used.items() if name not in local}
    located = {key: _located(client, x) for key, x in distinct.items()}
    held: dict[str | None, list[Held]] = {name: located[id(x)] for name, x in used.items() if name not in local}
    graph = tasks.Graph(client)
    partials = products.partials(graph, phase.products, held, local, threads, not gather)
    finish = results.gathered if gather else results.partitioned if phase.form.sparse else results.dask_array
    return finish(graph, partials, phase.form)


def _located(client: Any, x: Any) -> list[Held]:
    """The tiles of a partitioned tensor, or the chunks of a Dask array, which is computed on the workers if need be."""
    if isinstance(x, Partitioned):
        return list(map(Held, x._parts, tasks.homes(client, [part.tile for part in x._parts])))
    futures = sorted(futures_of(client.persist(x)), key=lambda future: future.key)  # type: ignore[no-untyped-call]
    runs = [[range(*ends) for ends in pairwise(accumulate(sizes, initial=0))] for sizes in x.chunks]
    boxes = [tuple(map(list.__getitem__, runs, future.key[1:])) for future in futures]
    found = (Part((partial(_tile, box), f), None, box, math.prod(map(len, box))) for f, box in zip(futures, boxes))
    return list(map(Held, found, tasks.homes(client, futures)))


def _tile(box: tuple[range, ...], chunk: Any) -> TensorTile:
    if np.shape(chunk) != (shape := tuple(map(len, box))):
        raise Error(f"a chunk of a Dask array has shape {np.shape(chunk)}, but the array says that it has {shape}")
    return TensorTile(np.asarray(chunk), box)
