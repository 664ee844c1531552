"""Made-up noise for training the corrector: coloured, modulated, harmonic, impulsive, and babble.

Every parameter is drawn from a wide range. The aim is variety, not likeness to any recording.
"""

from collections.abc import Sequence

import numpy as np
import scipy.fft
from numpy.random import Generator
from numpy.typing import NDArray

from evenvoice.engine.compiled.records import Floats
from evenvoice.engine.spectrum.mel import to_mel


def unit_power(x: Floats) -> Floats:
    return np.asarray(x / np.float32(np.sqrt(np.mean(np.square(x))) + 1e-9), np.float32)


def log_uniform(rng: Generator, low: float, high: float) -> float:
    return float(low * (high / low) ** rng.random())


class NoiseMaker:
    """Draws noises of `length` samples at `rate`. Babble is mixed from `voices`."""

    def __init__(self, rng: Generator, rate: int, length: int, voices: Sequence[NDArray[np.int16]]) -> None:
        self.rng, self.rate, self.length, self.voices = rng, rate, length, voices
        self.hertz = scipy.fft.rfftfreq(length, 1 / rate)
        self._mel = to_mel(self.hertz) / to_mel(rate / 2)

    def draw(self) -> Floats:
        """One to three sources at different levels, with unit power in all."""
        kinds = [self._steady, self._modulated, self._harmonic, self._babble, self._impulses, self._notes]
        chosen = self.rng.choice(len(kinds), self.rng.integers(1, 4), p=[0.2, 0.2, 0.22, 0.26, 0.07, 0.05])
        levels = 10 ** (-self.rng.uniform(0, 1.1, len(chosen)) * (np.arange(len(chosen)) > 0))
        return unit_power(
            np.sum([float(level) * unit_power(kinds[k]()) for k, level in zip(chosen, levels, strict=True)], 0)
        )

    def response(self, tilt_db: float, ripple_db: float) -> Floats:
        """A smooth random amplitude response that rises by `tilt_db` from end to end."""
        knots = np.linspace(0, 1, self.rng.integers(4, 20))
        decibels = tilt_db * (knots - 0.5) + ripple_db * self.rng.standard_normal(len(knots))
        return np.exp(np.interp(self._mel, knots, decibels / 8.686).astype(np.float32))

    def filtered(self, x: Floats, response: Floats) -> Floats:
        return np.asarray(scipy.fft.irfft(scipy.fft.rfft(x.astype(np.float32)) * response, self.length))

    def _coloured(self, x: Floats) -> Floats:
        return self.filtered(x, self.response(self.rng.uniform(-45, 12), self.rng.uniform(1, 7)))

    def _white(self) -> Floats:
        return self.rng.random(self.length, np.float32) - np.float32(0.5)

    def _wander(self, changes_per_second: float) -> Floats:
        """A random line of about unit spread, with turns at random times."""
        turns = 2 + int(changes_per_second * self.length / self.rate)
        times = np.sort(self.rng.uniform(0, self.length, turns))
        coarse = np.interp(np.arange(0, self.length + 15, 16), times, self.rng.standard_normal(turns))
        return np.repeat(coarse.astype(np.float32), 16)[: self.length]

    def _phase(self, hertz: Floats) -> Floats:
        """How far through its cycle, from 0 to 1, an oscillator of varying frequency is."""
        cycles = np.cumsum(hertz, dtype=np.float64) / self.rate
        return (cycles - np.floor(cycles)).astype(np.float32)

    def _envelope(self) -> Floats:
        rng = self.rng
        envelope = np.exp(rng.uniform(0.1, 0.9) * self._wander(log_uniform(rng, 0.2, 8)))
        if rng.random() < 0.3:
            phase = self._phase(log_uniform(rng, 1, 40) * np.exp(0.1 * self._wander(0.5)))
            envelope *= 1 + log_uniform(rng, 0.5, 6) * np.exp(-rng.uniform(2, 12) * phase)
        if rng.random() < 0.25:
            envelope[rng.integers(self.length) :] *= log_uniform(rng, 0.15, 6)
        return envelope

    def _steady(self) -> Floats:
        return self._coloured(self._white())

    def _modulated(self) -> Floats:
        return unit_power(self._steady()) * self._envelope() + unit_power(self._steady()) * self._envelope()

    def _tone(self, hertz: Floats) -> Floats:
        """A wave with harmonics of random strength up to about the Nyquist frequency."""
        size, count = 4096, int(np.clip(self.rate / 2 / np.quantile(hertz[::64], 0.8), 1, 400))
        phases = self.rng.uniform(0, self.rng.choice([1, 2 * np.pi]), count)
        harmonics = np.exp(self.rng.uniform(0.1, 1) * self.rng.standard_normal(count) + 1j * phases)
        cycle = scipy.fft.irfft(np.append(0, harmonics), size).astype(np.float32)
        return unit_power(cycle[(self._phase(hertz) * (size - 1)).astype(np.int32)])

    def _harmonic(self) -> Floats:
        """Motors, hum and sirens: a pitch that drifts and trembles, louder when higher, over some hiss."""
        rng = self.rng
        drift = log_uniform(rng, 0.02, 0.5) * self._wander(log_uniform(rng, 0.2, 4))
        tone = self._tone(log_uniform(rng, 30, 500) * np.exp(drift + log_uniform(rng, 0.001, 0.04) * self._wander(80)))
        hiss = log_uniform(rng, 0.1, 4) * self._white() * (1 + rng.uniform(0, 1) * np.abs(tone))
        sound = self._coloured(tone + hiss) * np.exp(rng.uniform(0, 2.5) * drift)
        return sound * self._envelope() if rng.random() < 0.5 else sound

    def _bursts(self, per_second: float, decay_seconds: float) -> tuple[NDArray[np.intp], Floats]:
        """For each sample, the number of the burst that it is in, and that burst's dying envelope."""
        starts = np.unique(
            np.append(0, self.rng.integers(self.length, size=1 + int(per_second * self.length / self.rate)))
        )
        burst = np.repeat(np.arange(len(starts)), np.diff(starts, append=self.length))
        age = (np.arange(self.length) - starts[burst]).astype(np.float32) / (decay_seconds * self.rate)
        strengths = np.exp(0.7 * self.rng.standard_normal(len(starts), np.float32))
        return burst, strengths[burst] * np.exp(-np.minimum(age, 12))

    def _impulses(self) -> Floats:
        _, envelope = self._bursts(log_uniform(self.rng, 0.7, 150), log_uniform(self.rng, 0.001, 0.1))
        return self._coloured(self._white() * (envelope + log_uniform(self.rng, 0.005, 0.2)))

    def _notes(self) -> Floats:
        burst, envelope = self._bursts(log_uniform(self.rng, 1, 6), log_uniform(self.rng, 0.1, 2))
        pitches = log_uniform(self.rng, 80, 1200) * 2 ** self.rng.uniform(0, 1.3, burst[-1] + 1)
        return self._coloured(self._tone(pitches[burst]) * envelope)

    def _babble(self) -> Floats:
        mix = np.zeros(self.length, np.float32)
        for talker in self.rng.integers(len(self.voices), size=round(log_uniform(self.rng, 4, 24))):
            voice = self.voices[talker]
            voice = unit_power(np.roll(voice, self.rng.integers(len(voice))).astype(np.float32))
            mix += np.resize(voice, self.length) * self.rng.uniform(0.6, 1)
        return self.filtered(mix, self.response(self.rng.uniform(-18, 10), self.rng.uniform(0, 4)))
