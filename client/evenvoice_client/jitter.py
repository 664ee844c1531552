"""Carry audio from one device's clock to another's, with no more delay than its uneven arrival needs."""

import math
import threading

import numpy as np
from numpy.typing import NDArray

_SPARE = 0.02  # Seconds that should still be held at the emptiest moment of a window.
_WINDOW = 0.5  # Seconds.
_MOST_EXCESS = 0.03  # Seconds over that. More is skipped at once.


class JitterBuffer:
    """One thread writes, and another reads. A read that finds too little gets silence.

    With `stretch`, a read takes one sample more or fewer where that makes up for the clocks' drift. An echo canceller
    would take this for a changing path, so its reference is only skipped or paused, once in some minutes.
    """

    def __init__(self, rate: float, *, stretch: bool, skip: bool = True) -> None:
        self._rate, self._stretch, self._skip = rate, stretch, skip
        self._held, self._lock = np.empty(0, np.float32), threading.Lock()
        self._least, self._since, self._excess = math.inf, 0, 0  # Samples.
        self._starved = True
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
            taken = count + int(np.sign(self._excess)) * self._stretch
            self._starved = len(self._held) <= taken + _SPARE * self._rate * self._starved
            if self._starved:
                return np.zeros(count, np.float32)
            out = np.interp(np.arange(count) * (taken / count), np.arange(taken + 1), self._held[: taken + 1])
            self._held, self._excess = self._held[taken:], self._excess - (taken - count)
            return out.astype(np.float32)

    def _follow(self, count: int) -> None:
        self._least, self._since = min(self._least, len(self._held) - count), self._since + count
        if self._since >= _WINDOW * self._rate:
            self._excess, self._least, self._since = round(self._least - _SPARE * self._rate), math.inf, 0
            if self._skip and self._excess > _MOST_EXCESS * self._rate:
                self.skipped += self._excess / self._rate
                self._held, self._excess = self._held[self._excess :], 0
