"""Choose the band gains that the outputs apply. The neural target's mask takes the place of all but the warp's."""

import math

from evenvoice.config import Config, why_unwarped
from evenvoice.engine.compiled.jit import inline, kernel
from evenvoice.engine.compiled.maths import clip
from evenvoice.engine.compiled.records import Floats, Record, integers, layout
from evenvoice.engine.compiled.simd import Vector, load, store, total
from evenvoice.engine.estimate import Estimate
from evenvoice.engine.units import from_db

MAX_EQUALIZATION = from_db(8.7)  # The most that a band's mean is moved towards the usual spectrum.
_MAX_GAIN = from_db(26.06)  # The most that the noise's and the warp's gains may add to a band together.
_ENOUGH_SNR_DB = 47.0  # A signal need not be cleaner: a recognizer's own front end expects some background.
_FLOOR_RANGE = (from_db(-30.4), from_db(-13.03))  # Bounds on the gain floor, which aims for `_ENOUGH_SNR_DB`.
# Speech is turned down to this level, about -33 dBFS. That leaves room for a warp's gains, and a recognizer whose own
# mean starts from a default errs less at first.
_WANTED_LEVEL = from_db(-13.46)  # Relative to the usual spectrum's level.
_MAX_ATTENUATION = from_db(17.8)  # The most that speech is turned down to reach `_WANTED_LEVEL`.

CHOICE = layout(classic=integers(), normalizes_level=integers(), equalized=integers())


def prepare(choice: Record, config: Config) -> None:
    choice.classic = config.target == "classic"
    choice.equalized = why_unwarped(config) is None
    # For the scale cepstrum, `cmn` means only the mean of its own coefficients.
    choice.normalizes_level = config.cmn and config.noise == "vts" and config.features != "scale-cepstrum"


@kernel
def gain_floor(snr_db: float) -> float:
    """The lowest gain that a band may get, in log power."""
    floor = (snr_db - _ENOUGH_SNR_DB) * math.log(10) / 10
    return min(max(floor, _FLOOR_RANGE[0]), _FLOOR_RANGE[1])


@inline
def limited(gain: Vector, estimate: Estimate) -> Vector:
    """`gain`, held within the range that suits a filter on the signal itself."""
    return clip(gain, gain_floor(estimate.snr_db), _MAX_GAIN)


@inline
def _towards_usual(choice: Record, estimate: Estimate, usual: Floats, bands: int) -> Vector:
    """The gain that stands in for mean normalization in audio. The level is never turned up."""
    gap = load(usual) - load(estimate.mean)
    level = total(gap) / bands
    down = min(max(level + _WANTED_LEVEL, -_MAX_ATTENUATION), 0.0)
    return down + choice.equalized * clip(gap - level, -MAX_EQUALIZATION, MAX_EQUALIZATION)


@inline
def choose(choice: Record, estimate: Estimate, usual: Floats, bands: int) -> None:
    """Features get `band_gain`, and are then warped. Audio cannot be, so `audio_gain` holds the warp's gain too."""
    if choice.classic:
        store(estimate.band_gain, load(estimate.noise_gain) + load(estimate.restoration_gain))
        level = choice.normalizes_level * _towards_usual(choice, estimate, usual, bands)
        store(estimate.audio_gain, limited(load(estimate.band_gain) + load(estimate.warp_gain), estimate) + level)
    else:
        store(estimate.audio_gain, load(estimate.warp_gain))
