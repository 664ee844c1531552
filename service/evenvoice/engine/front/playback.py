"""Hold what a loudspeaker has been handed, and give it out at the microphone's pace."""

import math
import warnings
from collections import deque
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike, NDArray

from evenvoice.config import checked_rate
from evenvoice.engine.front.samples import on_int16_scale
from evenvoice.errors import AudioWarning
from evenvoice.presets import FULL_SCALE, Seconds

if TYPE_CHECKING:
    from evenvoice.engine.spectrum.resample import Resampler

LONGEST_QUEUE: Seconds = 300  # Longer than an agent's reply. At 48 kHz it takes 58 MB.
_OVERFLOW = (
    f"The played audio is over {LONGEST_QUEUE} s ahead of the microphone, so the oldest was dropped, and its echo "
    "cannot be cancelled. Hand it over as it is played, or call interrupted() when the microphone has been off."
)


class Playback:
    """A queue like the loudspeaker's own. While it is empty or `paused`, the loudspeaker is taken to be silent."""

    def __init__(self) -> None:
        self.paused = False
        self._queue: deque[tuple[int, NDArray[np.float32]]] = deque()
        self._queued: Seconds = 0
        self._ready = np.empty(0, np.float32)
        self._rates = (0, 0)
        self._resampler: Resampler | None = None

    def add(self, samples: ArrayLike, rate: int) -> None:
        """A full queue loses its oldest audio, which has most likely been played with no microphone running."""
        rate, samples = checked_rate(rate), on_int16_scale(samples)
        if len(samples):
            self._queue.append((rate, samples / np.float32(FULL_SCALE)))
            self._queued += len(samples) / rate
        if self._queued > LONGEST_QUEUE:
            self._drop(self._queued - LONGEST_QUEUE)
            warnings.warn(_OVERFLOW, AudioWarning, stacklevel=3)

    def clear(self) -> None:
        self._queue.clear()
        self._queued = 0

    def skip(self, seconds: Seconds) -> None:
        if not self.paused:
            self._drop(seconds)

    def take(self, count: int, rate: int) -> NDArray[np.float32]:
        """The next `count` samples at `rate`, in [-1, 1]."""
        while (lacking := count - len(self._ready)) > 0:
            if self._queue and not self.paused:
                own_rate, samples = self._pop(lacking / rate)
            else:
                own_rate = self._rates[0] or rate
                samples = np.zeros(math.ceil(lacking * own_rate / rate), np.float32)
            self._ready = np.concatenate((self._ready, self._resampled(samples, own_rate, rate)))
        out, self._ready = self._ready[:count], self._ready[count:]
        return out

    def _drop(self, seconds: Seconds) -> None:
        while self._queue and seconds > 0:
            rate, samples = self._pop(seconds)
            seconds -= len(samples) / rate

    def _pop(self, most: Seconds) -> tuple[int, NDArray[np.float32]]:
        rate, samples = self._queue.popleft()
        if len(samples) > (count := max(math.ceil(most * rate - 1e-6), 1)):
            self._queue.appendleft((rate, samples[count:]))
        self._queued -= len(samples[:count]) / rate
        return rate, samples[:count]

    def _resampled(self, samples: NDArray[np.float32], rate: int, wanted: int) -> NDArray[np.float32]:
        if (rate, wanted) != self._rates:
            from evenvoice.engine.spectrum.resample import Resampler  # A plugin must not wait for Numba to load.

            self._rates, self._resampler = (rate, wanted), Resampler(rate, wanted) if rate != wanted else None
        return self._resampler.push(samples) if self._resampler else samples


def takes_playback(layout: str | None) -> bool:
    return layout is not None and layout.endswith("R") and layout.count("R") == 1
