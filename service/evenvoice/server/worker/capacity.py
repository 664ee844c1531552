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
_MAX_LAG: Seconds = 0.02  # An update counts as late if it is overdue by more than this.
_LATE_STREAK = 3  # The event loop is behind if this many updates in a row are late. One long stall does not count.
_QUIET_UPDATES = 25  # A stream that sends no audio during this many updates is quiet, and does not count.
_UNLIMITED_LOAD = 0.75  # Share of a core, below which there is no limit.
_TARGET_LOAD = 0.9  # Share of a core at the limit. The rest is for moments when a shared machine slows down.
_RECOVERY = 0.8  # Share of the limit that is kept when streams are shed, so that the others soon catch up.
_FORGETTING = 0.95  # The forgetting factor of the load's measurements, per update, while there is a limit.
# The forgetting factor while there is no limit. A stream costs more at a light load, so those measurements must fade.
_UNLIMITED_FORGETTING = 0.6
_MAX_GROWTH = 1.001  # A full worker's limit grows by at most this factor per update, lest a fast moment admit too many.
MIN_LIMIT = 20  # Streams. If fewer keep the worker busy, the load has another cause.
_CONNECT_COST: Seconds = 0.9  # Audio that takes about as long to process as opening a stream does.
_CLOSE_COST: Seconds = 0.2  # Audio that takes about as long to process as closing a stream does.
_OVERLOAD_FACTOR = 1.15  # With this many times the limit, streams are shed even before the loop is behind.
_SHEDDABLE_AGE: Seconds = 5.0  # A stream whose first audio came longer ago than this is never shed.
_MICROPHONES_PER_WEIGHT = 4  # For each this many microphones, the array and each reference's AEC cost one more stream.
_ARRAY_WEIGHT = 2  # What multichannel WPE and beamforming cost on the smallest array, in streams.


def weight_of(layout: str | None) -> int:
    """How many streams of one microphone cost a worker as much as one with this layout. See docs/speed.md."""
    layout = (layout or "M").replace(UNSTATED, "M")
    microphones = min(layout.count("M"), MOST_MICROPHONES)
    references = min(layout.count("R") + layout.count("T"), MOST_REFERENCES) if microphones else 0
    size_weight = microphones // _MICROPHONES_PER_WEIGHT
    aec_weight = references * (1 + size_weight)
    array_weight = _ARRAY_WEIGHT + size_weight if microphones > 1 else 0
    return 1 + aec_weight + array_weight


def busy() -> BusyError:
    return BusyError("The service has as many streams as it can keep on time. Try again shortly.")


class Stream(Protocol):
    def shed(self) -> None: ...


class Capacity:
    def __init__(self) -> None:
        self.limit = math.inf
        self.audio_seconds = 0.0  # Processed since the last update.
        self.started: dict[Stream, float] = {}  # When each stream first sent audio, oldest first.
        self._maybe_quiet: set[Stream] = set()  # Streams with no audio since the last call of `mark_quiet`.
        self._quiet: set[Stream] = set()  # Streams with no audio since the last call of `mark_quiet` but one.
        self._extra_weights: dict[Stream, int] = {}  # Each weight less 1, for the streams that weigh more than 1.
        self._sums = [0.0, 0.0, 0.0]  # Decaying sums of elapsed time, CPU time and audio, in seconds.
        self._turns = asyncio.Lock()

    @property
    def active(self) -> int:
        """The total weight of the streams that are sending audio."""
        extra = sum(weight for stream, weight in self._extra_weights.items() if stream not in self._quiet)
        return len(self.started) - len(self._quiet) + extra

    def admit(self, cost: float = _CONNECT_COST, weight: int = 1) -> None:
        if self.active + weight > self.limit:
            raise busy()
        self.audio_seconds += cost

    async def wait_turn(self) -> None:
        """Open or refuse one stream per pass of the event loop, so that a burst cannot hold up the others' audio."""
        async with self._turns:
            await asyncio.sleep(0)

    def begin(self, stream: Stream, weight: int = 1) -> None:
        """Call at a stream's first audio. Until then it costs nothing, and the worker may have filled up meanwhile."""
        self.admit(0, weight)
        if weight > 1:
            self._extra_weights[stream] = weight - 1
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
        self._extra_weights.pop(stream, None)
        self.mark_active(stream)  # It leaves the sets of quiet streams.

    async def watch(self) -> None:
        late_streak = 0
        for update in itertools.count():
            if not update % _QUIET_UPDATES:
                self.mark_quiet()
            began = time.monotonic()
            cpu_began = time.thread_time()
            self.audio_seconds = 0.0
            await asyncio.sleep(_UPDATE_INTERVAL)
            elapsed = time.monotonic() - began
            late_streak = late_streak + 1 if elapsed > _UPDATE_INTERVAL + _MAX_LAG else 0
            self.update_limit(elapsed, time.thread_time() - cpu_began, behind=late_streak >= _LATE_STREAK)

    def update_limit(self, elapsed: Seconds, cpu: Seconds, behind: bool) -> None:
        """A loop that is `behind` counts as fully loaded, however little CPU time the machine gave it.

        A client that sends a file at full speed also fills the loop, but with so much audio that the limit stays high.
        """
        cpu = elapsed if behind else cpu
        forgetting = _FORGETTING if self.limit < math.inf else _UNLIMITED_FORGETTING
        latest = (elapsed, cpu, self.audio_seconds)
        crowded = self.active >= MIN_LIMIT
        self._sums = [forgetting * old + new if crowded else 0 for old, new in zip(self._sums, latest, strict=True)]
        recent_time, recent_cpu, recent_audio = self._sums
        is_lightly_loaded = recent_cpu < _UNLIMITED_LOAD * recent_time and cpu < _TARGET_LOAD * elapsed
        if not crowded or is_lightly_loaded:
            self.limit = math.inf
            return
        highest = _MAX_GROWTH * self.limit if self.active + 1 > self.limit else math.inf
        sustainable = _TARGET_LOAD * recent_audio / recent_cpu
        self.limit = max(min(sustainable, highest), MIN_LIMIT)
        tolerated = self.limit if behind else _OVERLOAD_FACTOR * self.limit
        if self.active > tolerated:
            self._shed_down_to(max(_RECOVERY * self.limit, MIN_LIMIT))

    def _shed_down_to(self, limit: float) -> None:
        for stream, since in reversed(list(self.started.items())):
            if self.active <= limit or time.monotonic() - since > _SHEDDABLE_AGE:
                break
            if stream not in self._quiet:  # A quiet one costs nothing.
                self._forget(stream)
                stream.shed()
