"""Imports go one way, the slow ones wait until they are needed, and one name means one thing."""

import ast
import graphlib
import re
import subprocess
import sys
from collections import Counter
from pathlib import Path

ROOT = Path(__file__).parents[2]
FRONT_DOOR = ["tensor", "io", "contraction", "stacking", "kernel"]
# From the bottom up. Each imports only from itself and from those before it.
LAYERS = [
    *("dialects", "passes", "tracing", "native", "storage", "jit", "libraries", "files"),
    *("requests", "remote", "calls", "operations", "autograd", "distributed", "dispatch"),
    *FRONT_DOOR,
    *("decompositions", "tools"),
]


def modules():
    """The syntax tree of each module below the package, by its name within it."""
    found = {}
    for folder in ("const", "dialects", "passes", "tools"):
        for path in (ROOT / folder).rglob("*.py"):
            name = ".".join(path.relative_to(ROOT).with_suffix("").parts).removeprefix("const.")
            found[name.removesuffix(".__init__")] = ast.parse(path.read_text())
    del found["__init__"]  # it exports names from every layer, and imports nothing until one is asked for
    return found


MODULES = modules()


def imported(tree):
    """Imports inside functions count too."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "a relative import"
            for alias in node.names:
                inner = f"{node.module}.{alias.name}"
                yield inner if inner.removeprefix("const.") in MODULES or node.module == "const" else node.module


def dependencies(tree):
    names = {name.removeprefix("const.") for name in imported(tree) if name.split(".")[0] == "const"}
    return names - {"_unpickle", "__version__"}


def test_no_layer_imports_a_higher_one():
    for name, tree in MODULES.items():
        for other in dependencies(tree):
            assert LAYERS.index(other.split(".")[0]) <= LAYERS.index(name.split(".")[0]), f"{name} imports {other}"


def test_there_is_no_import_cycle():
    graph = {name: dependencies(tree) for name, tree in MODULES.items()}
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(MODULES)


def test_no_import_is_hidden_in_a_string():
    """The two tests above would miss it. A Tensor answers `numpy.einsum` by looking up the public `const.einsum`."""
    hidden = re.compile(r"(import_module\(|__import__\(|sys\.modules\[)f?'const\b")
    within = {name: tree for name, tree in MODULES.items() if not name.startswith(("dialects", "passes", "tools"))}
    assert {name for name, tree in within.items() if hidden.search(ast.unparse(tree))} == {"tensor"}


def test_the_top_of_the_package_is_its_front_door():
    assert {path.stem for path in (ROOT / "const").glob("*.py")} == {"__init__", *FRONT_DOOR}


def test_only_dispatch_sends_a_call_to_pytorch_or_a_cluster():
    for package in ("autograd", "distributed"):
        users = {name for name, tree in MODULES.items() for other in dependencies(tree) if other.startswith(package)}
        assert {name for name in users if not name.startswith(package)} == {"dispatch"}


def test_passes_never_see_data():
    for name, tree in MODULES.items():
        assert not name.startswith(("dialects", "passes")) or "numpy" not in imported(tree), name


def test_no_two_classes_share_a_name():
    names = Counter(node.name for tree in MODULES.values() for node in tree.body if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def test_importing_changes_nothing_in_the_process():
    program = """
import os, signal, sys, threading, warnings, numpy
sys.argv[0] = "const-run"
def state():
    handlers = [signal.getsignal(number) for number in signal.valid_signals()]
    settings = sys.getrecursionlimit(), numpy.geterr(), threading.active_count()
    return handlers, settings, dict(os.environ), sys.path[:], sys.meta_path[:], warnings.filters[:]
before = state()
import const
from const import *
assert state() == before and len(const.__path__) == 1
"""
    subprocess.run([sys.executable, "-c", program], check=True)


IMP_NODES = "const.dialects.imp.expressions"


def modules_after(code):
    script = f"import sys\n{code}\nprint(*sys.modules)"
    return set(
        subprocess.run([sys.executable, "-c", script], check=True, capture_output=True, text=True).stdout.split()
    )


def test_const_opt_needs_neither_scipy_nor_numpy():
    path = ROOT / "examples" / "running.tn"
    code = f"import const.tools.opt as opt; sys.argv[1:] = ['-O', '--emit-c', {str(path)!r}]; assert not opt.main()"
    assert modules_after(code).isdisjoint({"scipy", "numpy"})


def test_a_cached_kernel_needs_no_compiler():
    code = "import const; const.compile('R(i) = A(i,j) * x(j)')(const.Tensor([[1.0, 2.0]]), [3.0, 4.0])"
    modules_after(code)
    assert modules_after(code).isdisjoint({"z3", "lark", "jinja2", "scipy", "dask", "const.passes", IMP_NODES})


def test_a_small_call_needs_no_node_of_imp():
    assert IMP_NODES not in modules_after(
        "import const; const.einsum('ij,jk,k', const.Tensor([[1.0]]), [[2.0]], [3.0])"
    )
