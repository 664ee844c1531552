"""An estimate as a gain on each band, for the outputs that filter the signal itself."""

import math

from evenvoice.engine.compiled.jit import inline, kernel
from evenvoice.engine.compiled.maths import clip
from evenvoice.engine.compiled.records import Record
from evenvoice.engine.compiled.simd import Vector
from evenvoice.engine.estimate import noise_gains, warp_gains

_MAX_GAIN = 6.0  # Nepers, for noise and warp together.
_ENOUGH_SNR_DB = 47.0  # A signal need not be cleaner: a recognizer's own front end expects some background.
_FLOOR_RANGE = (-7.0, -3.0)  # Nepers. The gain floor that reaches that SNR is held within these.


@kernel
def gain_floor(snr_db: float) -> float:
    return min(max((snr_db - _ENOUGH_SNR_DB) * math.log(10) / 10, _FLOOR_RANGE[0]), _FLOOR_RANGE[1])


@inline
def band_gains(estimate: Record) -> Vector:
    """In nepers of power. The warp counts as the change that it makes to each band."""
    return clip(noise_gains(estimate) + warp_gains(estimate), gain_floor(estimate.snr_db), _MAX_GAIN)
