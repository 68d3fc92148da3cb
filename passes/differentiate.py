"""tn to tn: reverse-mode differentiation.

Each operator gives its own derivative: that of a product by one factor is the product of the others. Complex gradients
follow PyTorch's convention, in which the derivative is taken at the conjugates of the operands.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

from const.dialects.diagnostics import Error, suggestion
from const.dialects.extents import Mode
from const.dialects.notation import Assign, Declaration, Ref, Term, fresh, listed
from const.dialects.operators import Operator
from const.dialects.tn import Network
from const.passes.manager import Pass, Remark
from const.passes.planning.repeats import without_unread


@dataclass(frozen=True)
class Differentiate(Pass):
    """Give the network for the gradient of the input `wrt`. That of the result R is its last input, dR."""

    name, source, target = "differentiate", "tn", "tn"
    wrt: str = ""

    def run(self, module: Network, remark: Remark) -> Network:
        inputs = [tensor.name for tensor in module.inputs]
        if self.wrt not in inputs:
            hint = suggestion(self.wrt, inputs) or f"; the inputs are {listed(inputs)}"
            raise Error(f"wrt must name an input, as in --differentiate=wrt={inputs[0]}{hint}", module.at)
        if not module.settings.ring.is_arithmetic:
            raise Error(f"the semiring {module.settings.semiring} has no derivatives", module.at)
        return _Backward(module, self.wrt).network()


class Gradient(NamedTuple):
    """That of one tensor. It is the same all along the modes that it lacks."""

    name: str
    modes: tuple[int, ...]

    def at(self, ref: Ref) -> Ref:
        return Ref(self.name, tuple(ref.indices[mode] for mode in self.modes), at=ref.at)


class _Backward:
    def __init__(self, forward: Network, wrt: str) -> None:
        self.forward, self.wrt, self.taken = forward, wrt, set(forward.tensors)
        self.is_complex = forward.result.is_complex
        self.statements = [replace(statement, by=None) for statement in forward.statements]
        self.varying = {wrt}  # the tensors that depend on it
        for name, statement in forward.producers.items():
            if any(ref.tensor in self.varying and not ref.pattern for ref in statement.operands):
                self.varying.add(name)

    def network(self) -> Network:
        forward, result = self.forward, self.forward.result
        if result.name not in self.varying:
            raise Error(f"the result depends only on the pattern of '{self.wrt}', so its gradient is zero", forward.at)
        given, wanted = self._name(result.name), self._name(self.wrt)
        parts: dict[str, list[Gradient]] = {name: [] for name in self.varying}
        parts[result.name].append(Gradient(given, tuple(range(result.order))))
        for name, statement in reversed(forward.producers.items()):
            if parts.get(name):
                own = self._total(parts[name], statement.target).at(statement.target)
                for tensor, part in self._operands(statement, own):
                    parts[tensor].append(part)
        ref = next(ref for ref in forward.refs if ref.tensor == self.wrt and not ref.pattern)
        last = self._total(parts[self.wrt], ref).name
        statements = [
            replace(s, target=replace(s.target, tensor=wanted)) if s.target.tensor == last else s
            for s in self.statements
        ]
        network = without_unread(replace(forward, declared=(), statements=tuple(statements)))
        declared = [
            replace(t, threshold=None, pattern=None)
            for t in (*forward.inputs, *(t for t in forward.declared if t.name in forward.producers))
        ]
        declared += [
            self._like(result, given),
            replace(self._like(forward.tensors[self.wrt], wanted), type=result.type),
        ]
        return replace(network, declared=tuple(t for t in declared if t.name in network.tensors))

    def _name(self, tensor: str) -> str:
        self.taken.add(name := fresh(f"d{tensor}", self.taken))
        return name

    def _like(self, t: Declaration, name: str) -> Declaration:
        shape = tuple(self.forward.dimensions[Mode(t.name, mode)].extent for mode in range(t.order))
        return Declaration(name, t.sparse, shape, t.type, t.index, t.nnz)

    def _assign(self, like: Ref, *terms: Term) -> Gradient:
        """A new tensor with those indices of `like` that the terms have."""
        modes = tuple(m for m, index in enumerate(like.indices) if any(index in term.indices for term in terms))
        gradient = Gradient(self._name(like.tensor), modes)
        self.statements.append(Assign(gradient.at(like), terms, at=like.at))
        return gradient

    def _total(self, parts: list[Gradient], ref: Ref) -> Gradient:
        return parts[0] if len(parts) == 1 else self._assign(ref, *(Term((part.at(ref),)) for part in parts))

    def _conjugate(self, ref: Ref, flips: bool = True) -> Ref:
        return replace(ref, conjugated=not ref.conjugated) if flips and self.is_complex and not ref.pattern else ref

    def _operands(self, statement: Assign, own: Ref) -> Iterator[tuple[str, Gradient]]:
        """What each varying operand gets of `own`, the gradient of the statement's target."""
        for term in statement.terms:
            for n, ref in enumerate(term.factors):
                if ref.tensor not in self.varying or ref.pattern:
                    continue
                if len(set(ref.indices)) < len(ref.indices):
                    raise Error(
                        f"the gradient of {ref.plain} lies on a diagonal, which no statement can assign", ref.at
                    )
                if lost := {*statement.target.indices} - {*term.indices, *own.indices}:
                    cause = f"the gradient of {ref.plain} counts the coordinates of '{min(lost)}'"
                    raise Error(f"{cause}; multiply this term by a vector of ones along it", ref.at)
                product = self._product(term, n, own)
                factors = [self._conjugate(factor, ref.conjugated) for factor in product.factors]
                is_whole = {*ref.indices} <= {*product.indices}
                if ref.tensor == self.wrt and (self.forward.tensors[self.wrt].sparse or not is_whole):
                    factors.append(replace(ref.plain, pattern=True))
                yield ref.tensor, self._assign(ref, Term(tuple(factors), product.coefficient))

    def _product(self, term: Term, n: int, own: Ref) -> Term:
        """The gradient of a term's factor n, before it is summed over the indices that the factor lacks."""
        whole = Ref("Q", term.indices, at=own.at)

        def apply(operator: Operator, *operands: Ref) -> Ref:
            return self._assign(whole, Term(operands, 1, operator)).at(whole)

        if not (found := term.operator.derivative(n, [*map(self._conjugate, term.factors)], own, apply)):
            raise Error(f"{term.operator.described} has no derivative", term.factors[n].at)
        scale, factors = found
        return Term(tuple(factors), scale * term.coefficient)
