"""Decoded samples, and the choice of their channels."""

from collections.abc import Generator

import numpy as np
from numpy.typing import NDArray

from evenvoice.config import MOST_CHANNELS, check_layout_fits
from evenvoice.errors import AudioError
from evenvoice.io.audio.options import InputOptions

Block = NDArray[np.float32]  # (samples, channels), or (samples,) for one channel.
Decoded = Generator[tuple[int, Block], None, bool]  # Yields (rate, block), and returns whether the file was whole.


def select(block: Block, options: InputOptions) -> Block:
    """The channel that the options name, or the only one, or else all."""
    channels = block.shape[1]
    channel = options.channel
    if channels > MOST_CHANNELS:
        raise AudioError(f"The audio states {channels} channels, and at most {MOST_CHANNELS} are read. Export fewer.")
    check_layout_fits(options.layout, channels)
    if channel is None:
        return block[:, 0] if channels == 1 else block
    if not 0 <= channel < channels:
        raise AudioError(f"There is no channel {channel}: the audio has {channels}, counted from 0. Name one of those.")
    return block[:, channel]
