"""/vosk: the Vosk server's protocol, so that its clients need only a new URL.

Clients rely on these rules: `config` gets no reply, and every other message exactly one. A reply
without `partial` is final. `eof` closes the connection and `reset` does not.
"""

import json
import time
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from fastapi import APIRouter, WebSocket
from pydantic import BaseModel, Field
from websockets import CloseCode

from evenvoice.config import RATE_RANGE
from evenvoice.engine.stream.frames import Frames
from evenvoice.errors import EvenvoiceError, RecognizerError
from evenvoice.presets import FRAME_SHIFT
from evenvoice.recognizers.base import RecognitionOptions, Result, joined
from evenvoice.recognizers.transcriber import Cut, Transcriber
from evenvoice.server.errors import ProtocolError
from evenvoice.server.monitoring import logs, metrics
from evenvoice.server.schemas import VoskQuery, validated
from evenvoice.server.streams.live_input import LiveInput
from evenvoice.server.streams.news import News
from evenvoice.server.streams.websocket import Connection
from evenvoice.server.streams.work_queue import WorkQueue

_DEFAULT_RATE = 8000  # Hz, as on the stock server.
_LATENCY = metrics.LATENCY.labels("/vosk")
_NO_WORDS = Result("", final=False)
_Message = bytes | dict[str, Any] | None  # None if the service is stopping.

router = APIRouter()


class _ClientConfig(BaseModel):
    """A `config` message, with the stock server's defaults. Other keys, such as the path `model`, are ignored."""

    sample_rate: float | None = Field(None, ge=RATE_RANGE[0], le=RATE_RANGE[1])
    words: bool = True
    phrase_list: list[str] | None = None
    max_alternatives: int = Field(0, ge=0)


@router.websocket("/vosk")
async def vosk(socket: WebSocket) -> None:
    connection = Connection(socket)
    unsent: list[Result] = []  # Final results that no reply has carried yet.
    # Jigasi reads `text` from any reply that has no `partial`, so an error has one too.
    await connection.run(
        lambda: _converse(connection, unsent),
        lambda error, _: _dump({"text": joined(unsent).text, "error": str(error)}),
    )


async def _converse(connection: Connection, unsent: list[Result]) -> int:
    query = validated(VoskQuery, dict(connection.socket.query_params))
    given: dict[str, Any] = {}
    config = connection.worker.config_for(query, "text")
    message = await connection.receive()
    while isinstance(message, dict) and "config" in message:
        given |= validated(_ClientConfig, message["config"], "config").model_dump(exclude_unset=True)
        message = await connection.receive()
    asked = _ClientConfig(**given)
    rate = round(asked.sample_rate or query.sample_rate or _DEFAULT_RATE)
    options = RecognitionOptions(
        words=asked.words,
        phrase_list=tuple(asked.phrase_list or ()) or None,
        max_alternatives=asked.max_alternatives,
        turns=connection.worker.turn_rules(query.silence),
    )
    source = LiveInput(connection, config, replace(query.as_input(), sample_rate=rate))
    async with connection.worker.recognition(config, options) as transcriber, WorkQueue(connection) as work:
        return await _Replies(connection, source, transcriber, work, options, unsent).answer_from(message)


@dataclass(eq=False)
class _Replies:
    """A reply waits for the recognizer to hear its message, but the next messages are read meanwhile."""

    _connection: Connection
    _source: LiveInput
    _transcriber: Transcriber
    _work: WorkQueue
    _options: RecognitionOptions
    _unsent: list[Result]
    _partial: Result = _NO_WORDS
    _news: News = field(default_factory=News)

    async def answer_from(self, message: _Message) -> int:
        """Answer `message` and all that follow, and return the close code.

        On any error but the recognizer's own, the open utterance's words go to `_unsent`, for the error's reply.
        """
        try:
            while not await self._answer(message):
                message = await self._connection.receive()
        except EvenvoiceError as error:
            if not isinstance(error, RecognizerError):
                with suppress(EvenvoiceError):
                    await self._flush()
                with suppress(EvenvoiceError):
                    await self._work.finish()
            raise
        await self._work.finish()
        return CloseCode.SERVICE_RESTART if message is None else CloseCode.NORMAL_CLOSURE

    async def _answer(self, message: _Message) -> bool:
        """Handle one message, and return whether it ends the connection."""
        began = time.perf_counter()
        if isinstance(message, bytes):
            if not message:
                await self._work.add(self._transcriber.keep_alive)
            await self._source.feed(message, self._hear)
        elif message is None or "eof" in message or "reset" in message:
            await self._flush()
        elif "config" in message:  # As on the stock server, one that comes after audio changes nothing.
            return False
        else:
            raise ProtocolError("A text message must be config, eof or reset. Send audio as binary messages.")
        await self._work.add(partial(self._reply, began))
        return message is None or (isinstance(message, dict) and "eof" in message)

    async def _hear(self, frames: Frames) -> None:
        await self._work.add(partial(self._recognize, self._transcriber.cut(frames)), len(frames) * FRAME_SHIFT)

    async def _flush(self) -> None:
        frames = self._source.flush()
        if frames is not None:
            metrics.sample(frames)
            await self._hear(frames)
        await self._work.add(partial(self._recognize, self._transcriber.cut_at_flush()))

    async def _recognize(self, cut: Cut) -> None:
        if cut.frames is not None:
            self._news.note(cut.frames)
        async for result in self._transcriber.recognize(cut):
            self._partial = _NO_WORDS if result.final else result
            if result.final:
                self._unsent.append(result)

    async def _reply(self, began: float) -> None:
        reply = _format_reply(self._unsent or [self._partial], self._options, self._news)
        self._unsent.clear()
        await self._connection.send(reply)
        _LATENCY.observe(time.perf_counter() - began)


def _format_reply(results: list[Result], options: RecognitionOptions, news: News) -> str:
    """One partial result, or any number of final ones joined. A final one also tells the `news`."""
    if not results[0].final:
        return _dump({"partial": results[0].text, **results[0].native.get("vosk", {})})
    result = joined(results)
    found = news.take()
    result = replace(result, warnings=[*found.get("warnings", []), *result.warnings])
    reply = result.native.get("vosk", {}) | logs.note_result(result)
    if channels := found.get("channels"):
        reply["channels"] = channels
    if "alternatives" in reply:
        return _dump(reply)
    reply.pop("result", None)
    if options.words and result.words:
        reply["result"] = [
            {
                "conf": word.get("conf", word.get("probability", 1.0)),
                "end": word["end"],
                "start": word["start"],
                "word": word["word"].strip(),
            }
            for word in result.words
        ]
    reply["text"] = result.text
    return _dump({"alternatives": [{"confidence": 1.0, **reply}]} if options.max_alternatives else reply)


def _dump(reply: dict[str, Any]) -> str:
    return json.dumps(reply, indent=2, separators=(",", " : "))
