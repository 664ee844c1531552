"""/vosk: the Vosk server's protocol, so that its clients need only a new URL.

Clients rely on these rules: `config` gets no reply, and every other message exactly one. A reply
without `partial` is final. `eof` closes the connection and `reset` does not.
"""

import json
import time
from contextlib import suppress
from dataclasses import replace
from typing import Any

from fastapi import APIRouter, WebSocket
from pydantic import BaseModel, Field
from websockets import CloseCode

from evenvoice.config import RATE_RANGE
from evenvoice.engine.stream.frames import Frames
from evenvoice.errors import EvenvoiceError, RecognizerError
from evenvoice.recognizers.base import RecognitionOptions, Result, Session, joined
from evenvoice.server.errors import ProtocolError
from evenvoice.server.monitoring import logs, metrics
from evenvoice.server.schemas import TextQuery, validated
from evenvoice.server.streams.live_input import LiveInput
from evenvoice.server.streams.news import News
from evenvoice.server.streams.websocket import Connection

_DEFAULT_RATE = 8000  # Hz, as on the stock server.
_LATENCY = metrics.LATENCY.labels("/vosk")
_Message = bytes | dict[str, Any] | None  # None if the service is stopping.

router = APIRouter()


class _ClientConfig(BaseModel):
    """The stock server's defaults. Other keys are ignored: `model`, for one, is a path."""

    sample_rate: float | None = Field(None, ge=RATE_RANGE[0], le=RATE_RANGE[1])
    words: bool = True
    phrase_list: list[str] | None = None
    max_alternatives: int = Field(0, ge=0)


@router.websocket("/vosk")
async def vosk(socket: WebSocket) -> None:
    connection = Connection(socket)
    last_words: list[Result] = []
    # Jigasi reads `text` from any reply that has no `partial`, so an error has one too.
    await connection.run(
        lambda: _converse(connection, last_words),
        lambda kind, text: _dump({"text": joined(last_words).text, "error": text}),
    )


async def _converse(connection: Connection, last_words: list[Result]) -> int:
    """On any error but the recognizer's own, `last_words` gets the words of the open utterance."""
    query = validated(TextQuery, dict(connection.socket.query_params))
    given: dict[str, Any] = {}
    config = connection.worker.config_for(query, "text")
    while isinstance(message := await connection.receive(), dict) and "config" in message:
        given |= validated(_ClientConfig, message["config"], "config").model_dump(exclude_unset=True)
    asked = _ClientConfig(**given)
    rate = round(asked.sample_rate or query.sample_rate or _DEFAULT_RATE)
    options = RecognitionOptions(
        words=asked.words, phrase_list=tuple(asked.phrase_list or ()) or None, max_alternatives=asked.max_alternatives
    )
    source = LiveInput(connection, config, replace(query.as_input(), sample_rate=rate))

    async with connection.worker.recognition(config, options) as session:
        try:
            return await _answer_each(connection, message, source, session, options)
        except EvenvoiceError as error:
            if source.samples and not isinstance(error, RecognizerError):
                with suppress(EvenvoiceError):
                    last_words += await _finish(source, session, News())
            raise


async def _answer_each(
    connection: Connection, message: _Message, source: LiveInput, session: Session, options: RecognitionOptions
) -> int:
    partial, results = Result("", final=False), list[Result]()
    news = News()

    async def recognize(frames: Frames) -> None:
        news.note(frames)
        results.extend(await session.accept(frames))

    while True:
        if isinstance(message, bytes):
            if not message:
                await session.keep_alive()
            began = time.perf_counter()
            results.clear()
            await source.feed(message, recognize)
            partial = results[-1] if results else partial
            partial = Result("", final=False) if partial.final else partial
            await connection.send(_reply([result for result in results if result.final] or [partial], options, news))
            _LATENCY.observe(time.perf_counter() - began)
        elif message is None or "eof" in message or "reset" in message:
            await connection.send(_reply(await _finish(source, session, news), options, news))
            partial = Result("", final=False)
            if message is None or "eof" in message:
                return CloseCode.SERVICE_RESTART if message is None else CloseCode.NORMAL_CLOSURE
        elif "config" not in message:  # As on the stock server, one that comes after audio changes nothing.
            raise ProtocolError("A text message must be config, eof or reset. Send audio as binary messages.")
        message = await connection.receive()


async def _finish(source: LiveInput, session: Session, news: News) -> list[Result]:
    results = []
    if (frames := source.flush()) is not None:
        metrics.sample(frames)
        news.note(frames)
        results = [result for result in await session.accept(frames) if result.final]
    return [*results, await session.end_utterance()]


def _reply(results: list[Result], options: RecognitionOptions, news: News) -> str:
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
