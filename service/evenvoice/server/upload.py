"""A request's body to frames. Its decoding and processing run in threads, a block at a time."""

import asyncio
import threading
from collections.abc import AsyncIterator, Iterator
from contextlib import ExitStack, asynccontextmanager
from dataclasses import replace
from typing import Any

from starlette.concurrency import run_in_threadpool
from starlette.requests import ClientDisconnect

from evenvoice.config import Config, ineffective_settings
from evenvoice.engine.chain import stream_utterance
from evenvoice.engine.frames import Frames
from evenvoice.engine.processor import Processor
from evenvoice.io.audio.channels import Block
from evenvoice.io.audio.files import Recording, open_audio
from evenvoice.io.audio.options import InputOptions
from evenvoice.server import metrics
from evenvoice.server.body import Body
from evenvoice.server.worker import Worker


class Upload:
    """A recording and its processor. `warnings` and `seconds` are complete once the frames have been read."""

    def __init__(self, recording: Recording, processor: Processor, gone: asyncio.Future[Any]) -> None:
        self._recording, self.processor, self.warnings = recording, processor, recording.warnings
        self.warnings += ineffective_settings(processor.config)
        self._gone, self.seconds = gone, 0.0
        self._working, self._abandoned = threading.Lock(), False

    def frames(self, prime: bool) -> Iterator[Frames]:
        """Taking the next of these does signal work, so do it in a thread."""
        steps = stream_utterance(self.processor, self._blocks(), prime)
        while True:
            with self._working:
                if self._abandoned or self._gone.done():
                    raise ClientDisconnect
                if (step := next(steps, None)) is None:
                    break
            yield (frames := step)
        metrics.sample(frames)

    def abandon(self) -> None:
        """A request that is cancelled leaves its thread running. After this, that reads the recording no more."""
        self._abandoned = True
        with self._working:
            pass

    def _blocks(self) -> Iterator[Block]:
        for block in self._recording:
            self.seconds += len(block) / self._recording.rate
            metrics.count_audio(len(block) / self._recording.rate)
            yield block


@asynccontextmanager
async def opened(
    worker: Worker, body: Body, options: InputOptions, config: Config, state: Any = None
) -> AsyncIterator[Upload]:
    with ExitStack() as held:
        opening = open_audio(body.file, options, worker.settings.max_duration)
        recording = await run_in_threadpool(held.enter_context, opening)
        upload = Upload(recording, Processor(replace(config, sample_rate=recording.rate), state), body.gone)
        held.callback(upload.abandon)
        yield upload
