"""The level of CSR and CSF. The fiber under position p is pos[p] to pos[p + 1], and crd has its coordinates.

A tensor that a kernel computes is a `csf` record, whose arrays grow as entries are appended.
"""

from __future__ import annotations

from const.dialects import imp
from const.dialects.imp.libraries import BITS, CLibrary
from const.dialects.levels.base import Fiber, Level, Stored

_SEARCHES = CLibrary(
    "seek",
    tuple(
        f"{name}{bits}(*const i{bits}, i64, i64, i64) i64 pure" for name in ("seek", "find", "bisect") for bits in BITS
    ),
)
_ASSEMBLY = CLibrary(
    "csf",
    (
        "csf_new(i64, i64) csf",
        "csf_expect(*csf, i64) void",
        "csf_clear(*csf) void",
        "csf_trim(*csf) void",
        "csf_disown(*csf) void",
        "csf_free(*csf) void",
        "csf_append(*csf, i64, *const i64) i64",
        "csf_append_fiber(*csf, i64, *const i64, i64) i64",
        "csf_take_back(*csf, i64) void",
        "csf_hold(*csf, i64) i32",
        "is_kept(value, f64) i32 pure",
    ),
    ("zeroed", "resize", "machine_bytes", "sooner"),
    {
        "csf": {
            "vals": "*value",
            "pos": "**i64",
            "crd": "**coordinate",
            "count": "*i64",
            "cleared": "i64",
            "most": "i64",
        }
    },
)
_COPIES = CLibrary(
    "mirror",
    (
        *(f"csf_mirror{bits}(*csf, *const void, *const void, i64) i32" for bits in BITS),
        "csf_drop_empty_slices(*csf) void",
    ),
    ("csf_new",),
)
_ROWS = CLibrary(
    "compress",
    (
        *(f"csf_compress{way}(*csf, i64, *const i64, *value, i64, i32) i32" for way in ("", "_by_vector")),
        "csf_compress_above(*csf, i64, *const i64, *value, i64, i32, f64) i32",
    ),
    ("csf_append_fiber", "ABSENT"),
)
_PIECES = CLibrary(
    "concatenate",
    ("csf_pieces(*csf, i64) *csf", "csf_concatenate(*csf, *csf, i64) i32", "csf_free_pieces(*csf, i64) void"),
    ("csf_expect", "fraction"),
)


def _array(tensor: Stored, name: str, n: int) -> imp.Expression:
    return tensor.named(f"{name}{n}") if tensor.is_input else imp.Field(tensor.named("csf"), name)[n]


def _searching(routine: str, fiber: Fiber, x: imp.Expression) -> imp.Expression:
    bits = fiber.tensor.index_type[1:]
    return imp.call(routine + bits, _array(fiber.tensor, "crd", fiber.n), fiber.begin, fiber.end, x)


def _on(tensor: Stored, routine: str, *arguments: imp.Expression | int) -> imp.Expression:
    return imp.call(routine, tensor.named("csf").address, *arguments)


def _doing(tensor: Stored, routine: str, *arguments: imp.Expression | int) -> imp.Block:
    return (imp.Do(imp.call(routine, tensor.named("csf").address, *arguments)),)


