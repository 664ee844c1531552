"""The front's steps, in order: choose the channels, resample them, cancel the echo, and steer the array."""

from copy import copy, deepcopy

import numpy as np

from evenvoice.config import Config
from evenvoice.engine.compiled.records import Floats, boxed
from evenvoice.engine.front import echo, spectra
from evenvoice.engine.front.spectra import HOP, RATE
from evenvoice.engine.spectrum.resample import Resampler

_MOST_FRAMES = 64  # That are processed at once, so that a long push needs little memory.


class Front:
    """Takes samples on the int16 scale: (samples,), or (samples, channels) with a layout. Its output is aligned."""

    def __init__(self, config: Config) -> None:
        rate, layout = config.sample_rate or config.output_rate, config.layout or ""
        self._config = config
        self._channels = [n for letter in "MR" for n in range(len(layout)) if layout[n] == letter]
        resampled = max(len(self._channels), 1) * (rate != config.output_rate)
        self._resamplers = [Resampler(rate, config.output_rate) for _ in range(resampled)]
        self.device = _Device(config) if len(self._channels) > 1 else None

    def push(self, samples: Floats, last: bool = False) -> Floats:
        if not self._channels:
            return self._resamplers[0].push(samples, last) if self._resamplers else samples
        signal = samples.T[self._channels]
        if self._resamplers:
            signal = np.stack([each.push(row, last) for each, row in zip(self._resamplers, signal, strict=True)])
        return self.device.push(signal, last) if self.device else np.ascontiguousarray(signal[0])


class _Device:
    """Several channels at the preset's rate in, and one out. Its sound runs on unbroken from one utterance to the next."""

    def __init__(self, config: Config) -> None:
        layout = config.layout or ""
        self._microphones, references = layout.count("M"), layout.count("R")
        self._tables, self._stuffing = boxed(spectra.transformer_for(config.output_rate)), RATE // config.output_rate
        self.echo = echo.Echo(self._microphones, references) if references else None
        self._early = hold_back(config) - HOP  # Samples that come out first, and are not wanted.
        self._context = self._early  # Samples that a frame needs besides its own hop.
        self._held = np.zeros((self._microphones + references, self._context), np.float32)
        self._overlap = np.zeros(HOP, np.float32)

    def push(self, signal: Floats, last: bool) -> Floats:
        if self._stuffing > 1:
            signal, narrow = np.zeros((len(signal), self._stuffing * signal.shape[1]), np.float32), signal
            signal[:, :: self._stuffing] = narrow
        out = self._advance(signal)
        if last:  # A copy is drained with silence, and what that gives is left out when it comes again.
            owed = self._held.shape[1] - self._early
            rest = deepcopy(self)._advance(np.zeros((len(signal), self._context + HOP), np.float32))
            out, self._early = np.concatenate((out, rest[:owed])), self._held.shape[1]
        return np.ascontiguousarray(out[:: self._stuffing])

    def _advance(self, signal: Floats) -> Floats:
        held, parts = np.concatenate((self._held, signal), axis=1), [np.empty(0, np.float32)]
        while frames := min((held.shape[1] - self._context) // HOP, _MOST_FRAMES):
            parts.append(self._process(np.ascontiguousarray(held[:, : frames * HOP + self._context]), frames))
            held = held[:, frames * HOP :]
        self._held, out = held, np.concatenate(parts)
        out, self._early = out[self._early :], max(self._early - len(out), 0)
        return out

    def _process(self, signal: Floats, frames: int) -> Floats:
        heard = wanted = spectra.spectra_of(self._tables, signal, frames, self._microphones)
        if self.echo:
            wanted = self.echo.remove(self._tables, signal, heard)
        return spectra.synthesize(self._tables, signal, heard, wanted, self._overlap)


def hold_back(config: Config) -> int:
    """The most samples at 16 kHz that the front holds back, besides those of resampling."""
    layout = config.layout or ""
    return HOP * (2 + echo.LOOK_AHEAD * ("R" in layout)) if len(layout.replace("N", "")) > 1 else 0
