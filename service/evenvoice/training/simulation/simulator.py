"""All that can sound in a training mixture: a talker, a room, a band-limited channel (a line), and noises."""

import numpy as np
import soxr
from numpy.random import Generator

from evenvoice.engine.compiled.records import Floats
from evenvoice.presets import PRESETS, Preset, Seconds
from evenvoice.training.sampling import Material
from evenvoice.training.simulation.noises import NoiseMaker
from evenvoice.training.simulation.rooms import RoomMaker
from evenvoice.training.simulation.signals import Signals, log_uniform, unit_power

WIDE = PRESETS["sphinx"]  # The mask and focus networks' mixtures are made at its rate.
_FADE: Seconds = 0.01  # At each end of a phrase.
_BAND_LIMITED = 0.22  # Share of the mixtures.
_CHILDLIKE = 0.15  # Share of the voices.


class Simulator:
    """Its sounds are `length` samples at the preset's rate."""

    def __init__(self, rng: Generator, preset: Preset, material: Material, length: int) -> None:
        self.rng = rng
        self.preset = preset
        self.voices = material.voices
        self.signals = Signals(rng, preset.rate, length)
        self.noises = NoiseMaker(self.signals, material.voices, material.noises)
        self.rooms = RoomMaker(self.signals, material.rooms)
        durations = np.array([len(voice) for voice in material.voices])
        self._odds = durations / durations.sum()

    def band_limit(self) -> Floats | None:
        """The amplitude response of a telephone line, a small loudspeaker or a lower sample rate. Mostly None."""
        if self.rng.random() > _BAND_LIMITED:
            return None
        hertz = np.maximum(self.signals.hertz, 1)
        low = self.rng.uniform(30, 400)
        high = self.rng.uniform(3000, 4000 if self.rng.random() < 0.7 else 6500)
        high_pass_order = self.rng.uniform(2, 8)
        low_pass_order = log_uniform(self.rng, 5, 40)
        loss = (1 + (low / hertz) ** (2 * high_pass_order)) * (1 + (hertz / high) ** (2 * low_pass_order))
        return np.maximum(loss**-0.5, 1e-6).astype(np.float32)

    def voice(self) -> Floats:
        """A recording, picked by its length, and resampled to be another speaker's: at times a child's."""
        rng = self.rng
        factor = rng.uniform(1.1, 1.35) if rng.random() < _CHILDLIKE else rng.uniform(0.87, 1.12)
        voice = self.voices[int(rng.choice(len(self.voices), p=self._odds))].astype(np.float32)
        return unit_power(soxr.resample(voice, self.preset.rate * factor, self.preset.rate, "MQ"))

    def phrases(self, used: int, pause: Seconds = 1.2, phrase: Seconds = 0.8, only: Floats | None = None) -> Floats:
        """Phrases, cut at quiet moments and set apart by pauses. At times the speaker changes, unless `only` is given.

        They fill the first `used` samples. The mean pause is drawn up to `pause`, and the limit on a phrase's length
        from `phrase` upwards.
        """
        rng, rate, hop = self.rng, self.preset.rate, self.preset.hop
        out = 1e-3 * self.signals.white()
        voice = self.voice() if only is None else only
        mean_pause = log_uniform(rng, 0.1, pause)
        longest = log_uniform(rng, phrase, 5)
        at = 0 if rng.random() < 0.25 else int(rate * rng.uniform(0, 0.6))
        fade = np.linspace(0, 1, int(_FADE * rate), dtype=np.float32)
        while at < used:
            if only is None and rng.random() < 0.015:
                voice = self.voice() * log_uniform(rng, 0.5, 2)
            start = quietest(voice, int(rng.integers(max(1, len(voice) - rate))), hop)
            end = quietest(voice, start + int(rate * rng.uniform(0.2, longest)), hop)
            said = voice[start:end] * float(np.exp(0.2 * rng.standard_normal()))
            if len(said) > 2 * len(fade):
                said[: len(fade)] *= fade
                said[-len(fade) :] *= fade[::-1]
                out[at:used][: len(said)] += said[: used - at]
            at += len(said) + int(rate * min(rng.exponential(mean_pause), 2.5))
        return out


def product(*responses: Floats | None) -> Floats:
    """The frequency response of filters in cascade. None stands for no filter."""
    cascade = np.ones(1, np.float32)
    for response in responses:
        if response is not None:
            cascade = cascade * response
    return cascade


def quietest(voice: Floats, start: int, hop: int, hops: int = 30) -> int:
    """The middle of the quietest hop among those from `start` on."""
    span = voice[start : start + hops * hop]
    if len(span) < hop:
        return len(voice)
    energies = np.square(span[: len(span) // hop * hop]).reshape(-1, hop).sum(axis=1)
    return int(start + energies.argmin() * hop + hop // 2)
