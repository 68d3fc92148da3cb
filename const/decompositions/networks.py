"""The networks that evaluate a CP model at the entries of a sparse tensor X, and nowhere else.

Each takes X and then a factor for each mode. Fusion keeps the model's value at an entry in a register.
"""

from __future__ import annotations

from collections.abc import Iterable

from const.kernel import Kernel, compile


def masked_mttkrp(order: int, mode: int, threads: int | None) -> Kernel:
    """The MTTKRP of X times the model."""
    product = f"{_entry('X', order)} * {_rows(range(order), 's')} * {_others(order, mode)}"
    return compile(f"tensor R : dense(?, ?)\nR(i{mode},r) = {product}", threads=threads)


def poisson_update(order: int, mode: int, threads: int | None) -> Kernel:
    """The factor after a multiplicative update, given last the least value of each of its rows.

    The step is 1.7 times as long as the usual one, which multiplies by the gain. No multiplier t with
    gain * log(t) >= t - 1 lowers the likelihood, and this is one.
    """
    gain = f"gain(i{mode},r)"
    lines = [
        "tensor R : dense(?, ?)",
        f"{gain} = {_entry('X', order)} / ({_rows(range(order), 's')}) * {_others(order, mode)}",
        f"R(i{mode},r) = max(U{mode}(i{mode},r) * {gain} * min(0.3 + 0.7 * {gain}, 1.7), floor(i{mode}))",
    ]
    return compile("\n".join(lines), threads=threads)


def divergence(order: int, threads: int | None) -> Kernel:
    """That of Kullback and Leibler, of the model from X, if both sum to 1."""
    x = _entry("X", order)
    return compile(f"R = {x} * log({x} / ({_rows(range(order), 's')}))", threads=threads)


def _others(order: int, mode: int) -> str:
    return _rows((m for m in range(order) if m != mode), "r")


def _entry(name: str, order: int) -> str:
    return f"{name}({','.join(f'i{m}' for m in range(order))})"


def _rows(modes: Iterable[int], column: str) -> str:
    return " * ".join(f"U{m}(i{m},{column})" for m in modes)
