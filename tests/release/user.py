"""CoNST as an outside program meets it: through the installed tools, and through the emitted header."""

import math
import re
import subprocess
import sys
from pathlib import Path

import numpy as np

import const

HERE = Path(__file__).parent
SPLIT = "// -----\n"


def tool(name, *arguments, text="", status=0, cwd=None):
    command = [Path(sys.executable).with_name(name), *arguments]
    done = subprocess.run(command, input=text, capture_output=True, encoding="utf-8", cwd=cwd, timeout=300)
    assert done.returncode == status and "Traceback" not in done.stderr, done.stderr
    return done


def opt_each(texts, *flags):
    """What const-opt prints for each text, from one process."""
    printed = tool("const-opt", "--split-input-file", *flags, text=f"\n{SPLIT}".join(texts)).stdout.split(SPLIT)
    assert len(printed) == len(texts)
    return printed


def assert_equal(got, want, kind=None):
    """The samples are whole numbers, so any order of summing gives the same bits."""
    assert kind is None or isinstance(got, kind)
    got = got.to_numpy() if isinstance(got, const.Tensor) else got.toarray() if hasattr(got, "toarray") else got
    np.testing.assert_array_equal(got, want, strict=True)


def run_c(folder, source, header, main, flags=()):
    """Builds a program around a kernel, and returns what it prints."""
    for name, text in [("kernel.c", source), ("kernel.h", header), ("main.c", main)]:
        (folder / name).write_text(text, "utf-8")
    subprocess.run(["cc", "-std=c99", *flags, "main.c", "kernel.c", "-o", "main"], cwd=folder, check=True)
    return subprocess.run([folder / "main"], stdout=subprocess.PIPE, check=True, timeout=60).stdout


def computed_in_c(folder, module, source, header, network):
    """The result of a network's kernel. `module` is any stage from sched on, and gives the layouts."""
    operands, want = network.operands(), np.asarray(network.result())
    declared = {name: _attributes(line) for name, line in re.findall(r"(?m)^tensor `?(\w+)`? : (.*)", module)}
    parameters = re.search(r"int kernel_compute\((.*?)\);", header, re.DOTALL)[1]
    result, *inputs = re.findall(r"kernel_(\w+) \*", parameters)
    lines = [f"static kernel_{name} t_{name};" for name in [result, *inputs]]
    for name in inputs:
        values = operands[declared[name].get("copy", [name])[0]]
        if f"kernel_pack_{name}(" in header:
            places, cells = _literal(np.argwhere(values)), _literal(values[values != 0])
            arguments = f"&t_{name}, {_literal(np.array(values.shape))}, {np.count_nonzero(values)}, {places}, {cells}"
            lines.append(f"if (kernel_pack_{name}({arguments})) return 1;")
        else:
            lines += _dense(name, values, declared[name])
    sparse = f"kernel_free_{result}(" in header
    if not sparse:
        lines += _dense(result, np.full_like(want, 99), declared[result])
    lines.append(f"if (kernel_compute({', '.join(f'&t_{name}' for name in [result, *inputs])}, 2)) return 2;")
    lines += _printing(f"t_{result}", want, declared[result])
    main = '#include <stdio.h>\n#include <string.h>\n#include "kernel.h"\nint main(void) {\n' + "\n".join(lines) + "}\n"
    return np.frombuffer(run_c(folder, source, header, main, ["-fopenmp"]), want.dtype).reshape(want.shape)


def _attributes(declaration):
    return {key: arguments.split(",") for key, arguments in re.findall(r"(\w+)\((.*?)\)", declaration)}


def _layout(values, attributes):
    return [int(mode) for mode in attributes.get("layout", range(values.ndim)) if mode != ""]


def _literal(values):
    words = np.frombuffer(values.tobytes() + bytes(8 - values.nbytes % 8), np.uint64)
    return f"(void *)(uint64_t[]){{{', '.join(map(hex, words))}}}"


def _dense(name, values, attributes):
    shape = [f"t_{name}.shape[{mode}] = {extent};" for mode, extent in enumerate(values.shape)]
    return [*shape, f"t_{name}.vals = {_literal(values.transpose(_layout(values, attributes)))};"]


def _printing(t, like, attributes):
    """Walks the levels of a result, and writes its cells in row-major order."""
    lines, cell = [f"static char cells[{like.nbytes}];", "int64_t p0 = 0;"], "0"
    for l, (mode, level) in enumerate(zip(_layout(like, attributes), attributes.get("levels", ["dense"] * like.ndim))):
        p, q, extent = f"p{l}", f"p{l + 1}", f"{t}.shape[{mode}]"
        if level == "dense":
            start, end, coordinate = f"{p} * {extent}", f"({p} + 1) * {extent}", f"{q} % {extent}"
        else:
            start, end, coordinate = f"{t}.pos[{l}][{p}]", f"{t}.pos[{l}][{p} + 1]", f"{t}.crd[{l}][{q}]"
        lines.append(f"for (int64_t {q} = {start}; {q} < {end}; {q}++)")
        cell += f" + {coordinate} * {math.prod(like.shape[mode + 1 :])}"
    copy = f"memcpy(cells + ({cell}) * {like.itemsize}, &{t}.vals[p{like.ndim}], {like.itemsize});"
    return [*lines, copy, "fwrite(cells, 1, sizeof cells, stdout);"]
