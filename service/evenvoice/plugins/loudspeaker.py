"""Queue the far-end audio, which an agent plays to its caller on one or more tracks, as the AEC's references."""

import math
import time
from collections.abc import Hashable

import numpy as np
from numpy.typing import NDArray

from evenvoice.config import MOST_REFERENCES
from evenvoice.engine.front.playback import Playback
from evenvoice.presets import FULL_SCALE, Seconds

# The microphone counts as absent after this long without a frame. A shorter gap may be a stall, after which the missing
# frames still come.
_LONGEST_GAP: Seconds = 1


class Loudspeaker:
    """The tracks are played at the microphone's pace, or by the clock while there is no microphone.

    The first track is a reference of its own, since the others may reach the caller later than it does, or not at all.
    """

    def __init__(self) -> None:
        self.references = 1  # The count only rises during a call, since each change restarts the AEC.
        self._tracks: dict[Hashable, Playback] = {}
        self._heard_at = -math.inf  # The time of the microphone's latest frame.
        self._played_until = time.monotonic()

    @property
    def queues(self) -> list[Playback]:
        return list(self._tracks.values())

    def track(self, key: Hashable) -> Playback:
        if key not in self._tracks:
            self._tracks[key] = Playback()
            self.references = min(max(len(self._tracks), self.references), MOST_REFERENCES)
        return self._tracks[key]

    def remove(self, key: Hashable) -> None:
        self._tracks.pop(key, None)

    def play(self, key: Hashable, pcm: bytes, rate: int, channels: int) -> None:
        self._follow_clock()
        track = self.track(key)
        samples = np.frombuffer(pcm, "<i2").reshape(-1, channels)
        track.add(samples.mean(axis=1) / FULL_SCALE, rate)

    def note_microphone(self) -> None:
        self._follow_clock()
        self._heard_at = self._played_until = time.monotonic()

    def take(self, count: int, rate: int) -> list[NDArray[np.float32]]:
        """The next samples of each reference, on the int16 scale."""
        references = np.zeros((self.references, count), np.float32)
        for n, queue in enumerate(self.queues):
            references[min(n, MOST_REFERENCES - 1)] += queue.take(count, rate)
        return list(references)

    def skip(self, seconds: Seconds) -> None:
        for queue in self.queues:
            queue.skip(seconds)

    def reset(self) -> None:
        self.references = 1
        self._tracks.clear()
        self._heard_at = -math.inf

    def _follow_clock(self) -> None:
        now = time.monotonic()
        if now - self._heard_at > _LONGEST_GAP:
            self.skip(now - self._played_until)
            self._played_until = now
