"""/v1/stream: evenvoice's own protocol. docs/api.md specifies the messages."""

import json
import time
from contextlib import AsyncExitStack, suppress
from functools import partial
from typing import Any

import numpy as np
from fastapi import APIRouter, WebSocket
from websockets import CloseCode

from evenvoice.config import ineffective_settings, suggest
from evenvoice.engine.front.samples import to_pcm
from evenvoice.engine.stream.frames import LIKELY, Frames, has_echo_reading
from evenvoice.errors import AudioError, ConfigError, EvenvoiceError, RecognizerError
from evenvoice.presets import FRAME_SHIFT
from evenvoice.recognizers.base import RecognitionOptions, Result, Session, duration_of, labelled_segments, shifted
from evenvoice.server.errors import ProtocolError
from evenvoice.server.monitoring import logs, metrics
from evenvoice.server.schemas import StreamQuery, public_fields, validated
from evenvoice.server.streams.live_input import LiveInput
from evenvoice.server.streams.news import News
from evenvoice.server.streams.websocket import Connection

_STATUS_FRAMES = 25  # Between two status messages.
_CHECKPOINT_FRAMES = 100  # With `resume`, between two status messages that carry the speaker's state.
_STATUS = '{"type":"status","frames":%d,"warp":%.3f,"speech":%.3f,"snr_db":%.3f%s}'
_ECHO = ',"echo_delay":%.4f,"erle_db":%.1f'
_FEATURE = np.dtype("<f4")
_JSON = json.JSONEncoder(separators=(",", ":"))

router = APIRouter()


@router.websocket("/v1/stream")
async def stream(socket: WebSocket) -> None:
    connection = Connection(socket)

    async def converse() -> int:
        return await _Stream(connection, validated(StreamQuery, dict(socket.query_params))).run()

    await connection.run(converse, lambda kind, text: json.dumps({"type": "error", "error": text, "kind": kind}))


