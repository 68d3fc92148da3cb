"""Builds a program around an emitted kernel, as docs/c.md describes, and compares what it computes with NumPy.

`CC` names the compiler, and `CFLAGS` replaces the flags that choose the optimizations and the instruction set.
By default nothing is optimized, which builds fastest. After a change to the generated C, try these too:

    CFLAGS="-O2 -march=native -ffp-contract=fast" pytest tests/release/test_dumps.py -k loop
    CFLAGS="-fwrapv -fsanitize=address,undefined -fno-sanitize-recover=all" pytest tests/release/test_dumps.py -k loop
"""

import io
import os
import re
import shlex
import subprocess

import numpy as np
from release.releases import HERE
from release.samples import EXTENTS, converted
from release.trials import declarations, exact_extents, trial, trials

THREADS = [1, 2, 5]
BAD_SHAPE = 2


def run_c(folder, source, header, main, flags=(), data=b""):
    """Builds a program around a kernel, and returns what it prints."""
    for name, text in [("kernel.c", source), ("kernel.h", header), ("main.c", main)]:
        (folder / name).write_text(text, "utf-8")
    compiler = shlex.split(f"{os.environ.get('CC') or 'cc'} {os.environ.get('CFLAGS', '-O0 -march=native')}")
    subprocess.run([*compiler, "-std=c99", *flags, "main.c", "kernel.c", "-lm", "-o", "main"], cwd=folder, check=True)
    environment = os.environ | {"OMP_WAIT_POLICY": "passive"}  # threads that spin starve each other on few cores
    return subprocess.run(
        [folder / "main"], input=data, stdout=subprocess.PIPE, env=environment, check=True, timeout=120
    ).stdout


def assert_computes(folder, module, source, header, network):
    """Runs every trial on each number of threads. `module` is any stage from sched on, and gives the layouts."""
    declared = declarations(module)
    result, *inputs = re.findall(r"kernel_(\w+) *\*", re.search(r"(?s)int kernel_compute\((.*?)\);", header)[1])
    assert inputs == [name for name in declared if name in inputs] and declared[result].dtype == network.dtype
    cases, exact = trials(network, declared), exact_extents(network, declared)
    misfits = [trial(network, declared, EXTENTS | exact | {index: exact[index] + 1}) for index in exact]
    data = b"".join(_sent(case, declared, result, inputs) for case in [*cases.values(), *misfits])
    main = _main(declared, result, inputs, polls=bool(re.search(r"(?m)^ *poll$", module)))
    printed = io.BytesIO(run_c(folder, source, header, main, ["-fopenmp", f"-I{HERE}"], data))
    mirror = re.search(r"(?m)^mirror .* = (\w+)\[(.*)\]", module)
    for name, case in cases.items():
        for threads in THREADS:
            where = f"with {name}, on {threads} threads"
            assert _block(printed, np.intc) == 0, where
            got, present = _received(printed, declared[result], case.want, network.absent, where)
            if not np.array_equal(got, case.want):  # which is much the faster
                np.testing.assert_array_equal(np.where(case.unsure, 0, got), np.where(case.unsure, 0, case.want), where)
            if mirror:
                tensor, depth = declared[mirror[1]], len(mirror[2].split(","))
                pattern = case.operands[tensor.copy].present.transpose(tensor.layout)
                assert np.array_equal(_fibers(present, depth), _fibers(pattern, depth)), where
    assert [_block(printed, np.intc) for _ in misfits for _ in THREADS] == [BAD_SHAPE] * len(misfits) * len(THREADS)
    assert not printed.read()


def _fibers(present, depth):
    return present.any(tuple(range(depth, present.ndim)))


# The program


