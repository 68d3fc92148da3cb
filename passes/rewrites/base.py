"""What the rewrites share."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, ClassVar

from const.dialects import imp
from const.dialects.imp.directives import Directed, directive, without
from const.dialects.imp.expressions import Expression, Variable
from const.dialects.imp.module import Function, ImpKernel
from const.dialects.imp.names import Names
from const.dialects.imp.walks import declared_in, ungrouped, with_blocks
from const.dialects.notation import fresh
from const.passes.manager import Pass, Remark


@dataclass(frozen=True)
class Rewrite(Pass):
    """Replaces each loop or group that has its directive, outermost first. Where it cannot, it drops the directive."""

    source, target = "imp", "imp"
    idle = "nothing has its directive"
    directive: ClassVar[str]

    def normalized(self, statement: Any, names: Names) -> imp.Block | None:
        """The same in the form that the rewrite takes, unless it has that form already."""
        return None

    def obstacle(self, statement: Any, names: Names) -> str | None:
        """Why it cannot be rewritten, if it cannot."""
        return None

    def prepared(self, block: imp.Block) -> imp.Block:
        """The body of a function, once the directives that are left are sure to be carried out."""
        return block

    def rewritten(self, statement: Any, arguments: tuple[Expression, ...], names: Names) -> imp.Block:
        """`statement` has lost the directive, and these were its arguments."""
        raise NotImplementedError

    def run(self, module: ImpKernel, remark: Remark) -> ImpKernel:
        if self.directive not in module.directives:
            return module

        def checked(statement: Directed, names: Names) -> imp.Block | None:
            if normal := self.normalized(statement, names):
                return scoped(normal)
            plain = without(statement, self.directive)
            if not (reason := self.obstacle(plain, names)):
                return None
            where = f" on line {plain.at.line}" if plain.at else ""
            remark.warn(f"@{self.directive} is dropped from {_described(plain)}{where}: {reason}")
            return (plain,)

        def carried_out(statement: Directed, names: Names) -> imp.Block:
            remark(f"@{self.directive} is carried out on {_described(statement)}", statement.at)
            arguments = dict(statement.directives)[self.directive]
            return scoped(self.rewritten(without(statement, self.directive), arguments, names))

        def body(block: imp.Block, function: Function | None = None) -> imp.Block:
            block = self.prepared(_changed(block, Names.of(module, function), self.directive, checked))
            return _changed(block, Names.of(module, function), self.directive, carried_out)

        functions = tuple(replace(function, body=body(function.body, function)) for function in module.functions)
        return replace(module, functions=functions, body=body(module.body))


def _described(statement: Directed) -> str:
    return f"the loop over '{statement.variable}'" if isinstance(statement, imp.Loop) else "the group"


def _changed(block: imp.Block, names: Names, name: str, change: Callable[[Any, Names], imp.Block | None]) -> imp.Block:
    """Offers each statement with a directive to `change`, and goes on into whatever comes back."""

    def inside(statement: imp.Statement) -> imp.Statement:
        return with_blocks(statement, lambda inner: _changed(inner, names.inside(statement), name, change))

    done: list[imp.Statement] = []
    waiting = list(reversed(block))
    while waiting:
        statement = waiting.pop()
        if directive(statement, name) and (new := change(statement, names)) is not None:
            waiting += (each if each.at else replace(each, at=statement.at) for each in reversed(new))
            continue
        if isinstance(statement, imp.Let):
            names.declared[statement.name] = statement
        done.append(inside(statement))
    return ungrouped(tuple(done))


def scoped(block: imp.Block) -> imp.Block:
    """In a group if it declares anything, so that its names cannot clash with those that follow."""
    return (imp.Group(block),) if any(isinstance(each, imp.Let) for each in block) else block


class Fresh:
    """Gives names that are free around a statement and inside it."""

    def __init__(self, statements: Iterable[imp.Statement], names: Names) -> None:
        self.taken = declared_in(statements) | names.declared.keys()

    def __call__(self, *words: str) -> Variable:
        """Of words such as `mu_` and `size`, it makes `mu_size`, or else `mu1_size`."""
        stem, suffix = words[0].rstrip("_"), "".join(f"_{word}" for word in words[1:])
        taken = {name.removesuffix(suffix) for name in self.taken if name.endswith(suffix)}
        self.taken.add(name := fresh(stem, taken) + suffix)
        return Variable(name)
