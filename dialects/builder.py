"""Parse trees to IR nodes."""

from __future__ import annotations

import cmath
import math
from collections.abc import Collection, Iterable
from dataclasses import replace
from typing import Any, NamedTuple

from lark import Token, Tree

from const.dialects import cin, conditions, declarations, levels, limits, loop, operators, programs, sched, tn
from const.dialects.diagnostics import Error, Located, Location, suggestion
from const.dialects.expressions import Applied, Factor, Right, Written, flat, folded
from const.dialects.notation import (
    EQUAL,
    INDICES,
    ONES,
    REPEATED,
    VALUE_BYTES,
    Assign,
    Declaration,
    Extent,
    Ref,
    Slice,
    listed,
)
from const.dialects.operators import Constant
from const.dialects.operators.elementary import POWER, SQRT
from const.dialects.operators.extremes import REDUCTIONS
from const.dialects.semirings import SEMIRINGS
from const.dialects.settings import Machine, Settings


class _Setting(NamedTuple):
    key: str
    value: Any
    at: Location


def _factor(x: Any) -> Factor:
    return x if isinstance(x, Factor) else Factor(_number(x) if isinstance(x, Token) else x)


def _number(token: Token) -> Constant:
    if token.type == "INFINITY":
        return math.inf
    return int(token) if token.isdigit() and len(token) < 19 else complex(token) if token[-1] in "jJ" else float(token)


def _once(given: Iterable[tuple[str, Any, Location]], known: Collection[str]) -> dict[str, Any]:
    """Attributes or settings by name."""
    found: dict[str, Any] = {}
    for key, value, at in given:
        if key in found or key not in known:
            fault = "is given twice" if key in found else "has no meaning on this line"
            raise Error(f"{key}{'(...)' * (key in _ATTRIBUTES)} {fault}", at)
        found[key] = value
    return found


