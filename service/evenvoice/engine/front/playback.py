"""Queue the far end's audio as the loudspeaker is handed it, and give it out at the microphone's pace."""

import math
import threading
import warnings
from collections import deque
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from evenvoice.config import checked_rate
from evenvoice.engine.front.samples import on_int16_scale
from evenvoice.errors import AudioError, AudioWarning
from evenvoice.presets import Seconds

if TYPE_CHECKING:
    from evenvoice.engine.spectrum.resample import Resampler

LONGEST_QUEUE: Seconds = 300  # Longer than an agent's reply. At 48 kHz it takes 58 MB.
_ROUNDING = 1e-6  # Of a sample. A time that is only this much over a whole number of samples is not rounded up.
_OVERFLOW = (
    f"The played audio is over {LONGEST_QUEUE} s ahead of the microphone, so the oldest was dropped, and its echo "
    "cannot be cancelled. Hand it over as it is played, or call interrupted() when the microphone has been off."
)


class _Piece(NamedTuple):
    rate: int
    samples: NDArray[np.float32]

    @property
    def seconds(self) -> Seconds:
        return len(self.samples) / self.rate


class Playback:
    """A queue like the loudspeaker's own. While it is empty or `paused`, the loudspeaker is taken to be silent.

    One thread takes from it, and any may add to it or clear it.
    """

    def __init__(self) -> None:
        self.paused = False
        self.queued: Seconds = 0
        self._queue: deque[_Piece] = deque()
        self._lock = threading.Lock()
        self._ready = np.empty(0, np.float32)  # Resampled, and not yet taken.
        self._rates = (0, 0)  # The resampler's input and output rates.
        self._resampler: Resampler | None = None

    def add(self, samples: ArrayLike, rate: int) -> None:
        """A full queue loses its oldest audio, which has most likely been played with no microphone running."""
        rate = checked_rate(rate)
        samples = on_int16_scale(samples)
        is_one_channel = samples.size in samples.shape
        if not is_one_channel:
            raise AudioError(f"What is played must be one channel, but has shape {samples.shape}. Pass their mean.")
        piece = _Piece(rate, samples.ravel())
        with self._lock:
            if samples.size:
                self._queue.append(piece)
                self.queued += piece.seconds
            excess = self.queued - LONGEST_QUEUE
            self._pop_all(excess)
        if excess > 0:
            warnings.warn(_OVERFLOW, AudioWarning, stacklevel=3)

    def clear(self, keep: Seconds = 0) -> None:
        """Drop all but the next `keep` seconds."""
        with self._lock:
            kept = self._pop_all(keep)
            self._queue = deque(kept)
            self.queued = sum(piece.seconds for piece in kept)

    def skip(self, seconds: Seconds) -> None:
        if not self.paused:
            with self._lock:
                self._pop_all(seconds)

    def take(self, count: int, rate: int) -> NDArray[np.float32]:
        """The next `count` samples at `rate`, on the int16 scale."""
        while len(self._ready) < count:
            lacking = count - len(self._ready)
            with self._lock:
                piece = self._pop(lacking / rate) if self._queue and not self.paused else None
            if piece is None:  # The silence comes at the last piece's rate, so that it flushes the resampler.
                own_rate = self._rates[0] or rate
                piece = _Piece(own_rate, np.zeros(math.ceil(lacking * own_rate / rate), np.float32))
            self._ready = np.concatenate((self._ready, self._resampled(piece, rate)))
        out, self._ready = self._ready[:count], self._ready[count:]
        return out

    def _pop_all(self, seconds: Seconds) -> list[_Piece]:
        """Remove the next `seconds` from the queue, and return them."""
        pieces = []
        while self._queue and seconds > 0:
            pieces.append(self._pop(seconds))
            seconds -= pieces[-1].seconds
        return pieces

    def _pop(self, most: Seconds) -> _Piece:
        """Remove the next piece, or its first `most` seconds."""
        piece = self._queue.popleft()
        count = max(math.ceil(most * piece.rate - _ROUNDING), 1)
        if len(piece.samples) > count:
            self._queue.appendleft(_Piece(piece.rate, piece.samples[count:]))
            piece = _Piece(piece.rate, piece.samples[:count])
        self.queued -= piece.seconds
        return piece

    def _resampled(self, piece: _Piece, rate: int) -> NDArray[np.float32]:
        if (piece.rate, rate) != self._rates:
            from evenvoice.engine.spectrum.resample import Resampler  # A plugin must not wait for Numba to load.

            self._rates = (piece.rate, rate)
            self._resampler = Resampler(piece.rate, rate) if piece.rate != rate else None
        return self._resampler.push(piece.samples) if self._resampler else piece.samples


def takes_playback(layout: str | None) -> bool:
    """Whether a `Playback` can stand for the layout's reference: there must be only one, in the last channel."""
    return layout is not None and layout.endswith("R") and layout.count("R") == 1
