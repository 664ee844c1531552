"""uvicorn's protocols, made to drop a client that has stopped reading or never sends a request.

Closing a transport waits for its buffer to empty, so without this such a client would hold a socket for ever.
"""

import asyncio
from typing import Any

from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol
from uvicorn.protocols.websockets.websockets_sansio_impl import WebSocketsSansIOProtocol


class _DropsNonReaders(asyncio.Protocol):
    patience: float  # Seconds. Each worker sets it as it starts.
    transport: asyncio.Transport
    _stalled: asyncio.TimerHandle | None = None

    def _watch(self, stalled: bool) -> None:
        if self._stalled is not None:
            self._stalled.cancel()
        self._stalled = asyncio.get_running_loop().call_later(self.patience, self.transport.abort) if stalled else None

    def pause_writing(self) -> None:
        super().pause_writing()
        self._watch(True)

    def resume_writing(self) -> None:
        super().resume_writing()
        self._watch(False)

    def connection_lost(self, exc: Exception | None) -> None:
        self._watch(False)
        super().connection_lost(exc)


class Http(_DropsNonReaders, HttpToolsProtocol):
    def connection_made(self, transport: Any) -> None:
        super().connection_made(transport)
        self._watch(True)

    def on_message_begin(self) -> None:
        super().on_message_begin()
        self._watch(True)

    def on_headers_complete(self) -> None:
        self._watch(False)
        super().on_headers_complete()


class WebSocket(_DropsNonReaders, WebSocketsSansIOProtocol):
    def send_receive_event_to_app(self) -> None:
        """uvicorn stops reading after every message, at the cost of system calls. Stop only if one is still waiting."""
        keeping_up = not self.read_paused and self.queue.empty()
        self.read_paused |= keeping_up
        super().send_receive_event_to_app()
        self.read_paused &= not keeping_up


def set_patience(seconds: float) -> None:
    _DropsNonReaders.patience = seconds
