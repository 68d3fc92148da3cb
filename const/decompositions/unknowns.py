"""The ways in which an array marks an entry as unknown: NaN, a mask, or a fill value of NaN."""

from __future__ import annotations

from typing import Any

import numpy as np

from const import libraries
from const.dialects.diagnostics import Error
from const.libraries import pydata, tables
from const.libraries.classes import derives
from const.remote import Remote, is_dask_array
from const.storage.formats import Coo, checked
from const.storage.sparse import Sparse

ADVICE = "this model needs every entry, and only the model 'complete' takes NaN or a mask for an unknown one"
_NAME = "the tensor"


def refused(T: Any) -> Any:
    """`T`, unless its type says that entries are unknown. A NaN among its values is found with the infinities."""
    if isinstance(x := _plain(T), np.ma.MaskedArray):
        raise Error(f"the tensor is a masked array; {ADVICE}")
    if _is_filled_with_nan(x):
        raise Error(f"the tensor has fill_value nan; {ADVICE}")
    return x


def left_out(T: Any) -> Any:
    """An array that marks unknown entries becomes a sparse tensor of the others, zeros too. It may still store NaN."""
    if isinstance(x := _plain(T), (Remote, *libraries.OURS)):
        return x
    if _is_filled_with_nan(x):
        coo = x.asformat("coo")
        return _sparse(Coo(coo.shape, tuple(coo.coords), coo.data))
    is_masked = isinstance(x, np.ma.MaskedArray)
    data = libraries.adopt(x.data if is_masked else x, _NAME)
    if isinstance(data, Sparse) or not data.shape or not (is_masked or np.isnan(data).any()):
        return data
    known = ~(np.isnan(data) | (is_masked and np.ma.getmaskarray(x)))
    return _sparse(Coo(data.shape, known.nonzero(), data[known]))


def check_some_known(count: int) -> None:
    if not count:
        raise Error("every entry of the tensor is NaN or masked, so there is nothing to complete it from")


def _sparse(known: Coo) -> Sparse:
    if all(known.shape):
        check_some_known(len(known.values))
    return Sparse(checked(known))


def _plain(x: Any) -> Any:
    """With the marks that `numpy.asarray` would lose, or make objects of, as a mask or as NaN."""
    if is_dask_array(x) and isinstance(x._meta, np.ma.MaskedArray):
        return x.compute()
    if isinstance(x, list | tuple) and any(isinstance(item, np.ma.MaskedArray) for item in x):
        try:
            return np.ma.stack(x)
        except (TypeError, ValueError) as error:
            raise Error(f"the tensor is not an array: {error}") from None
    if derives(type(x), "pandas", "DataFrame") and not all(isinstance(dtype, np.dtype) for dtype in x.dtypes):
        tables.check_is_matrix(x, _NAME)
        return x.to_numpy(complex if any(dtype.kind == "c" for dtype in x.dtypes) else float, na_value=np.nan)
    return x


def _is_filled_with_nan(x: Any) -> bool:
    return pydata.owns(type(x)) and bool(x.shape) and x.dtype.kind in "fc" and bool(np.isnan(x.fill_value))
