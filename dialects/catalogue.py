"""Level formats and operators are objects, each in a module of its own. This finds them."""

from __future__ import annotations

from functools import cache
from importlib import import_module
from typing import Any, TypeVar


class Catalogued:
    """There is one of each, so it is equal only to itself, and a copy or a pickle of it gives the same object."""

    name: str

    def __str__(self) -> str:
        return self.name

    __repr__ = __str__

    @property
    def package(self) -> str:
        return type(self).__module__.rpartition(".")[0]

    def __reduce__(self) -> tuple[Any, ...]:
        return named, (self.package, self.name)


Kind = TypeVar("Kind", bound=Catalogued)


def catalogue(package: str, kind: type[Kind]) -> dict[str, Kind]:
    """The objects in a package's modules, by name. Those that the package itself names come first, in its order."""
    import pkgutil

    root = import_module(package)
    modules = [root, *(import_module(f"{package}.{each.name}") for each in pkgutil.iter_modules(root.__path__))]
    return {each.name: each for module in modules for each in vars(module).values() if isinstance(each, kind)}


@cache
def named(package: str, name: str) -> Catalogued:
    """It looks among the package's own names first, which spares a cached kernel the import of every other module."""
    own = (each for each in vars(import_module(package)).values() if isinstance(each, Catalogued) and each.name == name)
    return next(own, None) or catalogue(package, Catalogued)[name]
