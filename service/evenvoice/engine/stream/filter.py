"""Audio in fixed blocks, as a voice agent's pipeline wants it."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from evenvoice.config import Config
from evenvoice.engine.estimate import LOOK_AHEAD
from evenvoice.engine.front.front import hold_back
from evenvoice.engine.front.playback import Playback, takes_playback
from evenvoice.engine.front.samples import on_int16_scale, to_int16
from evenvoice.engine.spectrum.resample import Resampler, look_ahead
from evenvoice.engine.stream.frames import Frames
from evenvoice.engine.stream.processor import Processor, checked_config
from evenvoice.errors import AudioError, ConfigError
from evenvoice.presets import FULL_SCALE, PRESETS, Seconds

_BURST_GAP: Seconds = 0.3  # Audio that is handed over after so long a pause may be a new turn's.


class Filter:
    """Called with a block of samples, returns a normalized block of the same length, rate and dtype.

    The output is the processor's audio, brought back to `config.sample_rate` and late by exactly
    `delay` samples, however the input is cut. It holds nothing above half the preset's rate.
    """

    def __init__(self, config: Config | None = None, state: dict[str, Any] | None = None) -> None:
        config = checked_config(config)
        preset, rate = PRESETS[config.preset], config.sample_rate or config.output_rate
        self._processor = Processor(replace(config, audio=True, deltas=0), state)
        self._delay = preset.window + LOOK_AHEAD * preset.hop  # The first sample waits longest: for the first frame.
        self._delay += hold_back(config)
        self._back = None
        if rate != preset.rate:
            self._back = Resampler(preset.rate, rate)
            there = self._delay + look_ahead(preset.rate, rate)
            self._delay = math.ceil(there * rate / preset.rate) + look_ahead(rate, preset.rate)
        self._ready, self._dtype = np.zeros(self._delay, np.float32), np.dtype(np.float32)
        self._frames = self._processor.push(self._ready[:0])
        self._layout, self._rate, self._playback = config.layout or "", rate, Playback()
        self._since_played: int | None = None  # Samples, once `played` has been called.

    @property
    def delay(self) -> int:
        """In samples at the input's rate. It is under 80 ms, and a layout adds up to 48 ms."""
        return self._delay

    @property
    def frames(self) -> Frames:
        """The frames that the latest block or flush completed. Their `speech` and `dropped` say who was heard."""
        return self._frames

    def __call__(self, block: ArrayLike) -> NDArray[Any]:
        """`block` is int16, or floats in [-1, 1], of any length. It is mono, or with a layout (samples, channels)."""
        self._frames, like = self._processor.push(self._with_reference(block)), np.asarray(block)
        self._dtype = like.dtype
        return self._give(len(like), False) if self._layout else self._give(like.size, False).reshape(like.shape)

    def played(self, samples: ArrayLike, sample_rate: int) -> None:
        """Take mono audio that has just been handed to the loudspeaker, at any rate and however far ahead.

        The layout must end in its only R, and blocks then come without that column.
        """
        if not takes_playback(self._layout):
            raise ConfigError(
                f'played needs a layout that ends in its only R, such as "MR", not {self._layout or None!r}.'
            )
        if (self._since_played or 0) > _BURST_GAP * self._rate and self._processor._front.echo_is_lost:
            self._playback.clear()  # The last turn was cut short, and nobody said so.
        self._playback.add(samples, sample_rate)
        self._since_played = 0

    def interrupted(self) -> None:
        """Say that the loudspeaker has dropped whatever it had not yet played."""
        self._playback.clear()

    def flush(self) -> NDArray[Any]:
        """End the stream, and return the `delay` samples that are still owed. What was learned is kept."""
        self._frames = self._processor.flush()
        tail = self._give(self._delay, True)
        self._ready = np.zeros(self._delay, np.float32)
        return tail

    def state(self) -> dict[str, Any]:
        """As `Processor.state`."""
        return self._processor.state()

    def forget(self) -> None:
        """As `Processor.forget`."""
        self._processor.forget()

    def _with_reference(self, block: ArrayLike) -> ArrayLike:
        if not takes_playback(self._layout):
            return block
        shape = np.shape(block)
        if (shape[1:] or (1,)) != (len(self._layout) - 1,):
            if self._since_played is not None and shape[1:] == (len(self._layout),):
                raise AudioError(
                    "The reference comes from played, so blocks must not hold it too. Leave their last column out."
                )
            return block
        heard = on_int16_scale(block, self._layout[:-1]) / np.float32(FULL_SCALE)
        if self._since_played is not None:
            self._since_played += len(heard)
        return np.column_stack((heard, self._playback.take(len(heard), self._rate)))

    def _give(self, count: int, last: bool) -> NDArray[Any]:
        audio = self._frames.audio
        if self._back:
            audio = self._back.push(audio, last).clip(-1, 1)
        ready = np.concatenate((self._ready, audio))
        if last:  # Rounding to the preset's rate and back can cost a few samples.
            ready = np.pad(ready, (0, count))
        out, self._ready = ready[:count], ready[count:].copy()
        return (to_int16(out) if self._dtype.kind == "i" else out).astype(self._dtype, copy=False)
