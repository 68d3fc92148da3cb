"""The elementary functions of the support code against NumPy, for each type, vector width and instruction set."""

import ctypes
import platform
import re
import subprocess
from functools import cache

import numpy as np
import pytest
from sample_kernels import COMPILERS, STRICT

from const.passes import templating

TYPES = {"f32": np.float32, "f64": np.float64}
FLAGS = ["-std=gnu11", "-O2", "-ffp-contract=fast", "-fno-math-errno", "-shared", "-fPIC", *STRICT]
TARGETS = {"native": ["-march=native"]}
if platform.machine() == "x86_64":
    TARGETS["sse2"] = ["-march=x86-64"]
# The general power has to be right on wide vectors both with and without fused multiplications.
POWER_TARGETS = {**TARGETS, "unfused": ["-march=native", "-ffp-contract=off"]}
if platform.machine() == "x86_64":
    POWER_TARGETS["at most avx2"] = ["-march=native", "-mno-avx512f"]

# Each routine has its counterpart in NumPy and the error that it may make, in units in the last place.
ROUTINES = {
    "exponential": (np.exp, 1.5),
    "logarithm": (np.log, 1.5),
    "hyperbolic_tangent": (np.tanh, 3),
    "square_root": (np.sqrt, 0.501),
    "power": (np.power, 3),
}
CALLS = [*ROUTINES, *map(str.upper, ROUTINES)]
FOLDED = [0, 1, 2, 3, 4, -1, -2, 0.5, -0.5, 1.5]
# A case is a routine and a constant exponent, if it has one.
CASES = [(name, None) for name in ROUTINES] + [("power", exponent) for exponent in [*FOLDED, 2.5]]


def support(value_type, calls):
    names = {"value_type": value_type, "calls": {*calls, "SELECT"}, "directives": ()}
    load = templating._environment().get_template
    head = f"#include <stdint.h>\n#include <string.h>\ntypedef {templating.c_type(value_type)} value;\n"
    return head + "".join(load(f"support/{name}.c.j2").render(names) for name in ("basics", "vectors", "elementary"))


def loop(number, name, exponent, lanes):
    """A C function that applies a routine to arrays, as scalars if `lanes` is 0. It declines vectors too wide."""
    width = f"({lanes} < LANES ? {lanes} : LANES)" if lanes else "1"
    vector = f"__attribute__((vector_size({width} * sizeof(value)), aligned(sizeof(value))))" if lanes else ""
    second = "*(r_vec *)(in2 + i)" if exponent is None else f"SPLAT(r_vec, {exponent})"
    return f"""
int case{number}_{lanes}(value *in1, value *in2, value *out, int64_t count) {{
  typedef value r_vec {vector};
  if ({lanes} > LANES) return 0;
  for (int64_t i = 0; i < count; i += {width}) {{
    r_vec a = *(r_vec *)(in1 + i), b = {second};
    *(r_vec *)(out + i) = {name.upper() if lanes else name}({"a, b" if name == "power" else "a"});
    (void)in2, (void)b;
  }}
  return 1;
}}"""


def build(compiler, flags, source, library):
    subprocess.run([compiler, *flags, "-xc", "-", "-o", library, "-lm"], input=source, text=True, check=True)


def applied(function, a, b):
    """What a function written by `loop` makes of two arrays, or None if it declines."""
    found = np.empty_like(a)
    pointers = (ctypes.c_void_p(array.ctypes.data) for array in (a, b, found))
    return found if function(*pointers, ctypes.c_int64(len(a))) else None


