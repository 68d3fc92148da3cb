"""The C names, types and addresses of a kernel's tensors and indices."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace

from const.dialects.extents import Dimension
from const.dialects.loop import Batch, LoopKernel, Push, Update, refs_of, tested, walk
from const.dialects.loop_scope import anchor, is_local
from const.dialects.notation import COMPRESSED, REGISTER, TRACKED, VALUE_BYTES, Declaration, Ref, fresh
from const.passes.emit_c.arithmetic import Arithmetic
from const.passes.templating import stems, variable

C_TYPES = {
    "i32": "int32_t", "i64": "int64_t", "f32": "float", "f64": "double",
    "c64": "float _Complex", "c128": "double _Complex",
}  # fmt: skip


def index_type(tensor: Declaration) -> str:
    """32 bits, unless the declaration says or implies that they will not do."""
    known = [tensor.nnz or 0, *(extent.size or 0 for extent in tensor.shape if extent.exact)]
    return tensor.index or ("i64" if max(known) >= 1 << 31 else "i32")


def assembled_index_type(kernel: LoopKernel) -> str:
    """That of the coordinates in every tensor that the kernel computes. Their positions always have 64 bits."""
    return max(index_type(tensor) for tensor in kernel.declared)


@dataclass(frozen=True)
class Range:
    """A dimension, which goes by the name of the first index over it."""

    stem: str
    fixed: int | None
    exact: int | None
    sources: list[str]  # the extents in the arguments that must agree
    bounded: bool  # whether it must fit 32-bit coordinates

    def __str__(self) -> str:
        return f"{self.stem}_size"


@dataclass(frozen=True)
class CTensor:
    tensor: Declaration
    stem: str
    kind: str  # input, dense, scalar, register, compressed, marked, hashed, batch, or a table of positions
    ranges: list[Range]  # by level
    strides: list[str]  # the room that each level takes
    live: bool  # whether a flag records that it has been written to

    @property
    def name(self) -> str:
        return variable(self.stem)

    @property
    def value_type(self) -> str:
        return C_TYPES[self.tensor.value_type]

    @property
    def index_type(self) -> str:
        return C_TYPES[index_type(self.tensor)]

    @property
    def vals(self) -> str:
        holder = {COMPRESSED: "_csf.vals", **dict.fromkeys(TRACKED, "_set.vals")}
        return self.stem + holder.get(self.kind, "_vals")

    def pos(self, level: int) -> str:
        return f"{self.stem}_pos{level}" if self.kind == "input" else f"{self.stem}_csf.pos[{level}]"

    def crd(self, level: int) -> str:
        return f"{self.stem}_crd{level}" if self.kind == "input" else f"{self.stem}_csf.crd[{level}]"

    def count(self, level: int) -> str:
        return f"{self.stem}_count{level}" if self.kind == "input" else f"{self.stem}_csf.count[{level}]"

    def cells(self, start: int = 0, stop: int | None = None) -> str:
        """The product of some levels' extents."""
        return " * ".join(self.strides[start:stop]) or "1"

    def checked_cells(self, start: int = 0, stop: int | None = None) -> str:
        """The same, but too large to allocate if it overflows."""
        first, *rest = self.strides[start:stop] or ["1"]
        return "times(" * len(rest) + first + "".join(f", {each})" for each in rest)


