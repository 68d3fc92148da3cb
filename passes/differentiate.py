"""tn to tn: reverse-mode differentiation.

Each operator gives its own derivative: that of a product by one factor is the product of the others. Complex gradients
follow PyTorch's convention, in which the derivative is taken at the conjugates of the operands.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from const.dialects import masks
from const.dialects.diagnostics import Error, suggestion
from const.dialects.extents import Mode
from const.dialects.notation import Assign, Declaration, Ref, Term, fresh, indices_of, listed
from const.dialects.operators import CONJUGATE, PLUS, QUOTIENT, TIMES, Constant, Operator
from const.dialects.operators.diagonal import DIAGONAL
from const.dialects.operators.elementary import POWER
from const.dialects.operators.extremes import Extreme
from const.dialects.operators.given import given, simplest
from const.dialects.operators.parts import REAL
from const.dialects.operators.selections import WHERE
from const.dialects.programs import screened
from const.dialects.tn import Network, without_unread
from const.passes.manager import Pass, Remark


@dataclass(frozen=True)
class Differentiate(Pass):
    """Give the network for the gradients of the inputs `wrt`. That of each result R is one more input, dR."""

    name, source, target = "differentiate", "tn", "tn"
    wrt: tuple[str, ...] = ()

    def run(self, module: Network, remark: Remark) -> Network:
        inputs = [tensor.name for tensor in module.inputs]
        for n, name in enumerate(self.wrt or [""]):
            if name not in inputs:
                hint = suggestion(name, inputs) or f"; the inputs are {listed(inputs)}"
                raise Error(f"wrt must name an input, as in --differentiate=wrt={inputs[0]}{hint}", module.at)
            if name in self.wrt[:n]:
                raise Error(f"wrt names '{name}' twice", module.at)
        if not module.settings.ring.is_arithmetic:
            raise Error(f"the semiring {module.settings.semiring} has no derivatives", module.at)
        results = [tensor.name for tensor in module.results]
        if idle := next((name for name in self.wrt if varying(module, [name]).isdisjoint(results)), None):
            raise Error(f"the result depends only on the pattern of '{idle}', so its gradient is zero", module.at)
        network = backward(module, self.wrt, results).network
        for name, gradient in zip(self.wrt, network.results):
            remark(f"'{gradient.name}' is the gradient of '{name}'", module.tensors[name].at)
        return network


def varying(network: Network, inputs: Iterable[str]) -> set[str]:
    """The tensors that depend on the values of some inputs."""
    found = set(inputs)
    for name, statement in network.producers.items():
        if any(ref.tensor in found and not ref.pattern for ref in statement.operands):
            found.add(name)
    return found


class Backward(NamedTuple):
    network: Network
    seeds: dict[str, str]  # for each input that is a gradient, the result that it is the gradient of


def backward(forward: Network, wrt: Sequence[str], results: Sequence[str]) -> Backward:
    """Only these results have gradients. Some of them must depend on each input of `wrt`."""
    return _Tape(screened(forward, every=True), wrt).reversed(results)


class Gradient(NamedTuple):
    """That of one tensor. It is the same all along the modes that it lacks."""

    name: str
    modes: tuple[int, ...]

    def at(self, ref: Ref) -> Ref:
        return Ref(self.name, tuple(ref.indices[mode] for mode in self.modes), at=ref.at)


class _Tape:
    """The statements of the forward network, and then those of the backward one."""

    def __init__(self, forward: Network, wrt: Sequence[str]) -> None:
        self.forward, self.wrt, self.taken = forward, wrt, set(forward.tensors)
        self.statements = [replace(statement, by=None, fuses=None) for statement in forward.statements]
        self.varying, self.exact = varying(forward, wrt), masks.exact(forward)

    def reversed(self, results: Sequence[str]) -> Backward:
        forward = self.forward
        seeds = {self._name(name): name for name in results if name in self.varying}
        wanted = {self._name(name): name for name in self.wrt}
        parts: dict[str, list[Gradient]] = {name: [] for name in self.varying}
        for seed, name in seeds.items():
            parts[name].append(Gradient(seed, tuple(range(forward.tensors[name].order))))
        for name, statement in reversed(forward.producers.items()):
            if parts.get(name):
                for tensor, part in self._operands(statement, self._total(parts[name], name).at(statement.target)):
                    parts[tensor].append(part)
        last = {self._total(parts[name], name).name: gradient for gradient, name in wanted.items()}
        statements = (
            replace(s, target=replace(s.target, tensor=last.get(s.target.tensor, s.target.tensor)))
            for s in self.statements
        )
        if len(wanted) == 1:  # A single result is told by its place.
            statements = (s for s in sorted(statements, key=lambda s: s.target.tensor in wanted))
        network = Network((), tuple(statements), at=forward.at, settings=forward.settings.with_results(wanted))
        network, kind = without_unread(network), None if forward.value_type == "f64" else forward.value_type
        inner = (t for t in forward.declared if t.name in forward.producers)
        declared = [*forward.inputs, *(replace(t, pattern=None, type=None) for t in inner)]
        declared += (self._like(name, seed) for seed, name in seeds.items())
        declared += (replace(self._like(name, gradient), type=kind) for gradient, name in wanted.items())
        return Backward(replace(network, declared=tuple(t for t in declared if t.name in network.tensors)), seeds)

    def _name(self, tensor: str) -> str:
        self.taken.add(name := fresh(f"d{tensor}", self.taken))
        return name

    def _like(self, original: str, name: str) -> Declaration:
        t = self.forward.tensors[original]
        shape = tuple(self.forward.dimensions[Mode(t.name, mode)].extent for mode in range(t.order))
        return Declaration(name, t.sparse, shape, t.type, t.index, t.nnz)

    def _assign(self, like: Ref, *terms: Term) -> Gradient:
        """A new tensor with those indices of `like` that the terms have."""
        modes = tuple(m for m, index in enumerate(like.indices) if any(index in term.indices for term in terms))
        gradient = Gradient(self._name(like.tensor), modes)
        self.statements.append(Assign(gradient.at(like), terms, at=like.at))
        return gradient

    def _step(self, kept: Iterable[str], *terms: Term) -> Ref:
        """The same for a value on the way to a gradient."""
        like = Ref("Q", tuple(kept), at=next((ref.at for term in terms for ref in term.factors), None))
        return self._assign(like, *terms).at(like)

    def _total(self, parts: list[Gradient], name: str) -> Gradient:
        if len(parts) == 1:
            return parts[0]
        refs = (ref for ref in self.forward.refs if ref.tensor == name and len({*ref.indices}) == len(ref.indices))
        ref = next(refs, Ref(name, tuple(f"i{n}" for n in range(self.forward.tensors[name].order)))).plain
        return self._assign(ref, *(Term((part.at(ref),)) for part in parts))

    def _conjugate(self, ref: Ref, flips: bool = True) -> Ref:
        is_complex = self.forward.is_complex and not ref.pattern
        return replace(ref, conjugated=not ref.conjugated) if flips and is_complex else ref

    def _operands(self, statement: Assign, own: Ref) -> Iterator[tuple[str, Gradient]]:
        """What each varying operand gets of `own`, the gradient of the statement's target."""
        for term in statement.terms:
            for n, ref in enumerate(term.factors):
                if ref.tensor not in self.varying or ref.pattern:
                    continue
                product = self._product(statement, term, n, own)
                # A sum over an index that the gradient is constant along counts its coordinates.
                indices = dict.fromkeys((*statement.target.indices, *term.indices))
                counted = [index for index in indices if index not in (*product.indices, *ref.indices)]
                factors = [self._conjugate(factor, ref.conjugated) for factor in product.factors]
                factors += (self._step((), Term((self._ones(statement, index),))) for index in counted)
                scale = product.coefficient.conjugate() if ref.conjugated else product.coefficient
                yield ref.tensor, self._placed(statement, ref.plain, Term(tuple(factors), scale))

    def _placed(self, statement: Assign, ref: Ref, term: Term) -> Gradient:
        """A tensor's gradient from that of one reference to it. An input's has all its modes, and only its entries."""
        is_input, once = ref.tensor in self.wrt, tuple(dict.fromkeys(ref.indices))
        lacking = [index for index in once if index not in term.indices]
        if is_input and (self.forward.tensors[ref.tensor].sparse or lacking):
            term = replace(term, factors=(*term.factors, replace(ref, pattern=True)))
        elif len(once) < len(ref.indices):
            term = replace(term, factors=(*term.factors, *(self._ones(statement, index) for index in lacking)))
        if len(once) < len(ref.indices):
            term = Term((self._step(once, term),), 1, DIAGONAL)
        return self._assign(ref, term)

    def _ones(self, statement: Assign, index: str) -> Ref:
        """A vector of ones along an index of a statement. An input with a mode of that extent lends it."""
        ref = next(ref for ref in statement.refs if index in ref.indices)
        dimension = self.forward.dimensions[Mode(ref.tensor, ref.indices.index(index))]
        inputs = (mode for mode in dimension.modes if mode.tensor not in self.forward.producers)
        name, mode = min(inputs, key=lambda mode: self.forward.tensors[mode.tensor].order)
        indices = tuple(index if n == mode else f"{index}_{n}" for n in range(self.forward.tensors[name].order))
        return self._apply(POWER, self._step([index], Term((Ref(name, indices, pattern=True, at=ref.at),))), 0)

    def _apply(self, operator: Operator, *operands: Ref | Constant) -> Ref:
        """An operator's value for each coordinate of its operands."""
        refs = tuple(each for each in operands if isinstance(each, Ref))
        numbers = [(place, each) for place, each in enumerate(operands) if not isinstance(each, Ref)]
        if not refs:
            return self._apply(operator, self._step((), Term((), numbers[0][1])), *operands[1:])
        if operator is CONJUGATE or (operator is REAL and not self.forward.is_complex):
            return self._conjugate(refs[0])
        if operator is PLUS:
            return self._step(indices_of(refs), *(Term((ref,)) for ref in refs), *(Term((), x) for _, x in numbers))
        if operator is TIMES:
            return self._step(indices_of(refs), Term(refs, numbers[0][1] if numbers else 1))
        term = Term(refs, 1, given(operator, *numbers[0]) if numbers else operator)
        known = (s.target for s in self.statements if s.terms == (term,) and {*s.indices} == {*s.target.indices})
        return next((ref for ref in known if len(ref.indices) == len(term.indices)), None) or self._step(
            term.indices, term
        )

    def _product(self, statement: Assign, term: Term, n: int, own: Ref) -> Term:
        """The gradient of a term's factor n, before it is summed over the indices that the factor lacks."""
        if term.extreme:
            return Term((self._among_ties(statement, term.extreme, own),))
        if term.coefficient.imag and not term.is_product:  # The derivative may take the real part of its gradient.
            own, term = self._apply(TIMES, own, term.coefficient.conjugate()), replace(term, coefficient=1)
        if not (found := term.operator.derivative(n, [*map(self._conjugate, term.factors)], own, self._apply)):
            raise Error(f"{term.operator.described} has no derivative", term.factors[n].at)
        scale = found[0] * term.coefficient.conjugate()
        return Term(tuple(found[1]), simplest(scale if self.forward.is_complex else scale.real))

    def _among_ties(self, statement: Assign, extreme: Extreme, own: Ref) -> Ref:
        """The cells that reach a maximum share its gradient evenly, as in PyTorch. An absent one has a share too."""
        (value, *patterns), best = statement.operands, statement.target
        ties = extreme.wins(value, best, self._apply)
        if patterns or self._is_full(value):
            ties = self._apply(TIMES, ties, *patterns) if patterns else ties
            count = self._step(best.indices, Term((ties,)))
        else:  # The absent cells are counted all at once: as if every cell were zero, and then each entry's difference.
            zeros = extreme.wins(0, best, self._apply)
            difference = self._step(dict.fromkeys(value.indices), Term((ties,)), Term((zeros,), -1))
            reduced = (index for index in dict.fromkeys(value.indices) if index not in best.indices)
            cells = (self._step((), Term((self._ones(statement, index),))) for index in reduced)
            count = self._step(best.indices, Term((self._apply(WHERE, value, difference),)), Term((zeros, *cells)))
        return self._apply(QUOTIENT, self._apply(TIMES, ties, own), count)

    def _is_full(self, ref: Ref) -> bool:
        is_computed = ref.tensor in self.forward.producers
        return self.exact.get(ref.tensor) == () if is_computed else not self.forward.tensors[ref.tensor].sparse
