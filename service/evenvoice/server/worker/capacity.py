"""Estimate from its recent load how many live streams a worker can keep on time.

A worker that is nearly full refuses new streams. If many start at once, they can get in before the load shows.
The worker then falls behind, and sheds the newest streams so that the others do not suffer.
"""

import asyncio
import itertools
import math
import time
from typing import Protocol

from evenvoice.config import MOST_MICROPHONES, MOST_REFERENCES, UNSTATED
from evenvoice.presets import Seconds
from evenvoice.server.errors import BusyError

_UPDATE_INTERVAL: Seconds = 0.04  # Between two updates of the limit, so that a burst is found before streams are late.
_MAX_LAG: Seconds = 0.02  # An update that comes later than this lags.
_LAGS_BEHIND = 3  # The loop is behind if this many updates in a row lag. One long stall does not count.
_QUIET_UPDATES = 25  # A stream that sends no audio during this many updates is quiet, and does not count.
_UNLIMITED_LOAD = 0.75  # Share of a core, below which there is no limit.
_TARGET_LOAD = 0.9  # Share of a core at the limit. The rest is for moments when a shared machine slows down.
_RECOVERY = 0.8  # Share of the limit that is kept when streams are shed, so that the others soon catch up.
_SMOOTHING = 0.95  # Weight that each update gives to the earlier measurements.
_UNLIMITED_SMOOTHING = 0.6  # The same with no limit. A stream costs more at a light load, so that is soon forgotten.
_MAX_GROWTH = 1.001  # Of a limit that is reached, in one update, so that a fast moment does not admit too many.
MIN_LIMIT = 20  # Streams. If fewer keep the worker busy, the load has another cause.
_CONNECT_COST: Seconds = 0.9  # Audio that takes about as long to process as opening a stream does.
_CLOSE_COST: Seconds = 0.2  # Audio that takes about as long to process as closing a stream does.
_OVERLOAD_FACTOR = 1.15  # With this many times the limit, streams are shed even before the loop is behind.
_SHEDDABLE_AGE: Seconds = 5.0  # From its first audio. An older stream is never shed.


def weight_of(layout: str | None) -> int:
    """How many streams of one microphone cost a worker as much as one with this layout. See docs/speed.md."""
    layout = (layout or "M").replace(UNSTATED, "M")
    microphones = min(layout.count("M"), MOST_MICROPHONES)
    references = min(layout.count("R") + layout.count("T"), MOST_REFERENCES) if microphones else 0
    return 1 + references * (1 + microphones // 4) + (2 + microphones // 4) * (microphones > 1)


def busy() -> BusyError:
    return BusyError("The service has as many streams as it can keep on time. Try again shortly.")


class Stream(Protocol):
    def shed(self) -> None: ...


class Capacity:
    def __init__(self) -> None:
        self.limit = math.inf
        self.audio_seconds = 0.0  # Processed since the last update.
        self.started: dict[Stream, float] = {}  # When each stream first sent audio, oldest first.
        self._maybe_quiet: set[Stream] = set()  # No audio since the last call of `mark_quiet`.
        self._quiet: set[Stream] = set()  # No audio since the call before that.
        self._extra: dict[Stream, int] = {}  # The streams besides itself that a heavy one counts as.
        self._sums = [0.0, 0.0, 0.0]  # Decaying sums of elapsed time, CPU time and audio, in seconds.
        self._turns = asyncio.Lock()

    @property
    def active(self) -> int:
        """A stream that costs as much as several counts as that many."""
        return (
            len(self.started) - len(self._quiet) + sum(n for each, n in self._extra.items() if each not in self._quiet)
        )

    def admit(self, cost: float = _CONNECT_COST, weight: int = 1) -> None:
        if self.active + weight > self.limit:
            raise busy()
        self.audio_seconds += cost

    async def wait_turn(self) -> None:
        """Openings and refusals go one at a time, with the streams' audio between them, however many come at once."""
        async with self._turns:
            await asyncio.sleep(0)

    def begin(self, stream: Stream, weight: int = 1) -> None:
        """Call at a stream's first audio. Until then it costs nothing, and the worker may have filled up meanwhile."""
        self.admit(0, weight)
        if weight > 1:
            self._extra[stream] = weight - 1
        self.started[stream] = time.monotonic()

    def mark_active(self, stream: Stream) -> None:
        self._maybe_quiet.discard(stream)
        self._quiet.discard(stream)

    def mark_quiet(self) -> None:
        self._quiet, self._maybe_quiet = self._maybe_quiet, set(self.started)

    def end(self, stream: Stream) -> None:
        self.audio_seconds += _CLOSE_COST
        self._forget(stream)

    def _forget(self, stream: Stream) -> None:
        self.started.pop(stream, None)
        self._extra.pop(stream, None)
        self.mark_active(stream)  # It leaves the sets of quiet streams.

    async def watch(self) -> None:
        lags = 0
        for update in itertools.count():
            if not update % _QUIET_UPDATES:
                self.mark_quiet()
            began, cpu_began, self.audio_seconds = time.monotonic(), time.thread_time(), 0.0
            await asyncio.sleep(_UPDATE_INTERVAL)
            elapsed = time.monotonic() - began
            lags = lags + 1 if elapsed > _UPDATE_INTERVAL + _MAX_LAG else 0
            self.update_limit(elapsed, time.thread_time() - cpu_began, behind=lags >= _LAGS_BEHIND)

    def update_limit(self, elapsed: Seconds, cpu: Seconds, behind: bool) -> None:
        """A loop that is `behind` counts as fully loaded, however little CPU time the machine gave it.

        A client that sends a file at full speed also fills the loop, but with so much audio that the limit stays high.
        """
        cpu = elapsed if behind else cpu
        smoothing = _SMOOTHING if self.limit < math.inf else _UNLIMITED_SMOOTHING
        latest, crowded = (elapsed, cpu, self.audio_seconds), self.active >= MIN_LIMIT
        self._sums = [smoothing * old + new if crowded else 0 for old, new in zip(self._sums, latest, strict=True)]
        recent_time, recent_cpu, recent_audio = self._sums
        if not crowded or (recent_cpu < _UNLIMITED_LOAD * recent_time and cpu < _TARGET_LOAD * elapsed):
            self.limit = math.inf
            return
        highest = _MAX_GROWTH * self.limit if self.active + 1 > self.limit else math.inf
        self.limit = max(min(_TARGET_LOAD * recent_audio / recent_cpu, highest), MIN_LIMIT)
        if self.active > (1 if behind else _OVERLOAD_FACTOR) * self.limit:
            self._shed_down_to(max(_RECOVERY * self.limit, MIN_LIMIT))

    def _shed_down_to(self, limit: float) -> None:
        for stream, since in reversed(list(self.started.items())):
            if self.active <= limit or time.monotonic() - since > _SHEDDABLE_AGE:
                break
            if stream not in self._quiet:  # A quiet one costs nothing.
                self._forget(stream)
                stream.shed()
