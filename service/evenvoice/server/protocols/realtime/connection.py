"""Answer a Realtime client's events.

Audio is processed and cut as it is read, so `speech_started`, `speech_stopped` and `committed` never wait for the
recognizer. The transcripts follow in the same order.
"""

import asyncio
import base64
import json
import time
from collections import deque
from collections.abc import Sequence
from contextlib import AsyncExitStack, suppress
from dataclasses import replace
from functools import partial
from typing import Any

from fastapi import APIRouter, WebSocket
from websockets import CloseCode

from evenvoice.config import ineffective_settings, suggest
from evenvoice.engine.stream.frames import Frames
from evenvoice.errors import AudioError, ConfigError, EvenvoiceError
from evenvoice.io.audio.options import InputOptions
from evenvoice.presets import FRAME_SHIFT, Seconds
from evenvoice.recognizers.base import duration_of
from evenvoice.recognizers.segmentation.cutter import Cutter, Gap, Part, Step
from evenvoice.recognizers.segmentation.endpoints import MAX_UTTERANCE_FRAMES
from evenvoice.recognizers.turn_rules import TurnRules
from evenvoice.server.errors import Fault, IdleError, ProtocolError, UnavailableError, openai_fault, report
from evenvoice.server.monitoring import metrics
from evenvoice.server.protocols.realtime.items import Item, Items, new_id
from evenvoice.server.protocols.realtime.settings import SessionSettings
from evenvoice.server.schemas import AudioQuery, validated
from evenvoice.server.streams.live_input import LiveInput
from evenvoice.server.streams.news import News
from evenvoice.server.streams.websocket import MAX_TEXT_CHARACTERS, Connection, json_object
from evenvoice.server.streams.work_queue import WorkQueue

_ROUTE = "/v1/realtime"
_LATENCY = metrics.LATENCY.labels(_ROUTE)
_DRAIN_SHARE = 0.9  # The share of drain_timeout for recognition. The rest is for reporting the items that failed.
_BUFFER = "input_audio_buffer"

router = APIRouter()


class _Socket(Connection):
    KEEP_ALIVE = "an append with no audio"
    SUBPROTOCOL = "realtime"


@router.websocket(_ROUTE)
async def realtime(socket: WebSocket) -> None:
    connection = _Socket(socket)

    async def converse() -> int:
        return await _Realtime(connection).run()

    def describe(error: EvenvoiceError, fault: Fault) -> str | None:
        """LiveKit keeps idle sockets for later. It replaces one that is closed, but gives up if it finds an error."""
        return None if isinstance(error, IdleError) else _event("error", error=openai_fault(error, fault))

    await connection.run(converse, describe)


def _event(kind: str, **fields: Any) -> str:
    return json.dumps({"type": kind, "event_id": new_id("event"), **fields})


