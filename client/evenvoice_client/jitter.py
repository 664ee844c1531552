"""Carry audio from one device's clock to another's, with no more delay than its uneven arrival needs."""

import math
import threading

import numpy as np
from numpy.typing import NDArray

_SPARE = 0.012  # Seconds still held at a window's emptiest moment: over one read, which drift can take away at once.
_WINDOW = 0.5  # Seconds.
_MOST_TRIMMED = 5e-4  # Of the time. It outruns any clock's drift, and keeps for a while what a late arrival has added.
_PAUSE = 0.03  # Of the recent peak. Audio under this, or 30 dB down, can be skipped with no word lost.
_PEAK_DECAY = 0.9  # In a window.


class JitterBuffer:
    """One thread writes, and another reads. A read that finds too little gets silence, and so the buffer grows.

    With `stretch`, a read takes one sample more or fewer where that makes up for the clocks' drift, and needless delay
    is skipped in a pause. An echo canceller would take either for a changing path, so its reference has neither.
    """

    def __init__(self, rate: float, *, stretch: bool, most_late: float) -> None:
        """If a whole window is over `most_late` seconds later than it need be, that much is skipped even so."""
        self._rate = rate
        self._stretch = stretch
        self._most_late = most_late
        self._held = np.empty(0, np.float32)
        self._lock = threading.Lock()
        self._least_left = math.inf  # Samples, after any read in this window.
        self._read_in_window = 0
        self._to_trim = 0  # Samples. If it is negative, they are to be added.
        self._is_starved = True
        self._peak = 0.0
        self.skipped = 0.0
        """Seconds, in all."""

    def __len__(self) -> int:
        return len(self._held)

    def write(self, samples: NDArray[np.float32]) -> None:
        with self._lock:
            self._held = np.concatenate((self._held, samples))

    def read(self, count: int) -> NDArray[np.float32]:
        with self._lock:
            self._follow(count)
            trimmed = int(np.sign(self._to_trim)) if self._stretch else 0
            taken = count + trimmed
            spare = _SPARE * self._rate if self._is_starved else 0
            self._is_starved = len(self._held) <= taken + spare
            if self._is_starved:
                return np.zeros(count, np.float32)
            out = np.interp(np.arange(count) * (taken / count), np.arange(taken + 1), self._held[: taken + 1])
            self._held = self._held[taken:]
            self._to_trim -= trimmed
            self._peak = max(self._peak, np.abs(out).max())
            return out.astype(np.float32)

    def _follow(self, count: int) -> None:
        self._least_left = min(self._least_left, len(self._held) - count)
        self._read_in_window += count
        if self._read_in_window < _WINDOW * self._rate:
            return
        excess = round(self._least_left - _SPARE * self._rate)
        if excess > self._most_late * self._rate or self._begins_with_pause(excess):
            self.skipped += excess / self._rate
            self._held = self._held[excess:]
            excess = 0
        self._to_trim = min(excess, math.ceil(_MOST_TRIMMED * self._read_in_window))
        self._least_left = math.inf
        self._read_in_window = 0
        self._peak *= _PEAK_DECAY

    def _begins_with_pause(self, excess: int) -> bool:
        is_worth_it = self._stretch and excess > _SPARE * self._rate
        return is_worth_it and np.abs(self._held[:excess]).max() <= _PAUSE * self._peak
