"""The emitted C as its users meet it: under strict warnings, on each vector width, and from their own programs."""

import ctypes
import itertools
import os
import re
import shutil
import subprocess
import sys
from functools import cache
from importlib.resources import files
from pathlib import Path

import numpy as np
import oracle
import pytest
from sample_kernels import COMPILERS, KERNELS, STRICT, emitted, kernel, lowered

from const.dialects.imp.routines import routines
from const.dialects.parser import parse
from const.jit.hints import DTYPES
from const.native import toolchain
from const.passes import manager, pipelines, templating

EXAMPLE = Path(__file__).parents[3] / "examples" / "c"


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert (done.returncode, done.stderr) == (0, ""), done.stderr
    return done.stdout


# Warnings


def in_a_semiring(name, kind):
    declared = (f"tensor {tensor} type({kind})" for tensor in ("A : sparse(?, ?)", "B : dense(?, 11)", "R : dense(?)"))
    text = "\n".join(
        [f"semiring {name}", *declared, "W(i,r) = A(i,j) * B(j,r) loops(i,j,r)\nR(i) = W(i,r) * B(i,r) loops(i,r)"]
    )
    return emitted(manager.run([manager.create("optimize")], parse(text), print))


@pytest.mark.parametrize("compiler", COMPILERS)
@pytest.mark.parametrize(("name", "kind"), [("min_plus", "f64"), ("max_plus", "i32"), ("or_and", "f32")])
def test_semirings_compile_without_warnings(compiler, name, kind):
    command = [compiler, "-std=c99", *STRICT, "-fsyntax-only", "-xc", "-"]
    subprocess.run(command, input=in_a_semiring(name, kind), text=True, check=True)


PROGRAMS = {
    "powers of integers": "tensor x : dense(?) type(i64)\ntensor R : dense(?) type(i64)\nR(i) = abs(x(i)) ** 3",
    "complex functions": "tensor x : dense(?) type(c128)\ns = pattern(A(i)) * abs(exp(x(i)) ** 2.5) reduce(max)",
    **{name: (EXAMPLE.parent / "programs" / f"{name}.tn").read_text() for name in ("attention", "poisson")},
}


def program(name, options=""):
    return emitted(manager.run(pipelines.whole(), parse(PROGRAMS[name]), print), options)


@pytest.mark.parametrize("compiler", COMPILERS)
@pytest.mark.parametrize("name", PROGRAMS)
def test_whole_programs_compile_without_warnings(compiler, name):
    flags = ["-O2", "-march=native", "-fopenmp"][: 2 + has_openmp(compiler)]
    run(compiler, "-std=c99", *flags, *STRICT, "-c", "-o", os.devnull, "-xc", "-", input=program(name))


@pytest.mark.parametrize("compiler", COMPILERS)
def test_a_product_of_ones_compiles_without_warnings(compiler):
    text = re.sub(r"(tensor [AB] .*)", r"\1 uniform(ones)", KERNELS["listed"][1])
    code = emitted(lowered(f"dialect cin\nsemiring or_and\n{text}"))
    assert "OMP(simd) for" in code
    flags = ["-O2", "-fopenmp"][: 1 + has_openmp(compiler)]
    subprocess.run([compiler, *flags, *STRICT, "-c", "-o", os.devnull, "-xc", "-"], input=code, text=True, check=True)


def test_the_kernels_use_every_support_template(monkeypatch):
    environment, used = templating._environment(), set()
    load = environment.get_template
    monkeypatch.setattr(environment, "get_template", lambda name, *rest: used.add(name) or load(name, *rest))
    for name in KERNELS:
        emitted(kernel(name))
    for name in PROGRAMS:
        program(name)
    in_a_semiring("min_plus", "f64")
    emitted(kernel("marked", "optimize,poll-signals"))
    emitted(manager.run(manager.parse_pipeline("binarize,count-work"), parse(PROGRAMS["poisson"]), print))
    support = {f"support/{file.name}" for file in (files("const.passes") / "templates" / "support").glob("*.j2")}
    assert support and not support - used


@cache
def has_openmp(compiler):
    probe = subprocess.run([compiler, "-fopenmp", "-E", "-xc", "-"], input=b"#include <omp.h>", capture_output=True)
    return not probe.returncode


