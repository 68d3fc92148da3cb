"""The paper's system: the schedules of its artifact, lowered by TACO. $TACO_LOWER names taco_lower.cpp, compiled.

A schedule is concrete index notation over the operands A0, A1, ..., the result R and the workspaces W, W2.
A digit after an index marks a second loop over it.
"""

from __future__ import annotations

import ctypes
import math
import os
import re
import subprocess
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from benchmarks.harness.cases import Array, Case
from benchmarks.harness.contest import Entry
from benchmarks.rivals.native import build, csf, libc

PAPER_FLAGS = "-O3 -ffast-math"
NATIVE_FLAGS = f"{PAPER_FLAGS} -march=native"
MOST_DOT_PRODUCTS = 10**8  # the paper's schedule for dlpno4 has one for each place in the result, empty or not


class Schedule(NamedTuple):
    cin: str
    levels: str  # of the result: d for dense, s for sparse


def paper(kind: str, case: Case) -> Schedule | None:
    if kind in ("mttkrp", "ttmc"):
        return (_mttkrp if kind == "mttkrp" else _ttmc)(case) if len(case.inputs) == 3 else None
    if kind == "dlpno4":
        dots = _loops("a i b j K", "R(a,i,b,j) += A0(a,i,K)*A1(b,j,K)")
        return Schedule(dots, "dsss") if math.prod(case.shape) <= MOST_DOT_PRODUCTS else None
    first = _loops("m n", "W(n) += A0(K,m,n)*A1(i,m)")
    if kind == "dlpno3":
        return Schedule(_loops("i K", f"where({_loops('a n0', 'R(i,K,a) += W(n0)*A2(a,n0)')}, {first})"), "dss")
    second = f"where({_loops('n0 a', 'W2(a) += W(n0)*A2(n0,a)')}, {first})"
    return Schedule(_loops("K i", f"where(forall(a0, R(K,i,a0) += W2(a0)*A3(K,i)), {second})"), "dss")


def nary(kind: str, case: Case) -> Schedule | None:
    """TACO's single loop nest, which on these networks is SparseLNR's too."""
    if kind not in ("mttkrp", "ttmc"):
        return None
    modes = [case.output[0], *(factor[0] for factor in case.inputs[1:])]
    product = "*".join(f"A{n}({','.join(indices)})" for n, indices in enumerate([modes, *case.inputs[1:]]))
    body = f"R({','.join(case.output)}) += {product}"
    return Schedule(_loops(" ".join([*modes, *case.output[1:]]), body), "d" * len(case.output))


def _mttkrp(case: Case) -> Schedule:
    o, u, v = case.output[0], case.inputs[1][0], case.inputs[2][0]
    root, middle, leaf = {"i": (v, o, u), "j": (o, u, v), "k": (o, v, u)}[o]
    factor = {u: f"A1({u},r)", v: f"A2({v},r)"}
    producer = _loops(f"{leaf} r", f"W(r) += A0({root},{middle},{leaf})*{factor[leaf]}")
    consumer = f"forall(r, R({o},r) += W(r)*{factor[v if leaf == u else u]})"
    return Schedule(_loops(f"{root} {middle}", f"where({consumer}, {producer})"), "dd")


def _ttmc(case: Case) -> Schedule:
    o, (u, x), (v, y) = case.output[0], tuple(case.inputs[1]), tuple(case.inputs[2])
    outer, modes = (f"{u} {y} {o}", f"{u},{o},{v}") if o == "k" else (f"{y} {o} {u}", f"{o},{u},{v}")
    consumer = f"forall({x}, R({y},{o},{x}) += W()*A1({u},{x}))"
    return Schedule(_loops(outer, f"where({consumer}, forall({v}, W() += A0({modes})*A2({y},{v})))"), "ddd")


def _loops(order: str, body: str) -> str:
    for index in reversed(order.split()):
        body = f"forall({index}, {body})"
    return body


