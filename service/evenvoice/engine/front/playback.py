"""Hold what a loudspeaker has been handed, and give it out at the microphone's pace."""

import math
import threading
import warnings
from collections import deque
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike, NDArray

from evenvoice.config import checked_rate
from evenvoice.engine.front.samples import on_int16_scale
from evenvoice.errors import AudioError, AudioWarning
from evenvoice.presets import Seconds

if TYPE_CHECKING:
    from evenvoice.engine.spectrum.resample import Resampler

LONGEST_QUEUE: Seconds = 300  # Longer than an agent's reply. At 48 kHz it takes 58 MB.
_OVERFLOW = (
    f"The played audio is over {LONGEST_QUEUE} s ahead of the microphone, so the oldest was dropped, and its echo "
    "cannot be cancelled. Hand it over as it is played, or call interrupted() when the microphone has been off."
)


class Playback:
    """A queue like the loudspeaker's own. While it is empty or `paused`, the loudspeaker is taken to be silent.

    One thread takes from it, and any may add to it or clear it.
    """

    def __init__(self) -> None:
        self.paused = False
        self.queued: Seconds = 0
        self._queue: deque[tuple[int, NDArray[np.float32]]] = deque()
        self._lock = threading.Lock()
        self._ready = np.empty(0, np.float32)
        self._rates = (0, 0)
        self._resampler: Resampler | None = None

    def add(self, samples: ArrayLike, rate: int) -> None:
        """A full queue loses its oldest audio, which has most likely been played with no microphone running."""
        rate, samples = checked_rate(rate), on_int16_scale(samples)
        if samples.size not in samples.shape:
            raise AudioError(f"What is played must be one channel, but has shape {samples.shape}. Pass their mean.")
        samples = samples.ravel()
        with self._lock:
            if len(samples):
                self._queue.append((rate, samples))
                self.queued += len(samples) / rate
            excess = self.queued - LONGEST_QUEUE
            self._drop(excess)
        if excess > 0:
            warnings.warn(_OVERFLOW, AudioWarning, stacklevel=3)

    def clear(self, keep: Seconds = 0) -> None:
        """Drop all but the seconds that are next."""
        with self._lock:
            kept = self._drop(keep)
            self._queue = deque(kept)
            self.queued = sum(len(samples) / rate for rate, samples in kept)

    def skip(self, seconds: Seconds) -> None:
        if not self.paused:
            with self._lock:
                self._drop(seconds)

    def take(self, count: int, rate: int) -> NDArray[np.float32]:
        """The next `count` samples at `rate`, on the int16 scale."""
        while (lacking := count - len(self._ready)) > 0:
            with self._lock:
                piece = self._pop(lacking / rate) if self._queue and not self.paused else None
            if piece is None:
                own_rate = self._rates[0] or rate
                piece = own_rate, np.zeros(math.ceil(lacking * own_rate / rate), np.float32)
            self._ready = np.concatenate((self._ready, self._resampled(*piece, rate)))
        out, self._ready = self._ready[:count], self._ready[count:]
        return out

    def _drop(self, seconds: Seconds) -> list[tuple[int, NDArray[np.float32]]]:
        dropped = []
        while self._queue and seconds > 0:
            dropped.append(self._pop(seconds))
            rate, samples = dropped[-1]
            seconds -= len(samples) / rate
        return dropped

    def _pop(self, most: Seconds) -> tuple[int, NDArray[np.float32]]:
        rate, samples = self._queue.popleft()
        if len(samples) > (count := max(math.ceil(most * rate - 1e-6), 1)):
            self._queue.appendleft((rate, samples[count:]))
            samples = samples[:count]
        self.queued -= len(samples) / rate
        return rate, samples

    def _resampled(self, rate: int, samples: NDArray[np.float32], wanted: int) -> NDArray[np.float32]:
        if (rate, wanted) != self._rates:
            from evenvoice.engine.spectrum.resample import Resampler  # A plugin must not wait for Numba to load.

            self._rates, self._resampler = (rate, wanted), Resampler(rate, wanted) if rate != wanted else None
        return self._resampler.push(samples) if self._resampler else samples


def takes_playback(layout: str | None) -> bool:
    return layout is not None and layout.endswith("R") and layout.count("R") == 1