@pytest.mark.parametrize("flags", ["-O2 -march=native -fopenmp", "-O0"])
@pytest.mark.parametrize("compiler", COMPILERS)
def test_no_warnings(compiler, flags, tmp_path):
    if "-fopenmp" in flags and not has_openmp(compiler):
        pytest.skip(f"{compiler} has no OpenMP here")
    chosen = ["optimize"] if "-O2" in flags else ["optimize,poll-signals", "lower-taco"]
    for name, pipeline in itertools.product(KERNELS, chosen):
        (tmp_path / f"{name} {pipeline}.c").write_text(emitted(kernel(name, pipeline)))
    run(compiler, "-std=c99", *STRICT, *flags.split(), "-c", *sorted(tmp_path.glob("*.c")), cwd=tmp_path)


# Vector widths

WIDTHS = {"sse2": "-mno-avx", "avx2": "-mno-avx512f", "avx512f": ""}


@cache
def instruction_sets(flags):
    """Those of WIDTHS that the toolchain's -march=native leaves on after these flags."""
    command = [COMPILERS[0], *flags.split(), "-march=native", "-dM", "-E", "-xc", os.devnull]
    macros = subprocess.run(command, capture_output=True, text=True).stdout
    return [name for name in WIDTHS if f"__{name.upper()}__" in macros]


def operands(module, subscripts, size, rng):
    """`size` is every extent that is left open, but for the first of the result."""
    terms, output = subscripts.split("->")
    inputs, terms, extent = module.inputs, terms.split(","), {output[0]: 23}
    for tensor, term in zip(inputs, terms):
        for index, declared in zip(term, tensor.shape):
            extent.setdefault(index, declared.size or size)
    return {
        t.name: oracle.whole_numbers(rng, [extent[i] for i in term], 0.3 if t.sparse else 1, DTYPES[t.value_type])
        for t, term in zip(inputs, terms)
    }


@pytest.mark.parametrize(
    "name", ["batched", "vector sum", "vector flush", "vector flush of singles", "summed copies", "jammed"]
)
@pytest.mark.parametrize("width", WIDTHS)
def test_every_vector_width_agrees(width, name, monkeypatch):
    if width not in instruction_sets(""):
        pytest.skip(f"this processor has no {width}")
    assert instruction_sets(WIDTHS[width])[-1] == width
    load = toolchain.library

    def load_for_width(source):  # the packing library need not be built again
        with monkeypatch.context() as patch:
            if source.startswith("// Generated by CoNST"):
                patch.setenv("CC", f"{COMPILERS[0]} {WIDTHS[width]}")
                built.append(source)
            return load(source)

    built, rng = [], np.random.default_rng(0)
    monkeypatch.setattr(toolchain, "library", load_for_width)
    for size, threads in [(1, 1), (3, 2), (4, 1), (7, 1), (16, 3), (17, 1), (33, 2), (100, 1)]:
        arrays = operands(kernel(name), KERNELS[name][0], size, rng)
        want = np.einsum(KERNELS[name][0], *arrays.values(), optimize=True)
        oracle.assert_matches(oracle.run(kernel(name), arrays, want.shape, threads), want)
    assert "_vec" in built[0]


@pytest.mark.parametrize(
    ("processor", "ahead"), [("znver2 -mavx512f", 24), ("znver2", 8), ("skylake", 12), ("x86-64", 12)]
)
@pytest.mark.parametrize("compiler", COMPILERS)
def test_rows_are_prefetched_into_the_first_cache_from_as_far_as_suits_the_processor(compiler, processor, ahead):
    spmm = """dialect cin
    tensor A : sparse(?, ~1000000)
    tensor B : dense(~1000000, 32)
    tensor R : dense(?, 32)
    forall(i, forall(j, forall(r, R(i,r) += A(i,j) * B(j,r))))"""
    flags = ["-O2", *f"-march={processor}".split(), "-S", "-o", "-", "-xc", "-"]
    source = emitted(lowered(spmm)) + f'\n_Static_assert(AHEAD(24) == {ahead}, "the distance");\n'
    assembly = run(compiler, *STRICT, *flags, input=source)
    assert set(re.findall(r"\sprefetch(t\d)\s", assembly)) == {"t0"}


# From C and C++


@pytest.mark.parametrize("compiler", [name for name in ("g++", "clang++") if shutil.which(name)])
def test_headers_can_be_included_together_from_cpp(compiler, tmp_path):
    for n, name in enumerate(KERNELS):
        (tmp_path / f"network{n}.h").write_text(emitted(kernel(name), f"header prefix=network{n}"))
    (tmp_path / "main.cpp").write_text("".join(f'#include "network{n}.h"\n' for n in range(len(KERNELS))) * 2)
    run(compiler, "-std=c++11", *STRICT, "-fsyntax-only", "main.cpp", cwd=tmp_path)