class Builder:
    """One method for each rule of the grammars. `at` is the place of the rule being built."""

    def __init__(self, file: str, lines: list[str]) -> None:
        self.file, self.lines, self.at = file, lines, Location(file, 1, 1)
        self.arithmetic: Location | None = None  # the first term with a number or a minus sign
        self.listing: Location | None = None  # the line that lists the results

    def location(self, line: int, column: int) -> Location:
        line = min(max(line, 1), len(self.lines))
        return Location(self.file, line, max(column, 1), self.lines[line - 1])

    def build(self, root: Tree[Token]) -> Any:
        built: dict[int, Any] = {}
        heights: dict[int, int] = {}
        for tree in root.iter_subtrees():  # children first, and without recursion
            self.at = self.location(getattr(tree.meta, "line", 1), getattr(tree.meta, "column", 1))
            heights[id(tree)] = 1 + max((heights.get(id(child), 0) for child in tree.children), default=0)
            limits.check(heights[id(tree)], limits.NESTING, "levels of nesting", self.at)
            children = [built.get(id(child), child) for child in tree.children]
            node = getattr(self, tree.data)(*children)
            built[id(tree)] = replace(node, at=self.at) if isinstance(node, Located) and not node.at else node
        return built[id(root)]

    def _tuple(self, *items: Any) -> tuple[Any, ...]:
        return items

    declarations = extents = names = terms = origins = constants = steps = slices = outputs = _tuple

    def _integer(self, digits: str) -> int:
        if len(digits) > 30 or int(digits) > limits.EXTENT:
            raise Error(f"{digits[:30]} is too large: the limit is 2^62", self.at)
        return int(digits)

    def _number(self, token: Token, key: str) -> float:
        return float(token) if token.type == "FRACTION" or key == "threshold" else self._integer(token)

    def name(self, token: Token) -> str:
        if not (name := token.strip("`")).isidentifier():
            raise Error(f"{name!r} is not an identifier", self.at)
        return name

    def exact(self, size: Token) -> Extent:
        return Extent(self._integer(size), True)

    def about(self, size: Token) -> Extent:
        return Extent(self._integer(size))

    def unknown(self) -> Extent:
        return Extent()

    def attribute(self, key: Token, *rest: Any) -> tuple[str, Any, Location]:
        *values, count = (self._number(x, key) if isinstance(x, Token) else x for x in rest)
        if key not in _ATTRIBUTES:
            raise Error(f"unknown attribute '{key}'{suggestion(key, _ATTRIBUTES)}", self.at)
        kind, single, usage = _ATTRIBUTES[key]
        well_formed = all(isinstance(v, kind) for v in values) and (count is not None) == (key in REPEATED)
        if not well_formed or (single and len(values) != 1):
            raise Error(f"expected {usage}", self.at)
        choices = _CHOICES.get(key)
        if choices and values[0] not in choices:
            raise Error(f"unknown {key} '{values[0]}': it is none of {listed(choices)}", self.at)
        if key in ("levels", "workspace"):
            return str(key), tuple(self._level(str(name)) for name in values), self.at
        value = values[0] if single else tuple(values)
        return str(key), (value, count) if key in REPEATED else value, self.at

    def _level(self, name: str) -> levels.Level:
        if name not in levels.every():
            hint = suggestion(name, levels.every()) or f"; it is none of {listed(sorted(levels.every()))}"
            raise Error(f"unknown level format '{name}'{hint}", self.at)
        return levels.every()[name]

    def declaration(self, name: str, kind: Token, shape: Any, *attributes: tuple[str, Any, Location]) -> Declaration:
        if kind not in ("sparse", "dense"):
            raise Error(
                f"expected 'sparse' or 'dense', found '{kind}'", self.location(kind.line or 1, kind.column or 1)
            )
        given = _once([each for each in attributes if each[0] not in REPEATED], _ATTRIBUTES.keys() - Machine._fields)
        given |= {wanted: tuple(value for key, value, _ in attributes if key == wanted) for wanted in REPEATED}
        return Declaration(name, kind == "sparse", shape or (), **given)

    def ref(self, name: str, indices: tuple[str, ...] = ()) -> Ref:
        return Ref(name, indices)

    def term(self, sign: Token | None, *factors: Any) -> Written:
        if sign == "-" or any(isinstance(_factor(each).operand, Constant) for each in factors):
            self.arithmetic = self.arithmetic or self.at
        if any(getattr(each, "type", "") == "NUMBER" and not cmath.isfinite(_number(each)) for each in factors):
            raise Error("the coefficient is too large", self.at)
        return Written(sign == "-", tuple(map(_factor, factors)), self.at)

    def divisor(self, factor: Any) -> Factor:
        return _factor(factor)._replace(operator=operators.QUOTIENT)

    def pattern(self, ref: Ref) -> Ref:
        return replace(ref, pattern=True)

    def parenthesized(self, terms: tuple[Written, ...]) -> Factor:
        return Factor(list(terms) if (number := folded(terms)) is None else number)

    def power(self, base: Any, sign: Token | None, exponent: Any) -> Factor:
        sides = (self.term(None, base),), (self.term(sign, exponent),)
        x, y = map(self.parenthesized, sides)  # NumPy takes a root for a half, which differs at -∞.
        return Factor(Applied(SQRT, (x,), self.at) if y == Factor(0.5) else Applied(POWER, (x, y), self.at))

    def application(self, opening: Token, *arguments: tuple[Written, ...]) -> Factor:
        name, known = opening.rstrip("( \t"), operators.functions()
        if name not in known:
            others = suggestion(name, [*known, "pattern"]) or f"; the functions are {listed(sorted(known))}"
            hint = f"; {_INSTEAD[name]}" if name in _INSTEAD else others
            raise Error(f"unknown function '{name}'{hint}", self.at)
        operator, factors = known[name], tuple(map(self.parenthesized, arguments))
        if len(factors) != operator.arity:
            cause = f"the arguments of {operator.described} must number {operator.arity}, not {len(factors)}"
            hint = f"; for the {name} over an index, end the statement in reduce({name})" * (name in REDUCTIONS)
            raise Error(cause + hint, self.at)
        if operator is not operators.CONJUGATE:
            return Factor(Applied(operator, factors, self.at))
        number = factors[0].operand
        return Factor(number.conjugate()) if isinstance(number, Constant) else factors[0]._replace(conjugated=True)

    def right(self, terms: tuple[Written, ...], reduction: Token | None) -> Right:
        if reduction is None:
            return Right(terms)
        at = self.location(reduction.line or 1, reduction.column or 1)
        if reduction not in REDUCTIONS:
            raise Error(f"unknown reduction '{reduction}'; it is none of {listed(REDUCTIONS)}", at)
        if len(terms) > 1:
            raise Error(f"reduce({reduction}) takes one term; give the sum a statement of its own", at)
        return Right(terms, REDUCTIONS[reduction])

    def assign(self, operator: Token) -> bool:
        return str(operator) == "+="

    def statement(self, target: Ref, adds: bool, right: Right, *marks: Any) -> programs.Equation:
        loops, depth, by, slices = marks
        fuses = None if depth is None else self._integer(depth)
        return programs.Equation(Assign(target, (), loops, adds, by, slices or (), fuses=fuses, at=self.at), right)

    def part(self, index: str, count: Token) -> Slice:
        return Slice(index, self._integer(count))

    def machine(self, *attributes: tuple[str, Any, Location]) -> _Setting:
        sizes = _once(attributes, Machine._fields)
        if sizes.get("vector", 16) not in (16, 32, 64) or 0 in sizes.values():
            raise Error("a machine's vectors have 16, 32 or 64 bytes, and its other sizes are positive", self.at)
        return _Setting("machine", Machine(**sizes), self.at)

    def semiring(self, name: Token) -> _Setting:
        if name not in SEMIRINGS:
            hint = suggestion(name, SEMIRINGS) or f"; it is none of {listed(SEMIRINGS)}"
            raise Error(f"unknown semiring '{name}'{hint}", self.at)
        return _Setting("semiring", str(name), self.at)

    def results(self, *names: str) -> _Setting:
        if twice := next((name for n, name in enumerate(names) if name in names[:n]), None):
            raise Error(f"the result '{twice}' is listed twice", self.at)
        self.listing = self.at
        return _Setting("results", names, self.at)

    def passes(self, *switches: Token) -> _Setting:
        names = [switch[1:] for switch in switches]
        if twice := next((name for n, name in enumerate(names) if name in names[:n]), None):
            raise Error(f"the pass '{twice}' is listed twice", self.at)
        return _Setting("passes", tuple(map(str, switches)), self.at)

    def padding(self, word: Token) -> _Setting:
        if word != "none":
            raise Error(f"expected 'padding none', found '{word}'", self.at)
        return _Setting("padding", False, self.at)

    def settings(self, *lines: _Setting) -> Settings:
        return Settings(**_once(lines, Settings._fields))

    def network(self, *lines: _Setting | Declaration | programs.Equation) -> tn.Network:
        declared = tuple(x for x in lines if isinstance(x, Declaration))
        written = [x for x in lines if isinstance(x, programs.Equation)]
        settings = self.settings(*(x for x in lines if isinstance(x, _Setting)))
        declarations.verify_results(settings.results, [origin.target.tensor for origin, _ in written], self.listing)
        network = programs.network(declared, written, settings)
        is_implied = settings.results == tuple(s.target.tensor for s in network.statements[-1:])
        return replace(network, settings=settings.with_results(())) if is_implied else network

    def scheduled(self, target: Ref, _: bool, right: Right, loops: Any, shares: Token | None) -> Assign:
        return Assign(target, flat(right), loops, shares=self._integer(shares or "0"))

    def schedule(self, settings: Settings, declared: tuple[Declaration, ...], *statements: Assign) -> sched.Schedule:
        return sched.Schedule(declared, statements, settings=settings)

    def assignment(self, target: Ref, adds: bool, right: Right) -> Assign:
        return Assign(target, flat(right), accumulates=adds)

    def program(self, settings: Settings, *parts: Any) -> cin.Program:
        return cin.Program(*parts, settings=settings)

    def kernel(self, settings: Settings, computes: tuple[Assign, ...], *parts: Any) -> loop.LoopKernel:
        declared, constants, body = parts
        return loop.LoopKernel(declared, constants, body, computes, settings=settings)

    forall, where, screen, poll, check = cin.Forall, cin.Where, loop.Screen, loop.Poll, loop.Check
    if_, fewer, drain, push, split = loop.If, loop.Fewer, loop.Drain, loop.Push, loop.Split
    find, insert, append, mirror, clear = loop.Find, loop.Insert, loop.Append, loop.Mirror, loop.Clear

    enter = loop.Enter

    def count_operations(self, statement: str, operations: Token, *indices: str) -> loop.Count:
        return loop.Count(statement, self._integer(operations), indices)

    def count_entry(self, statement: str, cell: Ref) -> loop.Count:
        return loop.Count(statement, cell=cell)

    def constant(self, index: str, size: Token) -> tuple[str, int]:
        return index, self._integer(size)

    def any(self, *parts: conditions.Condition) -> conditions.Condition:
        return conditions.join(parts)

    def all(self, *parts: conditions.Condition) -> conditions.Condition:
        return conditions.meet(parts)

    def strategies(self, *words: Token) -> frozenset[str]:
        return frozenset(map(str, words))

    def for_(self, index: str, domain: Any, strategies: frozenset[str], split: Any, body: loop.Block) -> loop.For:
        return loop.For(index, domain or conditions.TRUE, body, strategies, split)

    def compress(self, target: Ref, source: Ref, strategy: Token | None) -> loop.Compress:
        return loop.Compress(target, source, strategy and str(strategy))

    def update(self, target: Ref, adds: bool, right: Right) -> loop.Update:
        if len(right.terms) > 1:
            raise Error("an update takes one product", self.at)
        return loop.Update(target, flat(right)[0], adds)

    def prefetch(self, ref: Ref, distance: Token, cursor: Ref | None) -> loop.Prefetch:
        return loop.Prefetch(ref, self._integer(distance), cursor)

    def batch(self, target: Ref, adds: bool, body: loop.Block) -> loop.Batch:
        return loop.Batch(target, adds, body)

    def window(self, index: str, size: Token, body: loop.Block) -> loop.Window:
        return loop.Window(index, self._integer(size), body)

    def output(self, target: Ref, merge: Token) -> loop.Output:
        return loop.Output(target, str(merge))

    def parallel(self, outputs: tuple[loop.Output, ...], limit: Token | None, body: loop.Block) -> loop.Parallel:
        return loop.Parallel(outputs, None if limit is None else self._integer(limit), body)