@cache
def operands(value_type):
    """Every pair of special values, the neighbours of each threshold, and random numbers of all sizes."""
    dtype, rng = TYPES[value_type], np.random.default_rng(0)
    info = np.finfo(dtype)
    limits = np.array([info.smallest_subnormal, info.tiny, info.max], np.longdouble)
    special = np.concatenate([[0, 0.5, 1, 1.5, 2, 3, 4, np.inf, np.nan], limits])
    special = np.concatenate([special, -special])
    limits = np.append(limits, limits[0] / 2)
    with np.errstate(all="ignore"):
        edges = [np.log(limits), *(limits ** (1 / np.longdouble(e)) for e in FOLDED if e)]
        edges += [np.arange(1, 60) * np.log(2) / 4, 2 ** np.arange(-4, 4, 0.5), [20, 89, 104, 710, 746]]
        bits = np.concatenate(edges).astype(dtype).view(f"u{info.bits // 8}")
        near = np.concatenate([side for step in range(4) for side in (bits + step, bits - step)]).view(dtype)
        near = near[~np.isnan(near)]
        anything = np.frombuffer(rng.bytes(4000 * info.bits // 8), dtype)
        drawn = [rng.uniform(-size, size, 4000) for size in (0.5, 2, 20, -float(np.log(limits[0])) + 2)]
        subnormal = limits[1] * 2 ** rng.uniform(-info.nmant, 0, 200)
        parts = [np.repeat(special, len(special)), near, -near, anything[~np.isnan(anything)], subnormal, *drawn]
        a = np.concatenate(parts).astype(dtype)
    a = np.resize(a, -(-len(a) // 16) * 16)
    b = rng.choice([*FOLDED, *rng.uniform(-9, 9, 10)], len(a)).astype(dtype)
    b[: len(special) ** 2] = np.tile(special, len(special))
    return a, b


@cache
def truth(value_type, name, exponent):
    a, b = (operand.astype(np.longdouble) for operand in operands(value_type))
    # The exponent is an array, because NumPy takes a scalar 0.5 for a square root, which differs at -0 and -inf.
    arguments = [a, b if exponent is None else np.full_like(a, exponent)] if name == "power" else [a]
    with np.errstate(all="ignore"):
        exact = ROUTINES[name][0](*arguments)
        return exact, exact.astype(TYPES[value_type])


@cache
def powers(value_type):
    """Bases, exponents and their exact powers: a grid of special values, and results of every size."""
    dtype, rng, count = TYPES[value_type], np.random.default_rng(0), 4000
    info = np.finfo(dtype)
    # Around these, numbers stop having fractions, being odd, and making a difference as exponents.
    steps = np.array([1, 2.0**info.nmant, 2.0 ** (info.nmant + 1), 2.0**info.bits], dtype)
    special = [0, 0.25, 0.5, 1.5, 2, 2.5, 2.7, 3, 5, np.inf, np.nan, info.smallest_subnormal, info.tiny, info.max]
    special += [info.maxexp, info.nmant - info.minexp, info.nmant - info.minexp + 1]
    special = np.concatenate([special, steps, np.nextafter(steps, 0), np.nextafter(steps, np.inf)])
    grid = np.meshgrid(*[np.concatenate([special, -special])] * 2)
    lowest, highest = np.log(float(info.smallest_subnormal)), np.log(float(info.max))
    near_one = 1 + rng.choice([-1, 1], count) * 2 ** rng.uniform(-info.nmant, -1, count)
    near_roots = rng.choice([0.5**0.5, 2**0.5], count) * rng.uniform(0.98, 1.02, count)  # the series is at its worst
    anywhere = np.exp(rng.uniform(lowest, highest, count))
    a = np.concatenate([near_one, near_roots, rng.uniform(0.5, 2, count), anywhere]).astype(dtype)
    b = rng.uniform(lowest - 2, highest + 2, len(a)) / np.log(a)
    a, b = np.concatenate([grid[0].ravel(), a, -a, -a]), np.concatenate([grid[1].ravel(), b, b, b.round()])
    a, b = (np.resize(each, -(-len(each) // 16) * 16).astype(dtype) for each in (a, b))
    with np.errstate(all="ignore"):
        exact = np.power(a.astype(np.longdouble), b.astype(np.longdouble))
        return a, b, exact, exact.astype(dtype)


def errors(found, exact, rounded):
    """In units in the last place. A wrong sign, NaN, infinity or zero is an infinite error, as is missing a 1."""
    info = np.finfo(found.dtype)
    with np.errstate(all="ignore"):
        unit = np.ldexp(np.longdouble(1), np.frexp(np.maximum(abs(exact), info.tiny))[1] - info.nmant - 1)
        error = abs(found - exact) / unit
    is_special = ~np.isfinite(rounded) | ~np.isfinite(found) | (rounded == 0) | (found == 0) | (abs(exact) == 1)
    error = np.where(is_special, np.where(found == rounded, 0, np.inf), error)
    error[np.signbit(found) != np.signbit(rounded)] = np.inf
    error[np.isnan(found) & np.isnan(rounded)] = 0
    return error


needs_long_double = pytest.mark.skipif(np.finfo(np.longdouble).nmant < 63, reason="it is too short to judge by")


@needs_long_double
@pytest.mark.parametrize("value_type", TYPES)
@pytest.mark.parametrize("target", TARGETS)
@pytest.mark.parametrize("compiler", COMPILERS)
def test_errors_and_special_values(compiler, target, value_type, tmp_path):
    widths = [0, 1, 2, 4, 8, 16][: (6 if target == "native" else 4) - (value_type == "f64")]
    loops = [(number, *case, lanes) for number, case in enumerate(CASES) for lanes in widths]
    source = support(value_type, CALLS) + "".join(loop(*each) for each in loops)
    build(compiler, [*FLAGS, *TARGETS[target]], source, tmp_path / "loops.so")
    library, (a, b) = ctypes.CDLL(tmp_path / "loops.so"), operands(value_type)
    for number, name, exponent, lanes in loops:
        if (found := applied(library[f"case{number}_{lanes}"], a, b)) is not None:
            error = errors(found, *truth(value_type, name, exponent))
            worst = error.argmax()
            assert error[worst] <= ROUTINES[name][1], (name, exponent, lanes, a[worst], b[worst], found[worst])


@needs_long_double
@pytest.mark.parametrize("value_type", TYPES)
@pytest.mark.parametrize("target", POWER_TARGETS)
@pytest.mark.parametrize("compiler", COMPILERS)
def test_general_power_over_the_whole_range(compiler, target, value_type, tmp_path):
    widths = [0, 1, 2, 4, 8, 16]
    source = support(value_type, ["power", "POWER"]) + "".join(loop(0, "power", None, lanes) for lanes in widths)
    build(compiler, [*FLAGS, *POWER_TARGETS[target]], source, tmp_path / "loops.so")
    library, (a, b, exact, rounded) = ctypes.CDLL(tmp_path / "loops.so"), powers(value_type)
    for lanes in widths:
        if (found := applied(library[f"case0_{lanes}"], a, b)) is not None:
            error = errors(found, exact, rounded)
            worst = error.argmax()
            assert error[worst] <= ROUTINES["power"][1], (lanes, a[worst], b[worst], found[worst])


@pytest.mark.skipif(platform.machine() != "x86_64", reason="other vectors are too short")
@pytest.mark.parametrize("target", ["sandybridge", "haswell", "skylake-avx512"])
@pytest.mark.parametrize("compiler", COMPILERS)
def test_wide_powers_need_no_library(compiler, target):
    source = support("f32", ["POWER"]) + loop(0, "power", None, 8) + loop(0, "power", 2.7, 16)
    command = [compiler, "-O2", f"-march={target}", *STRICT, "-S", "-xc", "-", "-o", "-"]
    assert "powf" not in subprocess.run(command, input=source, text=True, capture_output=True, check=True).stdout


@pytest.mark.parametrize("compiler", COMPILERS)
def test_constant_exponents_need_no_library(compiler):
    loops = (loop(number, "power", e, lanes) for number, e in enumerate(FOLDED) for lanes in (0, 1, 4, 16))
    source = support("f32", CALLS) + "".join(loops)
    command = [compiler, "-O2", "-march=native", "-S", "-xc", "-", "-o", "-"]
    assembly = subprocess.run(command, input=source, text=True, capture_output=True, check=True).stdout
    assert "powf" not in assembly and not re.search(r"call\w*\s+general_power", assembly)


@pytest.mark.parametrize("call", CALLS)
def test_each_routine_brings_what_it_needs(call):
    for compiler, value_type in zip(COMPILERS * 2, TYPES):
        source = support(value_type, [call]) + loop(0, call.lower(), None, 2 * call.isupper())
        command = [compiler, "-std=c99", *STRICT, "-fsyntax-only", "-xc", "-"]
        subprocess.run(command, input=source, text=True, check=True)
        assert max(map(len, support(value_type, [call]).split("// Elementary")[1].splitlines())) <= 120
