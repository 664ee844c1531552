"""Turn a processor's bursts of audio into a stream with the input's rate and pace."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from evenvoice.config import AUTO, UNSTATED, Config, may_have_reference, stated_layout
from evenvoice.engine.compiled.records import Floats
from evenvoice.engine.estimate import LOOK_AHEAD
from evenvoice.engine.front.device import hold_back
from evenvoice.engine.front.front import Front
from evenvoice.engine.front.spectra import RATE
from evenvoice.engine.spectrum.resample import Resampler, look_ahead
from evenvoice.engine.stream.processor import Processor, flush_quietly, front_for, push_quietly
from evenvoice.presets import PRESETS


class Steady:
    """A processor whose audio leaves at the input's rate and pace, `delay` samples late."""

    def __init__(self, config: Config, state: dict[str, Any] | None) -> None:
        self.processor = Processor(replace(config, audio=True, deltas=0), state)
        self.front: Front | None = None  # If there are several channels.
        self._preset = PRESETS[config.preset]
        self._rate = config.sample_rate or config.output_rate
        self._to_input_rate = Resampler(self._preset.rate, self._rate) if self._rate != self._preset.rate else None
        self._shape: tuple[int, ...] = ()
        layout = stated_layout(config.layout) or UNSTATED
        self._may_cancel = may_have_reference(layout)
        used_channels = len(layout.replace("N", ""))
        self._may_use_several = config.layout == AUTO or used_channels > 1  # Then the front holds samples back too.
        self.delay = self._least_delay()
        self._ready = np.zeros(self.delay, np.float32)  # Output that is not yet due.
        self.frames = self.processor.push(self._ready[:0])
        if len(layout) > 1:
            self._open((len(layout),))

    def _least_delay(self) -> int:
        """In samples at the input's rate: the longest that any sample can take to come out."""
        preset = self._preset
        rate = self._rate
        delay = preset.window + LOOK_AHEAD * preset.hop  # The first sample waits longest: for the first frame.
        if self._may_use_several:
            delay += hold_back(self._may_cancel) * preset.rate // RATE
        if rate == preset.rate:
            return delay
        delay += look_ahead(preset.rate, rate)
        return math.ceil(delay * rate / preset.rate) + look_ahead(rate, preset.rate)

    def _open(self, shape: tuple[int, ...]) -> None:
        """Make ready for samples whose `shape[1:]` is this, and limit the front to what fits in the delay."""
        front = front_for(self.processor, shape)
        self._shape = shape
        if not (shape and front):
            self.front = None
            return
        self.front = front
        front.may_add_references = self._may_cancel
        front.wait_at_most(0)
        if not self._may_use_several and not self.processor.config.layout:
            self._may_use_several = True
            self.shift(self._least_delay() - self.delay)

    def push(self, samples: Floats) -> Floats:
        """Takes checked samples on the int16 scale, and gives as many in [-1, 1]."""
        if samples.shape[1:] != self._shape and len(samples):
            self._open(samples.shape[1:])
        self.frames = push_quietly(self.processor, samples)
        return self._give(len(samples), False)

    def flush(self) -> Floats:
        self.frames = flush_quietly(self.processor)
        tail = self._give(self.delay, True)
        self._ready = np.zeros(self.delay, np.float32)
        return tail

    def shift(self, samples: int) -> None:
        """Add to the delay with silence after the audio that is ready. A negative number drops that audio's start."""
        self.delay += samples
        self._ready = np.pad(self._ready, (0, samples)) if samples > 0 else self._ready[-samples:]

    def _give(self, count: int, last: bool) -> Floats:
        audio = self.frames.audio
        if self._to_input_rate:
            audio = self._to_input_rate.push(audio, last).clip(-1, 1)
        ready = np.concatenate((self._ready, audio))
        if last:  # Rounding to the preset's rate and back can cost a few samples.
            ready = np.pad(ready, (0, count))
        out, self._ready = ready[:count], ready[count:].copy()
        return out
