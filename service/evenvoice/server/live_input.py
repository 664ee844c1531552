"""A socket's bytes to frames."""

import asyncio
from collections.abc import AsyncIterator
from dataclasses import replace
from typing import Any

from evenvoice.config import Config
from evenvoice.engine.frames import Frames
from evenvoice.engine.processor import Processor
from evenvoice.io.audio.options import InputOptions
from evenvoice.io.audio.stream import StreamDecoder
from evenvoice.server import metrics

_INLINE = 1 << 14
"""Bytes. Up to this the work takes less than the hop to a thread and back, and is done in the event loop."""
_PIECE = 1 << 16
"""A longer message is worked through in pieces, so that no answer is large and none is long in coming."""


class LiveInput:
    """The processor is made at the first samples, since a WAV header may state another rate than the query."""

    def __init__(self, config: Config, options: InputOptions) -> None:
        self.config = config
        self.heard_any = False
        self.samples = 0
        self._decoder = StreamDecoder(options)
        self._processor: Processor | None = None
        self._first_state: dict[str, Any] | None = None

    def restore(self, state: Any) -> None:
        self._first_state = Processor(replace(self.config, sample_rate=None), {} if state is None else state).state()

    def state(self) -> dict[str, Any]:
        return (self._processor or Processor(replace(self.config, sample_rate=None), self._first_state)).state()

    async def feed(self, data: bytes) -> AsyncIterator[Frames]:
        self.heard_any |= bool(data)
        for start in range(0, len(data), _PIECE):
            piece = data[start : start + _PIECE]
            frames = self._push(piece) if len(piece) <= _INLINE else await asyncio.to_thread(self._push, piece)
            if frames is not None:
                yield frames

    def flush(self) -> Frames | None:
        held = self._push(b"", last=True)
        return None if held is None or self._processor is None else Frames.join([held, self._processor.flush()])

    def _push(self, data: bytes, last: bool = False) -> Frames | None:
        samples, pcm = self._decoder.feed(data, last), self._decoder.pcm.format
        if pcm is None:
            return None
        if self._processor is None:
            self._processor = Processor(replace(self.config, sample_rate=pcm.rate), self._first_state)
        frames = self._processor.push(samples)
        self.samples += len(samples)
        metrics.count_audio(len(samples) / pcm.rate)
        return frames
