"""What a user can see of the echo canceller: the echo's delay, and the echo return loss enhancement (ERLE)."""

import math

from evenvoice.engine.compiled.jit import inline, kernel
from evenvoice.engine.compiled.records import record
from evenvoice.engine.compiled.simd import load, total
from evenvoice.engine.front.alignment import Alignment
from evenvoice.engine.front.frame import Frame
from evenvoice.engine.front.spectra import RATE, Spectrum

_FORGETTING_FACTOR = 0.985  # Of the powers, for each hop that may hold an echo: a memory of 1 s.
_POWER_FLOOR = 1e4  # Added to each frame's power, to bound the ERLE. It is about that of int16's rounding.


@record
class Meter:
    """Running sums of the first microphone's power, before and after the echo is removed."""

    before: float
    after: float


@inline
def _power(spectrum: Spectrum) -> float:
    return float(total(load(spectrum.real) * load(spectrum.real) + load(spectrum.imag) * load(spectrum.imag)))


@kernel
def read(meter: Meter, aligned: Alignment, may_hold_echo: bool, frame: Frame) -> None:
    """Set the frame's readings. The ERLE holds while the far end is silent, and both are 0 while no echo is found."""
    if may_hold_echo:
        meter.before = _FORGETTING_FACTOR * meter.before + _power(frame.heard) + _POWER_FLOOR
        meter.after = _FORGETTING_FACTOR * meter.after + _power(frame.spectra[0]) + _POWER_FLOOR
    if not aligned.found:
        meter.before = meter.after = _POWER_FLOOR
    frame.echo_delay = aligned.delay / RATE if aligned.found else 0.0
    frame.erle_db = 10 * math.log10((meter.before + 1) / (meter.after + 1))  # Both sums start at 0.
