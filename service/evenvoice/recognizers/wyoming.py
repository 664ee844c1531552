"""A recognizer elsewhere that speaks Wyoming. Its servers answer once, so each exchange has its own connection."""

import asyncio
from collections.abc import Iterable
from functools import partial
from typing import ClassVar
from urllib.parse import urlsplit

from wyoming.asr import Transcribe, Transcript
from wyoming.audio import AudioChunk, AudioStart, AudioStop
from wyoming.error import Error
from wyoming.event import Event, async_write_event
from wyoming.info import Describe, Info

from evenvoice.config import Config
from evenvoice.errors import LimitError
from evenvoice.io.wyoming import EventReader
from evenvoice.recognizers.base import Offer, Result, Wishes
from evenvoice.recognizers.endpoints import LIVE, RECORDED
from evenvoice.recognizers.upstream import CLOSED, LARGEST_ANSWER, Upstream
from evenvoice.recognizers.utterances import WIDTH, UtteranceSession

_CHUNK = 1 << 13
"""Bytes."""


class WyomingUpstream(Upstream):
    ANSWER = "a Wyoming transcript"
    FAULTS: ClassVar = dict.fromkeys((EOFError, ConnectionResetError, BrokenPipeError), CLOSED)

    async def _ask(self, events: Iterable[Event], answer: str) -> Event:
        url = urlsplit(self.url)
        stream, writer = await asyncio.open_connection(url.hostname, url.port)
        try:
            for event in events:
                await async_write_event(event, writer)
            reader = EventReader(stream, LARGEST_ANSWER)
            while (event := await reader.read()).type != answer:
                if Error.is_type(event.type):
                    raise self.failure(f"failed: {self.quoted(Error.from_event(event).text).rstrip('.')}", event.data)
            return event
        except LimitError:
            raise ValueError from None
        finally:
            writer.transport.abort()

    async def offers(self) -> list[Offer]:
        async with self.guarded():
            programs = Info.from_event(await self._ask([Describe().event()], "info")).asr
            models = [model for program in programs[:1] for model in program.models if model.installed]
            return [Offer(str(m.name), [*map(str, m.languages)]) for m in models] or [self.usual_offer("wyoming")]

    async def open(self, config: Config, wishes: Wishes) -> UtteranceSession:
        """It gives no times, so the only segments are our own utterances."""
        rate, pace = config.output_rate, RECORDED if wishes.whole and not wishes.segments else LIVE
        return UtteranceSession(partial(self._transcribe, wishes, rate), rate, pace)

    async def _transcribe(self, wishes: Wishes, rate: int, samples: bytes) -> Result:
        request = Transcribe(self.settings.upstream_model, wishes.language or self.settings.upstream_language).event()
        request.data |= wishes.native.get("wyoming", {})
        chunks = (
            AudioChunk(rate, WIDTH, 1, samples[at : at + _CHUNK]).event() for at in range(0, len(samples), _CHUNK)
        )
        events = [request, AudioStart(rate, WIDTH, 1).event(), *chunks, AudioStop().event()]
        async with self.guarded(len(samples) / WIDTH / rate):
            answer = await self._ask(events, "transcript")
            transcript = Transcript.from_event(answer)
            language = transcript.language and transcript.language.strip()
            return Result(transcript.text.strip(), True, language=language, native={"wyoming": answer.data})
