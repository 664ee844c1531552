"""Turn a processor's bursts of audio into a stream with the input's rate and pace."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from evenvoice.config import Config
from evenvoice.engine.compiled.records import Floats
from evenvoice.engine.estimate import LOOK_AHEAD
from evenvoice.engine.front.front import hold_back
from evenvoice.engine.spectrum.resample import Resampler, look_ahead
from evenvoice.engine.stream.processor import Processor, echo_canceller, flush_quietly, push_quietly
from evenvoice.presets import PRESETS


class Steady:
    """A processor whose audio leaves at the input's rate and pace, `delay` samples late."""

    def __init__(self, config: Config, state: dict[str, Any] | None) -> None:
        preset, rate = PRESETS[config.preset], config.sample_rate or config.output_rate
        self.processor = Processor(replace(config, audio=True, deltas=0), state)
        self.echo = echo_canceller(self.processor)
        self.delay = preset.window + LOOK_AHEAD * preset.hop  # The first sample waits longest: for the first frame.
        self.delay += hold_back(config)
        self._back = None
        if rate != preset.rate:
            self._back = Resampler(preset.rate, rate)
            there = self.delay + look_ahead(preset.rate, rate)
            self.delay = math.ceil(there * rate / preset.rate) + look_ahead(rate, preset.rate)
        self._ready = np.zeros(self.delay, np.float32)
        self.frames = self.processor.push(self._ready[:0])

    def push(self, samples: Floats) -> Floats:
        """Takes checked samples on the int16 scale, and gives as many in [-1, 1]."""
        self.frames = push_quietly(self.processor, samples)
        return self._give(len(samples), False)

    def flush(self) -> Floats:
        self.frames = flush_quietly(self.processor)
        tail = self._give(self.delay, True)
        self._ready = np.zeros(self.delay, np.float32)
        return tail

    def shift(self, samples: int) -> None:
        """Become later, by a gap after the audio that is ready, or sooner, by dropping the start of that."""
        self.delay += samples
        self._ready = np.pad(self._ready, (0, samples)) if samples > 0 else self._ready[-samples:]

    def _give(self, count: int, last: bool) -> Floats:
        audio = self.frames.audio
        if self._back:
            audio = self._back.push(audio, last).clip(-1, 1)
        ready = np.concatenate((self._ready, audio))
        if last:  # Rounding to the preset's rate and back can cost a few samples.
            ready = np.pad(ready, (0, count))
        out, self._ready = ready[:count], ready[count:].copy()
        return out
