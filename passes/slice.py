"""tn to tn: where the intermediates outgrow the machine's memory, puts loops over windows around the steps."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

from const.dialects.diagnostics import in_bytes
from const.dialects.extents import Mode
from const.dialects.notation import BLAS, JOIN, Declaration, Extent, listed
from const.dialects.outline import outputs, units
from const.dialects.slices import too_large
from const.dialects.tn import Network
from const.passes.manager import QUIET, Pass, Remark
from const.passes.partition import Partition, marked
from const.passes.planning import costs
from const.passes.planning.memory import MemoryModel, planned_workspaces
from const.passes.planning.repeats import recomputed
from const.passes.planning.routes import InKernel, Route
from const.passes.planning.slicing import Slicing

DOUBT = 1e-3  # Bands and clusters can make a sparse tensor so much smaller than its estimate.


@dataclass(frozen=True)
class SliceToFit(Pass):
    """Loop over windows of some indices, so that a partitioned network's intermediates fit in the machine's memory."""

    name, source, target = "slice", "tn", "tn"
    margin: int = 1  # how many times its estimate each sparse intermediate is taken to be
    objective: str = field(default="time", metadata={"choices": ("order", "time", "unfused")})  # of the kernels
    memory: int | None = None  # in the place of the machine's

    def run(self, module: Network, remark: Remark) -> Network:
        network = _as_measured(module, memory := self.memory or module.settings.machine.memory)
        if not all(statement.by for statement in module.statements):
            network = Partition().run(network, QUIET)
        if (whole := (model := self._model(network)).peak({})) <= memory:
            remark(f"nothing is sliced, since intermediates of about {in_bytes(whole)} fit in memory")
            return network

        if not network.readers.keys().isdisjoint(tensor.name for tensor in network.results):
            model = self._model(network := _in_kernels(network))

        # A loop cannot reach through a tensor with several uses, nor end within a kernel.
        large = {name for name in network.producers if model.least(name) > memory / costs.HELD}
        if (apart := recomputed(network, large)) is not network:
            model = self._model(_in_kernels(apart))
        if model.unfused or any(outputs(model.network, step.statements)[1:] for step in model.steps):
            model = self._model(_cut_where_unfused(model))

        parts = Slicing(model, memory).best()
        if (needed := model.peak(parts)) > memory:
            if self.margin == 1 and self._model(network, DOUBT).peak({}) <= memory:
                remark(
                    f"no slices would fit the estimate of {in_bytes(whole)}, but sparse tensors may fall short of it"
                )
                return network  # They cannot grow past their room.
            raise too_large(whole, memory, module.statements[-1].at, needed)
        statements = [replace(s, slices=loops) for step, loops in model.in_order(parts) for s in step.statements]
        for s in (s for s in statements if s.slices):
            saving = f"which brings the intermediates from {in_bytes(whole)} to {in_bytes(needed)}"
            remark(f"'{s.target.tensor}' runs in slices({listed(s.slices)}), {saving}", s.at)
        return replace(model.network, statements=tuple(statements)).with_inputs_of(module)

    def _model(self, network: Network, doubt: float = 1.0) -> MemoryModel:
        return MemoryModel(network, planned_workspaces(self.objective), self.margin * doubt)


def _as_measured(network: Network, memory: int) -> Network:
    """Slices are chosen for the extents themselves, and not for the rounded ones."""
    if not network.measured and memory == network.settings.machine.memory:
        return network

    def exact(t: Declaration) -> Declaration:
        sizes = (network.measured.get(network.dimensions[Mode(t.name, m)], e.size) for m, e in enumerate(t.shape))
        return replace(t, shape=tuple(Extent(size, e.exact) for size, e in zip(sizes, t.shape)), measured=None)

    settings = network.settings._replace(machine=network.settings.machine._replace(memory=memory))
    return replace(network, declared=tuple(map(exact, network.declared)), settings=settings)


def _in_kernels(network: Network) -> Network:
    """Partitioned anew, so that the routes that it had are no pins."""
    free = replace(network, statements=tuple(replace(statement, by=None) for statement in network.statements))
    return Partition(always_compile=True).run(free, QUIET)


def _cut_where_unfused(model: MemoryModel) -> Network:
    """Each kernel ends wherever it stores an intermediate whole, and so gives one tensor."""
    routes: dict[str, Route] = {}
    for statements in units(model.network):
        for statement in reversed(statements):
            name = statement.target.tensor
            if statement.by in (BLAS, JOIN):
                routes[name] = statement.by
            elif statement is statements[-1] or name in model.unfused or name not in model.network.consumers:
                routes[name] = InKernel(name)
            else:
                routes[name] = routes[model.network.consumers[name][0].target.tensor]
    return marked(model.network, model.sparsity, routes)
