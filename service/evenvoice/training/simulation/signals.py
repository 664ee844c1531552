"""The random signals that made-up noises and rooms are built from."""

import numpy as np
import scipy.fft
from numpy.random import Generator
from numpy.typing import NDArray

from evenvoice.engine.compiled.records import Floats
from evenvoice.engine.spectrum.mel import to_mel

_COARSE = 64  # A smooth curve is evaluated at one in this many bins or samples, to save time.
_DB_PER_LOG_AMPLITUDE = 8.686


def unit_power(x: Floats) -> Floats:
    return np.asarray(x / np.float32(np.sqrt(np.mean(np.square(x))) + 1e-9), np.float32)


def log_uniform(rng: Generator, low: float, high: float) -> float:
    return float(low * (high / low) ** rng.random())


class Signals:
    """Each is `length` samples at `rate`, in float32. Responses are at the frequencies `hertz`."""

    def __init__(self, rng: Generator, rate: int, length: int) -> None:
        self.rng = rng
        self.rate = rate
        self.length = length
        self.hertz = scipy.fft.rfftfreq(length, 1 / rate)
        self.seconds = np.arange(length, dtype=np.float32) / rate
        self._mel = to_mel(self.hertz[::_COARSE]) / to_mel(rate / 2)

    def response(self, tilt_db: float, ripple_db: float) -> Floats:
        """A smooth random amplitude response that rises by `tilt_db` from end to end."""
        knots = np.linspace(0, 1, self.rng.integers(4, 20))
        decibels = tilt_db * (knots - 0.5) + ripple_db * self.rng.standard_normal(len(knots))
        log_gains = np.interp(self._mel, knots, decibels / _DB_PER_LOG_AMPLITUDE).astype(np.float32)
        return np.repeat(np.exp(log_gains), _COARSE)[: len(self.hertz)]

    def resonances(self) -> Floats:
        """The amplitude response of a pipe or a box, which is much like a vowel's."""
        hertz = self.hertz[::_COARSE]
        response = np.ones(1)
        for peak in log_uniform(self.rng, 150, 800) * np.cumprod(np.append(1, self.rng.uniform(1.3, 3, 3))):
            width = peak * log_uniform(self.rng, 0.1, 0.7)
            response = response * (peak**2 / np.hypot(peak**2 - hertz**2, width * hertz)) ** self.rng.uniform(0.3, 1)
        return np.repeat(np.float32(response), _COARSE)[: len(self.hertz)]

    def filtered(self, x: Floats, response: Floats) -> Floats:
        return np.asarray(scipy.fft.irfft(scipy.fft.rfft(x.astype(np.float32, copy=False)) * response, self.length))

    def coloured(self, x: Floats) -> Floats:
        return self.filtered(x, self.response(self.rng.uniform(-45, 12), self.rng.uniform(1, 7)))

    def white(self) -> Floats:
        return self.rng.random(self.length, np.float32) - np.float32(0.5)

    def wander(self, changes_per_second: float) -> Floats:
        """A random piecewise linear curve with a standard deviation of about 1, and corners at random times."""
        turns = 2 + int(changes_per_second * self.length / self.rate)
        times = np.sort(self.rng.uniform(0, self.length, turns))
        coarse = np.interp(np.arange(0, self.length + 15, 16), times, self.rng.standard_normal(turns))
        return np.repeat(coarse.astype(np.float32), 16)[: self.length]

    def phase(self, hertz: Floats) -> Floats:
        """How far through its cycle, from 0 to 1, an oscillator of varying frequency is."""
        cycles = np.cumsum(hertz, dtype=np.float64) / self.rate
        return (cycles - np.floor(cycles)).astype(np.float32)

    def sine(self, hertz: Floats) -> Floats:
        return np.sin(np.float32(2 * np.pi) * self.phase(hertz))

    def tone(self, hertz: Floats, rolloff: float = 0) -> Floats:
        """A wave with harmonics of random strength up to about the Nyquist frequency."""
        size = 4096  # Samples in the wavetable.
        count = int(np.clip(self.rate / 2 / np.quantile(hertz[::_COARSE], 0.8), 1, 400))
        phases = self.rng.uniform(0, self.rng.choice([1, 2 * np.pi]), count)
        harmonics = np.exp(self.rng.uniform(0.1, 1) * self.rng.standard_normal(count) + 1j * phases)
        cycle = scipy.fft.irfft(np.append(0, harmonics / np.arange(1, count + 1) ** rolloff), size).astype(np.float32)
        return unit_power(cycle[(self.phase(hertz) * (size - 1)).astype(np.int32)])

    def events(self, starts: Floats) -> tuple[NDArray[np.intp], Floats]:
        """For each sample, the number of the latest of the events at `starts` seconds, and the seconds since it."""
        samples = np.unique(np.append(0, (starts * self.rate).astype(int) % self.length))
        counts = np.diff(samples, append=self.length)
        return np.repeat(np.arange(len(samples)), counts), self.seconds - np.repeat(self.seconds[samples], counts)

    def at_random(self, per_second: float) -> Floats:
        duration = self.length / self.rate
        return self.rng.uniform(0, duration, 1 + int(per_second * duration))

    def struck(self, event: NDArray[np.intp], age: Floats, decay_seconds: float) -> Floats:
        """The envelope of events of random strength that die away."""
        strengths = np.exp(0.7 * self.rng.standard_normal(event[-1] + 1, np.float32))
        return strengths[event] * np.exp(-np.minimum(age / np.float32(decay_seconds), 12))
