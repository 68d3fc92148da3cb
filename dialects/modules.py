"""A module of any dialect, and its verification."""

from typing import TypeAlias

from const.dialects import cin, loop, loop_verifier, sched, tn

Module: TypeAlias = tn.Network | sched.Schedule | cin.Program | loop.LoopKernel


def verify(module: Module) -> None:
    if isinstance(module, loop.LoopKernel):
        loop_verifier.verify(module)
    else:
        module.verify()
