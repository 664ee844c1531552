"""The engine in this process, in the place of a stream to a service."""

import os
import queue
import threading
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from evenvoice.config import AUTO, ineffective_settings
from evenvoice.engine.front.samples import to_int16
from evenvoice.engine.stream.frames import Frames, has_echo_reading
from evenvoice.engine.stream.processor import Processor, flush_quietly, push_quietly
from evenvoice.engine.stream.warmup import warm_up
from evenvoice.errors import EvenvoiceError
from evenvoice.io.audio.stream import StreamDecoder
from evenvoice.recognizers.base import RecognitionOptions, Result
from evenvoice.recognizers.blocking import BlockingRecognizer, BlockingTranscriber
from evenvoice.recognizers.choice import fetch_model
from evenvoice.recognizers.settings import RecognizerSettings
from evenvoice.server.schemas import AudioQuery, validated
from evenvoice_client.aio import Output
from evenvoice_client.events import Audio, ClientError, Event, Features, Status, Words
from evenvoice_client.view import say

_UPSTREAM_FIELDS = "upstream", "upstream_api_key", "upstream_model", "upstream_language"


@contextmanager
def _as_client_errors() -> Iterator[None]:
    try:
        yield
    except EvenvoiceError as error:
        raise ClientError(str(error) + "".join(f" ({note})" for note in getattr(error, "__notes__", ()))) from None


class LocalStream:
    """`settings` are the service's query parameters. The work is done in the thread that sends."""

    def __init__(self, model: str | None, *, output: Output, state: dict[str, Any] | None, **settings: Any) -> None:
        self._model = model
        self._output = output
        self.state = state
        self._events: queue.SimpleQueue[Event | ClientError | None] = queue.SimpleQueue()
        self._held = ExitStack()
        self._working = threading.Lock()
        self._transcriber: BlockingTranscriber | None = None
        with _as_client_errors():
            self._query = validated(AudioQuery, {name: value for name, value in settings.items() if value is not None})

    def __enter__(self) -> Self:
        with _as_client_errors(), ExitStack() as held:
            config = self._query.as_config(audio=self._output == "audio", split=self._output == "text")
            if self._output == "text":
                chosen: dict[str, Any] = {
                    name: os.environ.get(f"EVENVOICE_{name.upper()}") for name in _UPSTREAM_FIELDS
                }
                settings = RecognizerSettings(recognizer=self._model, **chosen)
                fetch_model(settings, say)
                recognizer = held.enter_context(closing(BlockingRecognizer(settings)))
                config = recognizer.adapt(config)
            has_several = self._query.as_input().raw_channels > 1 and self._query.channel is None
            warm_up(replace(config, layout=AUTO) if has_several else config, tell=say)
            self._decoder = StreamDecoder(self._query.as_input())
            self._processor = Processor(config, self.state)
            if self._output == "text":
                self._transcriber = held.enter_context(recognizer.open(config, RecognitionOptions()))
            self._held = held.pop_all()
        self.ready = {"dim": config.dim, "output_rate": config.output_rate}
        for warning in ineffective_settings(config):
            say(f"warning: {warning}")
        return self

    def __exit__(self, *_: object) -> None:
        if self._working.acquire(blocking=False):  # Otherwise the user has given up on a recognizer that hangs.
            self._held.close()

    def send(self, samples: NDArray[Any], *, wait: bool = True) -> None:
        with self._reporting():
            self._deliver(push_quietly(self._processor, self._decoder.feed_scaled(samples.tobytes())))

    def end(self) -> None:
        with self._reporting():
            self._deliver(push_quietly(self._processor, self._decoder.feed_scaled(b"", True)))
            self._deliver(flush_quietly(self._processor))
            if self._transcriber:
                self._tell(self._transcriber.end_utterance())
            self.state = self._processor.state()
        self._events.put(None)

    def unanswered(self) -> NDArray[Any]:
        return np.empty(0)

    def __iter__(self) -> Iterator[Event]:
        while (event := self._events.get()) is not None:
            if isinstance(event, ClientError):
                raise event
            yield event

    @contextmanager
    def _reporting(self) -> Iterator[None]:
        try:
            with self._working, _as_client_errors():
                yield
        except ClientError as error:
            self._events.put(error)
            raise

    def _deliver(self, frames: Frames) -> None:
        if self._transcriber:
            for result in self._transcriber.accept(frames):
                self._tell(result)
        elif self._output == "audio":
            self._events.put(Audio(to_int16(frames.audio), self.ready["output_rate"]))
        else:
            self._events.put(Features(frames.features))
        for warning in frames.warnings:
            say(f"warning: {warning}")
        if len(frames):
            status = Status(frames.warp.item(-1), frames.speech.item(-1), frames.snr_db.item(-1), delay=0)
            if frames.channels:
                status = replace(status, channels=frames.channels.description)
            if has_echo_reading(frames, self._query.layout):
                status = replace(status, echo_delay=frames.echo_delay.item(-1), erle_db=frames.erle_db.item(-1))
            self._events.put(status)

    def _tell(self, result: Result) -> None:
        self._events.put(Words(result.text, result.final))
        for warning in result.warnings:
            say(f"warning: {warning}")
