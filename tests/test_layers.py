"""Imports go one way, and the slow ones wait until they are needed."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
LAYERS = ["dialects", "passes", "const", "tools"]


def imported(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS)
def test_no_layer_imports_a_higher_one(layer):
    for path in (ROOT / layer).rglob("*.py"):
        for name in imported(path):
            package, inner = [*name.split("."), ""][:2]
            if package == "const":
                assert LAYERS.index(inner if inner in LAYERS else "const") <= LAYERS.index(layer), f"{path}: {name}"
            assert package != "numpy" or layer in ("const", "tools"), f"{path}: passes never see data"


def modules_after(code):
    script = f"import sys\n{code}\nprint(*sys.modules)"
    return set(
        subprocess.run([sys.executable, "-c", script], check=True, capture_output=True, text=True).stdout.split()
    )


def test_const_opt_needs_no_scipy():
    path = ROOT / "examples" / "running.tn"
    code = f"import const.tools.opt as opt; sys.argv[1:] = ['-O', '--emit-c', {str(path)!r}]; assert not opt.main()"
    assert "scipy" not in modules_after(code)


def test_a_cached_kernel_needs_no_compiler():
    code = "import const; const.compile('R(i) = A(i,j) * x(j)')(const.Tensor([[1.0, 2.0]]), [3.0, 4.0])"
    modules_after(code)
    assert modules_after(code).isdisjoint({"z3", "lark", "jinja2", "scipy", "dask", "const.passes"})
