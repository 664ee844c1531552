"""A room's impulse response, as it was measured."""

import numpy as np

from evenvoice.errors import AudioError
from evenvoice.io.audio.blocks import Block
from evenvoice.presets import Seconds

_ONSET_SHARE = 0.3  # The direct sound is the first to reach this share of the peak. A reflection can be stronger.
_RISE: Seconds = 0.001  # This much is kept before the onset.
_MAX_LATE_SHARE = 0.1  # A response's second half may hold this share of its energy.
_MIN_CHECKED: Seconds = 0.25  # A shorter response need not decay.


def from_direct_sound(response: Block, rate: int) -> Block:
    """Drop the silence before the direct sound, so that speech keeps its timing."""
    magnitude = np.abs(response)
    if not magnitude.any():
        raise AudioError("The room's response is silent. Give a measured impulse response.")
    onset = int(np.argmax(magnitude >= _ONSET_SHARE * magnitude.max()))
    response = response[max(onset - round(_RISE * rate), 0) :]
    energy = np.square(response)
    if len(energy) > _MIN_CHECKED * rate and energy[len(energy) // 2 :].sum() > _MAX_LATE_SHARE * energy.sum():
        raise AudioError("This does not die away as a room's impulse response does. Give one, and not a recording.")
    return response
