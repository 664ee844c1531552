"""What is known of one frame. The pipeline makes it once, and every output reads it.

Each stage writes a gain of its own, once. A `gain` is a change to each band's energy, in log power. A `mask` is a
factor on each fine band's amplitude. A stage that is not called leaves a gain of 0 and a mask of 1.
"""

from collections.abc import Sequence

import numpy as np

from evenvoice.engine.compiled.jit import inline
from evenvoice.engine.compiled.records import BANDS, Floats, field, floats, record
from evenvoice.engine.compiled.simd import Vector, load
from evenvoice.engine.spectrum import framing
from evenvoice.engine.spectrum.fft import BINS
from evenvoice.engine.spectrum.fine_bands import FINE_BANDS

LOOK_AHEAD = 4  # Frames. It is the processor's delay of 40 ms, which with resampling stays under 50.
RING = LOOK_AHEAD + 1  # Frames that are held at once.


@record
class Estimate:
    # The frame as it came.
    power: Floats = floats(BINS)
    log_mel: Floats = floats(BANDS)
    start: int = field(np.int64)  # Its first sample's place in the utterance.
    periodicity: float  # The normalized autocorrelation at the pitch period.
    period: float  # The pitch period, in hops.
    silent: bool  # Whether the frame is digital silence.
    # The noise and the room.
    noise: Floats = floats(BANDS)
    room: float  # The late reverberation's strength in log power, averaged over the bands.
    room_frames: float  # How many frames that strength was learned from.
    vts_gain: Floats = floats(BANDS)  # Eq. 2, with the forward filter's posteriors.
    tuned_gain: Floats = floats(BANDS)  # `vts_gain` with the band-gain network's correction: the method `vts`.
    baseline_gain: Floats = floats(BANDS)  # By one of the papers' methods, such as `vts0`.
    noise_gain: Floats = floats(BANDS)  # `tuned_gain` or `baseline_gain`, as the config asks.
    # The focus.
    focus_mask: Floats = floats(FINE_BANDS)
    focus_gain: Floats = floats(BANDS)  # What `focus_mask` does to the bands.
    # The speaker.
    mean: Floats = floats(BANDS)  # Of this speaker's `denoised` speech.
    restoration_gain: Floats = floats(BANDS)
    warp: float = field(np.float64)
    warp_gain: Floats = floats(BANDS)
    # The neural target.
    noise_mask: Floats = floats(FINE_BANDS)
    mask_gain: Floats = floats(BANDS)  # What `noise_mask` does to the bands.
    colour: Floats = floats(BANDS)  # The part of `mean` that is the room's, and that the mask takes out.
    # What the outputs apply besides the masks: see `gains.py`.
    band_gain: Floats = floats(BANDS)
    audio_gain: Floats = floats(BANDS)
    # Voice activity (VAD) and the SNR.
    speech: float  # Speech presence, smoothed: the probability that someone is talking.
    frame_speech: float  # Speech presence in this very frame. It is 0 between words, and whenever `speech` is low.
    dropped: float  # What the focus has taken from `speech`.
    snr_db: float
    speech_frames: float  # How many frames of speech `snr_db` was learned from.


@record
class Queue:
    """A ring of the frames that wait for the networks to see what follows them."""

    frames: Sequence[Estimate] = field(Estimate, RING)
    window: framing.Window
    oldest: int
    waiting: int  # Frames in the ring. While the stages work on the oldest, it is no longer counted.
    audio_given: int = field(np.int64)  # Samples of audio that this push has written so far.


@inline
def denoised(estimate: Estimate) -> Vector:
    """The talker's log energies, as they would have been with no noise."""
    return load(estimate.log_mel) + load(estimate.noise_gain) + load(estimate.focus_gain)


@inline
def normalized(estimate: Estimate) -> Vector:
    """What is warped: the restored log energies, less the speaker's mean."""
    return denoised(estimate) + load(estimate.restoration_gain) - load(estimate.mean)


@inline
def clean(estimate: Estimate) -> Vector:
    """The log energies that the outputs' gains leave, before the warp."""
    return load(estimate.log_mel) + load(estimate.band_gain) + load(estimate.focus_gain) + load(estimate.mask_gain)


@inline
def clean_mean(estimate: Estimate) -> Vector:
    return load(estimate.mean) - load(estimate.colour)


@inline
def both_masks(estimate: Estimate) -> Vector:
    return load(estimate.focus_mask) * load(estimate.noise_mask)
