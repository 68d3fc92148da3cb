"""Index notation: the declarations, references and assignments that every dialect shares."""

from __future__ import annotations

from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import count
from typing import NamedTuple

from const.dialects.diagnostics import Located
from const.dialects.levels import COMPRESSED, DENSE, Level, depth_of
from const.dialects.operators import TIMES, Constant, Operator
from const.dialects.operators.extremes import Extreme, Reduction
from const.dialects.operators.given import Given, number_text

# The two ways to compute a statement with no compiler: on dense arrays, and on lists of coordinates.
BLAS, JOIN = "blas", "join"
JOIN_BYTES = 80  # for each product: its places in both operands, its key and its value, and the room to sort them

ONES, EQUAL, INDICES = "ones", "equal", "indices"
KINDS = "ifc"  # The first letter of a type tells its kind: integer, floating-point or complex. Each holds those before.

VALUE_BYTES = {"i32": 4, "i64": 8, "f32": 4, "f64": 8, "c64": 8, "c128": 16}
WIDER = {"f32": "f64", "c64": "c128"}  # the type that a long sum in single precision is kept in


def promoted(types: Iterable[str]) -> str:
    """The type that holds them all, as in NumPy."""
    if len(each := {*types}) == 1:
        return each.pop()
    kind = max((name[0] for name in each), key=KINDS.index)
    return "c64" if each <= {"f32", "c64"} else {"i": "i64", "f": "f64", "c": "c128"}[kind]


class Extent(NamedTuple):
    """`50` is exact, `~12000` is a hint for the cost model, and `?` is neither."""

    size: int | None = None
    exact: bool = False

    def __str__(self) -> str:
        return "?" if self.size is None else f"{'' if self.exact else '~'}{self.size}"


def within(tiles: Iterable[int]) -> tuple[Extent, ...]:
    """The extents of the modes within a tile."""
    return tuple(Extent(size, True) for size in tiles if size > 1)


REPEATED = ("fibers", "fill", "merged")  # the attributes with a number after a colon, which may be given again
_PRINTED = (
    "type",
    "index",
    "measured",
    "nnz",
    "heaviest",
    "skew",
    "square",
    "symmetric",
    "swaps",
    "even",
    "uniform",
    "unchecked",
    "calls",
    "room",
    "blocks",
    "solid",
    "split",
    "tiles",
    "threshold",
    "stored",
    "layout",
    "levels",
    "workspace",
)


