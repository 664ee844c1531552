"""A room's impulse response, as it was measured."""

import numpy as np

from evenvoice.errors import AudioError
from evenvoice.io.audio.channels import Block
from evenvoice.presets import Seconds

_ONSET = 0.3
"""The direct sound is the first to reach this share of the peak. An echo can be stronger."""
_RISE: Seconds = 0.001
_DECAY = 0.1
"""The most of a response's energy that may lie in its second half."""


def from_direct_sound(response: Block, rate: int) -> Block:
    """Without the silence in front, so that speech keeps its timing."""
    size = np.abs(response)
    if not size.any():
        raise AudioError("The room's response is silent. Give a measured impulse response.")
    response = response[max(int(np.argmax(size >= _ONSET * size.max())) - round(_RISE * rate), 0) :]
    if (
        len(response) > rate / 4
        and np.square(response[len(response) // 2 :]).sum() > _DECAY * np.square(response).sum()
    ):
        raise AudioError("This does not die away as a room's impulse response does. Give one, and not a recording.")
    return response
