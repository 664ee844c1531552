"""Answer a Wyoming client's events. Unknown kinds of event are ignored, as the protocol asks.

An utterance is buffered and then recognized like an upload. The client marks its end, unless the endpointer finds
it first.
"""

import asyncio
import logging
import time
from contextlib import suppress
from typing import Any

from starlette.requests import ClientDisconnect
from wyoming.asr import Transcribe, Transcript
from wyoming.audio import AudioChunk, AudioStart, AudioStop
from wyoming.error import Error
from wyoming.event import Event, async_write_event
from wyoming.info import Describe
from wyoming.ping import Ping, Pong

from evenvoice.errors import EvenvoiceError
from evenvoice.io.wyoming import EventReader
from evenvoice.presets import Seconds
from evenvoice.recognizers.base import RecognitionOptions, Result, joined
from evenvoice.recognizers.settings import MEGABYTE
from evenvoice.server.errors import ProtocolError, UnavailableError, report
from evenvoice.server.monitoring import logs, metrics
from evenvoice.server.protocols.wyoming.info import describe
from evenvoice.server.protocols.wyoming.turn import Turn
from evenvoice.server.protocols.wyoming.utterance import AudioFormat, Utterance
from evenvoice.server.schemas import TranscribeQuery, validated
from evenvoice.server.streams.conversation import Conversation
from evenvoice.server.streams.shortcut import MAX_INLINE_BYTES
from evenvoice.server.uploads.body import Body, temporary_space
from evenvoice.server.uploads.processing import recognize
from evenvoice.server.worker.shared import Worker

_ROUTE = "wyoming"
# Input is still read for this long after the last event is sent. Closing with unread input could lose that event.
_LINGER: Seconds = 5
_BACKLOG = 1024  # Connections that may wait to be accepted.


class _Connection(Conversation):
    KEEP_ALIVE = "a ping"

    def __init__(self, worker: Worker, stream: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        super().__init__(worker)
        self._stream = stream
        self._writer = writer
        self._events = EventReader(stream, round(worker.settings.max_message_mb * MEGABYTE))
        self._request: dict[str, Any] = {}
        self._utterance: Utterance | None = None
        self._turn: Turn | None = None
        self._answered = False  # The endpointer ended the turn, so the rest of its audio is discarded.
        self._has_heard = False
        self._only_described = False  # The client sent no audio, and its last event was `describe`.

    @property
    def must_end(self) -> bool:
        """A client that is in the middle of an utterance gets longer to finish."""
        return self.worker.overdue if self._utterance else self.worker.closing

    async def run(self) -> None:
        began = time.monotonic()
        why = "The service is stopping."
        logs.begin()
        metrics.CONNECTIONS.labels(_ROUTE).inc()
        try:
            try:
                self.worker.check_running()
                with self.admitted():
                    await self._converse()
            except EvenvoiceError as error:
                why = str(error)
                await self._send(Error(why, report(error).kind).event())
            finally:
                if self._utterance:
                    self._utterance.held.close()
            self._writer.write_eof()
            with suppress(TimeoutError, OSError):
                async with asyncio.timeout(_LINGER):
                    while await self._stream.read(MEGABYTE):
                        pass
        except (EOFError, OSError, ClientDisconnect):
            why = "The client closed the socket, or it was dropped."
        finally:
            self._writer.transport.abort()
            level = logging.DEBUG if self._only_described else logging.INFO  # Home Assistant asks every 30 s.
            seconds = time.monotonic() - began
            logs.log_end("stream", level, path=_ROUTE, why=why[: logs.MAX_LOGGED_CHARACTERS], seconds=seconds)

    async def _send(self, event: Event) -> None:
        if self._writer.is_closing():
            raise EOFError
        async with asyncio.timeout(self.worker.settings.idle_timeout):
            await async_write_event(event, self._writer)

    async def _read(self) -> Event:
        try:
            return await self._events.read()
        except ValueError:
            raise ProtocolError("That is no Wyoming event. Send HTTP to the service's other port.") from None

    async def _converse(self) -> None:
        while event := await self.wait_for(self._read):
            data = event.data or {}
            self._only_described = Describe.is_type(event.type) and not self._has_heard
            if AudioStart.is_type(event.type):
                self._answered = False
            if self._answered and AudioChunk.is_type(event.type):
                continue
            if self._answered and AudioStop.is_type(event.type):
                self._answered = False
            elif AudioChunk.is_type(event.type) or AudioStart.is_type(event.type):
                if not self._utterance:  # `describe` need not wait for the kernels.
                    await self.worker.wait_until_ready()
                self._take_audio(data, event.payload or b"", AudioStart.is_type(event.type))
                if self._turn:
                    await self._follow_turn(self._turn, event.payload or b"")
            elif AudioStop.is_type(event.type):
                await self._answer()
            elif Transcribe.is_type(event.type):
                self._request = {name: value for name, value in data.items() if value is not None}
            elif Describe.is_type(event.type):
                await self._send((await describe(self.worker)).event())
            elif Ping.is_type(event.type):
                await self._send(Pong(data.get("text")).event())
        if not self._utterance:
            raise UnavailableError("The service is stopping. Connect again.")
        await self._answer()

    def _take_audio(self, data: dict[str, Any], samples: bytes, starts: bool) -> None:
        format = validated(AudioFormat, data)
        with temporary_space():
            if starts and self._utterance:
                self._utterance.held.close()
            if starts or not self._utterance:
                self._utterance = Utterance(self.worker, format)
                self._has_heard = True
                if self.worker.settings.wyoming_endpointing:
                    self._turn = Turn(self.worker, format, self._request.get("vad_sensitivity"))
            self._utterance.add(format, samples)

    async def _follow_turn(self, turn: Turn, data: bytes) -> None:
        events = turn.hear(data) if len(data) <= MAX_INLINE_BYTES else await asyncio.to_thread(turn.hear, data)
        for event in events:
            await self._send(event)
        if turn.has_ended:
            self._answered = True
            await self._answer()

    async def _answer(self) -> None:
        began = time.monotonic()
        utterance = self._utterance
        request = self._request
        language = request["language"] if isinstance(request.get("language"), str) else None
        result = Result("", final=True)
        reports: dict[str, Any] = {}
        if utterance:
            with temporary_space(), utterance.held:
                utterance.wav.close()
                if utterance.size:
                    # A client may half-close its socket and still listen, so it never counts as disconnected.
                    never: asyncio.Future[None] = asyncio.Future()
                    body = Body(utterance.file, {}, never, utterance.held)
                    options = RecognitionOptions(language=language, native={"wyoming": request})
                    primed = self._turn.priming.finish() if self._turn else None
                    results, upload = await recognize(self.worker, body, TranscribeQuery(), options, primed=primed)
                    result = joined(results)
                    reports = {"warnings": upload.warnings, "channels": upload.channels}
        self._utterance = None
        self._turn = None
        self._request = {}
        transcript = Transcript(result.text, language=language).event()
        extra = {name: value for name, value in reports.items() if value}
        transcript.data = result.native.get("wyoming", {}) | transcript.data | extra
        await self._send(transcript)
        metrics.LATENCY.labels(_ROUTE).observe(time.monotonic() - began)


async def listen(worker: Worker, host: str, port: int) -> asyncio.Server:
    """Each worker listens for itself, and the system shares the connections out."""

    async def serve(stream: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with suppress(asyncio.CancelledError):  # The service has stopped, and asyncio would log it as a fault.
            await _Connection(worker, stream, writer).run()

    worker.models.refresh()
    return await asyncio.start_server(serve, host, port, reuse_port=worker.settings.workers > 1, backlog=_BACKLOG)
