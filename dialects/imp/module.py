"""A module of the imp dialect: a kernel's operands, its body, and the functions that it calls."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple

from const.dialects.diagnostics import Located
from const.dialects.imp import Block, Group, Let, Loop
from const.dialects.imp.expressions import Variable
from const.dialects.imp.printer import block_text, type_text
from const.dialects.imp.walks import parts_in, walk
from const.dialects.notation import Assign, Declaration, listed
from const.dialects.settings import Configured

THREADS, LISTENS = Variable("threads"), Variable("listens")  # the kernel's arguments after its operands


class Formal(NamedTuple):
    """An operand. It is a record with the members `shape` and `vals`, and `pos` and `crd` if it is sparse."""

    name: str
    extents: tuple[str, ...]  # what the body calls the extent of each level, which the header tells its readers
    tensor: Declaration

    @property
    def stem(self) -> str:
        """What the names of its type and its functions in C end in."""
        return self.name.rstrip("_")

    def __str__(self) -> str:
        return f"{self.name}[{listed(self.extents)}]"


@dataclass(frozen=True)
class Function(Located):
    """It sees only its parameters, and returns nothing."""

    name: str
    parameters: tuple[Let, ...]
    body: Block

    def __str__(self) -> str:
        parameters = listed(f"{each.name}: {type_text(each.type)}" for each in self.parameters)
        return f"function {self.name}({parameters}) {block_text(self.body)}\n"


@dataclass(frozen=True)
class ImpKernel(Configured):
    dialect: ClassVar[str] = "imp"
    inputs: tuple[Formal, ...]
    results: tuple[Formal, ...]
    functions: tuple[Function, ...]
    body: Block
    computes: tuple[Assign, ...] = ()  # the network that it came from, for readers of the dump and of the C

    @property
    def operands(self) -> tuple[Formal, ...]:
        return *self.inputs, *self.results

    @property
    def value_type(self) -> str:
        """The type that it computes in."""
        return self.results[0].tensor.value_type

    @property
    def coordinate_type(self) -> str:
        """The widest index type of its operands."""
        return max(operand.tensor.index_type for operand in self.operands)

    @property
    def is_complex(self) -> bool:
        return self.results[0].tensor.is_complex

    @property
    def statements(self) -> Block:
        """The bodies of the functions, and then the kernel's own."""
        return (*(statement for function in self.functions for statement in function.body), *self.body)

    @cached_property
    def directives(self) -> set[str]:
        directed = (each for each in walk(self.statements) if isinstance(each, Loop | Group))
        return {directive.name for statement in directed for directive in statement.directives}

    @cached_property
    def polls(self) -> bool:
        """Whether it takes the argument `listens`, which it does if it reads it."""
        return LISTENS in parts_in(self.body)

    def __str__(self) -> str:
        head = [f"computes {statement}\n" for statement in self.computes]
        head += [f"{parameter.tensor}\n" for parameter in self.operands]
        kernel = f"kernel ({listed(self.inputs)}) -> {listed(self.results)} {block_text(self.body)}\n"
        return f"dialect imp\n{self.settings}{listed(head, '')}\n" + listed([*self.functions, kernel], "\n")
