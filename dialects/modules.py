"""A module of any dialect, and its verification."""

from __future__ import annotations

from typing import TYPE_CHECKING, TypeAlias

if TYPE_CHECKING:
    from const.dialects import cin, loop, sched, tn

Module: TypeAlias = "tn.Network | sched.Schedule | cin.Program | loop.LoopKernel"


def verify(module: Module) -> None:
    if hasattr(module, "verify"):
        module.verify()
    else:  # the loop dialect is large, and a small call never gets as far as that
        from const.dialects import loop_verifier

        loop_verifier.verify(module)
