"""The networks that evaluate a CP model at the entries of a sparse tensor X, and nowhere else.

Each takes X and then a factor for each mode. Fusion keeps the model's value at an entry in a register.
"""

from __future__ import annotations

from collections.abc import Iterable

from const.kernel import Kernel, compile


def masked_mttkrp(order: int, mode: int, threads: int | None) -> Kernel:
    """The MTTKRP of X times the model."""
    return _mttkrp(f"{_entry('X', order)} * {_rows(range(order), 's')}", order, mode, threads)


def quotient_mttkrp(order: int, mode: int, threads: int | None) -> Kernel:
    """The MTTKRP of X over the model."""
    return _mttkrp(_quotient(order), order, mode, threads)


def quotient(order: int, threads: int | None) -> Kernel:
    """X over the model, sorted row-major."""
    declaration = f"tensor R : sparse({', '.join('?' * order)}) layout({', '.join(map(str, range(order)))})"
    return compile(f"{declaration}\n{_entry('R', order)} = {_quotient(order)}", threads=threads)


def _mttkrp(entry: str, order: int, mode: int, threads: int | None) -> Kernel:
    others = _rows((m for m in range(order) if m != mode), "r")
    return compile(f"tensor R : dense(?, ?)\nR(i{mode},r) = {entry} * {others}", threads=threads)


def _quotient(order: int) -> str:
    return f"{_entry('X', order)} / ({_rows(range(order), 's')})"


def _entry(name: str, order: int) -> str:
    return f"{name}({','.join(f'i{m}' for m in range(order))})"


def _rows(modes: Iterable[int], column: str) -> str:
    return " * ".join(f"U{m}(i{m},{column})" for m in modes)
