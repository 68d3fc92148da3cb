"""The elementary functions of the support code against NumPy, for each type, vector width and instruction set."""

import ctypes
import platform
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


@pytest.mark.skipif(np.finfo(np.longdouble).nmant < 63, reason="long double is too short to judge by")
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
        found = np.empty_like(a)
        pointers = (ctypes.c_void_p(array.ctypes.data) for array in (a, b, found))
        if library[f"case{number}_{lanes}"](*pointers, ctypes.c_int64(len(a))):
            error = errors(found, *truth(value_type, name, exponent))
            worst = error.argmax()
            assert error[worst] <= ROUTINES[name][1], (name, exponent, lanes, a[worst], b[worst], found[worst])


@pytest.mark.parametrize("compiler", COMPILERS)
def test_constant_exponents_need_no_library(compiler):
    loops = (loop(number, "power", e, lanes) for number, e in enumerate(FOLDED) for lanes in (0, 1, 4, 16))
    source = support("f32", CALLS) + "".join(loops)
    command = [compiler, "-O2", "-march=native", "-S", "-xc", "-", "-o", "-"]
    assert "powf" not in subprocess.run(command, input=source, text=True, capture_output=True, check=True).stdout


@pytest.mark.parametrize("call", CALLS)
def test_each_routine_brings_what_it_needs(call):
    for compiler, value_type in zip(COMPILERS * 2, TYPES):
        source = support(value_type, [call]) + loop(0, call.lower(), None, 2 * call.isupper())
        command = [compiler, "-std=c99", *STRICT, "-fsyntax-only", "-xc", "-"]
        subprocess.run(command, input=source, text=True, check=True)
        assert max(map(len, support(value_type, [call]).split("// Elementary")[1].splitlines())) <= 120
