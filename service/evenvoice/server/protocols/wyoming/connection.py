"""Wyoming's speech-to-text, which Home Assistant speaks, on a TCP port of its own.

The client marks each utterance's start and end, so an utterance is handled as an upload is: kept, and then
primed on. Events of other kinds are passed over, as the protocol asks.
"""

import asyncio
import tempfile
import time
import wave
from contextlib import ExitStack, suppress
from typing import Any

from pydantic import BaseModel, Field
from starlette.requests import ClientDisconnect
from wyoming.asr import Transcribe, Transcript
from wyoming.audio import AudioChunk, AudioStart, AudioStop
from wyoming.error import Error
from wyoming.event import Event, async_write_event
from wyoming.info import AsrModel, AsrProgram, Attribution, Describe, Info
from wyoming.ping import Ping, Pong

from evenvoice import __version__
from evenvoice.config import RATE_RANGE
from evenvoice.errors import EvenvoiceError, LimitError
from evenvoice.io.wyoming import EventReader
from evenvoice.recognizers.base import ModelInfo, RecognitionOptions, Result, joined
from evenvoice.recognizers.settings import MEGABYTE
from evenvoice.server.errors import ProtocolError, UnavailableError, report
from evenvoice.server.monitoring import logs, metrics
from evenvoice.server.schemas import TranscribeQuery, validated
from evenvoice.server.streams.conversation import Conversation
from evenvoice.server.uploads.body import IN_MEMORY, Body, temporary_space
from evenvoice.server.uploads.processing import recognize
from evenvoice.server.worker.shared import Worker

_ROUTE = "wyoming"
_ANY_LANGUAGE = (
    "af ar az be bg bn bs ca cs cy da de el en es et eu fa fi fr gl gu he hi hr hu hy id is it ja ka kk kn ko lb lt "
    "lv mi mk ml mn mr ms nb ne nl no pa pl pt ro ru sk sl sr sv sw ta te th tl tr uk ur vi zh"
)
"""Offered for a recognizer that does not say what it knows. Home Assistant hides one that lacks the user's language."""
_LINGER = 5
"""Seconds for which input is still taken after the last event. Closing on unread input could lose that event."""


class _Format(BaseModel):
    rate: int = Field(ge=RATE_RANGE[0], le=RATE_RANGE[1])
    width: int = Field(ge=1, le=4)
    channels: int = Field(ge=1, le=64)


class _Utterance:
    """Its audio so far, as a WAV."""

    def __init__(self, worker: Worker, format: _Format) -> None:
        self._worker, self._format, self.size = worker, format, 0
        with ExitStack() as held:
            held.enter_context(worker.uploads.take())
            self.file = held.enter_context(tempfile.SpooledTemporaryFile(IN_MEMORY))
            self.wav = held.enter_context(wave.open(self.file, "wb"))
            self.wav.setparams((format.channels, format.width, format.rate, 0, "NONE", ""))
            self.held = held.pop_all()

    def add(self, format: _Format, samples: bytes) -> None:
        if format != self._format:
            raise ProtocolError("The audio's format changed within an utterance. Send audio-stop first.")
        self.size, longest = self.size + len(samples), self._worker.settings.max_duration
        self._worker.check_size(self.size)
        if self.size > longest * format.rate * format.width * format.channels:
            raise LimitError(f"The utterance is longer than the limit of {longest:g} s. Send shorter ones.")
        self.wav.writeframesraw(samples)


class _Connection(Conversation):
    KEEP_ALIVE = "a ping"

    def __init__(self, worker: Worker, stream: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        super().__init__(worker)
        self._stream, self._writer = stream, writer
        self._events = EventReader(stream, round(worker.settings.max_message_mb * MEGABYTE))
        self._request: dict[str, Any] = {}
        self._utterance: _Utterance | None = None

    @property
    def must_end(self) -> bool:
        """Someone who is in mid-sentence gets a while to finish."""
        return self.worker.overdue if self._utterance else self.worker.closing

    async def run(self) -> None:
        began, why = time.monotonic(), "The service is stopping."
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
            logs.log_end("stream", path=_ROUTE, why=why[:100], seconds=time.monotonic() - began)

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
            if AudioChunk.is_type(event.type) or AudioStart.is_type(event.type):
                if not self._utterance:  # `describe` need not wait for the kernels.
                    await self.worker.wait_until_ready()
                self._take_audio(data, event.payload or b"", AudioStart.is_type(event.type))
            elif AudioStop.is_type(event.type):
                await self._answer()
            elif Transcribe.is_type(event.type):
                self._request = {name: value for name, value in data.items() if value is not None}
            elif Describe.is_type(event.type):
                await self._send((await self._describe()).event())
            elif Ping.is_type(event.type):
                await self._send(Pong(data.get("text")).event())
        if not self._utterance:
            raise UnavailableError("The service is stopping. Connect again.")
        await self._answer()

    def _take_audio(self, data: dict[str, Any], samples: bytes, starts: bool) -> None:
        format = validated(_Format, data)
        with temporary_space():
            if starts and self._utterance:
                self._utterance.held.close()
            if starts or not self._utterance:
                self._utterance = _Utterance(self.worker, format)
            self._utterance.add(format, samples)

    async def _answer(self) -> None:
        began, utterance, request, result = time.monotonic(), self._utterance, self._request, Result("", final=True)
        language = request["language"] if isinstance(request.get("language"), str) else None
        warnings: list[str] = []
        if utterance:
            with temporary_space(), utterance.held:
                utterance.wav.close()
                if utterance.size:  # A client may close its own half and still listen, so it never counts as gone.
                    body = Body(utterance.file, {}, asyncio.Future(), utterance.held)
                    options = RecognitionOptions(language=language, native={"wyoming": request})
                    results, upload = await recognize(self.worker, body, TranscribeQuery(), options)
                    result, warnings = joined(results), upload.warnings
        self._utterance, self._request = None, {}
        transcript = Transcript(result.text, language=language).event()
        transcript.data = (
            result.native.get("wyoming", {}) | transcript.data | ({"warnings": warnings} if warnings else {})
        )
        await self._send(transcript)
        metrics.LATENCY.labels(_ROUTE).observe(time.monotonic() - began)

    async def _describe(self) -> Info:
        """An upstream that is slow or down is described as it last was. Home Assistant would forget the service."""
        ours, settings = Attribution("evenvoice", ""), self.worker.settings
        usual = ModelInfo(
            settings.upstream_model or "evenvoice", [settings.upstream_language] if settings.upstream_language else []
        )
        models = [
            AsrModel(name, ours, True, name, None, list(languages) or _ANY_LANGUAGE.split())
            for name, languages in await self.worker.models.get() or [usual]
        ]
        about = "A recognizer behind the evenvoice front end"
        program = AsrProgram("evenvoice", ours, True, about, __version__, models)
        program.prefers_auto_gain_enabled = program.prefers_noise_reduction_enabled = False  # That is done here.
        return Info(asr=[program])


async def listen(worker: Worker, host: str, port: int) -> asyncio.Server:
    """Each worker listens for itself, and the system shares the connections out."""

    async def serve(stream: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with suppress(asyncio.CancelledError):  # The service has stopped, and asyncio would log it as a fault.
            await _Connection(worker, stream, writer).run()

    worker.models.refresh()
    return await asyncio.start_server(serve, host, port, reuse_port=worker.settings.workers > 1, backlog=1024)