@dataclass(frozen=True)
class Declaration(Located):
    """What is known of a tensor: never its data."""

    name: str
    sparse: bool
    shape: tuple[Extent, ...]
    type: str | None = None
    index: str | None = None  # the type of positions and coordinates
    nnz: int | None = None
    fibers: tuple[tuple[tuple[int, ...], int], ...] = ()  # distinct coordinates over some of the modes
    heaviest: tuple[int, ...] | None = None  # entries in the fullest slice of each mode
    skew: tuple[int, ...] | None = None  # for each mode, how many times fuller an entry's slice is than the mean one
    square: tuple[int, ...] | None = None  # paths of two steps in a matrix, their distinct ends, and those that close
    symmetric: tuple[int, ...] | None = None  # a promise that swapping these two modes changes nothing
    even: tuple[int, ...] | None = None  # the modes whose slices mostly have as many entries as the one before
    uniform: str | None = None  # a promise that its entries are all ONES, or all EQUAL
    unchecked: str | None = None  # what of its arrays may be corrupt, which can only be its INDICES
    merged: tuple[tuple[tuple[int, ...], int], ...] = ()  # for each mode, those of the user's tensor that it is made of
    calls: int | None = None  # that one packing of a sparse input serves, or that repay the tiles of a result
    room: int | None = None  # the bytes that a sparse result may grow to
    blocks: tuple[int, ...] | None = None  # how the last mode follows from another, as `block_mode` has it
    solid: int | None = None  # the percentage of the cells within its blocks that are entries
    fill: tuple[tuple[tuple[int, ...], int], ...] = ()  # for tiles of a size along each mode, the percentage in blocks
    tiles: tuple[int, ...] | None = None  # for each of its first modes, the size of a tile. Those above 1 have a mode.
    pattern: str | None = None  # the input whose entries a result has
    mirrors: str | None = None  # the input whose compressed levels an intermediate uses, so that it only holds values
    threshold: float | None = None  # a computed tensor keeps only the entries of at least this magnitude
    stored: tuple[int, ...] | None = None  # the layout that costs no repacking
    layout: tuple[int, ...] | None = None  # the mode at each level, outermost first
    levels: tuple[Level, ...] | None = None
    workspace: tuple[Level, ...] | None = None  # the levels that the innermost modes are assembled in
    copy: str | None = None  # the input that this is a second layout of
    measured: tuple[int, ...] | None = None  # the extents of the operand that its hints were taken from
    swaps: tuple[int, ...] | None = None  # two modes that the statements take for each other, so it must be symmetric
    split: tuple[int, ...] | None = None  # pins the size of its tiles along each mode

    @property
    def order(self) -> int:
        return len(self.shape)

    @property
    def value_type(self) -> str:
        return self.type or "f64"

    @property
    def is_complex(self) -> bool:
        return self.value_type.startswith("c")

    @property
    def index_type(self) -> str:
        """32 bits, unless the declaration says or implies that they will not do."""
        known = [self.nnz or 0, *(extent.size or 0 for extent in self.shape if extent.exact)]
        return self.index or ("i64" if max(known) >= 1 << 31 else "i32")

    @property
    def given_modes(self) -> tuple[tuple[int, ...], ...]:
        """For each mode, those of the user's tensor that it is made of, from the one that varies slowest."""
        return tuple(own for own, _ in self.merged)

    @property
    def modes(self) -> tuple[int, ...]:
        return tuple(range(self.order)) if self.layout is None else self.layout

    @property
    def formats(self) -> tuple[Level, ...]:
        """The format of each level. A sparse tensor is CSF under a dense root unless it says otherwise."""
        if self.levels is not None:
            return self.levels
        if not self.sparse:
            return (DENSE,) * self.order
        return (COMPRESSED,) * self.order if self.order < 2 else (DENSE,) + (COMPRESSED,) * (self.order - 1)

    @property
    def block_mode(self) -> tuple[int, int, int] | None:
        """A mode, a size and a number n of lengths, from which the last mode follows.

        An entry with the coordinate x there, whose slice has so many entries, has x // size * n + min(entries, n - 1).
        """
        return (self.blocks[0], self.blocks[1], (*self.blocks, 1)[2]) if self.blocks else None

    @property
    def depth(self) -> int:
        return depth_of(self.formats)

    def __str__(self) -> str:
        words = [f"tensor {spelled(self.name)} : {'sparse' if self.sparse else 'dense'}({listed(self.shape)})"]
        for key in _PRINTED:
            if (value := getattr(self, key)) not in (None, ()):
                words.append(f"{key}({listed(value, ',') if isinstance(value, tuple) else value})")
        words += [f"{key}({listed(each, ',')}: {n})" for key in REPEATED for each, n in getattr(self, key)]
        words += [f"{key}({spelled(name)})" for key in ("pattern", "mirrors", "copy") if (name := getattr(self, key))]
        return " ".join(words)


