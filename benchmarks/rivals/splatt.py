"""SPLATT at its fastest: a CSF for each mode, and an MTTKRP's result reused. $SPLATT_LIB names the library."""

from __future__ import annotations

import ctypes
import functools
import os
import weakref
from ctypes import c_uint64, c_void_p
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.harness.cases import Array, Case, Sparse
from benchmarks.harness.contest import Entry
from benchmarks.rivals.native import libc, per_tensor, pointer

NTHREADS, TOLERANCE, NITER, VERBOSITY, CSF_ALLOC = 0, 1, 3, 4, 6  # places in the array of options
SILENT, ALL_MODES = 0, 2


def entries(kind: str, case: Case) -> list[Entry]:
    if kind != "mttkrp":
        return []
    (t, *factors), mode, rank = case.operands, case.inputs[0].index(case.output[0]), case.shape[1]
    (library, options), (tree, used) = shared_library(), converted(t)
    matrices = [factor[rows] for factor, rows in zip(factors, used[:mode] + used[mode + 1 :])]
    matrices.insert(mode, np.zeros((len(used[mode]), rank)))
    table = (c_void_p * t.ndim)(*(matrix.ctypes.data for matrix in matrices))

    def run() -> Any:
        library.splatt_mttkrp(c_uint64(mode), c_uint64(rank), tree, table, pointer(matrices[mode]), options)
        return matrices[mode]

    def fetch(rows: Array) -> Array:
        result = np.zeros(case.shape)
        result[used[mode]] = rows
        return result

    return [Entry(run, fetch)]


def cp_als(t: Sparse, rank: int, threads: int, blas_threads: int, iterations: int) -> None:
    """Runs exactly this many iterations, and discards the model."""
    (library, _), (tree, _) = shared_library(), converted(t)
    options, model = library.splatt_default_opts(), ctypes.create_string_buffer(1024)  # room for a splatt_kruskal
    settings = {NTHREADS: threads, VERBOSITY: SILENT, CSF_ALLOC: ALL_MODES, TOLERANCE: 0, NITER: iterations}
    for place, value in settings.items():
        options[place] = value
    with threadpool_limits(blas_threads, "blas"):
        library.splatt_cpd_als(tree, c_uint64(rank), options, model)
    library.splatt_free_kruskal(model)
    library.splatt_free_opts(options)


@functools.cache
def shared_library() -> tuple[ctypes.CDLL, Any]:
    library = ctypes.CDLL(os.environ["SPLATT_LIB"])
    library.splatt_default_opts.restype = ctypes.POINTER(ctypes.c_double)
    options = library.splatt_default_opts()
    options[NTHREADS], options[VERBOSITY], options[CSF_ALLOC] = 1, SILENT, ALL_MODES
    return library, options


@per_tensor
def converted(t: Sparse) -> tuple[c_void_p, list[Array]]:
    """SPLATT drops empty slices, so they are numbered away first. Also gives the slices that are left in each mode."""
    (library, options), tree = shared_library(), c_void_p()
    filled = [np.bincount(column) > 0 for column in t.coords]
    coords = [_given((np.cumsum(has, dtype=np.uint64) - 1)[column]) for has, column in zip(filled, t.coords)]
    table = (c_void_p * t.ndim)(*coords)
    library.splatt_csf_convert(c_uint64(t.ndim), c_uint64(t.nnz), table, _given(t.data), ctypes.byref(tree), options)
    weakref.finalize(t, library.splatt_free_csf, tree, options)
    return tree, [np.flatnonzero(has) for has in filled]


def _given(array: Array) -> c_void_p:
    """A copy that SPLATT may free, as it does while it sorts."""
    return c_void_p(ctypes.memmove(libc.malloc(array.nbytes), pointer(np.ascontiguousarray(array)), array.nbytes))
