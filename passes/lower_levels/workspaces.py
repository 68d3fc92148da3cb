"""The memory that a thread holds: its workspaces, and the scratch arrays of its steps."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

from const.dialects import imp
from const.dialects.imp.expressions import Expression, Variable, call, chained
from const.dialects.loop_scope import is_local
from const.passes.lower_levels.naming import Site


class Lifetime(NamedTuple):
    create: imp.Block
    ready: Expression | None  # whether there was memory for everything. It is all released even if not.
    release: imp.Block


def lifetime(site: Site, names: Iterable[str]) -> Lifetime:
    """That of these tensors, and of the site's scratch. A local variable is declared by its `clear` instead."""
    kernel = site.kernel
    held = [(site.holder(name), site.tensors[name]) for name in names if not is_local(kernel, kernel.tensors[name])]
    arrays = [Variable(array.name) for array in site.scratch]
    ready = [*(level.is_ready(tensor) for level, tensor in held), *arrays]
    create = [each for level, tensor in held for each in level.create(tensor)] + site.scratch
    release = [each for level, tensor in held for each in level.release(tensor)]
    release += [imp.Do(call("free", array)) for array in arrays]
    return Lifetime(tuple(create), chained("&&", ready) if ready else None, tuple(release))
