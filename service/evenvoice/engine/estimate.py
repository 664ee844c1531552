"""What is known of one frame. The pipeline makes it once, and every output reads it."""

import numpy as np

from evenvoice.engine.compiled.jit import inline
from evenvoice.engine.compiled.records import BANDS, Record, floats, integers, layout
from evenvoice.engine.compiled.simd import Vector, load
from evenvoice.engine.spectrum import framing
from evenvoice.engine.spectrum.fft import BINS
from evenvoice.engine.spectrum.fine_bands import FINE_BANDS

LOOK_AHEAD = 4  # Frames. It is the processor's delay of 40 ms, which with resampling stays under 50.
RING = LOOK_AHEAD + 1  # Frames that are held at once.

ESTIMATE = layout(
    # The frame as it came.
    power=floats(BINS),
    log_mel=floats(BANDS),
    start=np.dtype(np.int64),  # Its first sample's place in the utterance.
    periodicity=floats(),
    period=floats(),  # Of the pitch, in hops.
    silent=integers(),
    # The noise and the room.
    noise=floats(BANDS),
    room=floats(),  # The strength of the late reverberation, over all bands.
    room_frames=floats(),  # How many frames that strength rests on.
    # The gains.
    gain=floats(BANDS),  # The log gains that take out the noise and the reverberation.
    tuned_gain=floats(BANDS),  # VTS's, to which the band-gain network's correction is then added, whatever the method.
    fine_gain=floats(FINE_BANDS),  # In amplitude: the focus times the mask. Unset if neither runs.
    focus_gain=floats(BANDS),  # The change that the focus network's mask makes to the log energies.
    # The frame as it would have been with no noise, from the reference speaker.
    clean=floats(BANDS),
    mean=floats(BANDS),  # Of this speaker's clean speech.
    warped=floats(BANDS),  # Of `clean` less `mean`.
    warp=np.dtype(np.float64),
    # The speech.
    speech=floats(),  # Speech presence, smoothed: the probability that someone is talking.
    frame_speech=floats(),  # Speech presence in this very frame. It is 0 between words, and whenever `speech` is low.
    dropped=floats(),  # What the focus has taken from `speech`.
    snr_db=floats(),
    speech_frames=floats(),  # How many frames that SNR rests on.
)
# A ring of the frames that wait for the networks to see what follows them. `waiting` more follow the oldest.
QUEUE = layout(frames=np.dtype((ESTIMATE, RING)), window=framing.WINDOW, oldest=integers(), waiting=integers())


@inline
def noise_gains(estimate: Record) -> Vector:
    """The change that the removal of noise makes to each band, in nepers."""
    return load(estimate.clean) - load(estimate.log_mel) - load(estimate.focus_gain)


@inline
def warp_gains(estimate: Record) -> Vector:
    """The change that the warp makes to each band, in nepers."""
    return load(estimate.warped) - (load(estimate.clean) - load(estimate.mean))
