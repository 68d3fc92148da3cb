"""CoNST compiles a network of sparse tensor contractions into fused C kernels.

The names in `__all__` are the public interface, with `__version__`. Every module but `distributed` is private.
Each name is imported when it is first used, so that `const-opt` starts without NumPy.
"""

import sys as _sys
from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING
from typing import Any as _Any

from const.tracing import untraced as _untraced

if _TYPE_CHECKING:
    from const import distributed as distributed
    from const.contraction import einsum, tensordot, transpose
    from const.decompositions.completion import complete
    from const.decompositions.cp import cp_als
    from const.decompositions.poisson import cp_apr
    from const.decompositions.tucker import tucker
    from const.dialects.diagnostics import Error
    from const.io import from_table, read, write
    from const.kernel import compile
    from const.stacking import stack
    from const.tensor import Tensor

__version__ = "0.3.0"

__all__ = [
    "Error",
    "Tensor",
    "compile",
    "complete",
    "cp_als",
    "cp_apr",
    "einsum",
    "from_table",
    "read",
    "stack",
    "tensordot",
    "transpose",
    "tucker",
    "write",
]

_HOMES = {
    "Error": "dialects.diagnostics",
    "Tensor": "tensor",
    "compile": "kernel",
    "complete": "decompositions.completion",
    "cp_als": "decompositions.cp",
    "cp_apr": "decompositions.poisson",
    "einsum": "contraction",
    "from_table": "io",
    "read": "io",
    "stack": "stacking",
    "tensordot": "contraction",
    "transpose": "contraction",
    "tucker": "decompositions.tucker",
    "write": "io",
}

# Pickles name a kind and `_unpickle`, never a module. Neither may change, but the functions that they lead to may move.
_UNPICKLERS = {
    "CP": ("decompositions.results", "CP"),
    "Kernel": ("kernel", "unpickled"),
    "Tensor": ("tensor", "unpickled"),
    "Tucker": ("decompositions.results", "Tucker"),
}


@_untraced  # A name's first use may be in a function under torch.compile.
def _module(name: str) -> _Any:
    return _import_module(f"const.{name}")


def _unpickle(kind: str, state: dict[str, _Any]) -> _Any:
    """Rebuilds an object from plain data: numbers, strings, tuples, lists and NumPy arrays."""
    module, name = _UNPICKLERS[kind]
    return getattr(_module(module), name)(**state)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


if not _TYPE_CHECKING:  # a type checker would accept any name

    def __getattr__(name: str) -> object:
        if name == "distributed":
            return _module(name)
        if name not in _HOMES:
            raise AttributeError(f"module 'const' has no attribute '{name}'")
        return globals().setdefault(name, getattr(_module(_HOMES[name]), name))

    if "numpy" in _sys.modules:  # this is no tool but a program with arrays, whose first call should not wait
        __getattr__("einsum")
