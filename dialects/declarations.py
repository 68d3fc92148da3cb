"""The checks on declarations and references that every dialect's verifier makes."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence

from const.dialects.diagnostics import Error, Location, suggestion
from const.dialects.levels import DENSE, FUSED, Level
from const.dialects.notation import KINDS, Assign, Declaration, Ref, Term, listed, within
from const.dialects.operators import QUOTIENT, Constant, Operator
from const.dialects.operators.diagonal import DIAGONAL
from const.dialects.operators.given import number_text
from const.dialects.operators.selections import SCREEN
from const.dialects.settings import Settings


def verify(tensors: Sequence[Declaration], refs: Iterable[Ref], levels: Collection[Level]) -> dict[str, Declaration]:
    """Returns the declarations by name. `levels` are the level formats that the dialect knows."""
    used = dict.fromkeys([ref.tensor for ref in refs] + [name for t in tensors for name in (t.copy, t.mirrors) if name])
    table: dict[str, Declaration] = {}
    for t in tensors:
        if t.name in table:
            raise Error(f"tensor '{t.name}' is declared twice", t.at)
        if t.name not in used:
            hint = suggestion(t.name, used.keys() - {other.name for other in tensors})
            raise Error(f"tensor '{t.name}' is declared but never used{hint}", t.at)
        if t.copy and (t.copy not in table or table[t.copy].shape != t.shape):
            raise Error(f"'{t.name}' must be a copy of an earlier tensor of the same shape", t.at)
        verify_attributes(t, levels)
        table[t.name] = t
    return table


def verify_attributes(t: Declaration, known: Collection[Level]) -> None:
    modes = list(range(t.order))
    for key, layout in (("layout", t.layout), ("stored", t.stored)):
        if layout is not None and sorted(layout) != modes:
            raise Error(f"{key}({listed(layout, ',')}) must list each mode of '{t.name}' once: {listed(modes)}", t.at)
    for some, _ in t.fibers:
        if not some or len(set(some)) < len(some) or not set(some) <= set(modes):
            raise Error(f"fibers({listed(some, ',')}: ...) must list distinct modes of '{t.name}'", t.at)
    for key in ("levels", "heaviest", "skew", "measured", "split"):
        if (each := getattr(t, key)) is not None and len(each) != t.order:
            raise Error(f"{key}(...) has {len(each)} entries, but '{t.name}' has order {t.order}", t.at)
    if t.square is not None and (t.order != 2 or len(t.square) != 3):
        raise Error(f"square(...) takes three counts, and is for a matrix, but '{t.name}' has order {t.order}", t.at)
    for key, pair in (("symmetric", t.symmetric), ("swaps", t.swaps)):
        if pair is not None and not (len(pair) == len({*pair} & {*modes}) == 2):
            raise Error(f"{key}({listed(pair, ',')}) must list two modes of '{t.name}'", t.at)
    if 0 in (t.split or ()):
        raise Error("the size of a tile must be at least 1", t.at)
    if t.blocks is not None and not (
        t.sparse and len(t.blocks) in (2, 3) and t.blocks[0] < t.order - 1 and all(t.blocks[1:])
    ):
        raise Error(f"blocks(...) takes a mode of the sparse '{t.name}' before its last, and a positive size", t.at)
    if t.even is not None and not {*t.even} <= {*modes}:
        raise Error(f"even({listed(t.even, ',')}) must list modes of '{t.name}'", t.at)
    if (t.uniform or t.unchecked) and not (t.sparse and t.order):
        raise Error(f"uniform(...) and unchecked(...) need '{t.name}' to be sparse, with at least one mode", t.at)
    given = sorted(mode for own in t.given_modes for mode in own)
    if t.merged and (
        [n for own, n in t.merged if own] != modes[: t.order - bool(t.blocks)] or given != list(range(len(given)))
    ):
        raise Error(f"merged(...) must be given for each mode of '{t.name}' in turn, and list each old mode once", t.at)
    for percentages, size in t.fill:
        if len(percentages) != t.order or size < 2 or not all(0 < each <= 100 for each in percentages):
            raise Error(
                f"fill(...) takes a percentage from 1 to 100 for each mode of '{t.name}', and a size above 1", t.at
            )
    if t.solid is not None and not 0 < t.solid <= 100:
        raise Error("solid(...) takes a percentage from 1 to 100", t.at)
    if t.tiles is not None and (0 in t.tiles or t.shape[len(t.tiles) :] != within(t.tiles) or len(t.tiles) > t.order):
        raise Error(
            f"each size above 1 in tiles(...) must be the exact extent of one of the last modes of '{t.name}'", t.at
        )
    if t.pattern and not (t.sparse and t.order and t.threshold is None):
        raise Error(f"pattern(...) needs '{t.name}' to be sparse, with at least one mode and no threshold", t.at)
    if t.threshold is not None and not (t.sparse and 0 <= t.threshold < math.inf):
        raise Error(f"threshold(...) takes a finite magnitude, and needs '{t.name}' to be sparse", t.at)
    for level in t.formats:
        if level not in known:
            raise Error(f"level format '{level}' is none of {listed(known)}", t.at)
    if t.depth and not t.sparse:
        raise Error(f"'{t.name}' is dense, but has a {t.formats[t.depth - 1]} level", t.at)


def verify_assembled(t: Declaration) -> None:
    """A kernel builds a sparse tensor by appending, which fixes the order of its level formats."""
    levels = [level for level in t.formats if level is not FUSED]
    depth = sum(not level.full for level in levels)
    if DENSE in levels[:depth] or len(set(levels[:depth])) > 1:
        raise Error(f"'{t.name}' is computed, so it needs levels(...) of one sparse format, then dense ones", t.at)
    if t.threshold and (DENSE in levels or t.mirrors):
        raise Error(f"'{t.name}' has a threshold, so all of its levels must be compressed", t.at)
    if t.copy or t.blocks:
        raise Error(f"'{t.name}' is computed, so it cannot be {'a copy' if t.copy else 'in blocks'}", t.at)
    if t.workspace is None:
        return
    tracked = [level for level in t.workspace if level.tracked]
    dense = len(t.workspace) - len(tracked)
    ordered = t.workspace == (*tracked[:1] * len(tracked), *[DENSE] * dense)
    suits = dense == len(levels) - depth or depth == len(levels)
    if not (any(level.walked for level in levels) and ordered and suits and len(t.workspace) <= len(levels)):
        raise Error(f"workspace({listed(t.workspace, ',')}) cannot assemble levels({listed(levels, ',')})", t.at)


def lookup(ref: Ref, tensors: Mapping[str, Declaration], *, whole: bool = True) -> Declaration:
    if ref.tensor not in tensors:
        raise Error(f"tensor '{ref.tensor}' is not declared{suggestion(ref.tensor, tensors)}", ref.at)
    tensor = tensors[ref.tensor]
    if len(ref.indices) > tensor.order or (whole and len(ref.indices) < tensor.order):
        raise Error(f"'{ref.tensor}' has order {tensor.order}, but {ref} gives it {len(ref.indices)} indices", ref.at)
    return tensor


def verify_operators(terms: Sequence[Term]) -> None:
    """The parser of tn gives each term that is no product a statement of its own, and no pass merges them again."""
    for term in terms:
        if term.extreme:
            values = [ref for ref in term.factors if not ref.pattern]
            if len(values) > 1 or (term.factors and term.coefficient != 1):
                raise Error(f"in this dialect {term.operator.described} takes one tensor, and patterns", term.at)
        elif not term.is_product and (len(terms) > 1 or len(term.factors) != term.operator.arity):
            raise not_alone(term.operator, term.factors[-1].at)


def not_alone(operator: Operator, at: Location | None) -> Error:
    example = operator.spelled([f"{name}(i)" for name in "XMN"[: operator.arity]])
    return Error(f"in this dialect {operator.described} stands alone, as in Q(i) = {example}", at)


def verify_results(names: Iterable[str], assigned: Collection[str], at: Location | None) -> None:
    for name in names:
        if name not in assigned:
            raise Error(f"the result '{name}' is never assigned{suggestion(name, assigned)}", at)


def verify_unread(results: Collection[str], statements: Iterable[Assign]) -> None:
    if ref := next((ref for statement in statements for ref in statement.operands if ref.tensor in results), None):
        raise Error(f"in this dialect nothing reads the result '{ref.tensor}'; let it copy an intermediate", ref.at)


def verify_target(statement: Assign) -> None:
    """Only `diagonal(...)` may repeat an index on the left, and it sums over none."""
    target, (term, *_) = statement.target, statement.terms
    if term.operator is DIAGONAL and {*term.indices} <= {*target.indices}:
        return
    for index, count in Counter(target.indices).items():
        if count > 1:
            raise Error(f"index '{index}' is repeated on the left", target.at)


def fractions(term: Term) -> list[Constant]:
    """Its numbers that fit no integer type. There an infinity is the extreme value, and a threshold is rounded."""
    numbers = (term.coefficient, *(() if term.operator.name == SCREEN.name else term.numbers))
    return [x for x in numbers if x.imag or not (math.isinf(x.real) or (x == int(x.real) and abs(x) < 1 << 31))]


def verify_types(
    terms: Sequence[Term], tensors: Mapping[str, Declaration], results: Sequence[Declaration], settings: Settings
) -> None:
    """A kernel computes in the type of its results, which must be of a kind that holds every operand."""
    result = results[0]
    if other := next((t for t in results if t.value_type != result.value_type), None):
        raise Error(f"the results of a kernel have one type, and '{result.name}' is {result.value_type}", other.at)
    verify_terms(terms, tensors, [t.name for t in results], result.value_type, settings)
    if not result.is_complex and (term := next((t for t in terms if t.is_imaginary), None)):
        raise Error(f"an imaginary number does not fit the {result.value_type} result", term.at)


def verify_terms(
    terms: Sequence[Term],
    tensors: Mapping[str, Declaration],
    results: Sequence[str],
    value_type: str,
    settings: Settings,
) -> None:
    """`value_type` is the type that they are computed in."""
    if masked := next((t for t in tensors.values() if t.pattern and t.name not in results), None):
        raise Error(f"only a result can be declared with a pattern, and '{masked.name}' is none", masked.at)
    if not settings.ring.is_arithmetic:
        _verify_semiring(terms, tensors.values(), settings)
    for term in terms:
        operator, at = term.operator, term.at or next((ref.at for ref in term.factors), None)
        if value_type[0] == "i" and "i" not in operator.kinds:
            at = term.factors[-1].at if operator is QUOTIENT else at
            raise Error(f"{operator.described} does not fit an integer result", at)
        for number in fractions(term) if value_type[0] == "i" else ():
            what = "coefficient" if term.factors and number == term.coefficient else "number"
            raise Error(f"the {what} {number_text(number)} does not fit an integer result", at)
        for ref in term.factors:
            tensor = tensors[ref.tensor]
            if tensor.type and KINDS.index(tensor.type[0]) > KINDS.index(value_type[0]):
                cause = f"'{ref.tensor}' is {tensor.type}, which the {value_type} result cannot hold"
                raise Error(f"{cause}; declare '{results[-1]}' with type({tensor.type})", ref.at)


def _verify_semiring(terms: Iterable[Term], tensors: Iterable[Declaration], settings: Settings) -> None:
    lacks = f"the semiring {settings.semiring} has no"
    for term in terms:
        if not term.is_product and QUOTIENT.name != term.operator.name:
            raise Error(f"{term.operator.described} has no meaning in the semiring {settings.semiring}", term.at)
        if term.coefficient != 1 or not (term.is_product and term.factors) or any(r.pattern for r in term.factors):
            at = term.factors[-1].at if term.factors else term.at
            raise Error(f"{lacks} numbers, subtraction, division or pattern(...)", at)
    for t in tensors:
        if t.is_complex:
            raise Error(f"{lacks} complex values, but '{t.name}' is {t.value_type}", t.at)
        if t.pattern:
            raise Error(f"{lacks} pattern(...)", t.at)
        if t.threshold:
            raise Error(f"{lacks} threshold, since a small entry is not nearly an absent one", t.at)


def verify_inputs(
    refs: Iterable[Ref],
    tensors: Mapping[str, Declaration],
    computed: Collection[str],
    settings: Settings,
    may_fold: bool = False,
) -> None:
    """Only an input has a pattern that does not depend on the plan, and packing fills its dense levels with zeros."""
    for ref in refs:
        t = tensors[ref.tensor]
        if ref.pattern and t.name in computed:
            raise Error(f"pattern(...) takes an input, and '{t.name}' is computed", ref.at)
        if t.name not in computed and (t.threshold is not None or t.mirrors):
            raise Error(f"only a computed tensor can have a threshold or be a mirror, and '{t.name}' is an input", t.at)
        if t.name in computed and (t.swaps or t.split):
            raise Error(
                f"only an input can be declared with swaps(...) or split(...), and '{t.name}' is computed", t.at
            )
        if t.name in computed and (t.unchecked or (t.uniform and not may_fold)):
            raise Error(f"only an input can be declared uniform or unchecked, and '{t.name}' is computed", t.at)
        if settings.ring.absent and t.sparse and t.depth < t.order and t.name not in computed:
            raise Error(f"in the semiring {settings.semiring} the last level of '{t.name}' must be compressed", t.at)