class Compressed(Level):
    name = "compressed"
    libraries = (_SEARCHES, _ASSEMBLY, _COPIES, _ROWS, _PIECES)

    def arrays(self, tensor: Stored, n: int) -> imp.Block:
        kind = imp.Pointer(tensor.index_type, writable=False)
        given = {f"{tensor.stem}_{name}{n}": imp.Field(tensor.variable, name)[n] for name in ("pos", "crd")}
        return tuple(imp.Let(name, kind, array) for name, array in given.items())

    def positions(self, tensor: Stored, n: int, parents: imp.Expression) -> imp.Expression:
        return _array(tensor, "pos", n)[parents] if tensor.is_input else _array(tensor, "count", n)

    def fiber(self, tensor: Stored, n: int, parent: imp.Expression) -> Fiber:
        pos = _array(tensor, "pos", n)
        return Fiber(tensor, n, pos[parent], pos[parent + 1])

    def coordinate(self, fiber: Fiber, at: imp.Expression) -> imp.Expression:
        return _array(fiber.tensor, "crd", fiber.n)[at]

    def locate(self, fiber: Fiber, x: imp.Expression) -> imp.Expression:
        return _searching("find", fiber, x)

    def seek(self, fiber: Fiber, x: imp.Expression) -> imp.Expression:
        return _searching("seek", fiber, x)

    def nearest(self, fiber: Fiber, x: imp.Expression) -> imp.Expression:
        return _searching("bisect", fiber, x)

    def create(self, tensor: Stored) -> imp.Block:
        new = imp.call("csf_new", tensor.depth, tensor.cells(tensor.depth))
        return imp.Let(tensor.named("csf").name, "csf", new, imp.VAR), *tensor.bounded("csf")

    def values(self, tensor: Stored) -> imp.Expression:
        return imp.Field(tensor.named("csf"), "vals")

    def clear(self, tensor: Stored) -> imp.Block:
        return _doing(tensor, "csf_clear")

    def release(self, tensor: Stored) -> imp.Block:
        return _doing(tensor, "csf_free")

    def add(self, tensor: Stored, coordinates: tuple[imp.Expression, ...], at: str) -> imp.Block:
        return (imp.Let(at, imp.INDEX, _on(tensor, "csf_append", tensor.depth, imp.call(imp.LIST, *coordinates))),)

    # The other ways to append. `path` has the coordinates above the last level. A false result means no memory.

    def add_fiber(self, tensor: Stored, path: tuple[imp.Expression, ...], count: imp.Expression) -> imp.Expression:
        """Appends a whole fiber, which is yet to be filled, and gives its first position, or -1."""
        return _on(tensor, "csf_append_fiber", tensor.depth, imp.call(imp.LIST, *path or [0]), count)

    def add_row(
        self, tensor: Stored, path: tuple[imp.Expression, ...], row: imp.Expression, clears: bool, by_vector: bool
    ) -> imp.Expression:
        """Appends the nonzeros of a dense row that reach its threshold. With `clears` it leaves the row zero."""
        arguments = tensor.depth, imp.call(imp.LIST, *path or [0]), row, tensor.strides[-1], clears
        if tensor.threshold:
            return _on(tensor, "csf_compress_above", *arguments, imp.Number(tensor.threshold))
        return _on(tensor, "csf_compress_by_vector" if by_vector else "csf_compress", *arguments)

    def take_back(self, tensor: Stored) -> imp.Block:
        """Removes the entry that was appended last."""
        return _doing(tensor, "csf_take_back", tensor.depth)

    def mirror(self, tensor: Stored, source: Stored, has_full_root: bool) -> tuple[imp.Expression, imp.Block]:
        """Copies the outer levels of an input, and what is left to do if that succeeds."""
        arrays = (imp.Field(source.variable, name) for name in ("pos", "crd"))
        slices = source.strides[0] if has_full_root else -1
        copied = _on(tensor, f"csf_mirror{source.index_type[1:]}", *arrays, slices)
        return copied, _doing(tensor, "csf_drop_empty_slices") if has_full_root else ()

    def hold(self, tensor: Stored, entries: imp.Expression) -> imp.Expression:
        """Makes room for the values of so many entries, and for no coordinates."""
        return _on(tensor, "csf_hold", entries)

    def expect(self, tensor: Stored, entries: int) -> imp.Block:
        return _doing(tensor, "csf_expect", entries)

    def lost(self, tensor: Stored) -> imp.Expression:
        """How many entries it has held and been cleared of, which tells their positions from today's."""
        return imp.Field(tensor.named("csf"), "cleared")

    # Threads each append to a piece of their own.

    def pieces(self, tensor: Stored, parts: imp.Expression) -> imp.Let:
        return imp.Let(tensor.named("pieces").name, imp.Pointer("csf"), _on(tensor, "csf_pieces", parts))

    def piece(self, tensor: Stored, part: imp.Expression, own: Stored) -> tuple[imp.Block, imp.Block]:
        """Makes `own` of one piece, and puts it back."""
        kept, local = tensor.named("pieces")[part], own.named("csf")
        return (imp.Let(local.name, "csf", kept, imp.VAR),), (imp.Store(kept, local),)

    def concatenate(self, tensor: Stored, parts: imp.Expression) -> imp.Expression:
        return _on(tensor, "csf_concatenate", tensor.named("pieces"), parts)

    def drop_pieces(self, tensor: Stored, parts: imp.Expression) -> imp.Block:
        return (imp.Do(imp.call("csf_free_pieces", tensor.named("pieces"), parts)),)

    # The result.

    def trim(self, tensor: Stored) -> imp.Block:
        return _doing(tensor, "csf_trim")

    def hand_over(self, tensor: Stored) -> imp.Block:
        """Gives its arrays to the caller, so that releasing it frees nothing."""
        arrays = (
            imp.Store(imp.Field(tensor.variable, name)[n], _array(tensor, name, n) if n < tensor.depth else imp.ZERO)
            for n in range(len(tensor.strides))
            for name in ("pos", "crd")
        )
        values = imp.Store(imp.Field(tensor.variable, "vals"), self.values(tensor))
        return *arrays, values, *_doing(tensor, "csf_disown")


COMPRESSED = Compressed()
