"""The levels that have every coordinate: in memory, in registers, or in the loops that fusion shares."""

from __future__ import annotations

from const.dialects.imp import VAR, Block, Do, Let
from const.dialects.imp.expressions import VALUE, Expression, FixedArray, Pointer, Variable, call
from const.dialects.levels.base import Fiber, Level, Stored


class _Full(Level):
    full = True

    def positions(self, tensor: Stored, n: int, parents: Expression) -> Expression:
        return parents * tensor.strides[n]

    def fiber(self, tensor: Stored, n: int, parent: Expression) -> Fiber:
        begin = parent * tensor.strides[n]
        return Fiber(tensor, n, begin, begin + tensor.strides[n])

    def locate(self, fiber: Fiber, x: Expression) -> Expression:
        return fiber.begin + x


class Dense(_Full):
    name, is_packed = "dense", True

    def create(self, tensor: Stored) -> Block:
        memory = call("allocate", tensor.cells(), Variable("VALUE_BYTES"))
        return (Let(tensor.named("vals").name, Pointer(VALUE), memory),)

    def clear(self, tensor: Stored) -> Block:
        return (Do(call("clear_cells", self.values(tensor), tensor.cells())),)

    def release(self, tensor: Stored) -> Block:
        return (Do(call("free", self.values(tensor))),)


class Register(_Full):
    """The one level of a short workspace. It is a local array, which --imp-vectorize makes an array of vectors."""

    name = "register"

    def create(self, tensor: Stored) -> Block:
        return (Let(tensor.variable.name, FixedArray(VALUE, tensor.strides[0]), kind=VAR),)

    def values(self, tensor: Stored) -> Expression:
        return tensor.variable


class Fused(_Full):
    """A mode of an intermediate that the loops shared with its consumer stand in for. Nothing of it is stored."""

    name = "fused"


DENSE: Level = Dense()
REGISTER: Level = Register()
FUSED: Level = Fused()
