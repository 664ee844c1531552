"""Stands between a socket and uvicorn, to drop a client that has stopped reading or never sends a request.

Closing a transport waits for its buffer to empty, so without this such a client would hold a socket for ever.
"""

import asyncio
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, cast

from uvicorn.protocols.http.auto import AutoHTTPProtocol

from evenvoice.server.monitoring.logs import log

PATIENCE = "patience"
"""The key of the seconds that a client may stall for, in the app's state. Each request's has its `Watchdog` too."""


class Watchdog(asyncio.Protocol):
    """To the socket it is the protocol, and to uvicorn's protocols the transport. Both are asyncio's interfaces."""

    def __init__(self, *, app_state: dict[str, Any], **arguments: Any) -> None:
        self._patience, make = app_state[PATIENCE], cast(Any, AutoHTTPProtocol)
        self._inner: asyncio.Protocol = make(app_state=app_state | {Watchdog.__name__: self}, **arguments)
        self._timer: asyncio.TimerHandle | None = None
        self._requests = 0
        self._resting = self._unread = self._behind = self._paused = self._lost = False

    def __getattr__(self, name: str) -> Any:
        return getattr(vars(self).get("_socket"), name)  # uvloop asks for optional methods before there is one.

    @contextmanager
    def serving(self) -> Iterator[None]:
        """While a request or a stream is being served, the app's own limits time its input."""
        self._requests += 1
        self._watch()
        try:
            yield
        finally:
            self._requests -= 1
            self._resting = True  # Between requests, uvicorn's keep-alive limit applies.
            self._watch()

    def _watch(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
        if not self._lost and (self._unread or not (self._requests or self._resting)):
            self._timer = asyncio.get_running_loop().call_later(self._patience, self._drop)

    def _drop(self) -> None:
        log(
            "dropped",
            logging.WARNING,
            why="it read nothing" if self._unread else "it sent no request",
            seconds=self._patience,
        )
        self._socket.abort()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._socket = cast(asyncio.Transport, transport)
        self.write, self.is_closing = self._socket.write, self._socket.is_closing
        self._watch()
        self._inner.connection_made(cast(asyncio.Transport, self))

    def data_received(self, data: bytes) -> None:
        if self._resting:
            self._resting = False
            self._watch()
        if self._behind:
            self._paused = True
            self._socket.pause_reading()
        self._inner.data_received(data)

    def eof_received(self) -> bool | None:
        return self._inner.eof_received()

    def pause_writing(self) -> None:
        self._unread = True
        self._watch()
        self._inner.pause_writing()

    def resume_writing(self) -> None:
        self._unread = False
        self._watch()
        self._inner.resume_writing()

    def connection_lost(self, exc: Exception | None) -> None:
        self._lost = True
        self._watch()
        self._inner.connection_lost(exc)
        del self._inner  # It refers to us, and a cycle would keep its buffers until the next collection.

    def set_protocol(self, protocol: asyncio.Protocol) -> None:
        self._inner = protocol

    def pause_reading(self) -> None:
        """uvicorn asks this after every message. It costs system calls, so wait until more does come too soon."""
        self._behind = True

    def resume_reading(self) -> None:
        self._behind = False
        if self._paused:
            self._paused = False
            self._socket.resume_reading()
