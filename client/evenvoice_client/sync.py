"""The stream, for programs without an event loop."""

import asyncio
import threading
from collections import deque
from collections.abc import Coroutine, Iterator
from typing import Any, Self, TypeVar

from numpy.typing import ArrayLike, NDArray

from evenvoice_client.aio import DEFAULT_URL, AsyncStream, Encoding, Output
from evenvoice_client.events import ClientError, Event

Value = TypeVar("Value")

_MOST_POSTED = 1 << 15  # Bytes that `send` may hand to the loop before it waits, which costs two switches of thread.


class Stream:
    """An `AsyncStream` that runs in a thread of its own. One thread may send while another iterates."""

    def __init__(
        self,
        url: str = DEFAULT_URL,
        *,
        sample_rate: int,
        output: Output = "features",
        channels: int | None = None,
        encoding: Encoding = "s16le",
        api_key: str | None = None,
        state: dict[str, Any] | None = None,
        retry_for: float = 60.0,
        **settings: Any,
    ) -> None:
        self._stream = AsyncStream(
            url,
            sample_rate=sample_rate,
            output=output,
            channels=channels,
            encoding=encoding,
            api_key=api_key,
            state=state,
            retry_for=retry_for,
            **settings,
        )
        self._loop: asyncio.AbstractEventLoop | None = None
        self._posted = 0
        self._events: deque[Event] = deque()

    @property
    def state(self) -> dict[str, Any] | None:
        return self._stream.state

    @property
    def ready(self) -> dict[str, Any]:
        return self._stream.ready

    def __enter__(self) -> Self:
        runner = asyncio.Runner(loop_factory=asyncio.new_event_loop)
        self._loop = runner.get_loop()
        self._closed = asyncio.Event()

        def run() -> None:
            with runner:
                runner.run(self._closed.wait())

        self._thread = threading.Thread(target=run, daemon=True)
        self._thread.start()
        try:
            self._call(self._stream.__aenter__())
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        if self._loop is not None:
            self._call(self._stream.__aexit__())
            loop, self._loop = self._loop, None
            loop.call_soon_threadsafe(self._closed.set)
            self._thread.join()

    def send(self, samples: ArrayLike, *, wait: bool = True) -> None:
        data = self._stream.encode(samples)
        self._open_loop().call_soon_threadsafe(self._stream.queue, data)
        self._posted += len(data)
        if wait and self._posted > _MOST_POSTED:
            self._posted = 0
            self._call(self._stream.wait_for_room())

    def flush(self) -> None:
        self._call(self._stream.flush())

    def forget(self) -> None:
        self._call(self._stream.forget())

    def end(self) -> None:
        self._call(self._stream.end())

    def unanswered(self) -> NDArray[Any]:
        if self._loop:
            self._call(asyncio.sleep(0))  # The loop first takes in what `send` has posted.
        return self._stream.unanswered()

    def __iter__(self) -> Iterator[Event]:
        return iter(self._next, None)

    def _next(self) -> Event | None:
        if not self._events:
            self._events.extend(self._call(self._stream.next_events()))
        return self._events.popleft() if self._events else None

    def _open_loop(self) -> asyncio.AbstractEventLoop:
        if self._loop is None:
            raise ClientError("The stream is not open. Use it inside `with`.")
        return self._loop

    def _call(self, work: Coroutine[Any, Any, Value]) -> Value:
        if self._loop is None:
            work.close()
        future = asyncio.run_coroutine_threadsafe(work, self._open_loop())
        try:
            return future.result()
        finally:
            future.cancel()  # After Ctrl-C, so that a read left waiting does not swallow the next event.