class Names:
    def __init__(self, kernel: LoopKernel) -> None:
        self.kernel, self.math = kernel, Arithmetic(kernel.settings.ring)
        _, *found = stems(["compute", *kernel.tensors, *kernel.ranges])  # a struct must not take the function's name
        tensor_stems, self.stems = (
            dict(zip(kernel.tensors, found)),
            dict(zip(kernel.ranges, found[len(kernel.tensors) :])),
        )
        self.value_type, self.value_bytes = C_TYPES[kernel.result.value_type], VALUE_BYTES[kernel.result.value_type]
        self.coordinate_type = C_TYPES[assembled_index_type(kernel)]
        self._sums = {step.target.tensor for step in walk(kernel.body) if isinstance(step, Update) and step.adds}
        self._positions: dict[Ref, str] = {}
        self._tables: list[str] = []
        self._ranges: dict[Dimension, Range] = {}
        for index, dimension in kernel.ranges.items():
            self._ranges.setdefault(dimension, self._range(self.stems[index], dimension, tensor_stems))
        self.ranges = list(self._ranges.values())
        self.arrays = {name: self._array(tensor, tensor_stems[name]) for name, tensor in kernel.tensors.items()}
        self.result, self.inputs = self.arrays[kernel.result.name], [self.arrays[t.name] for t in kernel.inputs]

    def _range(self, stem: str, dimension: Dimension, tensor_stems: dict[str, str]) -> Range:
        kernel = self.kernel
        given = [t.name for t in kernel.inputs] + [kernel.result.name] * (not kernel.result.depth)
        modes = sorted((mode for mode in dimension.modes if mode.tensor in given), key=lambda m: given.index(m.tensor))
        sources = [f"{variable(tensor_stems[name])}->shape[{number}]" for name, number in modes]
        stored = any(
            kernel.tensors[m.tensor].depth and kernel.tensors[m.tensor] not in kernel.inputs for m in dimension.modes
        )
        exact = dimension.extent.size if dimension.extent.exact else None
        return Range(
            stem,
            kernel.fixed.get(dimension),
            exact,
            sources,
            stored and exact is None and self.coordinate_type == "int32_t",
        )

    def _array(self, tensor: Declaration, stem: str) -> CTensor:
        kernel, kind = self.kernel, self._kind(tensor)
        ranges = [self._ranges[dimension] for dimension in kernel.levels(tensor.name)]
        strides, line = list(map(str, ranges)), 64 // self.value_bytes
        # A vector that straddles two cache lines costs double, so a workspace's rows each start on a line.
        batched = any(
            ref.tensor == tensor.name for s in walk(kernel.body) if isinstance(s, Batch | Push) for ref in refs_of(s)
        )
        has_rows = (
            kind != "input" and tensor is not kernel.result and tensor.order > max(tensor.depth, 1) and not batched
        )
        if has_rows and (size := ranges[-1].fixed) and size > 2 * line and size % line:
            strides[-1] = str(size + -size % line)
        return CTensor(tensor, stem, kind, ranges, strides, tensor.name in tested(kernel.body) and not tensor.depth)

    def _kind(self, tensor: Declaration) -> str:
        if tensor in self.kernel.inputs:
            return "input"
        return "scalar" if is_local(self.kernel, tensor) and not tensor.order else (*tensor.formats, "dense")[0]

    def scalar_type(self, name: str) -> str:
        """A scalar that is added to has double precision, since in single precision a long sum stalls."""
        is_single = self.value_type.startswith("float") and self.math.ring.is_arithmetic
        return self.value_type.replace("float", "double") if is_single and name in self._sums else "value"

    def index(self, index: str) -> str:
        return variable(self.stems[index])

    def indices(self, indices: Iterable[str]) -> str:
        return ", ".join(map(self.index, indices))

    def range(self, index: str) -> Range:
        return self._ranges[self.kernel.ranges[index]]

    def cursor(self, ref: Ref) -> str:
        """The variable that holds the position of a fiber."""
        if ref not in self._positions:
            wanted = f"{self.arrays[ref.tensor].stem}_at_{''.join(self.stems[index] for index in ref.indices)}"
            self._positions[ref] = fresh(wanted, self._positions.values())
        return self._positions[ref]

    def share_cursor(self, ref: Ref, owner: Ref) -> None:
        self._positions[ref] = self.cursor(owner)

    def table(self, fiber: Ref, cells: str) -> CTensor:
        """A new table of positions in the level of a fiber."""
        size, array = self.range(fiber.indices[-1]), self.arrays[fiber.tensor]
        tensor = array.tensor if array.kind == "input" else replace(array.tensor, index="i64")
        self._tables.append(stem := fresh(f"{self.cursor(fiber)}_table", self._tables))
        return CTensor(tensor, stem, "table", [size], [cells], False)

    def position(self, ref: Ref) -> str:
        """That of the nearest fiber above it, and then arithmetic through the dense levels."""
        array = self.arrays[ref.tensor]
        fiber = anchor(array.tensor, ref)
        text = self.cursor(fiber) if fiber.indices else "0"
        for level in range(len(fiber.indices), len(ref.indices)):
            index = self.index(ref.indices[level])
            text = index if text == "0" else f"{scaled(text, array.strides[level])} + {index}"
        return text

    def address(self, ref: Ref) -> str:
        """Of the dense block under a reference."""
        array, position = self.arrays[ref.tensor], self.position(ref)
        return array.vals if position == "0" else f"{array.vals} + {scaled(position, array.cells(len(ref.indices)))}"

    def element(self, ref: Ref) -> str:
        array = self.arrays[ref.tensor]
        if array.kind == "scalar":
            return array.name
        cast = "(value)" if array.kind == "input" and array.value_type != self.value_type else ""
        return f"{cast}{array.vals}[{self.position(ref)}]"

    def factor(self, ref: Ref) -> str:
        """An element, conjugated where that makes a difference."""
        if ref.pattern:
            return "(value)1"
        tensor, far = self.arrays[ref.tensor].tensor, self.math.ring.absent
        if far and tensor.type in ("i32", "i64") and tensor.type != self.kernel.result.value_type:
            extreme = f"INT{tensor.type[1:]}_{'MIN' if far < 0 else 'MAX'}"  # which stands for the infinity
            return f"({self.element(ref)} == {extreme} ? ABSENT : (value){self.element(ref)})"
        if self.arrays[ref.tensor].kind == "scalar" and self.scalar_type(ref.tensor) != "value":
            return (
                f"{'conjugate' if ref.conjugated and 'Complex' in self.value_type else '(value)'}({self.element(ref)})"
            )
        return (
            f"conjugate({self.element(ref)})" if ref.conjugated and "Complex" in self.value_type else self.element(ref)
        )

    def vector(self, ref: Ref, number: str) -> str:
        """One of the vectors that cover the last level."""
        array = self.arrays[ref.tensor]
        if array.kind == REGISTER:
            return f"{array.name}[{number}]"
        return f"ROW({array.ranges[-1].stem}_, {self.address(ref.prefix(-1))}, {number})"


def scaled(term: str, factor: str) -> str:
    return term if factor == "1" else f"({term}) * {factor}" if "+" in term else f"{term} * {factor}"
