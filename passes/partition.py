"""tn to tn: cuts a tree into kernels, and into steps that need no compiler. `--outline` gives one kernel's network."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

from const.dialects.diagnostics import Error
from const.dialects.extents import Mode
from const.dialects.notation import BLAS, JOIN, Declaration, fresh_names, listed
from const.dialects.outline import outlined, units
from const.dialects.programs import with_unread_results
from const.dialects.tn import Network
from const.passes.check_binarization import CheckBinarization
from const.passes.manager import QUIET, Pass, Remark
from const.passes.planning import routes
from const.passes.planning.forest import with_global_names
from const.passes.planning.routes import InKernel, Route
from const.passes.planning.sparsity import Sparsity


@dataclass(frozen=True)
class Partition(Pass):
    """Mark each statement with what computes it: BLAS, a join in NumPy, or a kernel that it shares with others."""

    name, source, target = "partition", "tn", "tn"
    always_compile: bool = False  # whether even small steps go in kernels

    def run(self, module: Network, remark: Remark) -> Network:
        CheckBinarization().run(module, QUIET)
        sparsity = Sparsity(with_global_names(network := with_unread_results(module)))
        cut = marked(network, sparsity, routes.choose(sparsity, self.always_compile))
        for name, statement in cut.producers.items() if remark else ():
            reason = routes.reason(sparsity, sparsity.network.producers[name], statement.by)
            remark(f"'{name}' is computed by({statement.by}), since {reason}", statement.at)
        return cut


def marked(network: Network, sparsity: Sparsity, chosen: Mapping[str, Route]) -> Network:
    kernels = (InKernel(name) for name in network.producers if chosen[name] == InKernel(name))
    names: dict[Route, str] = {BLAS: BLAS, JOIN: JOIN, **dict(zip(kernels, fresh_names("kernel", ())))}
    statements = tuple(replace(s, by=names[chosen[name]]) for name, s in network.producers.items())

    # A tensor that passes from one step to another is declared, as a kernel needs to know its operands.
    readers = {name: {chosen[s.target.tensor] for s, _ in uses} for name, uses in network.readers.items()}
    passed = [name for name in network.producers if name in readers and {chosen[name]} - {BLAS, JOIN} != readers[name]]
    declared = {t.name: t for t in network.declared} | {name: _passed(sparsity, name, chosen[name]) for name in passed}
    return replace(network, declared=tuple(declared.values()), statements=statements)


def _passed(sparsity: Sparsity, name: str, route: Route) -> Declaration:
    network = sparsity.network
    target = network.producers[name].target
    shape = tuple(sparsity.hints[index] for index in target.indices)
    is_known = all(extent.size is not None for extent in shape)
    sparse = route != BLAS and (route == JOIN or not is_known or not sparsity.may_be_dense(target))
    nnz = min(1 << round(math.log2(sparsity.entries(name) + 1)), 1 << 30) if sparse and is_known else None
    wide = any(network.tensors[mode.tensor].index == "i64" for mode in _alike(network, name)) if sparse else False
    tensor, threshold = network.tensors[name], network.tensors[name].threshold if sparse else None
    sizes = [network.measured.get(network.dimensions[Mode(name, mode)], -1) for mode in range(tensor.order)]
    tensor = replace(tensor, measured=tuple(sizes) if sizes and -1 not in sizes else None)
    return replace(tensor, sparse=sparse, shape=shape, nnz=nnz, index="i64" if wide else None, threshold=threshold)


def _alike(network: Network, name: str) -> list[Mode]:
    """For each mode of a tensor, the first mode that must have the same extent, which is a declared tensor's."""
    return [network.dimensions[Mode(name, mode)].modes[0] for mode in range(network.tensors[name].order)]


@dataclass(frozen=True)
class Outline(Pass):
    """Print one kernel of a partitioned network as a network of its own, with names that steps of one shape share."""

    name, source, target = "outline", "tn", "tn"
    kernel: str = "kernel"

    def run(self, module: Network, remark: Remark) -> Network:
        groups = {unit[0].by: unit for unit in units(module) if unit[0].by not in (None, BLAS, JOIN)}
        if self.kernel not in groups:
            raise Error(f"no statement is by({self.kernel}); the kernels are {listed(groups) or 'none'}", module.at)
        remark(
            f"{self.kernel} computes {listed(s.target.tensor for s in groups[self.kernel])}", groups[self.kernel][-1].at
        )
        return outlined(module, groups[self.kernel])[0]