@dataclass(frozen=True)
class Ref(Located):
    tensor: str
    indices: tuple[str, ...]
    conjugated: bool = field(default=False, kw_only=True)
    pattern: bool = field(default=False, kw_only=True)  # whether it stands for a 1 wherever the tensor has an entry

    @property
    def uses(self) -> tuple[bool, bool]:
        """What is done with the value."""
        return self.conjugated, self.pattern

    @property
    def plain(self) -> Ref:
        """The entry that it names, whatever is done with the value."""
        return self.prefix(len(self.indices)) if any(self.uses) else self

    def prefix(self, levels: int) -> Ref:
        return Ref(self.tensor, self.indices[:levels], at=self.at)

    def spelled(self, brackets: str = "()") -> str:
        text = f"{spelled(self.tensor)}{brackets[0]}{listed(map(spelled, self.indices), ',')}{brackets[1]}"
        text = f"pattern({text})" if self.pattern else text
        return f"conj({text})" if self.conjugated else text

    def __str__(self) -> str:
        return self.spelled()


@dataclass(frozen=True)
class Term(Located):
    """An operator of some factors, times a number. A product of no factors is just that number.

    A term that is no product is the whole of its statement.
    """

    factors: tuple[Ref, ...]
    coefficient: Constant = 1
    operator: Operator = TIMES

    @property
    def indices(self) -> tuple[str, ...]:
        return indices_of(self.factors)

    @property
    def is_product(self) -> bool:
        return self.operator is TIMES

    @property
    def numbers(self) -> tuple[Constant, ...]:
        """The operands that are numbers."""
        return (self.operator.number,) if isinstance(self.operator, Given) else ()

    @property
    def is_imaginary(self) -> bool:
        """Whether any of its numbers has an imaginary part."""
        return any(number.imag for number in (self.coefficient, *self.numbers))

    @property
    def is_real_product(self) -> bool:
        """Whether it only multiplies some tensors, and perhaps a real number."""
        return self.is_product and bool(self.factors) and not self.is_imaginary

    @property
    def extreme(self) -> Extreme | None:
        """What combines its values in the place of a sum, if it ends in `reduce(...)`."""
        return self.operator.extreme if isinstance(self.operator, Reduction) else None

    @property
    def needed(self) -> tuple[Ref, ...]:
        """The factors that must be present for the term to be."""
        if self.extreme:
            return tuple(ref for ref in self.factors if ref.pattern) or self.factors
        return self.factors if self.is_product else tuple(self.factors[n] for n in self.operator.keeps_zero)

    @property
    def supports(self) -> tuple[tuple[Ref, ...], ...]:
        """The term is present where all the factors in any of these groups are."""
        return tuple((ref,) for ref in self.factors) if self.operator.unites else (self.needed,)

    @property
    def fills(self) -> bool:
        """Whether it is a function that makes something of a zero."""
        return not self.is_product and () in self.supports

    def is_linear(self, n: int) -> bool:
        """Whether it distributes over a sum in factor n."""
        return self.is_product or n in self.operator.linear


class Slice(NamedTuple):
    """A loop around some statements of a network, which cuts the range of an index into so many equal parts."""

    name: str  # of the index
    parts: int

    def __str__(self) -> str:
        return f"{spelled(self.name)}: {self.parts}"


