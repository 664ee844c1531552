"""What every long-lived connection shares, whatever it speaks: its slot, its idle limit and the orderly stop."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar, cast

from evenvoice.errors import EvenvoiceError
from evenvoice.server.errors import IdleError
from evenvoice.server.monitoring import metrics
from evenvoice.server.worker.capacity import busy
from evenvoice.server.worker.shared import Worker

Message = TypeVar("Message")

_TURN = 4
"""Messages that a stream may take in a row. Receiving from a full queue does not give way to other streams."""


class Conversation:
    """A timeout for each message would cost a twentieth of the worker, so one timer looks at the wait now and then."""

    KEEP_ALIVE = "an empty message"

    def __init__(self, worker: Worker) -> None:
        self.worker, self._task = worker, cast(asyncio.Task[None], asyncio.current_task())
        self._waiting_since: float | None = None
        self._verdict: EvenvoiceError | None = None
        self._interrupted = False
        self._in_a_row = 0

    @property
    def must_end(self) -> bool:
        return self.worker.closing

    @contextmanager
    def admitted(self) -> Iterator[None]:
        self.worker.capacity.admit()
        with self.worker.streams.take(), metrics.STREAMS.track_inprogress():
            self.worker.wakers.add(self._wake)
            self._watch_idling()
            try:
                yield
            finally:
                self._timer.cancel()
                self.worker.wakers.discard(self._wake)
                self.worker.capacity.end(self)

    async def wait_for(self, receive: Callable[[], Awaitable[Message]]) -> Message | None:
        """The client's next message, or None if the service is stopping."""
        self._in_a_row = (self._in_a_row + 1) % _TURN
        if not self._in_a_row:
            await asyncio.sleep(0)
        if not (self._verdict or self.must_end):
            self._waiting_since = time.monotonic()
            try:
                return await receive()
            except asyncio.CancelledError:
                if not self._interrupted or self._task.uncancel():
                    raise
            finally:
                self._waiting_since, self._interrupted = None, False
        if self._verdict:
            raise self._verdict
        return None

    def send_away(self) -> None:
        self._verdict = busy()
        self._wake()

    def _wake(self) -> None:
        if (self._verdict or self.must_end) and self._waiting_since is not None and not self._interrupted:
            self._interrupted = self._task.cancel()

    def _watch_idling(self) -> None:
        idle, now = self.worker.settings.idle_timeout, time.monotonic()
        if (left := (self._waiting_since or now) + idle - now) > 0:
            self._timer = asyncio.get_running_loop().call_later(left, self._watch_idling)
        else:
            self._verdict = IdleError(
                f"Nothing came for {idle:g} s. Send {self.KEEP_ALIVE} to keep a quiet stream open."
            )
            self._wake()
