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
from evenvoice.engine.spectrum.resample import Resampler
from evenvoice.engine.stream.frames import Frames, has_echo_reading
from evenvoice.errors import AudioError, ConfigError, EvenvoiceError, RecognizerError
from evenvoice.io.audio.pcm import encoded
from evenvoice.presets import FRAME_SHIFT, LIKELY, Seconds
from evenvoice.recognizers.base import RecognitionOptions, Result, duration_of, labelled_segments, shifted
from evenvoice.recognizers.segmentation.endpoints import Edge, Endpointer
from evenvoice.recognizers.transcriber import Cut, Transcriber
from evenvoice.server.errors import ProtocolError
from evenvoice.server.monitoring import logs, metrics
from evenvoice.server.schemas import StreamQuery, public_fields, validated
from evenvoice.server.streams.live_input import LiveInput
from evenvoice.server.streams.news import News
from evenvoice.server.streams.websocket import Connection
from evenvoice.server.streams.work_queue import WorkQueue

_STATUS_FRAMES = 25  # A status message is sent every this many frames.
_CHECKPOINT_FRAMES = 100  # With `resume`, a status carries the speaker's state every this many frames.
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

    await connection.run(converse, lambda error, fault: _message("error", error=str(error), kind=fault.kind))


def _message(type: str, **fields: Any) -> str:
    return _JSON.encode({"type": type, **fields})


class _Words:
    """Sends the results of the recognizer, which may lag behind the audio that the connection has read."""

    def __init__(self, connection: Connection, transcriber: Transcriber) -> None:
        self.transcriber = transcriber
        self._connection = connection
        self._partial = ""
        self._frames = 0  # Frames recognized since the last flush.
        self._clock: Seconds = 0  # All the audio that the recognizer has been given. Its results use this clock.
        self._flushed_at: Seconds = 0  # The recognizer's clock at the last flush.

    async def recognize(self, cut: Cut, seconds: Seconds) -> None:
        """Send the cut's results. A final one says, in `answered`, up to where a resuming client need not resend.

        The cut's own frames are left out of that time, since they may hold the next utterance's start.
        """
        async for result in self.transcriber.recognize(cut):
            answered = self._frames * FRAME_SHIFT
            if cut.frames is not None and result.answered is not None:
                answered = min(answered, result.answered - self._flushed_at)
            await self._send(result, answered)
        self._clock += seconds
        if cut.frames is None:
            self._frames = 0
            self._flushed_at = self._clock
        else:
            self._frames += len(cut.frames)

    async def _send(self, result: Result, answered: Seconds) -> None:
        if result.final:
            fields = logs.note_result(result)
            if segments := labelled_segments(result):
                fields["segments"] = shifted(segments, -self._flushed_at)
            answered = round(max(answered, 0), 2)
            await self._connection.send(_message("final", text=result.text, answered=answered, **fields))
        elif result.text != self._partial:
            await self._connection.send(_message("partial", text=result.text))
        self._partial = "" if result.final else result.text


