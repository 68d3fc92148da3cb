"""General libraries as rivals. Each function prepares the operands, and gives no rival if its library is absent."""

from __future__ import annotations

import os
import sys
from collections.abc import Callable, Mapping
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import scipy.sparse as sp

from benchmarks.harness import timing

MODULES = {"GraphBLAS": "graphblas", "MKL": "sparse_dot_mkl", "DuckDB": "duckdb", "opt_einsum": "opt_einsum"}


class Rival(NamedTuple):
    run: Callable[[], Any]
    search: float | None = None  # the seconds that it took to find its path


Rivals = dict[str, Rival]


def absent() -> list[str]:
    return [name for name, module in MODULES.items() if not find_spec(module)]


def plain(run: Callable[[], Any], label: str = "SciPy") -> Rivals:
    return {label: Rival(run)}


def graphblas(formulas: Mapping[str, Callable[..., Any]], *operands: Any) -> Rivals:
    """Each formula takes the operands as GraphBLAS matrices."""
    if "GraphBLAS" in absent():
        return {}
    from graphblas.io import from_scipy_sparse

    matrices = {id(x): from_scipy_sparse(x) for x in operands}
    given = [matrices[id(x)] for x in operands]
    return {f"GraphBLAS, {way}": Rival(partial(formula, *given)) for way, formula in formulas.items()}


def mkl(formula: Callable[..., Any]) -> Rivals:
    """The formula takes MKL's product as its argument."""
    if "MKL" in absent():
        return {}
    for library in Path(sys.prefix, "lib").glob("libmkl_rt.so*"):  # where pip puts it, and the loader does not look
        os.environ.setdefault("MKL_RT", str(library))
    from sparse_dot_mkl import dot_product_mkl

    return {"MKL": Rival(partial(formula, dot_product_mkl))}


def blas(subscripts: str, *operands: Any) -> Rivals:
    """opt_einsum on dense copies, with its path found beforehand."""
    if "opt_einsum" in absent():
        return {}
    from opt_einsum import contract_expression

    arrays = [x.toarray() if sp.issparse(x) else x for x in operands]
    search = partial(contract_expression, subscripts, *(x.shape for x in arrays), optimize="auto-hq")
    seconds, expression = timing.timed(search)
    return {"opt_einsum": Rival(partial(expression, *arrays), seconds)}


def duckdb(subscripts: str, *operands: Any) -> Rivals:
    """A full contraction of sparse operands, as one SQL join. It takes as many threads as OpenMP does."""
    if "DuckDB" in absent():
        return {}
    from duckdb import OutOfMemoryException, connect

    threads = os.environ.get("OMP_NUM_THREADS", "1")
    database = connect(config={"threads": threads, "memory_limit": "4GB", "temp_directory": ""})
    tables: dict[int, str] = {}
    first: dict[str, str] = {}  # the column in which each index first occurs
    equal = []
    for n, (indices, x) in enumerate(zip(subscripts.split("->")[0].split(","), operands)):
        if id(x) not in tables:
            coo, tables[id(x)] = x.tocoo(), f"t{n}"
            database.register(
                "arrays", {f"c{mode}": column for mode, column in enumerate(coo.coords)} | {"v": coo.data}
            )
            database.execute(f"create table t{n} as select * from arrays")
        columns = {index: f"a{n}.c{mode}" for mode, index in enumerate(indices)}
        equal += [f"{first[index]} = {column}" for index, column in columns.items() if index in first]
        first = columns | first
    product = " * ".join(f"a{n}.v" for n in range(len(operands)))
    joined = ", ".join(f"{tables[id(x)]} a{n}" for n, x in enumerate(operands))
    query = f"select coalesce(sum({product}), 0) from {joined} where {' and '.join(equal)}"

    def run() -> float:
        try:
            return database.execute(query).fetchone()[0]
        except OutOfMemoryException:
            raise MemoryError from None

    return {"DuckDB": Rival(run)}
