"""The base of WebSocket and Wyoming connections: admission, the idle timeout, and the orderly stop."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar, cast

from evenvoice.server.errors import IdleError
from evenvoice.server.monitoring import logs, metrics
from evenvoice.server.worker.capacity import busy
from evenvoice.server.worker.shared import Worker

Message = TypeVar("Message")

# A stream yields to the event loop after this many messages, since receiving from a full queue never does.
_MESSAGES_PER_YIELD = 4


class Conversation:
    """One timer checks for idleness now and then. A timeout for each message would cost 5% of the worker's time."""

    KEEP_ALIVE = "an empty message"

    def __init__(self, worker: Worker) -> None:
        self.worker = worker
        self._task = cast(asyncio.Task[None], asyncio.current_task())
        self._waiting_since: float | None = None
        self._pending_error: Exception | None = None
        self._interrupted = False
        self._is_working = False
        self._in_a_row = 0
        self.audio_seconds = 0.0

    @property
    def must_end(self) -> bool:
        return self.worker.closing

    @contextmanager
    def admitted(self) -> Iterator[None]:
        self.worker.capacity.admit()
        with self.worker.streams.take(), metrics.STREAMS.track_inprogress():
            self.worker.wakers.add(self._wake)
            self._check_idle()
            try:
                yield
            finally:
                self._timer.cancel()
                self._pending_error = None  # Its traceback refers to self, and that cycle would keep the processor.
                self.worker.wakers.discard(self._wake)
                self.worker.capacity.end(self)
                logs.add("audio_seconds", self.audio_seconds)

    async def wait_for(self, receive: Callable[[], Awaitable[Message]]) -> Message | None:
        """The client's next message, or None if the service is stopping."""
        self._in_a_row = (self._in_a_row + 1) % _MESSAGES_PER_YIELD
        if not self._in_a_row:
            await asyncio.sleep(0)
        if not (self._pending_error or self.must_end):
            self._waiting_since = time.monotonic()
            try:
                return await receive()
            except asyncio.CancelledError:
                if not self._interrupted:
                    raise
                other_cancellations = self._task.uncancel()  # Withdraw the cancellation that `_wake` made.
                if other_cancellations:
                    raise
            finally:
                self._waiting_since = None
                self._interrupted = False
        if self._pending_error:
            await self.worker.capacity.wait_turn()
            raise self._pending_error
        return None

    def allows_shortcut(self) -> bool:
        """Whether a message may be handled without waking the task. If so, it ends the idle time."""
        if self._waiting_since is None or self._pending_error or self.must_end:
            return False
        self._waiting_since = time.monotonic()
        return True

    def set_working(self, is_working: bool) -> None:
        """A client that waits for the recognizer is not idle."""
        self._is_working = is_working
        if self._waiting_since is not None:
            self._waiting_since = time.monotonic()

    def fail(self, error: Exception) -> None:
        """Raise `error` in the task, at its wait for a message."""
        self._pending_error = error
        self._wake()

    def shed(self) -> None:
        self.fail(busy())

    def _wake(self) -> None:
        """If the stream has to end, interrupt its wait for a message by cancelling its task."""
        if (self._pending_error or self.must_end) and self._waiting_since is not None and not self._interrupted:
            self._interrupted = self._task.cancel()

    def _check_idle(self) -> None:
        idle = self.worker.settings.idle_timeout
        now = time.monotonic()
        since = now if self._is_working else self._waiting_since or now
        left = since + idle - now
        if left > 0:
            self._timer = asyncio.get_running_loop().call_later(left, self._check_idle)
        else:
            remedy = f"Send {self.KEEP_ALIVE} to keep a quiet stream open."
            self.fail(IdleError(f"Nothing came for {idle:g} s. {remedy}"))