@pytest.fixture(scope="module")
def product(tmp_path_factory):
    """A folder with the example's header and its compiled kernel."""
    folder = tmp_path_factory.mktemp("product")
    tool = [sys.executable, "-c", "import sys, const.tools.opt as tool; sys.exit(tool.main())", "-O"]
    run(*tool, "--emit-c=prefix=product", EXAMPLE / "product.tn", "-o", folder / "product.c")
    run(*tool, "--emit-c=header prefix=product", EXAMPLE / "product.tn", "-o", folder / "product.h")
    run("cc", "-std=c99", *STRICT, "-c", "product.c", cwd=folder)
    return folder


@pytest.mark.parametrize("compiler", ["cc -std=c99", "c++ -xc++"])
def test_the_example(compiler, product):
    run(*compiler.split(), *STRICT, "-I.", EXAMPLE / "main.c", "-xnone", "product.o", "-o", "main", cwd=product)
    want = np.array([[1, 0, 2], [0, 0, 3]]) @ np.array([[0, 4], [0, 0], [5, 6]])
    assert run(product / "main").splitlines() == [f"R({i},{j}) = {x}" for (i, j), x in np.ndenumerate(want)]


def test_several_results_are_the_first_arguments(tmp_path):
    (tmp_path / "kernel.c").write_text(program("poisson"))
    (tmp_path / "kernel.h").write_text(program("poisson", "header"))
    (tmp_path / "main.c").write_text(r"""
        #include <stdio.h>
        #include "kernel.h"
        int main(void) {
          const int64_t shape[] = {2, 1, 1}, coords[] = {1, 0, 0};
          double count = 6, a[] = {1, 2}, one = 1, next[2], likelihood;
          kernel_X X;
          kernel_A A = {{2, 1}, a};
          kernel_B B = {{1, 1}, &one};
          kernel_C C = {{1, 1}, &one};
          kernel_next first = {{2, 1}, next};
          kernel_likelihood second = {&likelihood};
          if (kernel_pack_X(&X, shape, 1, coords, &count)) return 1;
          if (kernel_compute(&first, &second, &X, &A, &B, &C, 1)) return 1;
          printf("%.17g %.17g %.17g", next[0], next[1], likelihood);
          kernel_free_X(&X);
        }""")
    run("cc", "-std=c99", *STRICT, "main.c", "kernel.c", "-o", "main", "-lm", cwd=tmp_path)
    assert [*map(float, run(tmp_path / "main").split())] == pytest.approx([0, 2 * 3 * 1.7, 6 * np.log(2) - 3])


# The pack functions

OUT_OF_MEMORY, BAD_SHAPE = 1, 2
PACKED = {  # the layout, the levels and the index type of each input
    "A": ((0, 1, 2), "dense,compressed,compressed", "i32"),
    "B": ((2, 0, 1), "compressed,compressed,compressed", "i64"),
    "C": ((1, 2, 0), "compressed,dense,compressed", "i32"),
    "D": ((0, 2, 1), "compressed,compressed,dense", "i32"),
}


class Struct(ctypes.Structure):
    _fields_ = [
        ("shape", ctypes.c_int64 * 3),
        ("pos", ctypes.c_void_p * 3),
        ("crd", ctypes.c_void_p * 3),
        ("vals", ctypes.c_void_p),
    ]


@pytest.fixture(scope="module")
def library():
    lines = [
        f"tensor {name} : sparse(?, ?, ?) layout({','.join(map(str, layout))}) levels({levels}) index({index})"
        for name, (layout, levels, index) in PACKED.items()
    ]
    lines += ["tensor R : dense()", "R() = " + " + ".join(f"{name}(i,j,k)" for name in PACKED)]
    return toolchain.load(emitted(lowered("\n".join(lines), "binarize,solve-fusion{objective=unfused}")))


def pack(library, name, shape, coords, values, count=None):
    tensor = Struct()
    shape, coords, values = np.array(shape, np.int64), np.array(coords, np.int64), np.array(values, np.float64)
    count = ctypes.c_int64(len(values) if count is None else count)
    function = getattr(library, f"kernel_pack_{name}")
    return function(ctypes.byref(tensor), shape.ctypes, count, coords.ctypes, values.ctypes), tensor


