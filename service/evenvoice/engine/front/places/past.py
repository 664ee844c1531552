"""The frames back to the one that is split among the talkers, in rings. A `lag` counts hops before the newest frame."""

from collections.abc import Sequence

import numpy as np

from evenvoice.config import MOST_MICROPHONES
from evenvoice.engine.compiled.jit import inline
from evenvoice.engine.compiled.maths import log
from evenvoice.engine.compiled.records import Floats, Records, field, floats, record, shaped
from evenvoice.engine.compiled.simd import store_row
from evenvoice.engine.front.frame import TALKER_LAG, Frame
from evenvoice.engine.front.hermitian import get, put
from evenvoice.engine.front.spectra import Spectrum, power
from evenvoice.engine.spectrum.fft import BINS

_RING = TALKER_LAG + 1


@record
class Past:
    hop: int = field(np.int64)  # The newest frame's number.
    spectra: Records = field(Spectrum, _RING * MOST_MICROPHONES)  # Shaped (frames, microphones).
    removed: Floats = floats(_RING, BINS)  # The log power that the AEC and WPE took out, or 0 if there is no AEC.
    bin_weights: Floats = floats(_RING, BINS)  # As in a `Fit`. A frame with no mask yet has the latest ones.
    talking: Floats = floats(_RING)  # The probability of speech.
    latest_weights: Floats = floats(BINS)  # The bin weights of the latest frame that has a mask.


@inline
def row_at(past: Past, lag: int) -> int:
    return (past.hop - lag) % _RING


@inline
def spectra_at(past: Past, lag: int, microphones: int) -> Sequence[Spectrum]:
    return shaped(past.spectra, _RING, microphones)[row_at(past, lag)]


@inline
def add_frame(past: Past, frame: Frame) -> None:
    spectra = spectra_at(past, 0, frame.microphones)
    for m in range(frame.microphones):
        put(spectra[m], get(frame.spectra[m]))
    if frame.references:
        before = power(get(frame.heard)) + 1
        after = power(get(frame.spectra[0])) + 1
        store_row(past.removed, row_at(past, 0), log(before / after))
