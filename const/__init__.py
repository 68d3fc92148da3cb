"""CoNST compiles a network of sparse tensor contractions into one fused C kernel.

The names in `__all__` are the public interface. Every module under this package is private, but for `distributed`.
"""

import os as _os
import signal as _signal
import sys as _sys
from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

# In a checkout, dialects/, passes/ and tools/ lie beside this package. In a wheel they lie inside it.
if not _os.path.isdir(_os.path.join(__path__[0], "dialects")):
    __path__.append(_os.path.dirname(__path__[0]))

# A tool runs the imports below before its main, and Ctrl-C must end it quietly then too.
if _sys.argv and _os.path.basename(_sys.argv[0]) in ("const-opt", "const-run"):  # noqa: SIM102
    if callable(_signal.getsignal(_signal.SIGINT)):
        _signal.signal(_signal.SIGINT, _signal.SIG_DFL)

from const.decompositions import cp_als, tucker
from const.dialects.diagnostics import Error
from const.files import read, write
from const.kernel import compile, einsum
from const.tensor import Tensor

__all__ = ["Error", "Tensor", "compile", "cp_als", "einsum", "read", "tucker", "write"]

if _TYPE_CHECKING:
    from const import distributed as distributed
else:

    def __getattr__(name: str) -> object:
        """`distributed` imports Dask, which is slow and optional."""
        if name == "distributed":
            return _import_module("const.distributed")
        raise AttributeError(f"module 'const' has no attribute '{name}'")
