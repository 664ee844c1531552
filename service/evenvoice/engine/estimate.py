"""What is known of one frame. The pipeline makes it once, on the model's few bands, and every output reads it."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from evenvoice.engine.compiled.jit import inline
from evenvoice.engine.compiled.records import BANDS, Record, floats, integers, layout
from evenvoice.engine.compiled.simd import Vector, load
from evenvoice.engine.spectrum.fft import BINS

POINTS = 128
"""Frequencies at which the refiner and the focus network work."""

ESTIMATE = layout(
    # What was heard.
    power=floats(BINS),
    log_mel=floats(BANDS),
    voicing=floats(),
    period=floats(),
    silent=integers(),
    # What is in the way of the speech.
    noise=floats(BANDS),
    room=floats(),  # The strength of the reverberation, over all bands.
    room_frames=floats(),  # That it rests on.
    gain=floats(BANDS),  # The log gains that would take both out.
    tuned_gain=floats(BANDS),  # Those of the tuned method, whichever is in use.
    fine_gain=floats(POINTS),  # In amplitude: the focus network's mask times the refiner's. Unset if neither runs.
    focus_gain=floats(BANDS),  # The change that the first of those makes to the log energies.
    # What it would have been with no noise, from the reference speaker.
    clean=floats(BANDS),
    mean=floats(BANDS),  # Of this speaker's clean speech.
    warped=floats(BANDS),  # Of `clean` less `mean`.
    warp=np.dtype(np.float64),
    # How things stand.
    talk=floats(),  # The probability that someone is talking.
    voice=floats(),  # How far this frame counts as their voice: 0 in a stop, or if no one may be talking.
    snr_db=floats(),
    speech_frames=floats(),  # That it rests on.
)

Estimates: TypeAlias = NDArray[Any]


@inline
def noise_gains(estimate: Record) -> Vector:
    """The change that the removal of noise makes to each band, in nepers."""
    return load(estimate.clean) - load(estimate.log_mel) - load(estimate.focus_gain)


@inline
def warp_gains(estimate: Record) -> Vector:
    """The change that the warp makes to each band, in nepers."""
    return load(estimate.warped) - (load(estimate.clean) - load(estimate.mean))