class _Realtime:
    def __init__(self, connection: Connection) -> None:
        parameters = dict(connection.socket.query_params)
        parameters.pop("intent", None)
        model = parameters.pop("model", None)
        self._query = validated(AudioQuery, parameters)
        if self._query.sample_rate or self._query.encoding:
            raise ConfigError("A Realtime session has no sample_rate or encoding. Give its format in session.update.")
        channels = self._query.as_input().raw_channels
        if (self._query.channel or 0) >= channels:
            raise ConfigError(f"There is no channel {self._query.channel} among {channels}. Give channels too.")
        self._connection = connection
        self._id = new_id("sess")
        self._settings = SessionSettings().updated({"audio": {"input": {"transcription": {"model": model}}}})
        self._config = replace(connection.worker.config_for(self._query, "text"), split=False)
        self._input = LiveInput(connection, self._config, self._input_options(self._settings))
        self._cutter = Cutter(self._config, self._settings.rules or TurnRules())
        self._items = Items(connection.worker.recognizer, self._config, self._send)
        self._work = WorkQueue(connection)
        self._news = News()
        self._origin: Seconds = 0  # The time of the last flush, from which frames are counted.
        self._frames = 0
        self._item = Item()  # The item that the next audio goes to.
        self._previous_id: str | None = None
        self._passed_over: deque[Frames] = deque()  # Recent audio outside any turn, which a client may still commit.
        self._passed_over_frames = 0

    async def run(self) -> int:
        with self._connection.worker.decoder_slot():
            async with AsyncExitStack() as held:
                held.push_async_callback(self._items.close)
                await held.enter_async_context(self._work)
                await self._send_session("session.created", warnings=ineffective_settings(self._config))
                try:
                    while (message := await self._connection.receive_unparsed()) is not None:
                        await self._answer(message)
                except EvenvoiceError:
                    await self._finish()
                    raise
                with suppress(TimeoutError):
                    async with asyncio.timeout(_DRAIN_SHARE * self._connection.worker.settings.drain_timeout):
                        await self._finish()
        await self._items.give_up(UnavailableError("The service stopped before it had these words. Send them again."))
        return CloseCode.SERVICE_RESTART

    async def _finish(self) -> None:
        """The socket is about to close, and what was said so far is still owed its words."""
        await self._flush()
        if self._item.seconds:
            await self._commit()
        await self._work.finish()

    async def _answer(self, message: bytes | str) -> None:
        """Handle one event. A client's mistake gets an error event, and leaves the session as it was."""
        handlers = {
            f"{_BUFFER}.append": self._append,
            f"{_BUFFER}.commit": self._commit_by_client,
            f"{_BUFFER}.clear": self._clear,
            "session.update": self._update,
        }
        event: dict[str, Any] = {}
        try:
            event = _parse(message)
            kind = event.get("type")
            if not isinstance(kind, str) or kind not in handlers:
                raise ProtocolError(f"A transcription session takes no event {kind!r:.60}. {suggest(kind, handlers)}")
            await handlers[kind](event)
        except (ProtocolError, ConfigError, AudioError) as error:
            cause = event.get("event_id")
            fields = {"param": getattr(error, "param", None), "event_id": cause if isinstance(cause, str) else None}
            await self._send("error", error=openai_fault(error, report(error)) | fields)

    async def _send(self, kind: str, **fields: Any) -> None:
        await self._connection.send(_event(kind, **fields))

    async def _send_session(self, kind: str, warnings: Sequence[str] = ()) -> None:
        session = {"id": self._id, "object": "realtime.transcription_session", **self._settings.shown()}
        extra = {"warnings": warnings} if warnings else {}
        await self._send(kind, session=session, **extra)

    def _input_options(self, settings: SessionSettings) -> InputOptions:
        format = settings.audio.input.format
        return replace(self._query.as_input(), sample_rate=format.sample_rate, encoding=format.encoding)

    async def _update(self, event: dict[str, Any]) -> None:
        settings = self._settings.updated(event.get("session"))
        old = self._settings
        format = settings.audio.input.format
        if (format.sample_rate, format.encoding) != (self._input.options.sample_rate, self._input.options.encoding):
            await self._flush()
            self._input.change_format(self._input_options(settings))
        self._settings = settings
        if settings.rules:
            self._cutter.endpointer.follow(settings.rules)
            if not old.rules:
                self._cutter.restart(self._frames)
        elif old.rules:  # Turn detection was turned off, so the audio that is held waits for the client's commit.
            await self._follow(self._cutter.close(), commits=False)
            await self._take_passed_over()
        await self._send_session("session.updated")

    async def _append(self, event: dict[str, Any]) -> None:
        began = time.perf_counter()
        try:
            data = base64.b64decode(event["audio"], validate=True)
        except (KeyError, TypeError, ValueError):
            raise ProtocolError("An append needs the field audio, with the samples in base64.") from None
        await self._input.feed(data, self._hear)
        _LATENCY.observe(time.perf_counter() - began)

    async def _commit_by_client(self, event: dict[str, Any]) -> None:
        """With no audio the transcript is empty. OpenAI answers with an error, which would stop LiveKit and Pipecat."""
        await self._flush(commits=False)
        await self._take_passed_over()
        await self._commit()

    async def _clear(self, event: dict[str, Any]) -> None:
        self._input.flush()
        self._restart_clock()
        self._forget_passed_over()
        self._item = Item()
        await self._work.add(self._items.close)
        await self._send(f"{_BUFFER}.cleared")

    async def _flush(self, commits: bool = True) -> None:
        """Bring out the frames that the processor holds back, and end any turn."""
        frames = self._input.flush()
        if frames is not None:
            metrics.sample(frames)
            await self._hear(frames)
        if self._settings.rules:
            await self._follow(self._cutter.close(), commits)
        self._restart_clock()

    def _restart_clock(self) -> None:
        self._input.change_format(self._input.options)  # Drops half a sample, which would shift all later ones.
        self._origin = self._connection.audio_seconds
        self._frames = 0
        self._cutter.restart(0)

    async def _hear(self, frames: Frames) -> None:
        self._news.note(frames)
        self._frames += len(frames)
        steps: list[Step] = self._cutter.hear(frames) if self._settings.rules else [Part(frames)]
        await self._follow(steps)

    async def _follow(self, steps: list[Step], commits: bool = True) -> None:
        """Act on the cutter's steps. With `commits`, a turn is committed once its last audio has been queued."""
        has_stopped = False
        for step in steps:
            if isinstance(step, Gap):
                self._pass_over(step.frames)
            elif isinstance(step, Part):
                await self._give(step.frames)
                if has_stopped and commits:
                    await self._commit()
                has_stopped = False
            elif step.kind == "opened":
                self._forget_passed_over()
                await self._send(
                    f"{_BUFFER}.speech_started", item_id=self._item.id, audio_start_ms=self._ms(step.frame)
                )
            elif step.kind == "closed":
                has_stopped = True
                await self._send(f"{_BUFFER}.speech_stopped", item_id=self._item.id, audio_end_ms=self._ms(step.frame))

    def _ms(self, frame: int) -> int:
        return round(1000 * (self._origin + frame * FRAME_SHIFT))

    def _pass_over(self, frames: Frames) -> None:
        if duration_of(frames, self._config):
            self._passed_over.append(frames)
            self._passed_over_frames += max(len(frames), 1)
        while self._passed_over_frames > MAX_UTTERANCE_FRAMES:
            self._passed_over_frames -= max(len(self._passed_over.popleft()), 1)

    async def _take_passed_over(self) -> None:
        for frames in self._passed_over:
            await self._give(frames)
        self._forget_passed_over()

    def _forget_passed_over(self) -> None:
        self._passed_over.clear()
        self._passed_over_frames = 0

    async def _give(self, frames: Frames) -> None:
        seconds = duration_of(frames, self._config)
        self._item.seconds += seconds
        options = self._settings.options
        if seconds and options:
            await self._work.add(partial(self._items.give, self._item, frames, options), seconds)

    async def _commit(self) -> None:
        item, self._item = self._item, Item()
        await self._send(
            f"{_BUFFER}.committed", item_id=item.id, previous_item_id=self._previous_id, **self._news.take()
        )
        self._previous_id = item.id
        if options := self._settings.options:
            self._items.owed.append(item)
            await self._work.add(partial(self._items.complete, item, options))
        else:
            await self._work.add(self._items.close)


def _parse(message: bytes | str) -> dict[str, Any]:
    event = json_object(message) if isinstance(message, str) else None
    if event is None:
        raise ProtocolError(f"An event must be a JSON object in a text message. Send audio in {_BUFFER}.append.")
    audio = event.get("audio")
    audio_characters = len(audio) if isinstance(audio, str) else 0
    if len(message) - audio_characters > MAX_TEXT_CHARACTERS:
        raise ProtocolError("An event may hold 256 kB besides its audio. Shorten it.")
    return event