_INSTEAD = {  # for the functions that are most often missed, where the nearest name would mislead
    "relu": "write max(x, 0)",
    "sigmoid": "write (0.5 + 0.5 * tanh(0.5 * x))",
    "log1p": "write log(1 + x)",
    "expm1": "write (exp(x) - 1)",
    "pow": "write x ** y",
    "sum": "an index that is missing on the left is summed",
    **dict.fromkeys(["sin", "cos", "tan"], "there are no trigonometric functions but exp(1j * x)"),
}
_CHOICES: dict[str, Collection[str]] = {
    "type": VALUE_BYTES,
    "index": ("i32", "i64"),
    "uniform": (ONES, EQUAL),
    "unchecked": (INDICES,),
}

# The type of its arguments, whether it takes just one, and how it is written.
_ATTRIBUTES: dict[str, tuple[type, bool, str]] = {
    "type": (str, True, "one type, as in type(f32)"),
    "index": (str, True, "one type, as in index(i64)"),
    "nnz": (int, True, "one count, as in nnz(1000)"),
    "measured": (int, False, "an extent for each mode, as in measured(12092,50)"),
    "swaps": (int, False, "two mode numbers, as in swaps(0,1)"),
    "split": (int, False, "the size of a tile along each mode, as in split(16,16)"),
    "fibers": (int, False, "modes and a count, as in fibers(0,1: 1000)"),
    "heaviest": (int, False, "a count for each mode, as in heaviest(900,20)"),
    "skew": (int, False, "a factor for each mode, as in skew(20,1)"),
    "square": (int, False, "three counts, as in square(9000,4000,500)"),
    "symmetric": (int, False, "two mode numbers, as in symmetric(0,1)"),
    **{key: (int, True, f"a number of bytes, as in {key}({n or 1 << 25})") for key, n in Machine()._asdict().items()},
    "threshold": (float, True, "one magnitude, as in threshold(1e-8)"),
    "calls": (int, True, "one count, as in calls(1)"),
    "even": (int, False, "mode numbers, as in even(0)"),
    "uniform": (str, True, "uniform(ones) or uniform(equal)"),
    "unchecked": (str, True, "unchecked(indices)"),
    "merged": (int, False, "the modes that one is made of and its number, as in merged(0,2: 0)"),
    "room": (int, True, "a number of bytes, as in room(1000000)"),
    "blocks": (int, False, "a mode and a size, as in blocks(2,800)"),
    "solid": (int, True, "one percentage, as in solid(60)"),
    "fill": (int, False, "a percentage for each mode and a size, as in fill(100,85: 16)"),
    "tiles": (int, False, "a size for each mode that was there before the split, as in tiles(1,16)"),
    "pattern": (str, True, "one input, as in pattern(A)"),
    "mirrors": (str, True, "one input, as in mirrors(A)"),
    "stored": (int, False, "mode numbers, as in stored(1,0)"),
    "layout": (int, False, "mode numbers, as in layout(1,0)"),
    "levels": (str, False, "level formats, as in levels(dense,compressed)"),
    "workspace": (str, False, "level formats, as in workspace(marked,dense)"),
    "copy": (str, True, "one tensor, as in copy(A)"),
}
