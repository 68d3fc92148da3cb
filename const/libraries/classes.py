"""Recognizes another library's classes without importing it."""

import sys


def derives(kind: type, module: str, *bases: str) -> bool:
    """Whether `kind` is one of these classes of `module`, or a subclass of one."""
    return any(issubclass(kind, getattr(sys.modules.get(module), base, ())) for base in bases)
