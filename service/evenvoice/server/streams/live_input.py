"""Decode a socket's bytes, and process them into frames."""

import asyncio
import math
from collections.abc import Awaitable, Callable
from dataclasses import replace
from typing import Any

from evenvoice.config import UNSTATED, Config, stated_layout
from evenvoice.engine.compiled.records import Floats
from evenvoice.engine.stream.frames import Frames
from evenvoice.engine.stream.processor import Processor, flush_quietly, push_together
from evenvoice.io.audio.options import InputOptions
from evenvoice.io.audio.stream import StreamDecoder
from evenvoice.server.monitoring import logs, metrics
from evenvoice.server.streams.conversation import Conversation
from evenvoice.server.streams.shortcut import MAX_INLINE_BYTES
from evenvoice.server.worker.capacity import weight_of

_PIECE_BYTES = 1 << 16  # A longer message is processed in pieces, so that no answer is large or late.


class LiveInput:
    """One connection's decoder and processor.

    The processor is made at once, so that the first audio does not wait. It is made again if the audio turns out to
    have another rate, or channels that the operator's layout fits.
    """

    def __init__(self, conversation: Conversation, config: Config, options: InputOptions) -> None:
        self.config = config
        self._conversation = conversation
        self._capacity = conversation.worker.capacity
        self.has_audio = False
        self.samples = 0
        self._weight = 0  # What the stream costs, as `weight_of` gives it.
        self._admitted_weight = 0  # The weight that the worker's capacity has counted for it.
        self._expect(config, options.raw_channels if options.channel is None else 1)
        self._gatherer = conversation.worker.gatherer
        self.change_format(options)
        self._processor = Processor(replace(config, sample_rate=options.sample_rate or config.output_rate))

    def change_format(self, options: InputOptions) -> None:
        """Call it only before any audio, or after a flush."""
        self.options = options
        self._decoder = StreamDecoder(options)
        self._has_format = False

    def restore(self, state: Any) -> None:
        self._processor = Processor(self._processor.config, {} if state is None else state)

    def forget(self) -> None:
        self._processor.forget()

    def state(self) -> dict[str, Any]:
        return self._processor.state()

    async def feed(self, data: bytes, deliver: Callable[[Frames], Awaitable[None]]) -> None:
        for start in range(0, len(data), _PIECE_BYTES):
            self._note_audio()
            piece = data[start : start + _PIECE_BYTES]
            inline = len(piece) <= self._inline_bytes
            frames = self._push(piece) if inline else await asyncio.to_thread(self._push, piece)
            if frames is not None:
                await deliver(frames)

    def feed_by_shortcut(self, answer: Callable[[Frames], None], data: bytes) -> None:
        """As `feed`, but the worker's other streams are processed in the same call."""
        self._note_audio()
        samples = self._decode(data)
        if samples is not None:
            self._gatherer.add(self._processor, samples, answer)

    def flush(self) -> Frames | None:
        held = self._push(b"", last=True)
        if held is None:
            return None
        tail = flush_quietly(self._processor)
        metrics.count_faults(tail)
        frames = Frames.join([held, tail])
        logs.note_channels(frames)
        return frames

    @property
    def layout(self) -> str:
        """The layout that the client or the operator stated, or "" if it is left to the survey."""
        return stated_layout(self._processor.config.layout) or ""

    def _expect(self, config: Config, channels: int) -> None:
        self._weight = weight_of(stated_layout(config.layout) or UNSTATED * channels)
        self._inline_bytes = MAX_INLINE_BYTES * channels

    def _note_audio(self) -> None:
        if self._weight > self._admitted_weight:  # The weight can rise once, when a WAV header gives the channels.
            self._capacity.begin(self._conversation, self._weight)
            self._admitted_weight = self._weight
            self.has_audio = True
        self._capacity.mark_active(self._conversation)

    def _decode(self, data: bytes, last: bool = False) -> Floats | None:
        """Count the samples and return them, or None if there have been none yet."""
        samples = self._decoder.feed_scaled(data, last)
        pcm = self._decoder.pcm.format
        if pcm is None or not (self._has_format or len(samples)):
            return None
        if not self._has_format:
            self._has_format = True
            channels = math.prod(samples.shape[1:])
            config = self._conversation.worker.with_input(self.config, pcm.rate, channels)
            self._expect(config, channels)
            if config != self._processor.config:
                self._processor = Processor(config, self.state())
        self.samples += len(samples)
        seconds = len(samples) / pcm.rate
        self._conversation.audio_seconds += seconds
        metrics.AUDIO.inc(seconds)
        if len(data) <= self._inline_bytes:  # Capacity measures only the event loop, and larger pieces go to a thread.
            self._capacity.audio_seconds += self._weight * seconds
        return samples

    def _push(self, data: bytes, last: bool = False) -> Frames | None:
        samples = self._decode(data, last)
        if samples is None:
            return None
        frames = push_together([self._processor], [samples])[0]
        metrics.count_faults(frames)
        return frames