def unpacked(name, tensor):
    """Walks the levels as the header describes them."""
    layout, levels, index = PACKED[name]
    integers = ctypes.POINTER(ctypes.c_int32 if index == "i32" else ctypes.c_int64)
    places = [(0, ())]
    for level, (mode, kind) in enumerate(zip(layout, levels.split(","))):
        pos, crd, n = (
            ctypes.cast(tensor.pos[level], integers),
            ctypes.cast(tensor.crd[level], integers),
            tensor.shape[mode],
        )
        if kind == "dense":
            places = [(p * n + x, (*above, x)) for p, above in places for x in range(n)]
        else:
            places = [(q, (*above, crd[q])) for p, above in places for q in range(pos[p], pos[p + 1])]
    assert all(a[1] < b[1] for a, b in itertools.pairwise(places))
    array = np.zeros(tuple(tensor.shape))
    for p, coordinates in places:
        array.transpose(layout)[coordinates] = ctypes.cast(tensor.vals, ctypes.POINTER(ctypes.c_double))[p]
    return array


@pytest.mark.parametrize("name", PACKED)
@pytest.mark.parametrize(
    ("shape", "count"), [((4, 5, 6), 200), ((4, 5, 6), 9), ((4, 5, 6), 0), ((1, 1, 1), 3), ((3, 0, 2), 0)]
)
def test_pack_sorts_and_adds_duplicates(library, name, shape, count):
    rng = np.random.default_rng(count)
    coords, values = rng.integers(0, np.maximum(shape, 1), (count, 3)), rng.integers(1, 9, count)
    want = np.zeros(shape)
    np.add.at(want, tuple(coords.T), values)
    status, tensor = pack(library, name, shape, coords, values)
    assert status == 0
    np.testing.assert_array_equal(unpacked(name, tensor), want)
    getattr(library, f"kernel_free_{name}")(ctypes.byref(tensor))
    assert not any(bytes(tensor))


@pytest.mark.parametrize("name", PACKED)
def test_pack_refuses_bad_coordinates(library, name):
    shape = (4, 5, 6)
    for mode in range(3):
        for bad in (-1, shape[mode], 2**32 + 1, -(2**63)):
            coords = np.ones((3, 3), np.int64)
            coords[1, mode] = bad
            status, tensor = pack(library, name, shape, coords, [1, 2, 3])
            assert status == BAD_SHAPE
            assert not any(bytes(tensor)), "nothing is left for the caller to free"
    assert pack(library, name, (4, -5, 6), [], [])[0] == BAD_SHAPE
    assert pack(library, name, shape, [], [], count=-1)[0] == BAD_SHAPE


def test_pack_with_huge_extents(library):
    huge, corner = (2**62,) * 3, [(2**62 - 1,) * 3]
    assert pack(library, "A", (2, 2, 2**31), [(0, 0, 0)], [1])[0] == BAD_SHAPE  # for 32-bit coordinates
    assert pack(library, "A", (2**62, 2, 2), [(0, 0, 0)], [1])[0] == OUT_OF_MEMORY  # for a dense root
    status, tensor = pack(library, "B", huge, corner, [1])
    assert (status, [ctypes.c_int64.from_address(crd).value for crd in tensor.crd]) == (0, [*corner[0]])
    library.kernel_free_B(ctypes.byref(tensor))


# Names

NAMES = [
    "int", "I", "μ", "mu", "value", "main", "linux", "unix", "size", "for", "NULL", "free", "errno", "threads",
    "status", "kernel", "OMP", "LANES", "ROW", "vec", "part", "scale", "ahead", "csf", "asm", "class", "new", "_",
    "__FILE__", "INT32_MAX", "int64_t", "EXIT", "i_size", "A_vals", "tensor", "where", "in", "Δ", "δ", "张量",
]  # fmt: skip


def renamed(kernel_name, start):
    """A kernel whose tensors, and then its indices, take the names from `start` on. One name is of both kinds."""
    text = KERNELS[kernel_name][1]
    tensors, indices = (dict.fromkeys(re.findall(letter, text)) for letter in (r"\b[A-Z]\b", r"\b[a-z]\b"))
    new = (NAMES * 2)[start:]
    names = dict(zip(tensors, new)) | dict(zip(indices, new[len(tensors) - 1 :]))
    return lowered("dialect cin\n" + re.sub(r"\b[A-Za-z]\b", lambda old: f"`{names[old[0]]}`", text))


