"""What the second release was given when it wrote the files in this folder. Add to it, but change nothing."""

import datetime

import numpy as np
import scipy.sparse
from release.first import samples as first
from release.samples import MTTKRP, TYPES, C, File, T, array
from release.second.networks import NETWORKS as NETWORKS

import const

TOOLS = [*first.TOOLS, "const-decompose"]

ODD = np.array([[np.nan, np.inf, 0], [-np.inf, 5e-324, 1.7976931348623157e308]])
FILES = {
    **first.FILES,
    **{f"{dtype}.rb": File.of("nk", dtype) for dtype in TYPES.values()},
    **{f"{dtype}.csv": File.of("nk", dtype, sparse=False) for dtype in TYPES.values()},
    **{f"sparse.{extension}": File.of("nnn") for extension in ["coo", "csv", "tsv", "txt", "dat", "sptensor"]},
    **{f"dense.{extension}": File.of("nnn", sparse=False) for extension in ["tsv", "txt", "dat", "sptensor", "csv.gz"]},
    **{f"matrix.{extension}": File.of("nk") for extension in ["mm", "hb", "rb.gz"]},
    "complex64.sptensor": File.of("nk", "complex64"),
    "vector.txt": File.of("k", "int32", sparse=False),
    "odd.tns": File(ODD, True),
    "odd.csv": File(ODD, False),
    "large.tns": File(np.array([2**63 - 1, 0, -(2**63)]), True),
}

# Pickles

COUNTS = abs(T)
EDGES = ([0.0, 2.0, 5.0], ([0, 1, 0], [1, 2, 2]))  # one of them has no length
FAR = ([1.5, 2.5], ([3, 2**40 - 1], [2**33, 0]))


def objects():
    yield from first.objects()
    graph = const.Tensor(EDGES, shape=(3, 3))
    yield "tensor-with-a-zero", graph
    yield "tensor-of-a-semiring", const.einsum("ij,jk->ik", graph, graph, semiring="min_plus")
    yield "tensor-of-booleans", const.Tensor(scipy.sparse.coo_array(([True] * 3, ([0, 1, 1], [1, 0, 0]))))
    yield "tensor-of-long-modes", const.Tensor(FAR, shape=(2**40, 2**40))
    yield "tensor-transposed", const.Tensor(array("ijk", 0, "int32")).transpose(2, 0, 1)
    yield "tensor-scalar", const.Tensor(np.float64(3))
    yield "tensor-of-a-kernel", const.compile("ijk,kr->ijr")(const.Tensor(T), C)
    yield "kernel-of-a-semiring", const.compile("ij,jk->ik", semiring="min_plus")
    yield "kernel-with-a-threshold", const.compile(MTTKRP, format="sparse", threshold=20, gather=False)
    yield "nonnegative", const.cp_als(const.Tensor(COUNTS), 2, iterations=3, tol=0, seed=0, nonnegative=True)
    yield "poisson", const.cp_apr(const.Tensor(COUNTS), 2, iterations=3, tol=0, seed=0)
    yield "complete", const.complete(const.Tensor(COUNTS), 2, iterations=3, tol=0, seed=0)
    try:
        const.cp_apr(const.Tensor(([-1.0], ([0], [1]))), 1)
    except const.Error as error:
        yield "error-of-an-entry", error


# The folders of const-decompose

SHOPS = ["007", "=A1", "Zürich", "a, b", "east", "west"]
YEARS = [9, 10, 1999, 2000, 2001, 2002, 2024]
DAYS = [datetime.date(2024, 2, 25 + n) for n in range(5)]
# Each has the arguments that made it, and that resume it.
FOLDERS = {
    "cp": "counts.tns --rank 2",
    "nonnegative": "sales.csv --modes shop,year,day --values sold --rank 2 --model nonnegative",
    "poisson": "sales.csv --modes year,shop --rank 2 --model poisson",
    "complete": "plain.tns --base 0 --rank 2 --model complete --regularization 0.01",
    "tucker": "sales.parquet --modes shop,year,day --values sold --rank 2,3,2 --model tucker",
}


def write_inputs(folder):
    """The files that FOLDERS names. Each holds COUNTS."""
    import pyarrow.csv
    import pyarrow.parquet

    places, values = np.argwhere(COUNTS), COUNTS[COUNTS != 0]
    for name in ("counts.tns", "plain.tns"):
        np.savetxt(folder / name, np.column_stack([places + 1, values]), "%d")
    keys = {"shop": SHOPS, "year": YEARS, "day": DAYS}
    columns = {name: [keys[name][n] for n in column] for name, column in zip(keys, places.T)}
    table = pyarrow.table(columns | {"sold": values})
    pyarrow.csv.write_csv(table, folder / "sales.csv")
    pyarrow.parquet.write_table(table, folder / "sales.parquet")
