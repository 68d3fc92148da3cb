"""Sparse tensors that are partitioned over the workers of a Dask cluster. `einsum`, `cp_als` and `tucker` take them."""

from const.dialects.diagnostics import Error as _Error

try:
    import distributed as _distributed  # noqa: F401
except ImportError as _cause:
    raise _Error("const.distributed needs Dask: pip install 'dask[distributed]'") from _cause

from const.distributed.partitioned import scatter
from const.distributed.reading import read

__all__ = ["read", "scatter"]
