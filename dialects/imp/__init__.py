"""The imp dialect: scalars, vectors, arrays, plain loops and calls.

`statements` and `expressions` have all of its nodes, `directives` what a loop may ask of the rewrites, and `routines`
what it may call. This package has the names of the first two, and imports them when one is first used. Every call
needs the level formats, which answer in imp, but only one that builds a kernel should wait for the nodes' classes.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from const.dialects.imp.expressions import *  # noqa: F403
    from const.dialects.imp.statements import *  # noqa: F403
else:

    def __getattr__(name: str) -> object:
        for home in ("statements", "expressions"):
            if name in (names := vars(import_module(f"{__name__}.{home}"))):
                return globals().setdefault(name, names[name])
        raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
