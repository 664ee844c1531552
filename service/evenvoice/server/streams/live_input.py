"""Decode a socket's bytes, and process them into frames."""

import asyncio
from collections.abc import Awaitable, Callable
from dataclasses import replace
from typing import Any

from evenvoice.config import Config
from evenvoice.engine.stream.frames import Frames
from evenvoice.engine.stream.processor import Processor
from evenvoice.io.audio.options import InputOptions
from evenvoice.io.audio.stream import StreamDecoder
from evenvoice.server.monitoring import metrics
from evenvoice.server.streams.conversation import Conversation

_MAX_INLINE_BYTES = 1 << 14  # Up to this size, working in the event loop is quicker than going to a thread and back.
_PIECE_BYTES = 1 << 16  # A longer message is processed in pieces, so that no answer is large or late.


class LiveInput:
    """The processor is made at once, so that the first audio does not wait, and again if a WAV states another rate."""

    def __init__(self, conversation: Conversation, config: Config, options: InputOptions) -> None:
        self.config, self._conversation, self._capacity = config, conversation, conversation.worker.capacity
        self.has_audio = False
        self.samples = 0
        self._decoder = StreamDecoder(options)
        self._processor = Processor(replace(config, sample_rate=options.sample_rate))

    def restore(self, state: Any) -> None:
        self._processor = Processor(self._processor.config, {} if state is None else state)

    def state(self) -> dict[str, Any]:
        return self._processor.state()

    async def feed(self, data: bytes, deliver: Callable[[Frames], Awaitable[None]]) -> None:
        if data and not self.has_audio:
            self._capacity.begin(self._conversation)
            self.has_audio = True
        for start in range(0, len(data), _PIECE_BYTES):
            self._capacity.mark_active(self._conversation)
            piece = data[start : start + _PIECE_BYTES]
            inline = len(piece) <= _MAX_INLINE_BYTES
            frames = self._push(piece) if inline else await asyncio.to_thread(self._push, piece)
            if frames is not None:
                await deliver(frames)

    def flush(self) -> Frames | None:
        held = self._push(b"", last=True)
        return None if held is None else Frames.join([held, self._processor.flush()])

    def _push(self, data: bytes, last: bool = False) -> Frames | None:
        samples, pcm = self._decoder.feed(data, last), self._decoder.pcm.format
        if pcm is None:
            return None
        if pcm.rate != self._processor.config.sample_rate:
            self._processor = Processor(replace(self.config, sample_rate=pcm.rate), self.state())
        frames = self._processor.push(samples)
        self.samples += len(samples)
        self._capacity.audio_seconds += (seconds := len(samples) / pcm.rate)
        metrics.count_audio(seconds)
        return frames
