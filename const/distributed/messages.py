"""Messages between tasks that run at the same time, over the workers' own connections.

A Dask task has one result, so a task graph takes a task for each message, and an exchange among 64 workers would keep
the scheduler busy for seconds. Here a sender leaves each message with its worker, and the receiver comes for it.
"""

from __future__ import annotations

import asyncio
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import wait
from contextlib import suppress
from typing import Any

from distributed import Status, get_worker, secede
from distributed.protocol.serialize import to_serialize
from distributed.worker_state_machine import TaskState

_HANDLER = "const_message"
_POLL = 0.5  # seconds between two looks at whether a waiting task is still wanted
_HOLD = 10  # seconds for which a request stays open, so that none outlives its receiver for long


class Outbox:
    """A worker's messages that are yet to be fetched. Only its event loop touches them."""

    def __init__(self) -> None:
        self.messages: dict[str, Any] = {}
        self.changed = asyncio.Condition()

    async def offer(self, messages: Mapping[str, Any]) -> None:
        """Ends when all have been fetched. If it is cancelled, it takes back the rest."""
        try:
            async with self.changed:
                self.messages.update(messages)
                self.changed.notify_all()
                await self.changed.wait_for(lambda: self.messages.keys().isdisjoint(messages))
        finally:
            for label in messages:
                self.messages.pop(label, None)

    async def __call__(self, label: str) -> dict[str, Any]:
        """Answers a receiver, with nothing if it is to ask again."""
        with suppress(TimeoutError):
            async with asyncio.timeout(_HOLD), self.changed:
                await self.changed.wait_for(lambda: label in self.messages)
                self.changed.notify_all()
                return {"message": to_serialize(self.messages.pop(label))}  # type: ignore[no-untyped-call]
        return {}


def install(dask_worker: Any) -> None:
    """Must have run on a worker before any other asks it for a message."""
    dask_worker.handlers.setdefault(_HANDLER, Outbox().__call__)


class Channel:
    """One task's line to the others of its group. All of them must make the same series of exchanges."""

    def __init__(self, group: str, homes: Sequence[str], place: int) -> None:
        self.group, self.homes, self.place, self.step = group, homes, place, 0
        self.worker = get_worker()
        self.task: TaskState = self.worker.state.tasks[self.worker.get_current_task()]
        secede()  # type: ignore[no-untyped-call]  # or it could hold the only thread that one of the others needs

    def exchange(self, outgoing: Mapping[int, Any], senders: Iterable[int]) -> dict[int, Any]:
        """Sends to some places and receives from some. Neither side may change a message: they may share it."""
        self.step += 1
        if not (senders := list(senders)) and not outgoing:
            return {}
        loop = self.worker.loop.asyncio_loop  # type: ignore[attr-defined]
        running = asyncio.run_coroutine_threadsafe(self._exchange(outgoing, senders), loop)
        # The client gives up on the whole group when one of it fails, and so does Dask when the client is gone.
        while self.task.state in ("executing", "long-running") and self.worker.status not in (
            Status.closing,
            Status.closed,
        ):
            if wait([running], _POLL).done:
                return dict(zip(senders, running.result()))
        running.cancel()
        raise ConnectionError("the other tasks of the iteration are gone")

    async def _exchange(self, outgoing: Mapping[int, Any], senders: Sequence[int]) -> list[Any]:
        outbox = self.worker.handlers[_HANDLER].__self__  # type: ignore[attr-defined]
        messages = {self._label(self.place, to): message for to, message in outgoing.items()}
        jobs = [asyncio.ensure_future(job) for job in (outbox.offer(messages), *map(self._fetch, senders))]
        try:
            return (await asyncio.gather(*jobs))[1:]
        finally:
            for job in jobs:
                job.cancel()

    async def _fetch(self, sender: int) -> Any:
        ask = getattr(self.worker.rpc(self.homes[sender]), _HANDLER)
        while not (answer := await ask(label=self._label(sender, self.place))):
            pass
        return answer["message"]

    def _label(self, sender: int, receiver: int) -> str:
        return f"{self.group}/{self.step}/{sender}/{receiver}"
