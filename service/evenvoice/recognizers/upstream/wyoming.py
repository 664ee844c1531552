"""An upstream that speaks Wyoming. Its servers answer once, so each exchange has its own connection.

A server with its own VAD answers at the first pause, drops the rest of the audio, and does not say
where it stopped. But it handles events in order. So a `describe` event follows each chunk, and the number of `info`
replies before the transcript tells how many chunks the server consumed.
"""

import asyncio
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import ClassVar
from urllib.parse import urlsplit

from wyoming.asr import Transcribe, Transcript
from wyoming.audio import AudioChunk, AudioStart, AudioStop
from wyoming.error import Error
from wyoming.event import Event, async_write_event
from wyoming.info import AsrProgram, Describe, Info

from evenvoice.config import Config
from evenvoice.errors import LimitError
from evenvoice.io.wyoming import EventReader
from evenvoice.presets import Seconds
from evenvoice.recognizers.base import ModelInfo, RecognitionOptions, Result, Session, default_model
from evenvoice.recognizers.languages import whisper_code
from evenvoice.recognizers.segmentation import utterances
from evenvoice.recognizers.segmentation.activity import Samples
from evenvoice.recognizers.settings import RecognizerSettings
from evenvoice.recognizers.upstream.base import CLOSED, MAX_ANSWER_BYTES, Upstream
from evenvoice.recognizers.upstream.recent import Recent

_CHUNK: Seconds = 0.2  # Less than a pause, since the chunk in which a server stopped listening is sent again.


class WyomingUpstream(Upstream):
    ANSWER = "a Wyoming transcript"
    FAULTS: ClassVar = dict.fromkeys((EOFError, ConnectionResetError, BrokenPipeError), CLOSED)

    def __init__(self, settings: RecognizerSettings) -> None:
        super().__init__(settings)
        self._program = Recent(self._describe)

    async def _ask(self, events: Iterable[Event], answer: str) -> tuple[Event, int]:
        """Return the first event of the type `answer`, and the number of `info` events that came before it."""
        url = urlsplit(self.url)
        stream, writer = await asyncio.open_connection(url.hostname, url.port)

        async def write() -> None:
            with suppress(OSError, RuntimeError):  # The reader finds out whether an answer came before the close.
                for event in events:
                    await async_write_event(event, writer)
                    await asyncio.sleep(0)  # Let the reader see an early answer.

        writing = asyncio.create_task(write())
        reader = EventReader(stream, MAX_ANSWER_BYTES)
        infos = 0
        try:
            while (event := await reader.read()).type != answer:
                if Error.is_type(event.type):
                    said = self.quoted(Error.from_event(event).text)
                    raise self.failure(f"failed: {said.rstrip('.')}", event.data)
                if Info.is_type(event.type):
                    infos += 1
            return event, infos
        except LimitError:
            raise ValueError from None  # `guarded` reports it as a malformed answer.
        finally:
            writing.cancel()
            writer.transport.abort()

    async def _describe(self) -> AsrProgram | None:
        async with self.guarded():
            answer, _ = await self._ask([Describe().event()], "info")
            program = next(iter(Info.from_event(answer).asr), None)
            if program is None:
                return None
            for model in program.models:  # Wyoming's library does not check the types.
                model.name = str(model.name)
                model.languages = [str(code) for code in model.languages]
            return program

    async def models(self) -> list[ModelInfo]:
        return _installed(await self._describe()) or [default_model(self.settings, "wyoming")]

    async def open(self, config: Config, options: RecognitionOptions) -> Session:
        return utterances.PieceSession(self._transcribe, self.settings, config, options, gives_times=False)

    def _request(self, options: RecognitionOptions, program: AsrProgram | None) -> Event:
        """The `transcribe` event. If the server knows the language only by Whisper's code, it is sent that code."""
        request = Transcribe(self.settings.upstream_model, options.language or self.settings.upstream_language).event()
        request.data |= options.native.get("wyoming", {})
        language = request.data.get("language")
        known = {code for model in _installed(program) for code in model.languages}
        if isinstance(language, str) and language not in known and whisper_code(language) in known:
            request.data["language"] = whisper_code(language)
        return request

    async def _transcribe(self, samples: Samples, rate: int, options: RecognitionOptions) -> Result:
        program = await self._program.get()
        may_stop_early = program is None or not program.requires_external_vad
        size = round(_CHUNK * rate)
        starts = range(0, len(samples), size)

        def events() -> Iterator[Event]:
            yield self._request(options, program)
            yield AudioStart(rate, samples.itemsize, channels=1).event()
            for start in starts:
                audio = samples[start : start + size].tobytes()
                yield AudioChunk(rate, samples.itemsize, channels=1, audio=audio).event()
                if may_stop_early:
                    yield Describe().event()
            yield AudioStop().event()

        async with self.guarded(len(samples) / rate):
            answer, chunks = await self._ask(events(), "transcript")
            transcript = Transcript.from_event(answer)
            has_stopped_early = 0 < chunks < len(starts) - 1
            return Result(
                transcript.text.strip(),
                final=True,
                language=transcript.language and transcript.language.strip(),
                native={"wyoming": answer.data},
                consumed=chunks * _CHUNK if has_stopped_early else None,
            )


def _installed(program: AsrProgram | None) -> list[ModelInfo]:
    return [ModelInfo(model.name, model.languages) for model in program.models if model.installed] if program else []
