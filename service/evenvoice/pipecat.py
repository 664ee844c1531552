"""evenvoice on a Pipecat transport's input: `TransportParams(audio_in_filter=EvenvoiceFilter())`."""

import inspect
import logging
from typing import Any

from evenvoice.call_filter import CallFilter
from evenvoice.config import checked_rate
from evenvoice.errors import ConfigError, EvenvoiceError

try:
    from pipecat.audio.filters.base_audio_filter import BaseAudioFilter
    from pipecat.frames.frames import AudioRawFrame, FilterControlFrame, FilterEnableFrame
except ImportError as error:
    raise ImportError('evenvoice.pipecat needs Pipecat. Install it with: pip install "evenvoice[pipecat]"') from error

__all__ = ["EvenvoiceFilter"]

_CALLERS_SEARCHED = 5  # Enough to reach the transport through a subclass and a chain of filters.


def _frame_holding(audio: bytes) -> AudioRawFrame | None:
    """Pipecat hands a filter the bytes alone. Their rate and channels are in a frame among the caller's variables."""
    caller = inspect.currentframe()
    for _ in range(_CALLERS_SEARCHED):
        if caller is None or (caller := caller.f_back) is None:
            break
        for value in caller.f_locals.values():
            if isinstance(value, AudioRawFrame) and value.audio is audio:
                return value
    return None


class EvenvoiceFilter(BaseAudioFilter):
    """Keeps the near talker, and removes noise and bystanders. A `FilterEnableFrame` switches it off and on.

    `fields` are those of `Config`, with `target="neural"` and `focus="near"` by default. The rate and channels are
    those of each frame that the transport filters. Bytes from no frame have the rate of `start`, and `channels`.
    """

    def __init__(self, *, channels: int = 1, **fields: Any) -> None:
        if type(channels) is not int or channels < 1:
            raise ConfigError(f"channels cannot be {channels!r}. Give a whole number from 1 up.")
        self._call, self._channels = CallFilter(fields), channels
        self._rate: int | None = None

    async def start(self, sample_rate: int) -> None:
        self._rate = checked_rate(sample_rate)

    async def stop(self) -> None:
        self._call.end()

    async def process_frame(self, frame: FilterControlFrame) -> None:
        if isinstance(frame, FilterEnableFrame):
            self._call.enabled = frame.enable
        else:
            logging.getLogger("evenvoice").warning(
                "EvenvoiceFilter ignores a %s. Give its settings to the constructor.", type(frame).__name__
            )

    async def filter(self, audio: bytes) -> bytes:
        if frame := _frame_holding(audio):
            return self._call(audio, frame.sample_rate, frame.num_channels)
        if self._rate is None:
            raise EvenvoiceError("EvenvoiceFilter does not know the rate. Call start(sample_rate) before filter.")
        return self._call(audio, self._rate, self._channels)
