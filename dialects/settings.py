"""What holds for a whole module, in every dialect. It stands in the lines before the declarations."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from const.dialects.diagnostics import Located
from const.dialects.notation import listed, spelled
from const.dialects.semirings import ARITHMETIC, SEMIRINGS, Semiring


class Machine(NamedTuple):
    """The computer that the planner is to cost for, in bytes. Code for one machine is still right on any other."""

    vector: int = 64  # a vector register
    cache: int = 1 << 20  # a core's second-level cache
    memory: int = 1 << 62
    near: int = 0  # a third-level cache, if it delivers prefetched rows almost as fast as the second

    def __str__(self) -> str:
        return "machine " + " ".join(f"{key}({value})" for key, value in self._asdict().items() if value)


class Settings(NamedTuple):
    machine: Machine = Machine()
    semiring: str = ARITHMETIC
    results: tuple[str, ...] = ()  # if there are several. A single one is told by its place, which is last.
    passes: tuple[str, ...] = ()  # each name after a '+', to run despite pins and estimates, or a '-', to be left out
    padding: bool = True  # whether an absent entry may be stored as a zero, which an infinity would turn into a NaN

    def forces(self, name: str) -> bool:
        return f"+{name}" in self.passes

    def leaves_out(self, name: str) -> bool:
        return f"-{name}" in self.passes

    @property
    def ring(self) -> Semiring:
        return SEMIRINGS[self.semiring]

    def __str__(self) -> str:
        """A line for each setting that is not the default."""
        semiring = "" if self.semiring == ARITHMETIC else f"semiring {self.semiring}\n"
        results = f"results {listed(map(spelled, self.results))}\n" if self.results else ""
        passes = f"passes {listed(self.passes, ' ')}\n" if self.passes else ""
        machine = "" if self.machine == Machine() else f"{self.machine}\n"
        return semiring + machine + "padding none\n" * (not self.padding) + passes + results

    def with_results(self, names: Iterable[str]) -> Settings:
        every = tuple(names)
        return self._replace(results=every if len(every) > 1 else ())


@dataclass(frozen=True)
class Configured(Located):
    """Base of every dialect's module."""

    settings: Settings = field(default=Settings(), kw_only=True)
