"""Drop a client that has stopped reading, or that never sends a request.

Closing a transport waits for its buffer to empty, so without this such a client would hold a socket for ever.
"""

import asyncio
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, cast

from uvicorn.protocols.http.auto import AutoHTTPProtocol

from evenvoice.server.monitoring.logs import log

STALL_TIMEOUT = "stall_timeout"  # The key in the app's state of the seconds for which a client may stall.


class Watchdog(asyncio.Protocol):
    """Sits between a socket and uvicorn. It acts as the socket's asyncio protocol, and as uvicorn's transport."""

    def __init__(self, *, app_state: dict[str, Any], **arguments: Any) -> None:
        self._stall_timeout, make = app_state[STALL_TIMEOUT], cast(Any, AutoHTTPProtocol)
        self._inner: asyncio.Protocol = make(app_state=app_state | {Watchdog.__name__: self}, **arguments)
        self._timer: asyncio.TimerHandle | None = None
        self._requests = 0
        self._between_requests = self._write_blocked = self._lost = False
        self._pause_requested = self._paused = False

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
        if not self._lost and (self._write_blocked or not (self._requests or self._between_requests)):
            self._timer = asyncio.get_running_loop().call_later(self._stall_timeout, self._drop)

    def _drop(self) -> None:
        why = "it read nothing" if self._write_blocked else "it sent no request"
        log("dropped", logging.WARNING, why=why, seconds=self._stall_timeout)
        self._socket.abort()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._socket = cast(asyncio.Transport, transport)
        self.write, self.is_closing = self._socket.write, self._socket.is_closing
        self._restart_timer()
        self._inner.connection_made(cast(asyncio.Transport, self))

    def data_received(self, data: bytes) -> None:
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
        self._write_blocked = True
        self._restart_timer()
        self._inner.pause_writing()

    def resume_writing(self) -> None:
        self._write_blocked = False
        self._restart_timer()
        self._inner.resume_writing()

    def connection_lost(self, exc: Exception | None) -> None:
        self._lost = True
        self._restart_timer()
        self._inner.connection_lost(exc)
        del self._inner  # It refers to us, and a cycle would keep its buffers until the next collection.

    def set_protocol(self, protocol: asyncio.Protocol) -> None:
        self._inner = protocol

    def pause_reading(self) -> None:
        """uvicorn calls this after every message. Pausing costs system calls, so it is put off until data comes."""
        self._pause_requested = True

    def resume_reading(self) -> None:
        self._pause_requested = False
        if self._paused:
            self._paused = False
            self._socket.resume_reading()
