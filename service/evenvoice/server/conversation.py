"""What every long-lived connection shares, whatever it speaks: its slot, its idle limit and the orderly stop."""

import asyncio
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from evenvoice.server import metrics
from evenvoice.server.error_codes import IdleError
from evenvoice.server.worker import Worker

Message = TypeVar("Message")

_TURN = 4
"""Messages that a stream may take in a row. Receiving from a full queue does not give way to other streams."""


class Conversation:
    KEEP_ALIVE = "an empty message"

    def __init__(self, worker: Worker) -> None:
        self.worker = worker
        self._wait: asyncio.Timeout | None = None
        self._in_a_row = 0

    @property
    def must_end(self) -> bool:
        return self.worker.closing

    @contextmanager
    def admitted(self) -> Iterator[None]:
        with self.worker.streams.take(), metrics.STREAMS.track_inprogress():
            self.worker.wakers.add(self._wake)
            try:
                yield
            finally:
                self.worker.wakers.discard(self._wake)

    async def wait_for(self, receive: Callable[[], Awaitable[Message]]) -> Message | None:
        """The client's next message, or None if the service is stopping."""
        self._in_a_row = (self._in_a_row + 1) % _TURN
        if not self._in_a_row:
            await asyncio.sleep(0)
        idle = self.worker.settings.idle_timeout
        try:
            async with asyncio.timeout(idle) as self._wait:
                return None if self.must_end else await receive()
        except TimeoutError:
            if self.must_end:
                return None
            raise IdleError(
                f"Nothing came for {idle:g} s. Send {self.KEEP_ALIVE} to keep a quiet stream open."
            ) from None
        finally:
            self._wait = None

    def _wake(self) -> None:
        if self.must_end and self._wait is not None and not self._wait.expired():
            self._wait.reschedule(0)
