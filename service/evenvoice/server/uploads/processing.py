"""Turn a recording into frames, and the frames into words. The signal work runs in threads, a block at a time."""

import asyncio
import json
import threading
from collections.abc import AsyncIterator, Awaitable, Iterator
from contextlib import ExitStack, asynccontextmanager
from dataclasses import replace
from typing import Any, TypeVar

from starlette.concurrency import iterate_in_threadpool, run_in_threadpool
from starlette.requests import ClientDisconnect

from evenvoice.config import Config, ineffective_settings
from evenvoice.engine.stream.frames import Frames
from evenvoice.engine.stream.processor import Processor, stream_utterance
from evenvoice.io.audio.blocks import Block
from evenvoice.io.audio.files import Recording, open_audio
from evenvoice.recognizers.base import RecognitionOptions, Result, joined, warnings_of
from evenvoice.server.monitoring import logs, metrics
from evenvoice.server.schemas import AudioQuery, TranscribeQuery
from evenvoice.server.uploads.body import Body
from evenvoice.server.worker.shared import Worker

Answer = TypeVar("Answer")


class Upload:
    """A recording and its processor. `warnings`, `channels` and `seconds` are complete once the frames are read."""

    def __init__(self, recording: Recording, processor: Processor, disconnected: asyncio.Future[Any]) -> None:
        self._recording = recording
        self.processor = processor
        self.warnings = recording.warnings
        self.warnings += ineffective_settings(processor.config)
        self.channels: dict[str, Any] | None = None
        self._disconnected = disconnected
        self.seconds = 0.0
        self._working = threading.Lock()
        self._abandoned = False

    def frames(self, prime: bool) -> Iterator[Frames]:
        """Each step of the iterator does signal work, so iterate in a thread."""
        steps = stream_utterance(self.processor, self._blocks(), prime)
        while True:
            with self._working:
                if self._abandoned or self._disconnected.done():
                    raise ClientDisconnect
                step = next(steps, None)
            if step is None:
                break
            frames = step
            self.warnings += frames.warnings
            metrics.count_faults(frames)
            yield frames
        metrics.sample(frames)
        self.channels = logs.note_channels(frames)

    @property
    def headers(self) -> dict[str, str]:
        """The response headers that carry the warnings and the survey's finding, in any format."""
        reports = {"Evenvoice-Warnings": self.warnings, "Evenvoice-Channels": self.channels}
        return {name: json.dumps(value) for name, value in reports.items() if value}

    def abandon(self) -> None:
        """Stop the thread of a cancelled request, and wait until it no longer reads the recording."""
        self._abandoned = True
        with self._working:
            pass

    def _blocks(self) -> Iterator[Block]:
        for block in self._recording:
            seconds = len(block) / self._recording.rate
            self.seconds += seconds
            metrics.AUDIO.inc(seconds)
            logs.add("audio_seconds", seconds)
            yield block


@asynccontextmanager
async def opened(
    worker: Worker, body: Body, query: AudioQuery, config: Config, state: Any = None, primed: Processor | None = None
) -> AsyncIterator[Upload]:
    with ExitStack() as held:
        opening = open_audio(body.file, query.as_input(), worker.settings.max_duration)
        recording = await run_in_threadpool(held.enter_context, opening)
        config = worker.with_input(config, recording.rate, recording.channels if query.channel is None else 1)
        upload = Upload(recording, primed or Processor(config, state), body.disconnected)
        held.callback(upload.abandon)
        yield upload


async def recognize(
    worker: Worker,
    body: Body,
    query: TranscribeQuery,
    options: RecognitionOptions,
    state: Any = None,
    primed: Processor | None = None,
) -> tuple[list[Result], Upload]:
    """The final result of each utterance. The upload's warnings include the recognizer's.

    A processor that is `primed` on this very recording is used as it is.
    """
    config = worker.config_for(query, "text")
    results = []
    async with worker.recognition(config, replace(options, whole=True)) as transcriber:
        async with opened(worker, body, query, config, state, primed) as upload:
            async for frames in iterate_in_threadpool(upload.frames(query.prime and not primed)):
                accepted = await _unless_disconnected(body, transcriber.accept(frames))
                results += [result for result in accepted if result.final]
        body.held.close()  # Free the upload slot while the upstream works.
        results.append(await _unless_disconnected(body, transcriber.end_utterance()))
    whole = joined(results)
    logs.note_result(whole)
    if warnings := warnings_of(whole):
        logs.note(warnings=warnings)
        upload.warnings += warnings
    return results, upload


async def _unless_disconnected(body: Body, answer: Awaitable[Answer]) -> Answer:
    """Wait for the recognizer, but cancel its work if the client disconnects first."""
    task = asyncio.ensure_future(answer)
    try:
        await asyncio.wait([task, body.disconnected], return_when=asyncio.FIRST_COMPLETED)
        if task.done():
            return task.result()
    finally:
        if task.cancel():
            await asyncio.wait([task])
    raise ClientDisconnect
