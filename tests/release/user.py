"""CoNST as an outside program meets it: through the installed tools."""

import subprocess
import sys
from pathlib import Path

import numpy as np

import const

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