@dataclass(frozen=True)
class Assign(Located):
    target: Ref
    terms: tuple[Term, ...]
    loops: tuple[str, ...] | None = None
    accumulates: bool = False
    by: str | None = None  # what computes it once the network is partitioned: BLAS, JOIN or the name of a kernel
    slices: tuple[Slice, ...] = ()  # the loops around it, outermost first
    shares: int = 0  # loops with the statement before it in a schedule, if that is more than fused levels tell
    fuses: int | None = None  # pins how many of its pinned loops it shares with its consumer

    @property
    def unpinned(self) -> Assign:
        return replace(self, loops=None, fuses=None, shares=0)

    @cached_property
    def operands(self) -> tuple[Ref, ...]:
        return tuple(ref for term in self.terms for ref in term.factors)

    @cached_property
    def refs(self) -> tuple[Ref, ...]:
        return (self.target, *self.operands)

    @cached_property
    def indices(self) -> tuple[str, ...]:
        return indices_of(self.refs)

    @cached_property
    def supports(self) -> tuple[tuple[Ref, ...], ...]:
        """The target has an entry where all the operands in any of these groups have."""
        return tuple(group for _, group in self.supported)

    @property
    def supported(self) -> list[tuple[Term, tuple[Ref, ...]]]:
        """Each of those groups after its term."""
        return [(term, group) for term in self.terms for group in term.supports]

    def supports_in(self, loops: Sequence[str]) -> tuple[tuple[Ref, ...], ...]:
        """The same for the turns that these loops must take.

        A reduction with no pattern must tell if it has passed over a zero. It can count the entries that it meets only
        if it meets those of one cell together. Otherwise it visits every cell.
        """
        term, kept = self.terms[0], self.target.indices
        if not term.extreme or term.needed[0].pattern:
            return self.supports
        return self.supports if {*kept}.isdisjoint(loops[leading(index in kept for index in loops) :]) else ((),)

    def __str__(self) -> str:
        pin = "" if self.loops is None else f" loops({listed(map(spelled, self.loops), ',')})"
        pin += "" if self.fuses is None else f" fuses({self.fuses})"
        pin += f" shares({self.shares})" if self.shares else ""
        by = "" if self.by is None else f" by({spelled(self.by)})"
        slices = f" slices({listed(self.slices)})" if self.slices else ""
        return f"{self.target} {'+=' if self.accumulates else '='} {expression(self.terms)}{pin}{by}{slices}"


def with_operands(statement: Assign, change: Callable[[Ref], Ref]) -> Assign:
    """The statement with each operand changed. What is done with its value stays as it was."""

    def changed(ref: Ref) -> Ref:
        new = change(ref)
        return replace(ref, tensor=new.tensor, indices=new.indices) if any(ref.uses) else new

    terms = tuple(replace(term, factors=tuple(map(changed, term.factors))) for term in statement.terms)
    return replace(statement, terms=terms)


def renamed(statement: Assign, names: dict[str, str]) -> Assign:
    """The statement with other names for its indices."""
    if all(names[index] == index for index in statement.indices):
        return statement

    def rename(ref: Ref) -> Ref:
        return replace(ref, indices=tuple(names[index] for index in ref.indices))

    loops = statement.loops and tuple(names[index] for index in statement.loops)
    return replace(with_operands(statement, rename), target=rename(statement.target), loops=loops)


def indices_of(refs: Iterable[Ref]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(index for ref in refs for index in ref.indices))


def fresh(name: str, taken: Iterable[str]) -> str:
    return next(fresh_names(name, taken if isinstance(taken, set | dict) else set(taken)))


def fresh_names(stem: str, taken: Container[str]) -> Iterator[str]:
    """W, W1, W2 and so on, less those that are taken by the time that they are asked for."""
    return (new for n in count() if (new := f"{stem}{n or ''}") not in taken)


def leading(tests: Iterable[bool]) -> int:
    """How many hold before the first that does not."""
    return [*tests, False].index(False)


def listed(items: Iterable[object], separator: str = ", ") -> str:
    return separator.join(map(str, items))


# A name that could be read as the start of a statement is printed in backquotes.
KEYWORDS = frozenset({
    "append", "batch", "clear", "compress", "dialect", "drain", "extent", "find", "for", "forall", "if", "insert",
    "mirror", "parallel", "prefetch", "push", "tensor", "where",
})  # fmt: skip


def spelled(name: str) -> str:
    return f"`{name}`" if name in KEYWORDS else name


def expression(terms: Sequence[Term], brackets: str = "()") -> str:
    text = ""
    for term in terms:
        scale, factors = number_text(term.coefficient), [ref.spelled(brackets) for ref in term.factors]
        text += (" - " if text else "-") if scale[0] == "-" else " + " if text else ""
        scale = scale.removeprefix("-")
        if factors:
            text += f"{scale} * " * (scale != "1") + term.operator.spelled(factors)
        else:
            text += term.operator.spelled([scale])
    return text