class _Stream:
    def __init__(self, connection: Connection, query: StreamQuery) -> None:
        if query.encoding is not None and query.sample_rate is None:
            raise ConfigError("Raw samples do not state their rate. Give sample_rate, such as 16000.")
        self._connection = connection
        self._query = query
        self._output = query.output
        config = connection.worker.config_for(query, query.output)
        self._input = LiveInput(connection, config, query.as_input())
        self._output_rate = query.output_rate or config.output_rate
        self._output_encoding = query.output_encoding or "s16le"
        is_resampled = self._output_rate != config.output_rate
        self._resampler = Resampler(config.output_rate, self._output_rate) if is_resampled else None
        self._rules = connection.worker.turn_rules(query.silence)
        self._endpointer = Endpointer(self._rules)  # With text, the transcriber has its own.
        self._words: _Words | None = None
        self._work = WorkQueue(connection)
        self._focused = config.focus == "near"
        self._dropped: list[list[int]] = []  # Spans of dropped frames, as [first, end], that no status has reported.
        self._news = News()
        self._latest: Frames | None = None
        self._flushed_at: Seconds = 0  # The input's duration at the last flush.
        self._frames = 0
        self._next_status = 0
        self._next_checkpoint = 0

    async def run(self) -> int:
        async with AsyncExitStack() as held:
            config = self._input.config
            if self._output == "text":
                recognition = self._connection.worker.recognition(config, RecognitionOptions(turns=self._rules))
                self._words = _Words(self._connection, await held.enter_async_context(recognition))
                await held.enter_async_context(self._work)
            else:  # With no recognizer to await, audio can be answered without waking the task.
                self._connection.on_audio = partial(self._input.feed_by_shortcut, self._deliver_by_shortcut)
            ready = _message(
                "ready",
                dim=config.dim,
                frame_shift=FRAME_SHIFT,
                output=self._output,
                output_rate=self._output_rate,
                output_encoding=self._output_encoding,
                encoding=self._query.encoding or "s16le",
                silence=self._rules.silence,
                config=public_fields(config),
                warnings=ineffective_settings(config),
            )
            await self._connection.send(ready)
            try:
                ended = await self._converse()
            except EvenvoiceError as error:
                if self._input.samples and not isinstance(error, RecognizerError):
                    with suppress(AudioError):  # What came before the fault is still owed its frames.
                        await self._end_utterance()
                await self._work.finish()
                raise
            await self._end_utterance()
            await self._send_position("done", reason="end" if ended else "shutdown")
            await self._work.finish()
            return CloseCode.NORMAL_CLOSURE if ended else CloseCode.SERVICE_RESTART

    async def _converse(self) -> bool:
        """True if the client ended the stream, False if the service is stopping."""
        while (message := await self._connection.receive()) is not None:
            if isinstance(message, bytes):
                if not message and self._words:
                    await self._work.add(self._words.transcriber.keep_alive)
                began = time.perf_counter()
                await self._input.feed(message, self._deliver)
                metrics.STREAM_LATENCY.observe(time.perf_counter() - began)
                continue
            kind = message.get("type")
            if kind == "end":
                return True
            if kind in ("flush", "forget"):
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

    async def _send_after_words(self, message: str) -> None:
        if self._words:
            await self._work.add(partial(self._connection.send, message))
        else:
            await self._connection.send(message)

    async def _send_position(self, kind: str, **fields: Any) -> None:
        position = {"frames": self._frames, "samples": self._input.samples, "state": self._input.state()}
        await self._send_after_words(_message(kind, **position, **fields))

    async def _send_status(self, status: str) -> None:
        """A resuming client discards the audio that a status covers, so its status must not overtake the words."""
        if self._query.resume:
            await self._send_after_words(status)
        else:
            await self._connection.send(status)

    async def _deliver(self, frames: Frames, last: bool = False) -> None:
        if self._words:
            await self._recognize(self._words, self._words.transcriber.cut(frames))
            if status := self._note(frames):
                await self._send_status(status)
        else:
            for message in self._messages(frames, last):
                await self._connection.send(message)

    def _deliver_by_shortcut(self, frames: Frames) -> None:
        if messages := self._messages(frames):
            self._connection.shortcut.send(messages)

    async def _recognize(self, words: _Words, cut: Cut) -> None:
        for message in self._speech_messages(cut.edges):
            await self._connection.send(message)
        seconds = 0 if cut.frames is None else duration_of(cut.frames, self._input.config)
        await self._work.add(partial(words.recognize, cut, seconds), seconds)

    def _messages(self, frames: Frames, last: bool = False) -> list[bytes | str]:
        """The audio or the features, any start or stop of speech, and a status if one is due."""
        messages: list[bytes | str] = []
        if self._output == "audio":
            audio = self._resampler.push(frames.audio, last) if self._resampler else frames.audio
            if len(audio):
                messages.append(encoded(audio, self._output_encoding))
        elif len(frames.features):
            messages.append(frames.features.astype(_FEATURE, copy=False).tobytes())
        if edges := self._endpointer.push(frames.speech):
            messages += self._speech_messages(edges)
        if status := self._note(frames):
            messages.append(status)
        return messages

    def _speech_messages(self, edges: list[Edge]) -> list[str]:
        return [
            _message(f"speech_{kind}", time=round(self._flushed_at + frame * FRAME_SHIFT, 2))
            for kind, frame in edges
            if kind in ("started", "stopped")
        ]

    def _note(self, frames: Frames) -> str | None:
        """Count the frames, and return a status if one is due."""
        self._news.note(frames)
        count = len(frames.warp)
        if not count:
            return None
        self._frames += count
        self._latest = frames
        if self._focused:
            self._note_dropped(frames)
        return self._status(frames) if self._frames >= self._next_status else None

    def _note_dropped(self, frames: Frames) -> None:
        first = self._frames - len(frames)
        dropped = first + np.flatnonzero(frames.dropped > LIKELY)
        for frame in dropped.tolist():
            if not self._dropped or self._dropped[-1][1] < frame:
                self._dropped.append([frame, frame])
            self._dropped[-1][1] += 1

    def _status(self, frames: Frames) -> str:
        """Build a status message. A template is quicker than the JSON encoder, and each stream sends four a second."""
        self._next_status = self._frames - self._frames % _STATUS_FRAMES + _STATUS_FRAMES
        metrics.sample(frames)
        readings = (frames.warp.item(-1), frames.speech.item(-1), frames.snr_db.item(-1))
        more = ""
        if self._dropped:
            more = ',"dropped":' + _JSON.encode(self._dropped)
            self._dropped = []
        for name, value in self._news.take().items():
            more += f',"{name}":{_JSON.encode(value)}'
        if has_echo_reading(frames, self._input.layout):
            more += _ECHO % (frames.echo_delay.item(-1), frames.erle_db.item(-1))
        if self._query.resume and self._frames >= self._next_checkpoint:
            self._next_checkpoint = self._frames + _CHECKPOINT_FRAMES
            more += ',"state":' + _JSON.encode(self._input.state())
        return _STATUS % (self._frames, *readings, more)

    async def _end_utterance(self) -> None:
        frames = self._input.flush()
        if frames is not None:
            await self._deliver(frames, last=True)
        if self._latest and (self._dropped or self._news):
            await self._send_status(self._status(self._latest))
        if self._words:
            await self._recognize(self._words, self._words.transcriber.cut_at_flush())
        else:
            for message in self._speech_messages(self._endpointer.close()):
                await self._connection.send(message)
            self._endpointer.restart(0)
        self._flushed_at = self._connection.audio_seconds
