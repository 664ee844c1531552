"""Bring several channels down to one without losing the speech."""

from collections.abc import Generator

import numpy as np
from numpy.typing import NDArray

from evenvoice.engine.samples import check_floats
from evenvoice.errors import AudioError

MOST_CHANNELS = 64
_WEAK = 0.003
"""A channel with less than this share of the strongest one's power (-25 dB) must show that it carries speech."""
_LIVELY, _AUDIBLE = 30.0, 1e-8
"""It does, if its loudest moment is 15 dB over its quietest, and over -80 dBFS. Hiss and hum are steadier."""
_INVERTED = -0.3
"""A channel that correlates with the first live one by less than this is wired the other way round."""
_MOMENT = 0.02
"""Seconds. It is also the time between the updates of a live mix."""

Block = NDArray[np.float32]
Decoded = Generator[tuple[int, Block], None, bool]
"""Yields the rate and (samples, channels) blocks, and returns whether the file was whole."""


class Survey:
    """What has been heard on each channel."""

    def __init__(self, rate: int, channels: int) -> None:
        self.moment = round(_MOMENT * rate)
        self._covariances = np.zeros((channels, channels))
        self._loudest, self._quietest = np.zeros(channels), np.full(channels, np.inf)

    def add(self, block: Block) -> None:
        check_floats(block)
        centred = block - block.sum(axis=0, dtype=np.float64) / max(len(block), 1)
        self._covariances += centred.T @ centred
        if moments := len(block) // self.moment:
            powers = centred[: moments * self.moment].reshape(moments, self.moment, -1).var(axis=1)
            self._loudest = np.maximum(self._loudest, powers.max(axis=0))
            self._quietest = np.minimum(self._quietest, powers.min(axis=0))

    def weights(self) -> Block:
        """The mean of the live channels, with inverted ones turned back. A plain mean can halve or cancel speech."""
        power = np.diag(self._covariances)
        live = (power >= _WEAK * power.max()) | (self._loudest > np.maximum(_LIVELY * self._quietest, _AUDIBLE))
        first = int(live.argmax())
        signs = np.where(self._covariances[first] < _INVERTED * np.sqrt(power[first] * power), -1, 1)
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
        self._survey = Survey(rate, channels)
        self._block = self._survey.moment
        self._held = np.empty((0, channels), np.float32)

    def push(self, samples: Block, last: bool = False) -> Block:
        if self._named is not None:
            return mix(samples, self._named)
        samples = np.concatenate([self._held, samples])
        ready = len(samples) if last else len(samples) // self._block * self._block
        out, self._held = np.empty(ready, np.float32), samples[ready:]
        for start in range(0, ready, self._block):
            block = samples[start : start + self._block]
            self._survey.add(block)
            out[start : start + self._block] = mix(block, self._survey.weights())
        return out
