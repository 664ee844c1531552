"""The front's steps, in order."""

import numpy as np

from evenvoice.config import Config
from evenvoice.engine.compiled.records import Floats
from evenvoice.engine.spectrum.resample import Resampler


class Front:
    """Takes samples on the int16 scale: (samples,), or (samples, channels) with a layout."""

    def __init__(self, config: Config) -> None:
        rate = config.sample_rate or config.output_rate
        self._microphones = [n for n, letter in enumerate(config.layout or "") if letter == "M"]
        self._resampler = Resampler(rate, config.output_rate) if rate != config.output_rate else None

    def push(self, samples: Floats, last: bool = False) -> Floats:
        if self._microphones:
            samples = samples[:, self._microphones].mean(axis=1, dtype=np.float32)
        return self._resampler.push(samples, last) if self._resampler else samples
