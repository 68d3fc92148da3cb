"""How routines in plain C are described to the imp dialect, and those that belong to no level format."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple


class CLibrary(NamedTuple):
    """The routines in `passes/templates/support/NAME.c.j2`. A signature reads `name(type, type) type`.

    A routine whose signature ends in `pure` only computes its result. One that ends in `const` can do so when the
    C is compiled, and if it has no parentheses it is a constant.
    """

    name: str
    signatures: tuple[str, ...]
    needs: tuple[str, ...] = ()  # the routines of other libraries that its own call
    records: Mapping[str, Mapping[str, str]] = {}  # for each type of record, the members that imp may use


BITS = (32, 64)  # of the coordinates that a routine is written for
ELEMENTARY = ("exponential", "logarithm", "hyperbolic_tangent", "square_root")

COMMON = (
    CLibrary(
        "basics",
        (
            "sooner(i64, i64) i64 pure",
            "later(i64, i64) i64 pure",
            "times(i64, i64) i64 pure",
            "RARELY(i64) i32 pure",
            "SELECT(vector, vector, vector) vector pure",
            "AT_MOST(i64, i64) i64 const",
            "AT_LEAST(i64, i64) i64 const",
            *(f"{name} i64 const" for name in ("OUT_OF_MEMORY", "BAD_SHAPE", "VALUE_BYTES")),
            *(f"INT{bits}_{end} i64 const" for bits in BITS for end in ("MIN", "MAX")),
        ),
    ),
    CLibrary(
        "memory",
        (
            "allocate(i64, i64) *void",
            "zeroed(i64, i64) *void",
            "resize(*void, i64, i64) i32",
            "free(*void) void",
            "machine_bytes() i64",
        ),
        ("later", "times"),
    ),
    CLibrary(
        "cells",
        (
            *(f"{name} value pure" for name in ("ABSENT", "LOWEST", "HIGHEST", "IMAGINARY")),
            "clear_cells(*value, i64) *value",
            "copy_cells(*value, *const value, i64) void",
        ),
    ),
    CLibrary(
        "elementary",
        (
            *(f"{name}(value) value pure" for name in ELEMENTARY),
            *(f"{name.upper()}(vector) vector pure" for name in ELEMENTARY),
            "power(value, value) value pure",
            "POWER(vector, vector) vector pure",
        ),
        ("SELECT",),
    ),
    CLibrary("quotient", ("scaled_quotient(value, value) value pure",)),
    CLibrary(
        "squaring",
        ("power_by_squaring(value, value) value pure", "POWER_BY_SQUARING(vector, vector) vector pure"),
        ("scaled_quotient",),
    ),
    CLibrary("operators", ()),  # each operator says what its routines are
    CLibrary(
        "vectors",
        (
            "LANES i64 const",
            "REGISTERS i64 const",
            "LANES_IN(i64) i64 const",
            "VECTORS_IN(i64) i64 const",
            "ADD_LANES(vector) value pure",
            "LANES_HELD(vector) vector pure",
        ),
    ),
    CLibrary(
        "prefetch",
        ("AHEAD(i64) i64 const", "prefetch(*const void) void", "prefetch_row(*const void, i64) void"),
    ),
    CLibrary(
        "threads",
        (
            "fraction(i64, i64, i64) i64 pure",
            *(f"share{bits}(*const void, *const void, i64, i64, i64, i64, i64, i64) i64 pure" for bits in BITS),
            "add_copies(*value, *const value, i64, i64, i64) void",
            "raise_flag(*i32) void",
            "thread_number() i64",
        ),
        ("sooner",),
    ),
    CLibrary("profile", ("profile_add(i64, i64) void", "profile_enter(i64) void")),
    CLibrary(
        "signals",
        ("start_listening(*listener) i32", "stop_listening(*listener, i32) i32", "interrupted(i32) i32"),
        records={"listener": {}},
    ),
)
