"""A module of any dialect, and its verification."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, TypeAlias

if TYPE_CHECKING:
    from const.dialects import cin, loop, sched, tn
    from const.dialects.imp.module import ImpKernel

Module: TypeAlias = "tn.Network | sched.Schedule | cin.Program | loop.LoopKernel | ImpKernel"
DIALECTS = ("tn", "sched", "cin", "loop", "imp")  # each is lowered to the next

# These two are large, and a small call never gets as far as they, so they are imported when they are needed.
_VERIFIERS = {"loop": "const.dialects.loop_verifier", "imp": "const.dialects.imp.verifier"}


def verify(module: Module) -> None:
    if hasattr(module, "verify"):
        module.verify()
    else:
        import_module(_VERIFIERS[module.dialect]).verify(module)
