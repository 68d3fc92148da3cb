"""tn to tn: where the intermediates outgrow the machine's memory, puts loops over windows around the steps."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

from const.dialects.notation import BLAS, JOIN
from const.dialects.outline import outputs, units
from const.dialects.slices import too_large
from const.dialects.tn import Network
from const.passes.manager import Pass, Remark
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

    def run(self, module: Network, remark: Remark) -> Network:
        memory, network = module.settings.machine.memory, module
        if not all(statement.by for statement in module.statements):
            network = Partition().run(module, remark)
        if (whole := (model := self._model(network)).peak({})) <= memory:
            return network

        if not network.readers.keys().isdisjoint(tensor.name for tensor in network.results):
            model = self._model(network := Partition(always_compile=True).run(network, remark))

        # A loop cannot reach through a tensor with several uses, nor end within a kernel.
        large = {name for name in network.producers if model.least(name) > memory / costs.HELD}
        if (apart := recomputed(network, large)) is not network:
            model = self._model(Partition(always_compile=True).run(apart, remark))
        if model.unfused or any(outputs(model.network, step.statements)[1:] for step in model.steps):
            model = self._model(_cut_where_unfused(model))

        parts = Slicing(model, memory).best()
        if (needed := model.peak(parts)) > memory:
            if self.margin == 1 and self._model(network, DOUBT).peak({}) <= memory:
                return network  # It may fit after all, and its sparse tensors cannot grow past their room.
            raise too_large(whole, memory, module.statements[-1].at, needed)
        statements = (replace(s, slices=loops) for step, loops in model.in_order(parts) for s in step.statements)
        return replace(model.network, statements=tuple(statements)).with_inputs_of(module)

    def _model(self, network: Network, doubt: float = 1.0) -> MemoryModel:
        return MemoryModel(network, planned_workspaces(self.objective), self.margin * doubt)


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