def failures(folder, pattern, *flags):
    """The stems of the files that do not compile, and the first of the messages."""
    command = ["cc", *flags, *STRICT, "-fopenmp", "-fsyntax-only", *(path.name for path in folder.glob(pattern))]
    errors = subprocess.run(command, capture_output=True, text=True, cwd=folder).stderr
    return sorted(set(re.findall(r"(?m)^(\w+)\.c(?:pp)?:.*error", errors))), errors[:1000]


def test_every_name_compiles_in_every_role(tmp_path):
    for start in range(len(NAMES)):
        module = renamed("batched", start)
        assert parse(str(module)) == module
        (tmp_path / f"from{start}.c").write_text(emitted(module), "utf-8")
        (tmp_path / f"from{start}.cpp").write_text(emitted(module, "header"), "utf-8")
    # The GNU dialects, which are the default, define `linux` and `unix`.
    assert failures(tmp_path, "*.cpp", "-std=gnu++17") == ([], "")
    assert failures(tmp_path, "*.c", "-std=gnu11") == ([], "")


@pytest.mark.parametrize(("name", "start"), [("batched", 0), ("batched", 8), ("marked", 7), ("hashed", 37)])
def test_odd_names_compute(name, start):
    module = renamed(name, start)
    arrays = operands(module, KERNELS[name][0], 9, np.random.default_rng(0))
    want = np.einsum(KERNELS[name][0], *arrays.values())
    oracle.assert_matches(oracle.run(module, arrays, want.shape, 2), want)


def test_any_prefix_compiles(tmp_path):
    for prefix in ["product", "int", "value", "main", "linux", "free", "asm", "csf", "exit", "index", "div", "read"]:
        (tmp_path / f"{prefix}.c").write_text(emitted(kernel("marked"), f"prefix={prefix}"))
    assert failures(tmp_path, "*.c") == ([], "")


def test_a_prefix_and_a_tensor_never_join_to_a_name_that_is_taken(tmp_path):
    joined = "size_t int32_t posix_memalign EXIT_FAILURE MAP_SHARED static_cast time_t clear_cells pack_level32 csf_new"
    for n, name in enumerate([*joined.split(), "compare_entries", "OUT_OF_MEMORY", "K_INTERRUPTED", "K_H"]):
        prefix, _, tensor = name.rpartition("_")
        module = lowered(f"R(i,j) = {tensor}(i,k) * B(k,j)", "solve-fusion,poll-signals")
        (tmp_path / f"joined{n}.c").write_text(source := emitted(module, f"prefix={prefix}"))
        (tmp_path / f"joined{n}.cpp").write_text("#include <time.h>\n" + emitted(module, f"header prefix={prefix}"))
        assert f"int {prefix}_compute({prefix}_R *R, const {name}{'_' * (name != 'K_H')} *" in source
    assert failures(tmp_path, "*.c") == failures(tmp_path, "*.cpp") == ([], "")


@pytest.mark.parametrize("semiring", ["plus_times", "min_plus"])
def test_a_term_of_many_factors_is_compiled(semiring):
    """Each operator of it is checked once, and its parentheses stay shallow enough to be read back."""
    factors = [f"a{n}" for n in range(300)]
    declared = (f"tensor {name} : {'dense(?, 8)' if n % 2 else 'sparse(?)'}" for n, name in enumerate(factors))
    product = " * ".join(f"{name}({'i,r' if n % 2 else 'i'})" for n, name in enumerate(factors))
    lines = [
        "dialect cin",
        f"semiring {semiring}",
        *declared,
        "tensor R : dense(8)",
        f"forall(i, forall(r, R(r) += {product}))",
    ]
    module = manager.run(manager.parse_pipeline("vectorize,imp-vectorize"), parse("\n".join(lines)), pytest.fail)
    assert parse(str(module)) == module
    run("cc", "-fsyntax-only", "-xc", "-", input=emitted(module, "bare"))


@pytest.mark.parametrize("name", KERNELS)
def test_no_name_clashes_with_a_type_or_a_routine(name):
    """The verifier of imp would refuse one that did."""
    text, prefixes = str(kernel(name)), {each.split("_")[0] for each in routines() if "_" in each and each.islower()}
    for old, new in [*(("R", prefix) for prefix in sorted(prefixes)), ("R", "f64"), ("i", "i32")]:
        module = parse(re.sub(rf"\b{old}\b", f"`{new}`", text))
        assert manager.run([manager.create("lower-levels")], module, print).dialect == "imp"