class _Stream:
    def __init__(self, connection: Connection, query: StreamQuery) -> None:
        if query.encoding is not None and query.sample_rate is None:
            raise ConfigError("Raw samples do not state their rate. Give sample_rate, such as 16000.")
        self._connection, self._query = connection, query
        self._output = query.output
        config = connection.worker.config_for(query, query.output)
        self._input = LiveInput(connection, config, query.as_input())
        self._session: Session | None = None
        self._partial, self._focused = "", config.focus == "near"
        self._dropped: list[list[int]] = []  # Runs of frames, as [first, end], that no status has told of yet.
        self._news = News()
        self._clock = self._flushed_at = 0.0  # The recognizer's seconds.
        self._latest: Frames | None = None
        self._frames = self._utterance_start = self._next_status = self._next_checkpoint = 0

    async def run(self) -> int:
        async with AsyncExitStack() as held:
            config = self._input.config
            if self._output == "text":
                recognition = self._connection.worker.recognition(config, RecognitionOptions())
                self._session = await held.enter_async_context(recognition)
            else:  # Only a recognizer has to be awaited.
                self._connection.on_audio = partial(self._input.feed_by_shortcut, self._deliver_by_shortcut)
            await self._send(
                "ready",
                dim=config.dim,
                frame_shift=FRAME_SHIFT,
                output=self._output,
                output_rate=config.output_rate,
                encoding=self._query.encoding or "s16le",
                config=public_fields(config),
                warnings=ineffective_settings(config),
            )
            try:
                ended = await self._converse()
            except EvenvoiceError as error:
                if self._input.samples and not isinstance(error, RecognizerError):
                    with suppress(AudioError):  # What came before the fault is still owed its frames.
                        await self._end_utterance()
                raise
            await self._end_utterance()
            await self._send_position("done", reason="end" if ended else "shutdown")
            return CloseCode.NORMAL_CLOSURE if ended else CloseCode.SERVICE_RESTART

    async def _converse(self) -> bool:
        """True if the client ended the stream, False if the service is stopping."""
        while (message := await self._connection.receive()) is not None:
            if isinstance(message, bytes):
                if not message and self._session is not None:
                    await self._session.keep_alive()
                began = time.perf_counter()
                await self._input.feed(message, self._deliver)
                metrics.STREAM_LATENCY.observe(time.perf_counter() - began)
            elif (kind := message.get("type")) == "end":
                return True
            elif kind in ("flush", "forget"):
                await self._end_utterance()
                if kind == "forget":
                    self._input.forget()
                await self._send_position("flushed")
            elif kind != "state":
                remedy = suggest(kind, ["flush", "forget", "end", "state"])
                raise ProtocolError(f"There is no message type {kind!r:.40}. {remedy}")
            elif self._input.has_audio:
                raise ProtocolError("A state came after audio. Send it first.")
            else:
                self._input.restore(message.get("state"))
        return False

    async def _send(self, kind: str, **fields: Any) -> None:
        await self._connection.send(_JSON.encode({"type": kind, **fields}))

    async def _send_position(self, kind: str, **fields: Any) -> None:
        await self._send(kind, frames=self._frames, samples=self._input.samples, state=self._input.state(), **fields)

    async def _deliver(self, frames: Frames) -> None:
        self._frames += len(frames)
        if self._session is not None:
            self._clock += duration_of(frames, self._input.config)
            for result in await self._session.accept(frames):
                await self._send_result(result, unsure=len(frames))
        for message in self._messages(frames):
            await self._connection.send(message)

    def _deliver_by_shortcut(self, frames: Frames) -> None:
        self._frames += len(frames.warp)
        if messages := self._messages(frames):
            self._connection.shortcut.send(messages)

    def _messages(self, frames: Frames) -> list[bytes | str]:
        """The audio or the features, and a status if one is due."""
        messages: list[bytes | str] = []
        if self._output == "audio" and len(frames.audio):
            messages.append(to_pcm(frames.audio))
        elif self._output == "features" and len(frames.features):
            messages.append(frames.features.astype(_FEATURE, copy=False).tobytes())
        self._news.note(frames)
        if len(frames):
            self._latest = frames
            if self._focused:
                self._note_dropped(frames)
            if self._frames >= self._next_status:
                messages.append(self._status(frames))
        return messages

    def _note_dropped(self, frames: Frames) -> None:
        for frame in (np.flatnonzero(frames.dropped > LIKELY) + self._frames - len(frames)).tolist():
            if not self._dropped or self._dropped[-1][1] < frame:
                self._dropped.append([frame, frame])
            self._dropped[-1][1] += 1

    def _status(self, frames: Frames) -> str:
        """It is written out by hand, since every stream sends four a second."""
        self._next_status = self._frames - self._frames % _STATUS_FRAMES + _STATUS_FRAMES
        metrics.sample(frames)
        tracks, more = (frames.warp.item(-1), frames.speech.item(-1), frames.snr_db.item(-1)), ""
        if self._dropped:
            more, self._dropped = ',"dropped":' + _JSON.encode(self._dropped), []
        for name, value in self._news.take().items():
            more += f',"{name}":{_JSON.encode(value)}'
        if has_echo_reading(frames, self._input.layout):
            more += _ECHO % (frames.echo_delay.item(-1), frames.erle_db.item(-1))
        if self._query.resume and self._frames >= self._next_checkpoint:
            self._next_checkpoint = self._frames + _CHECKPOINT_FRAMES
            more += ',"state":' + _JSON.encode(self._input.state())
        return _STATUS % (self._frames, *tracks, more)

    async def _send_result(self, result: Result, unsure: int = 0) -> None:
        """The latest `unsure` frames may hold the next utterance's start, so they do not count as answered."""
        if result.final:
            answered = (self._frames - unsure - self._utterance_start) * FRAME_SHIFT
            if result.talkers > 1 and result.answered is not None and unsure:  # Another's utterance may be waiting.
                answered = min(answered, result.answered - self._flushed_at)
            fields = logs.note_result(result)
            if segments := labelled_segments(result):
                fields["segments"] = shifted(segments, -self._flushed_at)
            await self._send("final", text=result.text, answered=round(max(answered, 0), 2), **fields)
        elif result.text != self._partial:
            await self._send("partial", text=result.text)
        self._partial = "" if result.final else result.text

    async def _end_utterance(self) -> None:
        if (frames := self._input.flush()) is not None:
            await self._deliver(frames)
        if self._latest and (self._dropped or self._news):
            await self._connection.send(self._status(self._latest))
        if self._session is not None:
            await self._send_result(await self._session.end_utterance())
        self._flushed_at = self._clock
        self._utterance_start = self._frames
