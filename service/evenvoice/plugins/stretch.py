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
    """Gains for `count` samples from number `start` on: 0 before sample 0, and 1 a fade later."""
    return np.clip(np.arange(start + 1, start + count + 1) / (FADE * rate), 0, 1)[:, None]


class Stretch:
    """With no layout each channel has a filter of its own. With one, a single filter's output goes to every channel."""

    def __init__(
        self, config: Config, rate: int, channels: int, states: list[dict[str, Any] | None], enabled: bool
    ) -> None:
        from evenvoice.engine.stream.realignment import Realigner  # These import Numba, which is loaded by now.
        from evenvoice.engine.stream.steady import Steady

        self.filters = [Steady(replace(config, sample_rate=rate), state) for state in states]
        self.config, self.rate, self.channels = config, rate, channels
        cancellers = [each.echo for each in self.filters if each.echo]
        self._realigner = Realigner(cancellers, rate) if cancellers else None
        self._bypass: Block = np.zeros((self.delay, self.channels))  # The input, made as late as the filters' output.
        self._share = float(enabled)  # Of the filters' output in the mix.

    @property
    def delay(self) -> int:
        return self.filters[0].delay

    def push(self, block: Block, loudspeaker: Loudspeaker | None, enabled: bool) -> Block:
        filtered, width = np.empty_like(block), self.channels // len(self.filters)
        scaled = np.multiply(block, FULL_SCALE, dtype=np.float32)
        played = loudspeaker.take(len(block), self.rate) if loudspeaker else []
        for n, each in enumerate(self.filters):
            columns = slice(n * width, (n + 1) * width)
            heard = np.column_stack([scaled[:, columns], *played]) if self.config.layout else scaled[:, n].copy()
            filtered[:, columns] = each.push(heard)[:, None]
        late = np.concatenate((self._bypass, block))
        bypassed, self._bypass = late[: len(block)], late[len(block) :]
        if self._realigner:
            self._realigner.note(self.filters[0].frames)
            self._shift(self._realigner.realign(loudspeaker.queues if loudspeaker else []))
        if self._share == enabled:  # No fade is under way.
            return filtered if enabled else bypassed
        share = np.clip(self._share + (1 if enabled else -1) * ramp(0, len(block), self.rate), 0, 1)
        self._share = share[-1, 0]
        return share * filtered + (1 - share) * bypassed

    def flush(self) -> Block:
        filtered = np.stack([each.flush() for each in self.filters], axis=1)
        return self._share * filtered + (1 - self._share) * self._bypass

    def _shift(self, samples: int) -> None:
        for each in self.filters:
            each.shift(samples)
        self._bypass = np.pad(self._bypass, ((0, samples), (0, 0))) if samples > 0 else self._bypass[-samples:]
