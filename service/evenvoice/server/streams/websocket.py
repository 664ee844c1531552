"""One WebSocket's life, whichever protocol it speaks: its messages, its errors and its close."""

import json
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any

from starlette.websockets import WebSocket, WebSocketDisconnect
from websockets import CloseCode

from evenvoice.errors import EvenvoiceError
from evenvoice.recognizers.settings import MEGABYTE
from evenvoice.server.admission.watchdog import Watchdog
from evenvoice.server.errors import Fault, ProtocolError, report
from evenvoice.server.monitoring.logs import MAX_LOGGED_CHARACTERS, log_end
from evenvoice.server.streams.conversation import Conversation
from evenvoice.server.streams.shortcut import Shortcut

MAX_TEXT_CHARACTERS = 1 << 18  # The longest text message, not counting audio. Parsing more would hold up streams.
_MAX_REASON_BYTES = 123  # All that a close frame can hold.


class Connection(Conversation):
    SUBPROTOCOL = "ws"  # Asterisk asks for it.

    def __init__(self, socket: WebSocket) -> None:
        super().__init__(socket.app.state.worker)
        self.socket = socket
        self.on_audio: Callable[[bytes], None] | None = None  # If it is set, it gets what comes by the shortcut.
        self._max_bytes = self.worker.settings.max_message_mb * MEGABYTE
        watchdog = socket.scope["state"][Watchdog.__name__]
        self.shortcut = Shortcut(watchdog, self._offer)
        if watchdog.just_upgraded:  # Once uvicorn has had some bytes, the shortcut cannot find a frame's start.
            watchdog.receiver = self.shortcut.receive

    def _offer(self, data: bytes) -> bool:
        if not (self.on_audio and 0 < len(data) <= self._max_bytes and self.allows_shortcut()):
            return False
        try:
            self.on_audio(data)
        except EvenvoiceError as error:
            self.fail(error)
        return True

    async def receive(self) -> bytes | dict[str, Any] | None:
        """Audio, a JSON object, or None if the service is stopping."""
        message = await self.receive_unparsed()
        if not isinstance(message, str):
            return message
        if not message:
            return b""
        parsed = json_object(message) if len(message) <= MAX_TEXT_CHARACTERS else None
        if parsed is None:
            raise ProtocolError(
                "A text message must be a JSON object of at most 256 kB. Send audio as binary messages."
            )
        return parsed

    async def receive_unparsed(self) -> bytes | str | None:
        try:
            message = await self.wait_for(self.socket.receive)
            if message is None:
                return None
        finally:
            if self.on_audio:  # What came by the shortcut is answered before anything that came after it.
                self.worker.gatherer.run()
        self.shortcut.unread -= 1
        if message["type"] == "websocket.disconnect":
            raise WebSocketDisconnect(message["code"])
        data: bytes | None = message.get("bytes")
        return message["text"] if data is None else data

    async def send(self, message: bytes | str) -> None:
        try:
            await self.socket.send({"type": "websocket.send", "text" if isinstance(message, str) else "bytes": message})
        except RuntimeError:  # The server has already closed the socket, as it does on a message that is too big.
            raise WebSocketDisconnect(CloseCode.ABNORMAL_CLOSURE) from None

    async def run(
        self, converse: Callable[[], Awaitable[int]], describe: Callable[[EvenvoiceError, Fault], str | None]
    ) -> None:
        """`converse` returns the close code. `describe` turns an error into the last message, if there is to be one."""
        code: int = CloseCode.ABNORMAL_CLOSURE
        began = time.monotonic()
        why = ""
        try:
            known = (self.SUBPROTOCOL, self.worker.ticket)  # The service's page offers its ticket as a subprotocol.
            subprotocol = next((name for name in self.socket.scope["subprotocols"] if name in known), None)
            await self.socket.accept(subprotocol)
            try:
                with self.admitted():
                    code = await converse()
                    why = "The service is stopping. Connect again." if code == CloseCode.SERVICE_RESTART else ""
                    await self._close(code, why)
            except EvenvoiceError as error:
                fault = report(error)
                code = fault.close_code
                why = str(error)
                if last := describe(error, fault):
                    await self.send(last)
                await self._close(code, why)
        except WebSocketDisconnect as closed:
            if not why:
                code = closed.code
                why = "The client closed the socket, or it was dropped."
        finally:
            # Both of these refer back to self, and a cycle would keep the processor until the next collection.
            self.on_audio = None
            del self.shortcut
            seconds = time.monotonic() - began
            log_end("stream", path=self.socket.url.path, close=code, why=why[:MAX_LOGGED_CHARACTERS], seconds=seconds)

    async def _close(self, code: int, reason: str) -> None:
        truncated = reason.encode(errors="replace")[:_MAX_REASON_BYTES]
        with suppress(RuntimeError):
            await self.socket.close(code, truncated.decode(errors="ignore"))


def json_object(text: str) -> dict[str, Any] | None:
    """Parse a JSON object, or return None if the text is anything else.

    The text may hold a long string, such as audio, but no more values than a short message could.
    """
    if text.count(",") >= MAX_TEXT_CHARACTERS:
        return None
    try:
        message = json.loads(text)
    except (ValueError, RecursionError):
        return None
    return message if isinstance(message, dict) else None