def _main(declared, result, inputs, polls):
    packed = [name for name in inputs if _is_packed(declared[name])]
    arguments = [*(f"&t_{name}" for name in [result, *inputs]), "threads[n]", *["1"] * polls]
    lines = [
        '#include "driver.h"\n#include "kernel.h"\nint main(void) {',
        "signal(SIGINT, on_interrupt);",
        f"const int threads[] = {{{', '.join(map(str, THREADS))}}};",
        "while (has_more()) {",
        *(f"kernel_{name} t_{name};" for name in [result, *inputs]),
        *(_taking(name, declared[name]) for name in inputs),
        f"for (int n = 0; n < {len(THREADS)}; n++) {{",
        "" if _is_packed(declared[result]) else _taking(result, declared[result]),
        f"const int status = kernel_compute({', '.join(arguments)});",
        "give(&status, sizeof status);\nif (status) continue;",
        *_giving(result, declared[result]),
        "}",
        *(f"kernel_free_{name}(&t_{name});" for name in packed),
        "}\n}\n",
    ]
    return "\n".join(lines)


def _is_packed(tensor):
    return "compressed" in tensor.levels


def _taking(name, tensor):
    if _is_packed(tensor):
        return f"TAKE_ENTRIES(t_{name}, kernel_pack_{name});"
    return f"TAKE_SHAPE(t_{name}); " * bool(tensor.extents) + f"t_{name}.vals = take();"


def _giving(name, tensor):
    t = f"t_{name}"
    yield "int64_t count = 1;"
    if tensor.extents:
        yield f"give({t}.shape, sizeof {t}.shape);"
    for l, (mode, level) in enumerate(zip(tensor.layout, tensor.levels)):
        if level == "dense":
            yield f"count *= {t}.shape[{mode}];"
        else:
            yield f"GIVE_WIDE({t}.pos[{l}], count + 1); count = {t}.pos[{l}][count]; GIVE_WIDE({t}.crd[{l}], count);"
    yield f"give({t}.vals, count * sizeof *{t}.vals);"
    if _is_packed(tensor):
        yield f"kernel_free_{name}(&{t});"


# Its input and output


def _sent(case, declared, result, inputs):
    arrays = [each for name in inputs for each in _arrays(declared[name], *case.operands[declared[name].copy])]
    if not _is_packed(declared[result]):  # the kernel must write every cell
        arrays += _arrays(declared[result], np.full_like(case.want, 99), None) * len(THREADS)
    return b"".join(np.int64(each.nbytes).tobytes() + each.tobytes() for each in arrays)


def _arrays(tensor, cells, present):
    shape, cells = np.array(cells.shape, np.int64), converted(cells, tensor.dtype)
    if not _is_packed(tensor):
        return [shape, cells.transpose(tensor.layout)] if cells.ndim else [cells]
    coords, values = np.argwhere(present)[::-1], cells[present][::-1]
    values[:3] -= 1  # the entries come backwards, and these come in two parts
    return [shape, np.concatenate([coords, coords[:3]]), np.concatenate([values, np.ones_like(values[:3])])]


def _block(stream, dtype):
    return np.frombuffer(stream.read(int(np.frombuffer(stream.read(8), np.int64)[0])), dtype)


def _received(stream, tensor, like, absent, where):
    """A result's cells, and in the order of its levels the cells that are entries."""
    assert not like.ndim or tuple(_block(stream, np.int64)) == like.shape, where
    shape, places = [like.shape[mode] for mode in tensor.layout], np.zeros(1, np.int64)
    for l, (extent, level) in enumerate(zip(shape, tensor.levels)):
        if level == "dense":
            places = (places[:, None] * extent + np.arange(extent)).ravel()
            continue
        pos, crd = _block(stream, np.int64), _block(stream, np.int64)
        assert pos[0] == 0 and (l == 0 or (np.diff(pos) > 0).all()), f"a fiber is empty {where}"
        places = np.repeat(places, np.diff(pos)) * extent + crd
        assert ((crd >= 0) & (crd < extent)).all() and (np.diff(places) > 0).all(), f"coordinates are amiss {where}"
    cells, present = np.full(shape, converted(absent, like.dtype)), np.zeros(shape, bool)
    cells.reshape(-1)[places], present.reshape(-1)[places] = _block(stream, like.dtype), True
    return cells.transpose([tensor.layout.index(mode) for mode in range(like.ndim)]), present
