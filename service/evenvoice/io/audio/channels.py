"""Bring several channels down to one without losing the speech."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from evenvoice.engine.samples import check_floats
from evenvoice.errors import AudioError

MOST_CHANNELS = 64
_DEAD = 0.003
"""A channel with less than this share of the strongest one's power (-25 dB) has no microphone on it."""
_INVERTED = -0.3
"""A channel that correlates with the first live one by less than this is wired the other way round."""
_BLOCK = 0.02
"""Seconds between the updates of a live mix."""

Block = NDArray[np.float32]


def covariance(block: Block) -> Any:
    """(channels, channels) sums of products of a (samples, channels) block, blind to a DC offset."""
    check_floats(block)
    centred = block - block.sum(axis=0, dtype=np.float64) / max(len(block), 1)
    return np.asarray(centred.T @ centred)


def mixing_weights(covariances: Any) -> Block:
    """The mean of the live channels, with inverted ones turned back. A plain mean would halve or cancel the speech."""
    power = np.diag(covariances)
    live = power >= _DEAD * power.max()
    first = int(live.argmax())
    signs = np.where(covariances[first] < _INVERTED * np.sqrt(power[first] * power), -1, 1)
    return np.asarray(signs * live / live.sum(), np.float32)


def named_weights(channels: int, channel: int | None) -> Block | None:
    """The weights that pick `channel`, counted from 0, or the only one. None if the channels are to be mixed."""
    if channels > MOST_CHANNELS:
        raise AudioError(f"The audio states {channels} channels, and at most {MOST_CHANNELS} are read. Export fewer.")
    if channel is None:
        return np.ones(1, np.float32) if channels == 1 else None
    if not 0 <= channel < channels:
        raise AudioError(f"There is no channel {channel}: the audio has {channels}, counted from 0. Name one of those.")
    return np.eye(channels, dtype=np.float32)[channel]


def mix(block: Block, weights: Block) -> Block:
    return block[:, 0] if len(weights) == 1 else block @ weights


class LiveMixer:
    """Mixes a stream by what it has heard so far, in fixed blocks so that the cutting of the input does not matter."""

    def __init__(self, rate: int, channels: int, channel: int | None) -> None:
        self._named = named_weights(channels, channel)
        self._block = round(_BLOCK * rate)
        self._heard = np.zeros((channels, channels))
        self._held = np.empty((0, channels), np.float32)

    def push(self, samples: Block, last: bool = False) -> Block:
        if self._named is not None:
            return mix(samples, self._named)
        samples = np.concatenate([self._held, samples])
        ready = len(samples) if last else len(samples) // self._block * self._block
        out, self._held = np.empty(ready, np.float32), samples[ready:]
        for start in range(0, ready, self._block):
            block = samples[start : start + self._block]
            self._heard += covariance(block)
            out[start : start + self._block] = mix(block, mixing_weights(self._heard))
        return out
