"""Bring channels that have no layout down to one, without losing the speech."""

from collections.abc import Generator

import numpy as np
from numpy.typing import NDArray

from evenvoice.config import MOST_CHANNELS, check_layout_fits
from evenvoice.engine.front.samples import check_floats
from evenvoice.errors import AudioError

# A channel is mixed in if it is strong, or else if its level varies as speech does. Hiss and hum are steadier.
_MIN_POWER_SHARE = 0.003  # Strong: within 25 dB of the strongest channel.
_MIN_DYNAMIC_RANGE = 30.0  # Varying: its loudest window has 15 dB more power than its quietest,
_MIN_PEAK_POWER = 1e-8  # and is above -80 dBFS.
_INVERTED_CORRELATION = -0.3  # With the first live channel. Below this, a channel's polarity is reversed.
_WINDOW_SECONDS = 0.02  # For measuring power. A live mix is also updated this often.

Block = NDArray[np.float32]  # (samples, channels), or (samples,) once mixed.
Decoded = Generator[tuple[int, Block], None, bool]  # Yields (rate, block), and returns whether the file was whole.


class ChannelStatistics:
    """Running statistics of the channels, from which the mixing weights follow."""

    def __init__(self, rate: int, channels: int) -> None:
        self.window = round(_WINDOW_SECONDS * rate)
        self._covariances = np.zeros((channels, channels))
        self._loudest, self._quietest = np.zeros(channels), np.full(channels, np.inf)

    def add(self, block: Block) -> None:
        check_floats(block)
        centred = block - block.sum(axis=0, dtype=np.float64) / max(len(block), 1)
        self._covariances += centred.T @ centred
        if windows := len(block) // self.window:
            powers = centred[: windows * self.window].reshape(windows, self.window, -1).var(axis=1)
            self._loudest = np.maximum(self._loudest, powers.max(axis=0))
            self._quietest = np.minimum(self._quietest, powers.min(axis=0))

    def weights(self) -> Block:
        """The mean of the live channels, with inverted ones turned back. A plain mean can halve or cancel speech."""
        power = np.diag(self._covariances)
        varies = self._loudest > np.maximum(_MIN_DYNAMIC_RANGE * self._quietest, _MIN_PEAK_POWER)
        live = (power >= _MIN_POWER_SHARE * power.max()) | varies
        first = int(live.argmax())
        signs = np.where(self._covariances[first] < _INVERTED_CORRELATION * np.sqrt(power[first] * power), -1, 1)
        return np.asarray(signs * live / live.sum(), np.float32)


def named_weights(channels: int, channel: int | None, layout: str | None) -> Block | None:
    """The weights that pick `channel`, counted from 0, or the only one. None if the channels are to be mixed.

    With a layout there are no weights, since the front wants every channel.
    """
    if channels > MOST_CHANNELS:
        raise AudioError(f"The audio states {channels} channels, and at most {MOST_CHANNELS} are read. Export fewer.")
    if layout:
        check_layout_fits(layout, channels)
        return np.empty(0, np.float32)
    if channel is None:
        return np.ones(1, np.float32) if channels == 1 else None
    if not 0 <= channel < channels:
        raise AudioError(f"There is no channel {channel}: the audio has {channels}, counted from 0. Name one of those.")
    return np.eye(channels, dtype=np.float32)[channel]


def mix(block: Block, weights: Block) -> Block:
    if not len(weights):
        return block
    return block[:, 0] if len(weights) == 1 else block @ weights


class LiveMixer:
    """Mixes a stream by what it has heard so far, in fixed blocks so that the cutting of the input does not matter."""

    def __init__(self, rate: int, channels: int, channel: int | None, layout: str | None) -> None:
        self._named = named_weights(channels, channel, layout)
        self._statistics = ChannelStatistics(rate, channels)
        self._block = self._statistics.window
        self._held = np.empty((0, channels), np.float32)

    def push(self, samples: Block, last: bool = False) -> Block:
        if self._named is not None:
            return mix(samples, self._named)
        check_floats(samples)  # Before any are held, or they would spoil the utterance's end too.
        samples = np.concatenate([self._held, samples])
        ready = len(samples) if last else len(samples) // self._block * self._block
        out, self._held = np.empty(ready, np.float32), samples[ready:]
        for start in range(0, ready, self._block):
            block = samples[start : start + self._block]
            self._statistics.add(block)
            out[start : start + self._block] = mix(block, self._statistics.weights())
        return out
