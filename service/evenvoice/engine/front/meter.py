"""What a user can see of the echo canceller: the echo's delay, and the echo return loss enhancement (ERLE)."""

import math

import numpy as np

from evenvoice.engine.compiled.jit import inline, kernel
from evenvoice.engine.compiled.records import Floats, record
from evenvoice.engine.compiled.simd import load, total
from evenvoice.engine.front.spectra import HOP, RATE, Spectrum

DELAY, ERLE, READINGS = range(3)  # The rows of the readings: in seconds, and in dB.
_KEPT = 0.985  # Of the powers, in a hop in which an echo is due: a memory of 1 s.
_LEAST_POWER = 1e4  # Of a frame: that of int16's rounding. An output that is quieter counts as this.


@record
class Meter:
    heard: float  # Running powers, before and after the echo is removed.
    left: float


@inline
def _power(spectrum: Spectrum) -> float:
    return float(total(load(spectrum.real) * load(spectrum.real) + load(spectrum.imag) * load(spectrum.imag)))


@kernel
def read(boxed_meter: Floats, inputs: Floats, heard: Floats, left: Floats, readings: Floats) -> None:
    """From the first microphone's spectra, and the suppressor's `inputs`. ERLE holds while nothing is played."""
    meter = boxed_meter[0]
    for frame, each in enumerate(inputs):
        if each.active:
            meter.heard = _KEPT * meter.heard + _power(heard[frame, 0]) + _LEAST_POWER
            meter.left = _KEPT * meter.left + _power(left[frame, 0]) + _LEAST_POWER
        if not each.found:
            meter.heard = meter.left = _LEAST_POWER
        readings[DELAY, frame] = each.found * each.delay / RATE
        readings[ERLE, frame] = 10 * math.log10((meter.heard + 1) / (meter.left + 1))


class Log:
    """Holds the front's readings until the processor's frames for the same moments come out."""

    def __init__(self, frame_shift: int) -> None:
        """`frame_shift` is in samples at the front's rate."""
        self._shift = frame_shift
        self._held = np.zeros((READINGS, 1), np.float32)  # A column for each hop, and always at least one.
        self._next = HOP  # The next frame's start, in samples from the first of those hops.

    def add(self, readings: Floats) -> None:
        self._held = np.concatenate((self._held, readings), axis=1)

    def begin(self, skipped: int) -> None:
        """The next frame begins `skipped` samples into the hops that are yet to be added."""
        self._held, self._next = self._held[:, -1:], HOP + skipped

    def take(self, frames: int) -> Floats:
        end = self._next + frames * self._shift
        readings = self._held.take(np.arange(self._next, end, self._shift) // HOP, axis=1, mode="clip")
        used = min(end // HOP, self._held.shape[1] - 1)
        self._held, self._next = self._held[:, used:], end - used * HOP
        return readings
