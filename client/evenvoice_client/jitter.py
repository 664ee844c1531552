"""Carry audio from one device's clock to another's, with no more delay than its uneven arrival needs."""

import math
import threading

import numpy as np
from numpy.typing import NDArray

_WINDOW = 0.5  # Seconds of reading over which the buffer's lowest fill is measured.
_SPARE = 0.012  # The lowest fill to aim for, in seconds. It is more than one read, which drift can take away at once.
# At most this share of the samples is trimmed. That outpaces any clock drift, but is slow enough that the delay which a
# late arrival has added stays for a while.
_MOST_TRIMMED = 5e-4
_PAUSE = 0.03  # Audio under this share of the recent peak (30 dB down) can be skipped with no word lost.
_PEAK_DECAY = 0.9  # The peak's forgetting factor, applied once a window.


class JitterBuffer:
    """One thread writes, and another reads. A read that finds too little gets silence, and so the buffer grows.

    With `stretch`, a read takes one sample more or fewer where that makes up for the clocks' drift, and needless delay
    is skipped in a pause. An AEC would take either for a changing echo path, so its reference is not stretched.
    """

    def __init__(self, rate: float, *, stretch: bool, most_late: float) -> None:
        """Needless delay of over `most_late` seconds that lasts a whole window is skipped, even during speech."""
        self._rate = rate
        self._stretch = stretch
        self._most_late = most_late
        self._held = np.empty(0, np.float32)
        self._lock = threading.Lock()
        self._least_left = math.inf  # The fewest samples that a read in this window has left.
        self._read_in_window = 0
        self._to_trim = 0  # Samples. If it is negative, they are to be added.
        self._is_starved = True
        self._peak = 0.0
        self.skipped = 0.0
        """The seconds of audio that have been skipped so far."""

    def __len__(self) -> int:
        return len(self._held)

    def write(self, samples: NDArray[np.float32]) -> None:
        with self._lock:
            self._held = np.concatenate((self._held, samples))

    def read(self, count: int) -> NDArray[np.float32]:
        with self._lock:
            self._adjust_delay(count)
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

    def _adjust_delay(self, count: int) -> None:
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
