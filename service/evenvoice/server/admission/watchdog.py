"""Drop a client that has stopped reading, or that never sends a request.

Closing a transport waits for its buffer to empty, so without this such a client would hold a socket for ever.
Every byte passes through the watchdog, so it also diverts a WebSocket's input to `streams/shortcut.py`, and gives a
WebSocket a lingering close.
"""

import asyncio
import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, cast

from uvicorn.protocols.http.auto import AutoHTTPProtocol

from evenvoice.presets import Seconds
from evenvoice.server.monitoring.logs import log

STALL_TIMEOUT = "stall_timeout"  # The key in the app's state of the seconds for which a client may stall.
_LINGER: Seconds = 2.0  # The longest that a closed WebSocket waits for the client to close its side.


class _Lingering(asyncio.Protocol):
    """Discards a half-closed socket's input, until the client closes its side or `_LINGER` has passed."""

    def __init__(self, socket: asyncio.Transport) -> None:
        self._timer = asyncio.get_running_loop().call_later(_LINGER, socket.abort)

    def connection_lost(self, exc: Exception | None) -> None:
        self._timer.cancel()


class Watchdog(asyncio.Protocol):
    """Sits between a socket and uvicorn. It acts as the socket's asyncio protocol, and as uvicorn's transport."""

    def __init__(self, *, app_state: dict[str, Any], **arguments: Any) -> None:
        self._stall_timeout = app_state[STALL_TIMEOUT]
        http_protocol = cast(Any, AutoHTTPProtocol)
        self._inner: asyncio.Protocol = http_protocol(app_state=app_state | {Watchdog.__name__: self}, **arguments)
        self._timer: asyncio.TimerHandle | None = None
        self._requests = 0
        self._between_requests = False
        self.write_blocked = False
        self._lost = False
        self._pause_requested = False
        self._paused = False
        self._upgraded = False
        self.just_upgraded = False  # The connection has become a WebSocket, and uvicorn has had no byte of it yet.
        self.receiver: Callable[[bytes], None] | None = None  # Takes the socket's bytes in the place of `pass_on`.

    def __getattr__(self, name: str) -> Any:
        return getattr(vars(self).get("_socket"), name)  # uvloop asks for optional methods before there is one.

    @contextmanager
    def serving(self) -> Iterator[None]:
        """While a request or a stream is being served, the app's own limits time its input."""
        self._requests += 1
        self._restart_timer()
        try:
            yield
        finally:
            self._requests -= 1
            self._between_requests = True  # Between requests, uvicorn's keep-alive limit applies.
            self._restart_timer()

    def _restart_timer(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
        awaits_request = not (self._requests or self._between_requests)
        if not self._lost and (self.write_blocked or awaits_request):
            self._timer = asyncio.get_running_loop().call_later(self._stall_timeout, self._drop)

    def _drop(self) -> None:
        why = "it read nothing" if self.write_blocked else "it sent no request"
        log("dropped", logging.WARNING, why=why, seconds=self._stall_timeout)
        self._socket.abort()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._socket = cast(asyncio.Transport, transport)
        self.write = self._socket.write
        self.is_closing = self._socket.is_closing
        self._restart_timer()
        self._inner.connection_made(cast(asyncio.Transport, self))

    def data_received(self, data: bytes) -> None:
        (self.receiver or self.pass_on)(data)

    def pass_on(self, data: bytes) -> None:
        self.just_upgraded = False
        if self._between_requests:
            self._between_requests = False
            self._restart_timer()
        if self._pause_requested:
            self._paused = True
            self._socket.pause_reading()
        self._inner.data_received(data)

    def eof_received(self) -> bool | None:
        return self._inner.eof_received()

    def pause_writing(self) -> None:
        self.write_blocked = True
        self._restart_timer()
        self._inner.pause_writing()

    def resume_writing(self) -> None:
        self.write_blocked = False
        self._restart_timer()
        self._inner.resume_writing()

    def connection_lost(self, exc: Exception | None) -> None:
        self._lost = True
        self._restart_timer()
        self._inner.connection_lost(exc)
        # Both of these refer back to the watchdog, and a cycle would keep their buffers until the next collection.
        del self._inner
        self.receiver = None

    def close(self) -> None:
        """Closing a socket that has unread bytes resets it, and the client may then lose the close code.

        So a WebSocket is only shut for writing, and is read until the client closes it. To uvicorn it is gone.
        """
        if self.is_closing():
            return
        self.write_blocked = self._socket.get_write_buffer_size() > 0
        if self.write_blocked or not self._upgraded:
            self._restart_timer()
            self._socket.close()
            return
        self.write = lambda data: None
        self.is_closing = lambda: True
        self._socket.set_protocol(_Lingering(self._socket))
        self.resume_reading()
        with suppress(OSError):
            self._socket.write_eof()
        asyncio.get_running_loop().call_soon(self.connection_lost, None)

    def set_protocol(self, protocol: asyncio.Protocol) -> None:
        self._inner = protocol
        self._upgraded = True
        self.just_upgraded = True

    def pause_reading(self) -> None:
        """uvicorn calls this after every message. Pausing costs system calls, so it is put off until data comes."""
        self._pause_requested = True

    def resume_reading(self) -> None:
        self._pause_requested = False
        if self._paused:
            self._paused = False
            self._socket.resume_reading()
