"""The public interface of whichever commit is installed, as plain data."""

import inspect
import re
from functools import reduce

from release.samples import MTTKRP, T
from release.user import tool

import const

OPERATOR = re.compile(r"__(r?(add|sub|mul|truediv|matmul)|neg|pos|abs|getitem|call)__")


def found(name):
    return reduce(getattr, name.split("."), const)


def parameters(function):
    """They are spelled as in a definition, without annotations."""
    signature = inspect.signature(function)
    bare = [each.replace(annotation=each.empty) for each in signature.parameters.values()]
    return str(inspect.Signature(bare))[1:-1]


def instances():
    return {
        "Tensor": const.Tensor(T),
        "Kernel": const.compile(MTTKRP),
        "CP": const.cp_als(T, 2, 1),
        "Tucker": const.tucker(T, 2, 1),
    }


def attributes(value):
    """Its public ones and its operators. Those that every tuple has are left out."""
    names = set(dir(value)) - set(dir(()) if isinstance(value, tuple) else dir(object))
    return sorted(name for name in names if name[0] != "_" or OPERATOR.fullmatch(name))


def options(name):
    """The flags that a tool's help lists, and the options of its passes."""
    text = tool(name, "--help").stdout
    flags = re.findall(r"(?m)^  (-[\w-]+)(?:, (-[\w-]+))?", text)
    lists = re.findall(r"Options:([^.]*)\.", re.sub(r"-\n +", "-", text))
    words = [*(flag for pair in flags for flag in pair), *re.findall(r"[\w-]+", " ".join(lists))]
    return sorted(set(filter(None, words)))


def described(tools):
    names = [*const.__all__, *(f"distributed.{name}" for name in const.distributed.__all__)]
    values = instances()
    methods = {
        f"{kind}.{name}": parameters(getattr(value, name))
        for kind, value in values.items()
        for name in attributes(value)
        if name[0] != "_" and inspect.ismethod(getattr(value, name))
    }
    return {
        "functions": {name: parameters(found(name)) for name in names},
        "attributes": {kind: ", ".join(attributes(value)) for kind, value in values.items()},
        "methods": methods,
        "tools": {name: ", ".join(options(name)) for name in tools},
    }
