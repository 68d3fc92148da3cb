"""What a request shows of itself: by the call that last ran, or if there was none by its declarations."""

from __future__ import annotations

from const import requests
from const.calls import plans
from const.calls.plans import Runnable
from const.dialects.diagnostics import Error
from const.dialects.tn import Network
from const.jit import sources, texts
from const.requests import Request, networks


def explanation(request: Request, ran: Runnable | None) -> str:
    if requests.is_dump(request):
        return texts.of_dump(request.text, request.file or "")
    return (
        texts.explanation(ran) if isinstance(ran, texts.Ran) else texts.of_network(_declared(request), request.schedule)
    )


def c_source(request: Request, ran: Runnable | None) -> str:
    if requests.is_dump(request):
        return texts.c_of_dump(request.text, request.file or "")
    if isinstance(ran, texts.Ran):
        return texts.c_source(ran)
    return sources.standing_alone(_declared(request), request.schedule)


def tn_source(request: Request, ran: Runnable | None) -> str:
    if requests.is_dump(request):
        raise Error("a dump has its plan already, and is no network that could be given hints")
    return texts.tn_source(ran, requests.names(request)) if isinstance(ran, texts.Ran) else str(_declared(request))


def _declared(request: Request) -> Network:
    """A kernel that was tuned and then pickled has not run, but has its pins."""
    return plans.pinned(request.tuned) if request.tuned else networks.without_operands(request)
