"""Filter a part of a call that has one rate and one number of channels."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from evenvoice.config import Config
from evenvoice.plugins.loudspeaker import Loudspeaker
from evenvoice.presets import FULL_SCALE, Seconds

Block = NDArray[np.floating[Any]]
"""Shape (samples, channels), in [-1, 1]."""

FADE: Seconds = 0.01  # Long enough not to click, and shorter than any speech sound.


def ramp(start: int, count: int, rate: int) -> Block:
    """The gains of `count` samples from index `start`, in a linear fade-in that begins at index 0 and lasts `FADE`."""
    return np.clip(np.arange(start + 1, start + count + 1) / (FADE * rate), 0, 1)[:, None]


class Stretch:
    """One filter hears all the channels, and its output goes to each of them."""

    def __init__(self, config: Config, rate: int, channels: int, state: dict[str, Any] | None, enabled: bool) -> None:
        from evenvoice.engine.stream.realignment import Realigner  # These import Numba, which is loaded by now.
        from evenvoice.engine.stream.steady import Steady

        self.filter = Steady(replace(config, sample_rate=rate), state)
        self.config = config
        self.rate = rate
        self.channels = channels
        front = self.filter.front
        self._realigner = Realigner(front) if front and "R" in front.stated else None
        if front and len(front.stated) > channels:
            front.trust_references()
        self._bypass: Block = np.zeros((self.delay, self.channels))  # It delays the input as the filter does.
        self._wet_gain = float(enabled)  # The filtered audio's share in the crossfade with the bypass.

    @property
    def delay(self) -> int:
        return self.filter.delay

    def push(self, block: Block, loudspeaker: Loudspeaker | None, enabled: bool) -> Block:
        heard = np.multiply(block, FULL_SCALE, dtype=np.float32)
        if loudspeaker:
            heard = np.column_stack([heard, *loudspeaker.take(len(block), self.rate)])
        filtered = np.empty_like(block)
        filtered[:] = self.filter.push(heard if heard.shape[1] > 1 else heard.ravel())[:, None]
        delayed = np.concatenate((self._bypass, block))
        bypassed, self._bypass = delayed[: len(block)], delayed[len(block) :]
        if self._realigner:
            self._realigner.note(self.filter.frames)
            self._shift(self._realigner.realign(loudspeaker.queues if loudspeaker else []))
        if self._wet_gain == float(enabled):  # No crossfade is under way.
            return filtered if enabled else bypassed
        direction = 1 if enabled else -1
        wet_gains = np.clip(self._wet_gain + direction * ramp(0, len(block), self.rate), 0, 1)
        self._wet_gain = wet_gains[-1, 0]
        return wet_gains * filtered + (1 - wet_gains) * bypassed

    def flush(self) -> Block:
        filtered = self.filter.flush()[:, None]
        return self._wet_gain * filtered + (1 - self._wet_gain) * self._bypass

    def _shift(self, samples: int) -> None:
        """Change the delay of the filter and of the bypass alike, so that they stay aligned."""
        self.filter.shift(samples)
        self._bypass = np.pad(self._bypass, ((0, samples), (0, 0))) if samples > 0 else self._bypass[-samples:]
