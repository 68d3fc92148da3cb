"""Warnings that point at the user's own line."""

import sys
import warnings

_OURS = ("const.", "torch._dynamo.")  # A call that is hidden from Dynamo passes through one of its functions.


def warn(message: str) -> None:
    """Python shows a warning once for each line, so one that pointed into this package would be seen only once."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(_OURS):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
