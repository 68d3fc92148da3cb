"""NumPy's own tests of einsum, with ours in its place. Those that fail show the differences in docs/numpy.md."""

import re
import types
from pathlib import Path

import numpy as np
import pytest

import const

suite = pytest.importorskip("numpy._core.tests.test_einsum")
TestEinsum, test_overlap = suite.TestEinsum, suite.test_overlap

DIFFERENCES = {
    "Narrow types": r"sums_(u?int8|float16)$|different_paths\[[ebB]\]",
    "Other types": r"object|longdouble|different_paths\[[gG]\]",
    "Views": r"einsum_views",
    "Errors": r"einsum_errors\[einsum-|specific_errors",
    "Labels": r"subscript_range",
    "`out`": r"0d_out",
}
# Each of these plans hundreds of shapes, and the same ones as int8 and float64 do.
REPEATS = r"sums_(u?int(16|32|64)|float32|cfloat\d+)$"


@pytest.fixture(autouse=True)
def ours(request, monkeypatch):
    name = request.node.name
    if "einsum_path" in name or re.search(REPEATS, name):
        pytest.skip("tells nothing new about const.einsum")
    for difference, pattern in DIFFERENCES.items():
        if re.search(pattern, name):
            request.applymarker(pytest.mark.xfail(reason=difference, strict=True))
    patched = types.ModuleType("numpy")
    vars(patched).update(vars(np), einsum=const.einsum)
    monkeypatch.setattr(suite, "np", patched)
    if "einsum_fn" in request.fixturenames:
        monkeypatch.setitem(request.node.callspec.params, "einsum_fn", const.einsum)


def test_dtype_converts_types_that_are_otherwise_refused():
    assert const.einsum("i->", np.ones(3, "g"), dtype="f8", casting="same_kind") == 3
    with pytest.raises(const.Error, match="operand 1 cannot be converted to float64"):
        const.einsum("i,i", [1.0], np.array(["one"], object), dtype="f8", casting="unsafe")


def test_the_manual_lists_each_difference():
    page = (Path(__file__).parents[2] / "docs" / "numpy.md").read_text()
    assert [difference for difference in DIFFERENCES if f"| {difference} |" not in page] == []
