"""A room's impulse response, as it was measured."""

import numpy as np

from evenvoice.errors import AudioError
from evenvoice.io.audio.blocks import Block
from evenvoice.presets import Seconds

_ONSET_SHARE = 0.3  # The direct sound is the first to reach this share of the peak. A reflection can be stronger.
_RISE: Seconds = 0.001  # Kept before the onset.
_MAX_LATE_SHARE = 0.1  # Of a response's energy, in its second half.
_MIN_CHECKED: Seconds = 0.25  # A shorter response need not decay.


def from_direct_sound(response: Block, rate: int) -> Block:
    """Drop the silence before the direct sound, so that speech keeps its timing."""
    size = np.abs(response)
    if not size.any():
        raise AudioError("The room's response is silent. Give a measured impulse response.")
    response = response[max(int(np.argmax(size >= _ONSET_SHARE * size.max())) - round(_RISE * rate), 0) :]
    energy = np.square(response)
    if len(energy) > _MIN_CHECKED * rate and energy[len(energy) // 2 :].sum() > _MAX_LATE_SHARE * energy.sum():
        raise AudioError("This does not die away as a room's impulse response does. Give one, and not a recording.")
    return response
