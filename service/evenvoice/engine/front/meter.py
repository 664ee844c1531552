"""What a user can see of the echo canceller: the echo's delay, and the echo return loss enhancement (ERLE)."""

import math

from evenvoice.engine.compiled.jit import inline, kernel
from evenvoice.engine.compiled.records import record
from evenvoice.engine.compiled.simd import load, total
from evenvoice.engine.front.alignment import Alignment
from evenvoice.engine.front.frame import Frame
from evenvoice.engine.front.spectra import RATE, Spectrum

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
def read(meter: Meter, aligned: Alignment, active: bool, frame: Frame) -> None:
    """Set the frame's readings, from its first microphone. ERLE holds while no echo is due."""
    if active:
        meter.heard = _KEPT * meter.heard + _power(frame.heard) + _LEAST_POWER
        meter.left = _KEPT * meter.left + _power(frame.spectra[0]) + _LEAST_POWER
    if not aligned.found:
        meter.heard = meter.left = _LEAST_POWER
    frame.echo_delay = aligned.found * aligned.delay / RATE
    frame.erle_db = 10 * math.log10((meter.heard + 1) / (meter.left + 1))
