"""Training examples for the corrector: clean speech, changed in many ways and mixed with made-up noise."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import soxr
from numpy.random import Generator
from numpy.typing import NDArray

from evenvoice.engine.compiled.records import Floats, Record
from evenvoice.presets import Preset
from evenvoice.training import measure
from evenvoice.training.noises import NoiseMaker, log_uniform, unit_power

FRAMES = 1000
_HOP_RANGE = (0.6, 1.1)
"""As a share of the preset's hop. A shorter hop makes slower speech at the same pitch."""
_BURIED = -4.5
"""Nepers. The level of a band whose speech lies deeper under the noise cannot be told, so it is taken as this."""
_FADE = 0.01
"""Seconds, at each end of a phrase."""


class Scene(NamedTuple):
    inputs: Floats  # (FRAMES, INPUTS), for the network.
    estimate: Floats  # (FRAMES, bands): VTS's clean energies, less the true mean of speech.
    truth: Floats  # The same for the true ones.
    speech: Floats  # (FRAMES,), 0 or 1.


class SceneMaker:
    def __init__(self, rng: Generator, preset: Preset, tables: Record, voices: Sequence[NDArray[np.int16]]) -> None:
        self.rng, self.preset, self.tables, self.voices = rng, preset, tables, voices
        self.length = int(2 ** np.ceil(np.log2(FRAMES * preset.hop * _HOP_RANGE[1])) * 3 / 4)
        self.noises = NoiseMaker(rng, preset.rate, self.length, voices)

    def draw(self) -> Scene:
        """The truth is the speech before the channel, so the network learns to fill bands that the channel empties."""
        rng, noises = self.rng, self.noises
        dry = self._talk()
        channel = self._band_limit()
        wet = noises.filtered(dry, channel * noises.response(rng.normal(0, 7), rng.uniform(0, 3)))
        snr_db = rng.uniform(20, 50) if rng.random() < 0.22 else rng.triangular(-4, 7, 24)
        noise = noises.draw()
        if not np.isscalar(channel) and rng.random() < 0.8:
            noise = noises.filtered(noise, channel)
        level = log_uniform(rng, 25, 3000) / (float(wet.std()) + 1e-9)
        mix = np.round(level * (wet + float(wet.std() * 10 ** (-snr_db / 20)) * noise))

        hop = round(self.preset.hop * rng.uniform(*_HOP_RANGE))
        used = slice(self.preset.window + 1 + (FRAMES - 1) * hop)
        noisy, gain, inputs = measure.listen(self.tables, self.preset, mix[used], hop)
        truth = measure.log_mel(self.preset, 1000 * dry[used], hop)
        speech = measure.speech_frames(truth)
        heard = measure.log_mel(self.preset, level * wet[used], hop)[speech].mean(axis=0)
        mean = np.maximum(heard, noisy[speech].mean(axis=0) + _BURIED)
        return Scene(inputs, noisy + gain - mean, truth - truth[speech].mean(axis=0), speech.astype(np.float32))

    def _band_limit(self) -> Floats:
        """Mostly none; else a telephone line, a small speaker, or audio that was sampled at a lower rate."""
        if self.rng.random() > 0.22:
            return np.float32(1)  # type: ignore[return-value]
        hertz = np.maximum(self.noises.hertz, 1)
        low, high = self.rng.uniform(30, 400), self.rng.uniform(3000, 4000 if self.rng.random() < 0.7 else 6500)
        orders = self.rng.uniform(2, 8), log_uniform(self.rng, 5, 40)
        return (((1 + (low / hertz) ** (2 * orders[0])) * (1 + (hertz / high) ** (2 * orders[1]))) ** -0.5).astype(
            np.float32
        )

    def _voice(self) -> Floats:
        """A recording, resampled to be another speaker's: at times a child's."""
        rng = self.rng
        factor = rng.uniform(1.1, 1.35) if rng.random() < 0.15 else rng.uniform(0.87, 1.12)
        voice = self.voices[int(rng.integers(len(self.voices)))].astype(np.float32)
        return unit_power(soxr.resample(voice, self.preset.rate * factor, self.preset.rate, "MQ"))

    def _talk(self) -> Floats:
        """Phrases, cut at quiet moments and set apart by pauses. At times the speaker changes."""
        rng, rate, hop = self.rng, self.preset.rate, self.preset.hop
        out = 1e-3 * (rng.random(self.length, np.float32) - np.float32(0.5))
        voice, pause, longest = self._voice(), log_uniform(rng, 0.1, 1.5), log_uniform(rng, 0.8, 5)
        at = 0 if rng.random() < 0.25 else int(rate * rng.uniform(0, 0.8))
        fade = np.linspace(0, 1, int(_FADE * rate), dtype=np.float32)
        while at < self.length:
            if rng.random() < 0.015:
                voice = self._voice() * log_uniform(rng, 0.5, 2)
            start = _quietest(voice, int(rng.integers(max(1, len(voice) - rate))), 30, hop)
            end = _quietest(voice, start + int(rate * rng.uniform(0.2, longest)), 30, hop)
            phrase = voice[start:end] * float(np.exp(0.2 * rng.standard_normal()))
            if len(phrase) > 2 * len(fade):
                phrase[: len(fade)] *= fade
                phrase[-len(fade) :] *= fade[::-1]
                out[at : at + len(phrase)] += phrase[: self.length - at]
            at += len(phrase) + int(rate * rng.exponential(pause))
        return out


def _quietest(voice: Floats, start: int, hops: int, hop: int) -> int:
    """The middle of the quietest hop among those from `start` on."""
    span = voice[start : start + hops * hop]
    if len(span) < hop:
        return len(voice)
    energies = np.square(span[: len(span) // hop * hop]).reshape(-1, hop).sum(axis=1)
    return int(start + energies.argmin() * hop + hop // 2)