class _Tensor(ctypes.Structure):
    """taco_tensor_t."""

    _fields_ = (
        ("order", ctypes.c_int32),
        ("dimensions", ctypes.c_void_p),
        ("csize", ctypes.c_int32),
        ("mode_ordering", ctypes.c_void_p),
        ("mode_types", ctypes.c_void_p),
        ("indices", ctypes.c_void_p),
        ("vals", ctypes.c_void_p),
        ("fill_value", ctypes.c_void_p),
        ("vals_size", ctypes.c_int32),
    )

    def __init__(self, shape: Sequence[int]) -> None:
        self.shape, self.zero = np.array(shape, np.int32), np.zeros(1)
        self.table = np.zeros((len(shape), 2), np.uintp)  # pos and crd of each level
        self.rows = np.array([row.ctypes.data for row in self.table], np.uintp)
        super().__init__(len(shape), self.shape.ctypes.data, 8)
        self.indices, self.fill_value = self.rows.ctypes.data, self.zero.ctypes.data


class _Operand(_Tensor):
    def __init__(self, x: Any, order: tuple[int, ...]) -> None:
        super().__init__([x.shape[mode] for mode in order])
        self.levels, self.values = csf(x, order) if sp.issparse(x) else ([], np.ascontiguousarray(x.transpose(order)))
        for row, (pos, crd) in zip(self.table[1:], self.levels):
            row[:] = pos.ctypes.data, crd.ctypes.data
        self.vals = self.values.ctypes.data


class _Result(_Tensor):
    """The kernel allocates its arrays."""

    def __del__(self) -> None:
        for address in (self.vals, *self.table.ravel().tolist()):
            libc.free(address)

    def array(self) -> Any:
        shape = tuple(self.shape.tolist())
        if not self.table.any():
            return _view(self.vals, ctypes.c_double, math.prod(shape)).reshape(shape)
        coords: Any = [np.arange(shape[0])]
        for pos_at, crd_at in self.table[1:].tolist():
            pos = _view(pos_at, ctypes.c_int32, len(coords[0]) + 1)
            coords = [*(np.repeat(column, np.diff(pos)) for column in coords), _view(crd_at, ctypes.c_int32, pos[-1])]
        return sp.coo_array((_view(self.vals, ctypes.c_double, len(coords[0])), tuple(coords)), shape=shape)


def _view(address: int, kind: Any, count: int) -> Array:
    return np.ctypeslib.as_array(ctypes.cast(address, ctypes.POINTER(kind)), (int(count),)).copy()


def entries(scheduler: Callable[[str, Case], Schedule | None], flags: str, kind: str, case: Case) -> list[Entry]:
    if not (schedule := scheduler(kind, case)):
        return []
    refs = {
        name: re.findall("[A-Za-z]", indices) for name, indices in re.findall(r"\b([ARW]\d?)\((.*?)\)", schedule.cin)
    }
    shapes = {name: [case.extents[index] for index in indices] for name, indices in refs.items()}
    levels, operands = {name: "d" * len(indices) for name, indices in refs.items()} | {"R": schedule.levels}, {}
    for n, (indices, x) in enumerate(zip(case.inputs, case.operands)):
        operands[f"A{n}"] = _Operand(x, tuple(map(indices.index, refs[f"A{n}"])))
        if sp.issparse(x):
            levels[f"A{n}"] = "d".ljust(len(indices), "s")
    formats = [f"{name}:{levels[name]}:{','.join(map(str, shapes[name]))}" for name in refs]
    source = _lowered(schedule.cin, *formats)
    kernel = build(source.replace("omp_set_num_threads(4);", ""), flags).evaluate  # it emits that even without OpenMP
    arguments = [ctypes.byref(operands[name]) for name in re.findall(r"// arg (A\d)", source)]

    def run() -> _Result:
        kernel(ctypes.byref(result := _Result(shapes["R"])), *arguments)
        return result

    return [Entry(run, lambda result: result.array().transpose(tuple(map(refs["R"].index, case.output))))]


def trial() -> str:
    return _lowered("forall(i, R(i) = A0(i))", "R:d:2", "A0:d:2")


def _lowered(cin: str, *formats: str) -> str:
    return subprocess.check_output([os.environ["TACO_LOWER"], cin, *formats], text=True)
