"""Gather the audio that a worker's streams have ready, and advance them all in one compiled call.

That keeps the weights and the kernels' code in the cache, which the work on the sockets would push out.
"""

import asyncio
import time
from collections.abc import Callable

from evenvoice.engine.compiled.records import Floats
from evenvoice.engine.stream.frames import Frames
from evenvoice.engine.stream.processor import Processor, push_together
from evenvoice.presets import Seconds
from evenvoice.server.monitoring import metrics
from evenvoice.server.worker.capacity import Capacity

_WAIT: Seconds = 0.002  # How long a batch waits to fill. Timer lag and the batch's own work about double the delay.
_MIN_STREAMS_TO_WAIT = 30  # With fewer active streams, little audio would arrive during the wait.
_MAX_BATCH = 32  # Messages. A larger batch gains nothing, and its first answer would wait for its last.


class Gatherer:
    def __init__(self, capacity: Capacity) -> None:
        self._capacity = capacity
        self._waiting: list[tuple[Processor, Floats, Callable[[Frames], None]]] = []
        self._due: asyncio.Handle | None = None

    def add(self, processor: Processor, samples: Floats, answer: Callable[[Frames], None]) -> None:
        """`answer` will be called with the frames of `samples`, which are checked and on the int16 scale."""
        self._waiting.append((processor, samples, answer))
        if len(self._waiting) == _MAX_BATCH:
            self.run()
        elif self._due is None:
            wait = _WAIT if self._capacity.active >= _MIN_STREAMS_TO_WAIT else 0
            self._due = asyncio.get_running_loop().call_later(wait, self.run)

    def run(self) -> None:
        """Answer all that is waiting, now."""
        if self._due is None:
            return
        self._due.cancel()
        processors, blocks, answers = zip(*self._waiting, strict=True)
        self._waiting = []
        self._due = None
        began = time.perf_counter()
        for processor, answer, frames in zip(processors, answers, push_together(processors, blocks), strict=True):
            if processor.config.focus == "near" or frames.warnings:  # Other frames have no faults to count.
                metrics.count_faults(frames)
            answer(frames)
            metrics.STREAM_LATENCY.observe(time.perf_counter() - began)
