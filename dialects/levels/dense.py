"""The levels that have every coordinate: in memory, in registers, or in the loops that fusion shares."""

from __future__ import annotations

from const.dialects import imp
from const.dialects.levels.base import Fiber, Level, Stored


class _Full(Level):
    full = True

    def positions(self, tensor: Stored, n: int, parents: imp.Expression) -> imp.Expression:
        return parents * tensor.strides[n]

    def fiber(self, tensor: Stored, n: int, parent: imp.Expression) -> Fiber:
        begin = parent * tensor.strides[n]
        return Fiber(tensor, n, begin, begin + tensor.strides[n])

    def locate(self, fiber: Fiber, x: imp.Expression) -> imp.Expression:
        return fiber.begin + x


class Dense(_Full):
    name = "dense"

    def create(self, tensor: Stored) -> imp.Block:
        memory = imp.call("allocate", tensor.cells(), imp.Variable("VALUE_BYTES"))
        return (imp.Let(tensor.named("vals").name, imp.Pointer(imp.VALUE), memory),)

    def clear(self, tensor: Stored) -> imp.Block:
        return (imp.Do(imp.call("clear_cells", self.values(tensor), tensor.cells())),)

    def release(self, tensor: Stored) -> imp.Block:
        return (imp.Do(imp.call("free", self.values(tensor))),)


class Register(_Full):
    """The one level of a short workspace. It is a local array, which --imp-vectorize makes an array of vectors."""

    name = "register"

    def create(self, tensor: Stored) -> imp.Block:
        return (imp.Let(tensor.variable.name, imp.FixedArray(imp.VALUE, tensor.strides[0]), kind=imp.VAR),)

    def values(self, tensor: Stored) -> imp.Expression:
        return tensor.variable


class Fused(_Full):
    """A mode of an intermediate that the loops shared with its consumer stand in for. Nothing of it is stored."""

    name = "fused"


DENSE: Level = Dense()
REGISTER: Level = Register()
FUSED: Level = Fused()
