"""`const.compile`, and the callable that it returns."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from const import _unpickle, calls, dispatch, requests
from const.calls import showing
from const.calls.plans import Runnable
from const.dialects.diagnostics import Error
from const.native.threads import count
from const.requests import Request, networks
from const.tensor import wrapped
from const.tracing import untraced


@untraced
def compile(
    network: str,
    /,
    *examples: Any,
    format: str = "auto",
    threads: int | None = None,
    schedule: str = "auto",
    semiring: str | None = None,
    threshold: float | None = None,
    gather: bool = True,
    memory: float | None = None,
) -> Kernel:
    """A kernel for .tn text, a dump in any dialect, or subscripts. With example operands it is built at once.

    The options are those of `einsum`. For .tn text, the format "auto" is the one that the result is declared with.
    """
    is_text = isinstance(network, str) and any(mark in network for mark in "=([")
    if not isinstance(network, str) or (not is_text and network.endswith(".tn")):
        raise Error("expected the text of a network or subscripts; to compile a file, pass its contents")
    count(threads)
    request = requests.checked(network, "<network>" if is_text else None, format, schedule)
    request = requests.with_memory(requests.with_semiring(request, semiring), memory)
    kernel = Kernel(requests.with_threshold(request, threshold)._replace(gather=bool(gather)), threads)
    if examples:
        kernel._executable = dispatch.prepare(kernel._request, examples)
    return kernel


class Kernel:
    """Call it with the operands in order, or by name. It plans anew for operands unlike any that it has seen."""

    def __init__(self, request: Request, threads: int | None) -> None:
        # A request from an old pickle may lack the later fields.
        self._request, self._threads = Request(*request)._replace(always_compile=True), threads
        networks.without_operands(self._request)  # A fault of the text is found now, and not by the first call.
        self._executable: Runnable | None = None

    @untraced
    def __call__(self, /, *operands: Any, **named: Any) -> Any:
        given = requests.in_order(requests.names(self._request), operands, named)
        return wrapped(dispatch.evaluate(self._request, given, self._threads, on_plan=self._remember))

    def _remember(self, executable: Runnable) -> None:
        """`c_source`, `tn_source` and `explain` show the latest plan."""
        self._executable = executable

    def __reduce__(self) -> tuple[Any, ...]:
        options = {
            name: getattr(self._request, name)
            for name in ("text", "file", "format", "schedule", "gather", "threshold", "semiring", "memory", "tuned")
        }
        return _unpickle, ("Kernel", options | {"threads": self._threads})

    @property
    @untraced
    def c_source(self) -> str:
        """The whole network as one file of C, for the latest operands or the examples, or else as it is declared."""
        return showing.c_source(self._request, self._executable)

    @property
    @untraced
    def tn_source(self) -> str:
        """The network as it last ran, with the measured hints, and with its pins if it has been tuned."""
        return showing.tn_source(self._request, self._executable)

    @untraced
    def explain(self) -> str:
        """The plan for those operands with its estimates, their figures, and the next best plans."""
        return showing.explanation(self._request, self._executable)

    @untraced
    def profile(self, /, *operands: Any, **named: Any) -> str:
        """Runs on these operands, and tells each statement's estimated and true entries, operations and time."""
        from const.calls import profiling

        self._remember((call := calls.prepare(self._request, self._local(operands, named))).executable)
        return profiling.profile(self._request, call, self._threads)

    @untraced
    def tune(self, /, *operands: Any, seconds: float = 60, **named: Any) -> str:
        """Times the likeliest plans on these operands for about so long, keeps the fastest, and gives a report."""
        from const.calls import tuning

        given = self._local(operands, named)
        self._request, report = tuning.tune(self._request, given, self._threads, seconds, kept=True)
        self._remember(calls.prepare(self._request, given).executable)
        return report

    def _local(self, operands: Sequence[Any], named: dict[str, Any]) -> Sequence[Any]:
        return dispatch.local(self._request, requests.in_order(requests.names(self._request), operands, named))


@untraced
def unpickled(threads: int | None, **request: Any) -> Kernel:
    return Kernel(Request(**request), threads)
